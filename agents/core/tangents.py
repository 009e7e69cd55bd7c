"""The feeder's limits as shared limits: tangent planes to the AC power flow, made where a plan breaks one.

Sums of load are linear and voltage is concave in load, so a tangent cuts off no safe load. One to a limit whose slack
is not concave (an upper voltage, or export through the substation) may.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints
from evcoord.network.flow.reach import Slack, reach

from .limits import SharedLimits

_PROBE_KW = 0.5
_MOST_CANDIDATES = 500
_BATCH_VALUES = 200_000
"""Cases x limits at a time, to bound memory."""


@dataclass(frozen=True)
class Tangents:
    """A *load* is the kW at each place."""

    slack: Slack
    """From (cases, places) and the step of each, the room to each limit in its own unit; NaN with no solution."""
    noise: Floats
    """(limits,) slack smaller than this is rounding."""
    use: Callable[[Ints], Floats] | None = None
    """(places, these limits) about how much slack a kW uses. It stands in for the true slopes, and is far quicker."""
    most_cuts: int = 24
    """In one step, at a time."""

    def cuts(
        self,
        loads_kw: Floats,
        steps: Ints,
        kept: Floats | float = 0.0,
        at_edge: Bools | bool = False,
        free: Bools | None = None,
    ) -> Iterator[SharedLimits]:
        """For each of (cases, places) that leaves a limit less slack than `kept`, a few limits that exclude it.

        They touch at the load itself, or `at_edge` where the way to it leaves safety. Only `free` places are probed.
        """
        slack = self.slack(loads_kw, steps)
        kept = np.broadcast_to(kept, slack.shape)
        broken = ~(slack >= kept)
        far = (at_edge | np.isnan(slack).any(axis=1)) & broken.any(axis=1)
        anchors_kw = loads_kw.copy()
        if far.any():
            anchors_kw[far] *= reach(self.slack, self.noise, 0 * loads_kw[far], loads_kw[far], steps[far])[0][:, None]
        for case in np.flatnonzero(broken.any(axis=1)):
            places = np.arange(loads_kw.shape[1]) if free is None else np.flatnonzero(free[case])
            limits, unit = self._tangents(anchors_kw[case], steps[case], np.flatnonzero(broken[case]), places)
            short_kw = limits.headroom_kw[:, 0] - kept[case, limits.names] / unit
            chosen = list(_deepest(limits.weights, short_kw, loads_kw[case], self.most_cuts))
            if chosen:
                yield SharedLimits(
                    limits.weights[:, chosen], limits.headroom_kw[chosen], limits.steps, limits.names[chosen]
                )

    def _tangents(self, load_kw: Floats, step: int, limits: Ints, places: Ints) -> tuple[SharedLimits, Floats]:
        """To those of the limits that these places weigh on, with the slack that each one's kW stands for."""
        steps = np.array([step])
        slack = self.slack(load_kw[None], steps)
        if len(limits) > _MOST_CANDIDATES:
            limits = limits[np.argsort((slack[0] / self.noise)[limits], kind="stable")[:_MOST_CANDIDATES]]
        use = self.use(limits) if self.use else self._slopes(load_kw, step, limits, places)
        unit = np.abs(use).max(axis=0, initial=0.0)
        felt = (unit > self.noise[limits] / 100) & ~np.isnan(slack[0, limits])
        weights, limits, unit = use[:, felt] / unit[felt], limits[felt], unit[felt]
        weights[np.abs(weights) < 1e-9] = 0.0
        headroom_kw = touching(weights, slack[:, limits] / unit, load_kw[None])
        return SharedLimits(weights, np.maximum(headroom_kw, 0.0), steps, limits), unit  # To draw nothing is safe.

    def _slopes(self, load_kw: Floats, step: int, limits: Ints, places: Ints) -> Floats:
        """By central differences, since a one-sided slope would tilt the plane into the safe region."""
        use, size = np.zeros((len(load_kw), len(limits))), max(_BATCH_VALUES // len(self.noise), 32)
        for first in range(0, len(places), size):
            batch = places[first : first + size]
            probes_kw = np.zeros((len(batch), len(load_kw)))
            probes_kw[np.arange(len(batch)), batch] = _PROBE_KW
            slack = self.slack(load_kw + np.vstack([-probes_kw, probes_kw]), np.full(2 * len(batch), step))[:, limits]
            use[batch] = (slack[: len(batch)] - slack[len(batch) :]) / (2 * _PROBE_KW)
        return use


def touching(weights: Floats, slack_kw: Floats, loads_kw: Floats) -> Floats:
    """(limits, cases) the headroom that makes the weights exact at loads which leave this slack, as (cases, limits)."""
    return (slack_kw + loads_kw @ weights).T


def _deepest(weights: Floats, headroom_kw: Floats, load_kw: Floats, most: int) -> Iterator[int]:
    """A few limits that the load breaks. It is moved onto each in turn, which passes over that one's near copies."""
    norms = np.linalg.norm(weights, axis=0)
    for _ in range(min(most, len(norms))):
        depth_kw = (load_kw @ weights - headroom_kw) / norms
        limit = int(np.argmax(depth_kw))
        if depth_kw[limit] <= 1e-8:
            return
        yield limit
        load_kw = load_kw - weights[:, limit] * (depth_kw[limit] / norms[limit])
