"""The few limits that plans have run into, as shared limits which AC power flows keep true.

Its cost follows the cars and the limits that bind, and not the size of the feeder.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ...core.limits import SharedLimits
from ...core.tangents import touching
from ..gridmodel import GridModel

_WEAK = 0.02
"""A bus that weighs on a limit this much less than the heaviest is left to the correction, if the limit has room."""
_CURVED_MARGIN = 1e-3
"""The share of its headroom that plans leave where a limit is not a plain sum of loads."""
_MOST_NEW = 200
"""Limits, in one step of one check."""


class Check(NamedTuple):
    holds: bool
    excess_share: float
    """About the share of all the load that must move to another step for the limits to hold."""


class Watch:
    """Each limit is in kW at the bus that weighed on it most. Arrays over steps start at the present one."""

    def __init__(self) -> None:
        self.names: Ints = np.zeros(0, np.int64)
        self._unit, self._weak, self._kept = np.zeros((3, 0))
        """(limits,) the slack that a kW stands for, the least weight that counts, and the share of headroom used."""
        self._error_kw = np.zeros((0, 0))
        """(limits, steps) by how much the headroom has been found to differ from that with no cars."""
        self._base_kw, self._headroom_kw = np.zeros((2, 0, 0))
        """Likewise, as last worked out in this step."""
        self._step = 0

    def move_to(self, step: int, steps: int) -> None:
        if step != self._step or steps > self._error_kw.shape[1]:
            self._error_kw, self._step = shifted(self._error_kw, step - self._step, steps), step
            self._base_kw, self._headroom_kw = np.zeros((2, 0, 0))

    def base_kw(self, grid: GridModel) -> Floats:
        """(limits, steps) how much of each the base load uses, either way."""
        if len(self._base_kw) < len(self.names) or self._base_kw.shape[1] < grid.steps:
            self._base_kw = np.abs(grid.base_use(self.names)) / self._unit[:, None]
        return self._base_kw

    def limits(self, grid: GridModel, steps: int) -> SharedLimits:
        """With the rows of the grid model as places."""
        if len(self._headroom_kw) < len(self.names) or self._headroom_kw.shape[1] < steps:
            idle_kw = grid.idle_slack(self.names) / self._unit[:, None]
            self._headroom_kw = (idle_kw + self._error_kw[:, : grid.steps]) * self._kept[:, None] - 1e-9
        return SharedLimits.of(self._weights(grid), self._headroom_kw[:, :steps], self.names)

    def check(self, grid: GridModel, kw: Floats, steps: Ints) -> Check:
        """Solve these steps of (rows, steps), and learn from them."""
        loads_kw = kw.T[steps]
        if not len(steps) or (len(steps) == 1 and grid.holds(loads_kw[0], steps[0])):
            return Check(True, 0.0)
        slack = grid.slack(loads_kw, steps)
        holds = (slack >= -grid.noise).all(axis=1)
        if (lost := np.isnan(slack).any(axis=1)).any():  # Just past the first limit there is a solution to learn from.
            loads_kw[lost] *= np.minimum(1.05 * grid.reach(0.0, loads_kw[lost], steps[lost]), 1.0)[:, None]
            slack[lost] = grid.slack(loads_kw[lost], steps[lost])
        slack, watched = np.nan_to_num(slack), len(self.names)
        self._learn(grid, loads_kw, slack, steps)
        for case in np.flatnonzero(~holds):
            self._watch_more(grid, loads_kw[case], steps[case])
        if len(self.names) > watched:
            self._learn(grid, loads_kw, slack, steps)
        limits = self.limits(grid, grid.steps)
        excess_kw = (loads_kw @ limits.weights - limits.headroom_kw.T[steps].clip(0.0)).max(axis=1, initial=0.0)
        return Check(bool(holds.all()), 1.0 if lost.any() else excess_kw.sum() / (np.abs(loads_kw).sum() + 1e-9))

    def _weights(self, grid: GridModel) -> Floats:
        weights = grid.use(self.names) / self._unit
        return weights * (np.abs(weights) >= self._weak)

    def _learn(self, grid: GridModel, loads_kw: Floats, slack: Floats, steps: Ints) -> None:
        idle_kw = grid.idle_slack(self.names)[:, steps] / self._unit[:, None]
        slack_kw = slack[:, self.names] / self._unit
        # Where the weak buses alone take much of a limit's headroom, they must be planned for too.
        weak_kw = np.abs(loads_kw @ (grid.use(self.names) / self._unit - self._weights(grid)))
        self._weak[((slack_kw < 0) & (2 * weak_kw > idle_kw.T)).any(axis=0)] = 0.0
        self._error_kw[:, steps] = touching(self._weights(grid), slack_kw, loads_kw) - idle_kw
        self._headroom_kw = np.zeros((0, 0))

    def _watch_more(self, grid: GridModel, load_kw: Floats, step: int) -> None:
        """Take up the limits that this load would still break, if it were cut to fit those that are watched."""
        limits = self.limits(grid, grid.steps)
        used_kw = load_kw[:, None] * limits.weights
        fits = limits.headroom_kw[:, step].clip(0.0) / np.maximum(used_kw.sum(axis=0), 1e-12)
        load_kw = load_kw * np.where(used_kw > 0, fits, 1.0).min(axis=1, initial=1.0)
        for cut in grid.tangents(_MOST_NEW).cuts(load_kw[None], np.array([step]), kept=-grid.noise):
            new = np.setdiff1d(cut.names, self.names)
            sums = [grid.limits[at].unit == "kW" and grid.limits[at].name != "substation_kw" for at in new]
            self.names = np.append(self.names, new)
            self._unit = np.append(self._unit, np.abs(grid.use(new)).max(axis=0))
            self._weak = np.append(self._weak, np.full(len(new), _WEAK))
            self._kept = np.append(self._kept, np.where(sums, 1.0, 1 - _CURVED_MARGIN))
            self._error_kw = np.pad(self._error_kw, ((0, len(new)), (0, 0)))


def shifted(over_steps: Floats, passed: int, steps: int) -> Floats:
    """Without the steps that have passed, and with zeros for those that have come into view."""
    rest = over_steps[:, passed:]
    return np.pad(rest, ((0, 0), (0, max(steps - rest.shape[1], 0))))
