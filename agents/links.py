"""How unreliable the links are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, frozen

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
    def poll_us(self) -> int:
        return max(self.flight_us // 2, 10 * _SECOND_US)

    def fallback_kw(self, grid: Grid, chargers: Sequence[int]) -> Floats:
        """(nodes, steps) what may be drawn with no word from the DNO: a share of the most that all can have alike."""
        steps, nodes = len(grid.base_kw), np.unique(np.array(chargers, np.int64))
        fallback_kw = np.zeros(grid.base_kw.shape).T
        if len(nodes):
            top_kw = np.full((steps, len(nodes)), max(10 * np.abs(grid.base_kw).sum(axis=1).max(), 1e3) / len(nodes))
            model = GridModel(grid.under(grid.equipment.neutral), nodes, 0, steps)
            fallback_kw[nodes] = self.fallback_share * top_kw[0, 0] * model.reach(0.0, top_kw, np.arange(steps))
        return frozen(fallback_kw)
