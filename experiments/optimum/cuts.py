"""The optimum's AC check, and the tangents that stand for the limits in its linear programme."""

from collections.abc import Iterator

import numpy as np

from evcoord.agents.core.limits import SharedLimits
from evcoord.agents.core.tangents import Tangents
from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints

from .effort import Effort, OutOfEffortError, flow_work
from .layout import Layout

TOLERANCE = 1e-6
_BATCH_VALUES = 200_000
_LEAST_ROUNDS = 4  # The first cuts are not begun unless the effort would last for this many rounds of them.


class Checker:
    """Loads are (intervals, nodes) kW."""

    def __init__(self, grid: Grid, layout: Layout, effort: Effort) -> None:
        self._grid, self._steps, self._effort = grid, layout.steps, effort
        self._tangents = Tangents(lambda kw, intervals: grid.slack(kw, layout.steps[intervals]), grid.noise)
        self._plugged = layout.load_kw((layout.powers.rating_kw > 0).astype(float)) > 0
        self._flow_work = flow_work(layout.nodes)
        self._batch = max(_BATCH_VALUES // len(grid.limits), 32)
        self._scale = TOLERANCE / np.maximum(100 * grid.noise, TOLERANCE)
        self.doubtful: Bools = np.array(
            [it.name == "v_max_pu" or (it.name == "substation_kw" and not it.upper) for it in grid.limits]
        )
        """(limits,) those whose slack is not concave, so that a tangent may exclude safe loads."""

    def excess(self, load_kw: Floats) -> Floats:
        """(intervals,) the most that the load breaks any limit by.

        That is in the limit's own unit, but in thousands for the kW, A and % that come from a power flow.
        """
        excess, loaded = np.zeros(len(load_kw)), np.flatnonzero(load_kw.any(axis=1))
        self._effort.spend(len(loaded) * self._flow_work)
        for rows in self._batches(loaded):
            slack = self._grid.slack(load_kw[rows], self._steps[rows]) * self._scale
            excess[rows] = np.maximum(-slack.min(axis=1), 0.0)
        return np.where(np.isnan(excess), np.inf, excess)

    def cuts(self, load_kw: Floats, *, from_edge: bool = False) -> list[SharedLimits]:
        """Cuts that exclude the load where it is unsafe: tangents at it, or where the way to it leaves safety."""
        broken = np.flatnonzero(self.excess(load_kw) > (0 if from_edge else TOLERANCE))
        work = (2 * self._plugged[broken].sum() + 10 * len(broken)) * self._flow_work
        if from_edge and work * _LEAST_ROUNDS > self._effort.left:
            raise OutOfEffortError
        self._effort.spend(work)
        return [cut for rows in self._batches(broken) for cut in self._cuts(rows, load_kw[rows], from_edge)]

    def _batches(self, rows: Ints) -> Iterator[Ints]:
        return (rows[first : first + self._batch] for first in range(0, len(rows), self._batch))

    def _cuts(self, intervals: Ints, load_kw: Floats, from_edge: bool) -> Iterator[SharedLimits]:
        # A tangent to a doubtful limit excludes least where it touches the edge.
        slack = self._grid.slack(load_kw, self._steps[intervals])
        at_edge = np.logical_or(from_edge, (slack[:, self.doubtful] < -TOLERANCE).any(axis=1))
        return self._tangents.cuts(load_kw, intervals, at_edge=at_edge, free=self._plugged[intervals])
