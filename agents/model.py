"""The simulation: builds the agents from a `Setup`, runs the clock, and hands back what happened."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import mesa

from evcoord.network.arrays import Floats, Ints, Records

from .aggregator import Aggregator
from .clock import Phase, Process
from .dno import Dno
from .ev import Ev, Visit
from .messages import NETWORK, Control, Message
from .policies.views import SurveyView
from .post import Letter, Sink
from .remote.aggregator import RemoteAggregator
from .remote.dno import RemoteDno
from .streams import SeededGlobals, stream
from .world import Setup, World


@dataclass(frozen=True)
class Trace:
    visits: Sequence[Visit]
    stretches: Records
    """`meter`, which is the index of the session, `start_us`, `end_us` and `kw`."""
    counts: Mapping[str, int]
    """Of the entries in the log, by kind."""
    search_seconds: dict[int, float]
    settings: Sequence[tuple[int, Floats]]
    """When the setting of the network's equipment changed, and to what. The first is at time 0."""
    positions: Sequence[tuple[int, Ints]]
    """Likewise for the feeder's own controls."""
    curtailments: int = 0
    """How often the DNO's check told an aggregator to cut."""
    curtailed_kwh: float = 0.0
    figures: Mapping[str, float] = field(default_factory=dict)
    """The policies' own."""


class Simulation(World):
    def __init__(self, setup: Setup, sink: Sink | None = None, cars_only: bool = False) -> None:
        """The log reaches `sink` in batches, up to the last message even if a policy fails.

        With `cars_only` nobody listens to the cars, which is all that drivers who ignore set-points need.
        """
        super().__init__(setup, sink)
        self._globals = SeededGlobals(stream(setup.seed, "globals"))
        if self.grid.feeder.controls:
            self.meters.on_change = self._load_changed
        if self.grid.feeder.controls or setup.forecast:
            self.clock.start(self._keep_time())
        self.post.register(NETWORK, self._apply)
        self.visits = [
            Visit(session, meter, self.owner[session.node], session.departure_us, session.balance_kwh)
            for meter, session in enumerate(setup.sessions)
        ]
        by_ev = defaultdict(list)
        for visit in self.visits:
            by_ev[visit.session.ev].append(visit)
        dno, aggregator = (RemoteDno, RemoteAggregator) if setup.links else (Dno, Aggregator)
        teams: dict[type, list[Aggregator]] = defaultdict(list)
        with self._globals:
            if not cars_only:
                self.dno: Dno = dno(self, setup.allocator())
            for name in setup.aggregators:
                if cars_only:
                    self.post.register(name, lambda message, letter: None)
                elif (agent := aggregator(self, name, setup.schedulers[name]())).surveyed:
                    (team := teams[type(agent.policy)]).append(agent)
                    agent.policy = team[0].policy
            driver = setup.driver()
        for team in teams.values():
            for step in range(self.timeline.steps):
                self.clock.at(step * self.timeline.step_us, Phase.SURVEY, self._survey, team)
        for name, visits in by_ev.items():
            Ev(self, name, driver, visits)
        getattr(mesa.Agent, "_ids", {}).pop(self, None)  # Mesa 3.3 would keep every model alive

    def run_clock(self, time_us: int, phase: Phase = Phase.SETTLED) -> None:
        """Go on until that phase of that instant."""
        try:
            with self._globals:
                self.clock.run(self.clock.until(time_us, phase))
        except BaseException:
            self.post.flush()
            raise

    def play(self, progress: Callable[[int], None] = lambda step: None) -> Trace:
        """Run what is left."""
        timeline = self.timeline
        for step in range(timeline.step_of(self.clock.now_us), timeline.steps):
            progress(step)
            self.run_clock((step + 1) * timeline.step_us)
        self.agents.select(agent_type=Ev).do("end_of_run")
        self.post.flush()
        return Trace(
            self.visits,
            self.meters.stretches,
            self.post.counts,
            self.post.seconds,
            self.wires.settings,
            self.wires.positions,
            sum(dno.curtailments for dno in self.agents.select(agent_type=Dno)),
            sum(aggregator.curtailed_kwh() for aggregator in self.agents.select(agent_type=Aggregator)),
            self.figures.values(),
        )

    def _apply(self, message: Message, letter: Letter) -> None:
        assert isinstance(message, Control)
        self.wires.settings.append((self.clock.now_us, message.setting))
        self.meters.on_change()

    def _survey(self, team: Sequence[Aggregator]) -> None:
        views = {agent.name: agent.overview() for agent in team}
        seed = (self.setup.seed, "survey", self.clock.now_us)
        survey = SurveyView(**self.in_every_view(team[0].name), seed=seed, aggregators=views)
        team[0].consult("survey", survey, lambda answer: None)

    def _keep_time(self) -> Process:
        for step in range(self.timeline.steps):
            yield self.clock.until(step * self.timeline.step_us, Phase.STEP)
            self.begin(step)
            self.meters.on_change()

    def _load_changed(self) -> None:
        self.clock.once(Phase.REGULATE, self._regulate)

    def _regulate(self) -> None:
        now_us = self.clock.now_us
        if now_us < self.timeline.end_us and (moved := self.wires.regulate(now_us, self.timeline.step_of(now_us))):
            self.post.log(NETWORK, NETWORK, "tap", moved, None)
