"""What the load at every instant asks of each line, transformer and bus."""

import numpy as np

from evcoord.network import Flow, Grid
from evcoord.network.arrays import Floats, Ints


class Strain:
    """Gathered batch by batch. An instant with no solution says nothing about a limit."""

    def __init__(self, grid: Grid) -> None:
        gauges, windings = grid.feeder.gauges, dict[str, list[int]]()
        for gauge in np.flatnonzero(np.array(gauges.transformer, bool) & np.isfinite(gauges.rating_a)).tolist():
            windings.setdefault(gauges.branch[gauge], []).append(gauge)
        self._grid, self.transformers = grid, tuple(windings)
        self._gauges = np.array([gauge for own in windings.values() for gauge in own], np.int64)
        derating = [gauges.derating.get(gauges.branch[gauge], 1.0) for gauge in self._gauges]
        self._nameplate_a = gauges.rating_a[self._gauges] / derating
        self._firsts = np.cumsum([0, *map(len, windings.values())])[:-1]
        self.least_slack = np.full(len(grid.limits), np.nan)
        """(limits,) negative past the limit, whatever the cause."""
        self.worst_step = np.zeros(len(grid.limits), np.int64)
        """(limits,) the first in which the slack is that."""
        self.room_used = np.full(len(grid.limits), np.nan)
        """(limits,) the largest share of what the base load leaves; infinite if it ever leaves none."""
        self.loads: list[tuple[Ints, Floats, Floats]] = []
        """Of each batch of intervals: the step, the minutes, and `load_pu`."""

    def load_pu(self, current_a: Floats) -> Floats:
        """(cases, transformers) of the nameplate's current, in the fullest phase of the fullest winding."""
        shares = current_a[:, self._gauges] / self._nameplate_a
        return np.maximum.reduceat(shares, self._firsts, axis=1)

    def add(self, step: Ints, length_us: Ints, flow: Flow, slack: Floats) -> None:
        firsts = np.flatnonzero(np.diff(step, prepend=-1))
        least, room, noise = np.fmin.reduceat(slack, firsts), self._grid.base_room[step[firsts]], self._grid.noise
        used = 1 - np.divide(least, room, out=np.ones(room.shape), where=room > noise)
        used[(room < -noise) | ((room <= noise) & (least < -noise))] = np.inf
        self.room_used = np.fmax(self.room_used, np.fmax.reduce(used))
        left = least + np.minimum(room, 0.0)
        worse = np.fmin.reduce(left) < np.nan_to_num(self.least_slack, nan=np.inf)
        self.worst_step[worse] = step[firsts][np.nan_to_num(left[:, worse], nan=np.inf).argmin(axis=0)]
        self.least_slack = np.fmin(self.least_slack, np.fmin.reduce(left))
        if self.transformers:
            self.loads.append((step, length_us / 6e7, self.load_pu(flow.current_a).astype(np.float32)))
