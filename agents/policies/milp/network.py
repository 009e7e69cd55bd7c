"""The network as the MILP knows it: tangents to the AC power flow, made only for the limits that a plan breaks.

A *point* is what one step puts on the feeder: the cars' kW at each bus, then each generator's kW, then each one's kvar.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import Floats, Ints

from ..views import SchedulerView

_PROBE_KW = 0.1
_SHARES = np.array([1 / 64, 1 / 16, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0])
_INSIDE_KW = 0.05
"""A tangent lies outside the true limit, so plans keep this far from it."""
_CUTS_A_STEP = 4
_ALIKE = 0.98
"""Two limits whose weights have this cosine are one bottleneck."""


class Cut(NamedTuple):
    """In this step, `weights @ point <= room_kw`. The largest weight is 1."""

    step: int
    weights: Floats
    room_kw: float
    free_kw: float
    """The room that the base load leaves, of which later steps keep a share back."""

    @property
    def most_kw(self) -> float:
        """Never negative, so that doing nothing is always a solution."""
        return max(self.room_kw - _INSIDE_KW, 0.0)


class Network:
    def __init__(self, view: SchedulerView, buses: Sequence[str]) -> None:
        self._grid, self._buses, self._generators = view.grid.at(buses), len(buses), len(view.generators)
        self.size, steps = len(buses) + 2 * len(view.generators), np.arange(len(view.step_h))
        self._free = np.maximum(np.nan_to_num(self._slack(np.zeros((len(steps), self.size)), steps)), 0.0)
        self._per_kw = np.maximum(np.abs(self._grid.sensitivity).max(axis=1, initial=0.0), self._grid.noise * 10)

    def supply(self, step: int) -> Floats:
        """(size,) the kW at the substation, losses included, for one more of each, at the base load."""
        kw, kva = self._split(self._probes(np.zeros(self.size)))
        substation_kw = self._grid.flow(kw, step, kva).substation_kw
        return np.where(np.isnan(substation_kw[1:]), self.lossless, (substation_kw[1:] - substation_kw[0]) / _PROBE_KW)

    @property
    def lossless(self) -> Floats:
        return np.repeat([1.0, -1.0, 0.0], [self._buses, self._generators, self._generators])

    def cuts(self, points: Floats, kept: Floats, tolerance_kw: Floats) -> list[Cut]:
        """Cuts for the limits that these points, as (steps, size), break by more than the tolerance.

        Both `kept`, the share of the room that is to stay free, and the tolerance are (steps,).
        """
        steps = np.flatnonzero(points.any(axis=1) & np.isfinite(tolerance_kw))
        if not len(steps):
            return []
        broken = ~(self._excess_kw(points[steps], steps, kept[steps, None]).max(axis=1) <= tolerance_kw[steps])
        found = (self._cuts(step, points[step], kept[step], tolerance_kw[step]) for step in steps[broken].tolist())
        return [cut for cuts in found for cut in cuts]

    def _cuts(self, step: int, point: Floats, kept: float, tolerance_kw: float) -> list[Cut]:
        # A tangent is best near the limit, and far beyond it the flow may have no solution.
        excess_kw = self._excess_kw(_SHARES[:, None] * point, np.full(len(_SHARES), step), kept)
        solved = np.flatnonzero(~np.isnan(excess_kw[:, 0]))
        if not len(solved):
            return []
        breaks = (excess_kw[solved][:, excess_kw[solved[-1]] > tolerance_kw] > tolerance_kw).any(axis=1)
        if not breaks.any():
            weights = np.sign(point) * (np.arange(self.size) < self._buses)
            room_kw = float(_SHARES[solved[-1]] * weights @ point)
            return [Cut(step, weights, room_kw, room_kw)]
        near = _SHARES[solved[breaks.argmax()]] * point
        slack = self._slack(self._probes(near), np.full(self.size + 1, step))
        limits = np.flatnonzero(excess_kw[solved[-1]] > tolerance_kw)
        use = np.nan_to_num(slack[0, limits] - slack[1:, limits]).T / _PROBE_KW
        scale = np.maximum(np.abs(use).max(axis=1), 1e-300)
        weights, free_kw = use / scale[:, None], self._free[step, limits] / scale
        room_kw = slack[0, limits] / scale + weights @ near
        over_kw = np.where(use.any(axis=1), weights @ point - room_kw + kept * free_kw, 0.0)
        lengths, cuts = np.linalg.norm(weights, axis=1), list[Cut]()
        while len(cuts) < _CUTS_A_STEP and over_kw[worst := over_kw.argmax()] > 0:
            cuts.append(Cut(step, weights[worst], room_kw[worst], free_kw[worst]))
            over_kw[weights @ weights[worst] >= _ALIKE * lengths * lengths[worst]] = 0.0
        return cuts

    def _excess_kw(self, points: Floats, steps: Ints, kept: Floats | float) -> Floats:
        """(cases, limits) about how many kW too many."""
        return (kept * self._free[steps] - self._slack(points, steps) - self._grid.noise) / self._per_kw

    def _probes(self, point: Floats) -> Floats:
        return point + _PROBE_KW * np.eye(self.size + 1, self.size, -1)

    def _slack(self, points: Floats, steps: Ints) -> Floats:
        kw, kva = self._split(points)
        return self._grid.slack(kw, steps, kva)

    def _split(self, points: Floats) -> tuple[Floats, ArrayLike | None]:
        kw, generator_kw, generator_kvar = np.split(points, [self._buses, self._buses + self._generators], axis=1)
        return kw, generator_kw + 1j * generator_kvar if self._generators else None
