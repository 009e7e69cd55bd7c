"""The optimum's AC check, and the tangent planes that stand for the limits in its linear programme.

Sums of load are linear and voltage is concave in load, so a tangent cuts off no safe schedule. A limit whose slack is
not concave (an upper voltage, or export through the substation) is held too, but its cuts may exclude safe schedules.
"""

from collections.abc import Iterator

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints
from evcoord.network.flow.reach import reach

from .effort import Effort, OutOfEffortError, flow_work
from .layout import Layout
from .programme import Cut

TOLERANCE = 1e-6
_PROBE_KW = 0.5
_CUTS_PER_INTERVAL = 24
_MOST_CANDIDATES = 500
_BATCH_VALUES = 200_000
_LEAST_ROUNDS = 4  # The first cuts are not begun unless the effort would last for this many rounds of them.


class Checker:
    """Loads are (intervals, nodes) kW."""

    def __init__(self, grid: Grid, layout: Layout, effort: Effort) -> None:
        self._grid, self._steps, self._effort = grid, layout.steps, effort
        self._plugged = layout.load_kw(layout.max_kw * (layout.sign > 0)) > 0
        self._flow_work = flow_work(layout.nodes)
        self._batch = max(_BATCH_VALUES // len(grid.limits), 32)
        self._scale = TOLERANCE / np.maximum(100 * grid.noise, TOLERANCE)
        self._doubtful = np.array(
            [it.name == "v_max_pu" or (it.name == "substation_kw" and not it.upper) for it in grid.limits]
        )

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

    def cuts(self, load_kw: Floats, *, from_edge: bool = False) -> list[Cut]:
        """Cuts that exclude the load where it is unsafe: tangents at it, or where the way to it leaves safety."""
        broken = np.flatnonzero(self.excess(load_kw) > (0 if from_edge else TOLERANCE))
        work = (2 * self._plugged[broken].sum() + 10 * len(broken)) * self._flow_work
        if from_edge and work * _LEAST_ROUNDS > self._effort.left:
            raise OutOfEffortError
        self._effort.spend(work)
        return [cut for rows in self._batches(broken) for cut in self._cuts(rows, load_kw[rows], from_edge)]

    def _batches(self, rows: Ints) -> Iterator[Ints]:
        return (rows[first : first + self._batch] for first in range(0, len(rows), self._batch))

    def _cuts(self, intervals: Ints, load_kw: Floats, from_edge: bool) -> Iterator[Cut]:
        grid, steps = self._grid, self._steps[intervals]
        slack = grid.slack(load_kw, steps)
        # A tangent to a doubtful limit excludes least where it touches the edge.
        far = from_edge | np.isnan(slack).any(axis=1) | (slack[:, self._doubtful] < -TOLERANCE).any(axis=1)
        anchors_kw = load_kw.copy()
        if far.any():
            shares, _ = reach(grid.slack, grid.noise, np.zeros_like(load_kw[far]), load_kw[far], steps[far])
            anchors_kw[far] *= shares[:, None]
        for interval, step, anchor_kw, unsafe_kw, own in zip(intervals, steps, anchors_kw, load_kw, slack, strict=True):
            nodes = np.flatnonzero(self._plugged[interval])
            weights, room_kw, limits = self._tangents(step, nodes, anchor_kw, np.flatnonzero(~(own >= 0)))
            for row in _deepest(weights, room_kw, unsafe_kw[nodes]):
                used = np.flatnonzero(weights[row])
                yield Cut(interval, nodes[used], weights[row, used], room_kw[row], not self._doubtful[limits[row]])

    def _tangents(self, step: int, nodes: Ints, anchor_kw: Floats, limits: Ints) -> tuple[Floats, Floats, Ints]:
        """Each limit that these nodes affect as `weights @ kW <= room_kw`, with a largest weight of 1; its index."""
        grid = self._grid
        slack = grid.slack(anchor_kw[None], np.array([step]))[0]
        if len(limits) > _MOST_CANDIDATES:
            limits = limits[np.argsort((slack / grid.noise)[limits], kind="stable")[:_MOST_CANDIDATES]]
        used = np.empty((len(limits), len(nodes)))
        for batch in self._batches(np.arange(len(nodes))):
            count = len(batch)
            probes_kw = np.tile(anchor_kw, (2 * count, 1))
            # Central differences: a one-sided slope would tilt the plane into the safe region.
            probes_kw[np.arange(count), nodes[batch]] -= _PROBE_KW
            probes_kw[count + np.arange(count), nodes[batch]] += _PROBE_KW
            probed = grid.slack(probes_kw, np.full(2 * count, step))[:, limits]
            used[:, batch] = (probed[:count] - probed[count:]).T / (2 * _PROBE_KW)
        largest = np.abs(used).max(axis=1)
        usable = largest > grid.noise[limits] / 100  # false for NaN too
        weights, limits = used[usable] / largest[usable, None], limits[usable]
        weights[np.abs(weights) < 1e-9] = 0.0
        room_kw = slack[limits] / largest[usable] + weights @ anchor_kw[nodes]
        return weights, np.maximum(room_kw, 0.0), limits  # drawing nothing is always safe


def _deepest(weights: Floats, room_kw: Floats, load_kw: Floats) -> Iterator[int]:
    """A few rows that the load breaks. It is moved onto each in turn, which passes over that row's near copies."""
    if not len(weights):
        return
    norms = np.linalg.norm(weights, axis=1)
    for _ in range(_CUTS_PER_INTERVAL):
        depth_kw = (weights @ load_kw - room_kw) / norms
        row = int(np.argmax(depth_kw))
        if depth_kw[row] <= 1e-8:
            return
        yield row
        load_kw = load_kw - weights[row] * (depth_kw[row] / norms[row])
