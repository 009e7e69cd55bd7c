"""What a simulation is given, and what all its agents have in common: the clock, the post and the meters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mesa
import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints, frozen

from .clock import Clock
from .economics import Objective, Tariff
from .forecast import Forecast
from .links import Links
from .physics.battery import Circuit
from .physics.meters import Meters
from .physics.session import Session
from .physics.wires import Wires
from .post import Post, Sink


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
    min_switch_us: int = 0
    """A charger stays on, or off, at least this long, unless the DNO cuts it."""
    early_margin_us: int = 0
    """Schedulers are told that each car leaves this much before its driver says."""
    wear_per_kwh: float = 0.0
    """About what a kWh more taken from a battery and put back costs it."""
    forecast: Forecast | None = None
    """What the agents believe of later steps; None where they know."""


class World(mesa.Model):
    def __init__(self, setup: Setup, sink: Sink | None) -> None:
        super().__init__(rng=setup.seed)
        self.setup, self.timeline = setup, setup.tariff.timeline
        self.grid = (setup.forecast.grid if setup.forecast else setup.grid).own()
        """True up to the present step, and as forecast beyond it. So is `tariff`."""
        self.tariff = setup.tariff
        self.takes_bids = False
        """Whether the DNO's allocator does."""
        sites = {session.node for session in (*setup.sessions, *setup.expected)}
        sites |= {node for unit in self.grid.equipment.generators for node in unit.nodes}
        self.sites = {name: frozen(nodes[np.isin(nodes, list(sites))]) for name, nodes in setup.aggregators.items()}
        """Each aggregator's nodes that have a charger or a generator."""
        self.limit_index: dict[Limit | None, int] = {limit: index for index, limit in enumerate(self.grid.limits)}
        self.clock = Clock()
        self.links = setup.links or Links()
        self.post = Post(self.clock, sink, setup.links, setup.seed)
        self.meters = Meters(len(setup.sessions))
        self.wires = Wires(self.grid, self.meters, [session.node for session in setup.sessions])

    def begin(self, step: int) -> None:
        if forecast := self.setup.forecast:
            self.grid.learn(self.setup.grid, step)
            if (out := forecast.published) is not None and (not step or out[step] != out[step - 1]):
                self.tariff = forecast.tariff_at(self.setup.tariff, step)
        self.wires.begin(step)

    @cached_property
    def fallback_kw(self) -> Floats:
        return self.links.fallback_kw(self.grid, [session.node for session in self.setup.sessions])
