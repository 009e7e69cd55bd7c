"""The network as the MILP knows it: tangents to the AC power flow, made only for the limits that a plan breaks.

A *point* is what one step puts on the feeder: the cars' kW at each bus, then each generator's kW, then each one's kvar.
These are the places of its shared limits, and each *cut* is a few of those for one step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import Floats, Ints

from ...core.limits import SharedLimits
from ...core.tangents import Tangents
from ..views import SchedulerView

_PROBE_KW = 0.1
_INSIDE_KW = 0.05
"""A tangent lies outside the true limit, so plans keep this far from it."""
_CUTS_A_STEP = 4


class Network:
    def __init__(self, view: SchedulerView, buses: Sequence[str]) -> None:
        self._grid, self._buses, self._generators = view.grid.at(buses), len(buses), len(view.generators)
        self.size, steps = len(buses) + 2 * len(view.generators), np.arange(len(view.step_h))
        self._free = np.maximum(np.nan_to_num(self._slack(np.zeros((len(steps), self.size)), steps)), 0.0)
        self._per_kw = np.maximum(np.abs(self._grid.sensitivity).max(axis=1, initial=0.0), self._grid.noise * 10)
        self._tangents = Tangents(self._slack, self._grid.noise, most_cuts=_CUTS_A_STEP)

    def supply(self, step: int) -> Floats:
        """(size,) the kW at the substation, losses included, for one more of each, at the base load."""
        kw, kva = self._split(_PROBE_KW * np.eye(self.size + 1, self.size, -1))
        substation_kw = self._grid.flow(kw, step, kva).substation_kw
        return np.where(np.isnan(substation_kw[1:]), self.lossless, (substation_kw[1:] - substation_kw[0]) / _PROBE_KW)

    @property
    def lossless(self) -> Floats:
        return np.repeat([1.0, -1.0, 0.0], [self._buses, self._generators, self._generators])

    def cuts(self, points: Floats, kept: Floats, tolerance_kw: Floats) -> list[SharedLimits]:
        """For the limits that these points, as (steps, size), break by more than the tolerance.

        Both `kept`, the share of the room that is to stay free, and the tolerance are (steps,).
        """
        steps = np.flatnonzero(points.any(axis=1) & np.isfinite(tolerance_kw))
        if not len(steps):
            return []
        least = kept[steps, None] * self._free[steps] - tolerance_kw[steps, None] * self._per_kw - self._grid.noise
        cuts = self._tangents.cuts(points[steps], steps, least)
        return [cut._replace(headroom_kw=np.maximum(cut.headroom_kw - _INSIDE_KW, 0.0)) for cut in cuts]

    def _slack(self, points: Floats, steps: Ints) -> Floats:
        kw, kva = self._split(points)
        return self._grid.slack(kw, steps, kva)

    def _split(self, points: Floats) -> tuple[Floats, ArrayLike | None]:
        kw, generator_kw, generator_kvar = np.split(points, [self._buses, self._buses + self._generators], axis=1)
        return kw, generator_kw + 1j * generator_kvar if self._generators else None
