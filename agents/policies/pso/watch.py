"""A linear model of the few limits that plans have run into, which AC power flows keep true.

Its cost follows the cars and the limits that bind, and not the size of the feeder.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..gridmodel import GridModel

_WEAK = 0.02
"""A bus that weighs on a limit this much less than the heaviest is left to the correction, unless there is no room."""
_CURVED_MARGIN = 1e-3
_MOST_CANDIDATES = 400


class Watch:
    """Each limit is in kW at the bus that weighed on it most. Arrays over steps start at the present one."""

    def __init__(self) -> None:
        self.limits: Ints = np.zeros(0, np.int64)
        self.prices = np.zeros((1, 0))
        """(1 + limits, steps) what a kW of each was last worth. The first row is the peak."""
        self._unit, self._weak, self._kept = np.zeros((3, 0))
        self._error = np.zeros((0, 0))
        self._step = 0

    def move_to(self, step: int, steps: int) -> None:
        if step != self._step or steps > self._error.shape[1]:
            self._error, self.prices = (
                np.pad(rows := old[:, step - self._step :], ((0, 0), (0, max(steps - rows.shape[1], 0))))
                for old in (self._error, self.prices)
            )
            self._step = step

    def model(self, grid: GridModel, held_kw: Floats) -> tuple[Floats, Floats]:
        """The use of each limit as (rows, limits), and the room beside `held_kw` as (limits, steps).

        Load that eases a limit, as on another phase, is not counted on.
        """
        use = grid.use(self.limits) / self._unit
        use *= use >= self._weak
        room = (grid.idle_slack(self.limits) / self._unit[:, None] + self._error[:, : held_kw.shape[1]]) * self._kept[
            :, None
        ]
        return use, np.maximum(room - use.T @ held_kw - 1e-9, 0.0)

    def correct(self, grid: GridModel, kw: Floats, steps: Ints) -> tuple[bool, bool]:
        """Solve these steps of (rows, steps). Says whether every limit holds, and whether a new one is watched."""
        kw = kw.T[steps]
        if len(steps) == 1 and grid.holds(kw[0], steps[0]):
            return True, False
        slack = grid.slack(kw, steps)
        if (lost := np.isnan(slack[:, 0])).any():  # just past the first limit, there is a solution to learn from
            kw[lost] *= np.minimum(1.05 * grid.reach(0.0, kw[lost], steps[lost]), 1.0)[:, None]
            slack[lost] = grid.slack(kw[lost], steps[lost])
        slack, before = np.nan_to_num(slack), len(self.limits)
        broken = slack < -grid.noise
        if broken.any():
            self._watch(grid, kw, slack, steps, np.flatnonzero(broken.any(axis=0)))
        use, idle = grid.use(self.limits) / self._unit, grid.idle_slack(self.limits)[:, steps] / self._unit[:, None]
        self._weak[(broken[:, self.limits].T & (idle < 1)).any(axis=1)] = 0.0
        use *= (use >= self._weak) | (use < 0)
        self._error[:, steps] = slack[:, self.limits].T / self._unit[:, None] + use.T @ kw.T - idle
        return not (broken.any() or lost.any()), len(self.limits) > before

    def _watch(self, grid: GridModel, kw: Floats, slack: Floats, steps: Ints, broken: Ints) -> None:
        """Of limits that the same cut would mend, only the one that needs the deepest is taken."""
        if len(broken) > _MOST_CANDIDATES:
            depth = (slack[:, broken] / (np.abs(grid.idle_slack(broken)[:, steps].T) + grid.noise[broken])).min(axis=0)
            broken = broken[np.argsort(depth, kind="stable")[:_MOST_CANDIDATES]]
        use, excess = np.maximum(grid.use(broken), 0.0), -slack[:, broken]
        loads = kw @ use
        depth = np.divide(excess, loads, out=np.zeros(loads.shape), where=loads > 0).clip(0.0, 1.0)
        cut_kw, new = np.zeros(kw.shape), []
        for index in np.argsort(-depth.max(axis=0), kind="stable").tolist():
            weight = use[:, index]
            if ((excess[:, index] > 1.001 * cut_kw @ weight) & (depth[:, index] > 0)).any():
                hit = (weight > 0.3 * weight.max()) | (depth[:, [index]] == 1)
                cut_kw = np.maximum(cut_kw, depth[:, [index]] * kw * hit)
                new += [index] * (broken[index] not in self.limits)
        sums = [grid.limits[at].unit == "kW" and grid.limits[at].name != "substation_kw" for at in broken[new]]
        self.limits = np.append(self.limits, broken[new])
        self._unit = np.append(self._unit, use[:, new].max(axis=0))
        self._weak = np.append(self._weak, np.full(len(new), _WEAK))
        self._kept = np.append(self._kept, np.where(sums, 1.0, 1 - _CURVED_MARGIN))
        self._error, self.prices = (np.pad(rows, ((0, len(new)), (0, 0))) for rows in (self._error, self.prices))
