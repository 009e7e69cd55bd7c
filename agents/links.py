"""How unreliable the links are."""

from dataclasses import dataclass

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints

from .policies.gridmodel import GridModel

_SECOND_US = 1_000_000


@dataclass(frozen=True)
class Outage:
    agent: str
    start_us: int
    end_us: int


@dataclass(frozen=True)
class Links:
    delay_us: int = 0
    jitter_us: int = 0
    """Each message takes up to this much longer, so messages can overtake each other."""
    loss_share: float = 0.0
    duplicate_share: float = 0.0
    outages: tuple[Outage, ...] = ()
    fallback_share: float = 0.5

    @property
    def flight_us(self) -> int:
        """The longest that a message takes. The agents know it."""
        return self.delay_us + self.jitter_us

    @property
    def patience_us(self) -> int:
        """After this long, an answer is not coming."""
        return 2 * self.flight_us + 10 * _SECOND_US

    @property
    def retry_us(self) -> int:
        """After this long, a set-point that the meter does not show is sent again."""
        return max(self.flight_us + 1, 10 * _SECOND_US)

    @property
    def lost_us(self) -> int:
        """About how much of each step a car waits for the request, the allocation and its set-point to get through."""
        return round(3 * (self.delay_us + self.jitter_us / 2 + self.loss_share * self.patience_us))

    def fallback_kw(self, grid: Grid, nodes: Ints) -> Floats:
        """(steps,) what each of these nodes may draw with no word from the DNO: a share of the most that all can."""
        steps = len(grid.base_kw)
        if not len(nodes) or not self.fallback_share:
            return np.zeros(steps)
        top_kw = max(10 * np.abs(grid.base_kw).sum(axis=1).max(), 1e3) / len(nodes)
        model = GridModel(grid.under(grid.equipment.neutral), nodes, 0, steps)
        return self.fallback_share * top_kw * model.reach(0.0, np.full((steps, len(nodes)), top_kw), np.arange(steps))
