"""What a simulation is given, and what all its agents have in common: the clock, the post and the meters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import mesa

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints

from .clock import Clock
from .economics import Objective, Tariff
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


class World(mesa.Model):
    def __init__(self, setup: Setup, sink: Sink | None) -> None:
        super().__init__(rng=setup.seed)
        self.setup, self.grid, self.timeline = setup, setup.grid.own(), setup.tariff.timeline
        self.limit_index: dict[Limit | None, int] = {limit: index for index, limit in enumerate(self.grid.limits)}
        self.clock = Clock()
        self.links = setup.links or Links()
        self.post = Post(self.clock, sink, setup.links, setup.seed)
        self.meters = Meters(len(setup.sessions))
        self.wires = Wires(self.grid, self.meters, [session.node for session in setup.sessions])

    @cached_property
    def fallback_kw(self) -> Floats:
        return self.links.fallback_kw(self.setup.grid, [session.node for session in self.setup.sessions])
