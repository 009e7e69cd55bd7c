"""What a simulation is given, and what all its agents have in common: the clock, the post and the meters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mesa
import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Bools, Floats, Ints, frozen

from .clock import Clock
from .core.objective import Objective
from .economics import Tariff
from .forecast import EarlierDays, Forecast
from .links import Links
from .physics.battery import Circuit
from .physics.meters import Meters
from .physics.session import Session
from .physics.wires import Wires
from .policies.context.view import Memories
from .post import Post, Sink
from .sites.premises import Premises
from .sites.site import Site
from .talk import Exchange, Figures


@dataclass(frozen=True)
class Setup:
    grid: Grid
    tariff: Tariff
    sessions: Sequence[Session]
    """In order of arrival, and then the batteries of sites. Those of one EV do not overlap."""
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
    """A timetable for the DNO and the schedulers. A car is expected until it arrives or its time has passed."""
    expected_wrong_share: float = 0.0
    """How much of that timetable may be wrong."""
    earlier_days: Callable[[], EarlierDays | None] = lambda: None
    """Gives the arrivals before the run, if any are known."""
    arrivals_margin_sd: float = 3.0
    min_switch_us: int = 0
    """A charger stays on, or off, at least this long, unless the DNO cuts it."""
    early_margin_us: int = 0
    """Schedulers are told that each car leaves this much before its driver says."""
    wear_per_kwh: float = 0.0
    """About what a kWh more taken from a battery and put back costs it."""
    forecast: Forecast | None = None
    """What the agents believe of later steps; None where they know."""
    sites: Sequence[Site] = ()
    carry_over: bool = False
    """Whether a car's battery keeps its state from one stay to the next."""
    curtails: bool = True
    """Whether the DNO cuts load that breaks a limit."""
    messages_per_minute: int = 1000
    """The most that one agent's policy may send to another's."""

    @cached_property
    def cars(self) -> int:
        """How many of the sessions are those of cars."""
        return sum(not session.stationary for session in self.sessions)

    @cached_property
    def stepped(self) -> bool:
        """Whether any charger cannot offer just any power at any time."""
        return bool(self.min_switch_us) or any(car.min_kw or car.step_kw for car in self.sessions)

    @cached_property
    def prices(self) -> Tariff:
        """Those of the objective."""
        return self.objective.prices(self.tariff)

    @property
    def knows_base_load(self) -> bool:
        return self.forecast is None or self.forecast.grid is self.grid


class World(mesa.Model):
    def __init__(self, setup: Setup, sink: Sink | None) -> None:
        super().__init__(rng=setup.seed)
        self.setup, self.timeline = setup, setup.tariff.timeline
        self.grid = (setup.forecast.grid if setup.forecast else setup.grid).own()
        """True up to the present step, and as forecast beyond it. So is `tariff`, at the objective's prices."""
        self.tariff = setup.prices
        self.site_tariffs = [setup.objective.prices(site.tariff) for site in setup.sites]
        self.memories = Memories()
        self.takes_bids = False
        """Whether the DNO's allocator does."""
        sites = {session.node for session in (*setup.sessions, *setup.expected)}
        sites |= {node for unit in self.grid.equipment.generators for node in unit.nodes}
        self.sites = {name: frozen(nodes[np.isin(nodes, list(sites))]) for name, nodes in setup.aggregators.items()}
        """Each aggregator's nodes that have a charger or a generator."""
        self.owner = {node: name for name, nodes in self.sites.items() for node in nodes.tolist()}
        self.connections = tuple(self.grid.feeder.labels[node] for node in sorted(self.owner))
        self.limit_index: dict[Limit | None, int] = {limit: index for index, limit in enumerate(self.grid.limits)}
        self.clock = Clock()
        self.links = setup.links or Links()
        self.exchange_us = setup.links.patience_us if setup.links else 1
        """How long an exchange of messages may take; on perfect links, an instant."""
        self.post = Post(self.clock, sink, setup.links, setup.seed)
        self.exchange = Exchange(self.clock, self.post, self.sites, setup.messages_per_minute)
        self.figures = Figures()
        self.meters = Meters(len(setup.sessions))
        self.premises = [Premises(site, self.clock, self.meters) for site in setup.sites]
        self.wires = Wires(self.grid, self.meters, [session.node for session in setup.sessions])

    def in_every_view(self, agent: str) -> dict[str, Any]:
        time, link_s = self.timeline.time(self.clock.now_us), self.links.flight_us / 1e6
        return {"time": time, "agent": agent, "link_s": link_s, "memories": self.memories}

    def begin(self, step: int) -> None:
        if forecast := self.setup.forecast:
            self.grid.learn(self.setup.grid, step)
            if (out := forecast.published) is not None and (not step or out[step] != out[step - 1]):
                self.tariff = self.setup.objective.prices(forecast.tariff_at(self.setup.tariff, step))
                believed = (forecast.tariff_at(site.tariff, step) for site in self.setup.sites)
                self.site_tariffs = list(map(self.setup.objective.prices, believed))
        self.wires.begin(step)

    @cached_property
    def earlier_days(self) -> EarlierDays | None:
        return self.setup.earlier_days()

    @property
    def fallback_kw(self) -> Floats:
        """(nodes, steps) what may be drawn with no word from the DNO."""
        return np.outer(self._has_charger, self._fallbacks_kw[0])

    def fallback_ahead_kw(self, nodes: Ints, step: int) -> Floats:
        """(nodes, steps from this one, up to the horizon) the same, as far as the agents can know it.

        That of the present step follows its measured base load, as the agents' grid model does.
        """
        true_kw, believed_kw = self._fallbacks_kw
        levels_kw = np.zeros(self.setup.horizon_steps)
        ahead_kw = believed_kw[step : step + len(levels_kw)]
        levels_kw[: len(ahead_kw)] = ahead_kw
        levels_kw[0] = true_kw[step]
        return np.outer(self._has_charger[nodes], levels_kw)

    @cached_property
    def _has_charger(self) -> Bools:
        return np.isin(np.arange(len(self.grid.feeder.buses)), [session.node for session in self.setup.sessions])

    @cached_property
    def _fallbacks_kw(self) -> tuple[Floats, Floats]:
        setup, nodes = self.setup, np.flatnonzero(self._has_charger)
        true_kw = self.links.fallback_kw(setup.grid, nodes)
        if setup.forecast is None or setup.knows_base_load:
            return true_kw, true_kw
        return true_kw, self.links.fallback_kw(setup.forecast.grid, nodes)
