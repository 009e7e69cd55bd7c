"""The simulation: builds the agents from a `Setup`, runs the clock, and hands back what happened."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mesa

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints

from .agent import NETWORK
from .aggregator import Aggregator
from .battery import Circuit
from .clock import Clock, Phase
from .dno import Dno
from .ev import Ev, Visit
from .messages import Control, Message
from .meters import Meters
from .objective import Objective
from .policies.seeding import seeded_globals
from .policies.views import stream
from .post import Letter, Post, Sink
from .remote.aggregator import RemoteAggregator
from .remote.dno import RemoteDno
from .remote.ev import RemoteEv
from .remote.links import Links, UnreliablePost
from .session import Session
from .tariff import Tariff


@dataclass(frozen=True)
class Setup:
    grid: Grid
    tariff: Tariff
    sessions: Sequence[Session]
    """In order of arrival. Those of one EV do not overlap."""
    aggregators: Mapping[str, Ints]
    """The nodes that each serves."""
    allocator: Callable[[], Any]
    schedulers: Mapping[str, Callable[[], Any]]
    driver: Callable[[], Any]
    seed: int = 0
    objective: Objective = field(default_factory=Objective)
    horizon_steps: int = 48
    reserve_share: float = 0.15
    rounds: int = 3
    round_steps: int = 1
    """Later steps are shared out again once in this many steps."""
    batch_us: int = 1
    """Aggregators act on what their cars tell them at the next multiple of this."""
    links: Links | None = None
    """None for perfect ones."""
    circuit: Circuit | None = None
    expected: Sequence[Session] = ()
    """A forecast that schedulers may see. A car is expected until it arrives or its time has passed."""


@dataclass(frozen=True)
class Trace:
    visits: Sequence[Visit]
    stretches: Sequence[tuple[int, int, int, float]]
    """Index of the session, start, end and kW."""
    counts: Mapping[str, int]
    """Of the entries in the log, by kind."""
    search_seconds: dict[int, float]
    settings: Sequence[tuple[int, Floats]]
    """When the setting of the network's equipment changed, and to what. The first is at time 0."""


class Simulation(mesa.Model):
    def __init__(self, setup: Setup, sink: Sink | None) -> None:
        super().__init__(rng=setup.seed)
        self.setup, self.grid, self.timeline = setup, setup.grid, setup.tariff.timeline
        self.limit_index: dict[Limit | None, int] = {limit: index for index, limit in enumerate(self.grid.limits)}
        self.clock = Clock()
        self.links = setup.links or Links()
        self.post = UnreliablePost(self.clock, sink, self.links, setup.seed) if setup.links else Post(self.clock, sink)
        dno, aggregator, ev = (RemoteDno, RemoteAggregator, RemoteEv) if setup.links else (Dno, Aggregator, Ev)
        self.meters = Meters(len(setup.sessions))
        self.settings = [(0, self.grid.equipment.neutral)]
        self.post.register(NETWORK, self._apply)

        owner = {node: name for name, nodes in setup.aggregators.items() for node in nodes.tolist()}
        self.visits = [
            Visit(session, meter, owner[session.node], session.departure_us, session.energy_kwh)
            for meter, session in enumerate(setup.sessions)
        ]
        by_ev = defaultdict(list)
        for visit in self.visits:
            by_ev[visit.session.ev].append(visit)
        self._stepped: list[Dno | Aggregator] = [dno(self, setup.allocator(), setup.aggregators)]
        for name, nodes in setup.aggregators.items():
            self._stepped.append(aggregator(self, name, setup.schedulers[name](), set(nodes.tolist())))
        driver = setup.driver()
        for name, visits in by_ev.items():
            ev(self, name, driver, visits)

    @cached_property
    def fallback_kw(self) -> Floats:
        return self.links.fallback_kw(self.grid, [session.node for session in self.setup.sessions])

    def play(self, progress: Callable[[int], None]) -> Trace:
        self.clock.at(0, Phase.STEP, self._begin_step, 0, progress)
        self.clock.run(self.timeline.end_us)
        self.agents.select(agent_type=Ev).do("end_of_run")
        return Trace(self.visits, self.meters.stretches, self.post.counts, self.post.seconds, self.settings)

    def _apply(self, message: Message, letter: Letter) -> None:
        assert isinstance(message, Control)
        self.settings.append((self.clock.now_us, message.setting))

    def _begin_step(self, step: int, progress: Callable[[int], None]) -> None:
        progress(step)
        for agent in self._stepped:
            agent.begin_step(step)
        if step + 1 < self.timeline.steps:
            self.clock.at((step + 1) * self.timeline.step_us, Phase.STEP, self._begin_step, step + 1, progress)


def simulate(setup: Setup, sink: Sink | None = None, progress: Callable[[int], None] = lambda step: None) -> Trace:
    """Run the agents. The log reaches `sink` in batches, up to the last message even if a policy fails."""
    with seeded_globals(stream(setup.seed, "globals")):
        model = Simulation(setup, sink)
        try:
            return model.play(progress)
        finally:
            model.post.flush()
            getattr(mesa.Agent, "_ids", {}).pop(model, None)  # Mesa 3.3 would keep every model alive
