"""The cut that brings reported load back inside the limits."""

from collections.abc import Callable

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats

from ..policies.gridmodel import GridModel
from .books import Books

_MAX_PASSES = 60
_MOST_CUTS = 100


class Curtailer:
    """Works out cuts, and sees that they come to an end."""

    def __init__(self, guaranteed_kw: Callable[[Floats], Floats] | None) -> None:
        self._guaranteed_kw = guaranteed_kw
        self._instant_us, self._made = -1, 0

    def cut(self, grid: Grid, step: int, books: Books, now_us: int) -> tuple[Floats, Limit | None]:
        """(nodes,) the share of controllable load that may stay, and the limit that was broken worst."""
        flexible_kw, kept_kw = books.drawn_kw - books.fixed_kw, np.zeros(len(books.drawn_kw))
        if self._guaranteed_kw:
            kept_kw = np.clip(self._guaranteed_kw(books.cars) - books.fixed_kw, 0.0, np.maximum(flexible_kw, 0.0))
        keep, limit = _curtailment(grid, step, books.drawn_kw, books.fixed_kw + kept_kw)
        if self._guaranteed_kw:
            keep += (1 - keep) * np.divide(kept_kw, flexible_kw, out=np.zeros(len(keep)), where=flexible_kw > 0)
            keep[keep > 1 - 1e-9] = 1.0
        self._made = self._made + 1 if now_us == self._instant_us else 1
        self._instant_us = now_us
        # Cuts that do not close in must not stop the clock: everything goes, and what is then broken is counted.
        if self._made > _MOST_CUTS:
            keep[:] = 0.0 if self._made == _MOST_CUTS + 1 else 1.0
        return keep, limit


def _curtailment(grid: Grid, step: int, drawn_kw: Floats, fixed_kw: Floats) -> tuple[Floats, Limit | None]:
    """Each pass mends the worst limit, cutting each node in proportion to how much it weighs on that limit.

    The result is solved and checked. Where fixed load alone breaks a limit, nothing that worsens it stays.
    """
    nodes = np.flatnonzero((drawn_kw != 0) | (fixed_kw != 0))
    model = GridModel(grid, nodes, step, 1)
    fixed, flexible = fixed_kw[nodes], (drawn_kw - fixed_kw)[nodes]
    least = np.minimum(model.slack(fixed), 0.0)
    keep, limit = np.ones(len(nodes)), None
    for _ in range(_MAX_PASSES):
        excess = least - model.slack(fixed + keep * flexible)
        if np.isnan(excess).any():
            keep *= 0.7
            continue
        broken = np.flatnonzero(excess > grid.noise)
        use, excess = np.maximum(model.use(broken).T * np.sign(flexible), 0.0), excess[broken]
        cuttable = use @ (keep * np.abs(flexible))
        urgency = np.divide(excess, cuttable, out=np.zeros(len(excess)), where=cuttable > 0)
        if not urgency.any():
            break
        worst = int(urgency.argmax())
        limit = limit or grid.limit_at(int(broken[worst]), step)
        weight = use[worst] / use[worst][keep * flexible != 0].max()
        depth = (excess[worst] + grid.noise[broken[worst]]) / (weight * use[worst] @ (keep * np.abs(flexible)))
        keep *= np.maximum(1 - 1.0001 * depth * weight, 0.0)
    keep *= 0.0 if np.isnan(least).any() else model.reach(fixed, fixed + keep * flexible)
    # On a deep sag the linear cut overshoots, so give back what still fits.
    if not np.isnan(least).any():
        keep += (1 - keep) * model.reach(fixed + keep * flexible, fixed + flexible)
    by_node = np.ones(len(drawn_kw))
    by_node[nodes] = keep
    return by_node, limit
