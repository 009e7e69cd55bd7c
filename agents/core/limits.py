"""A shared limit: a linear bound on the power of some devices in a step.

A line, a voltage, a class of load, an allocation and a peak that is paid for are all of this form.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints


class SharedLimits(NamedTuple):
    """For each limit and each of the steps: the sum over places of weight x kW is at most the headroom."""

    weights: Floats
    """(places, limits). The largest of a limit is about 1, and those of a limit on export are negative."""
    headroom_kw: Floats
    """(limits, these steps)"""
    steps: Ints
    names: Ints
    """(limits,) each one's index among the feeder's limits, or -1."""

    @classmethod
    def of(cls, weights: Floats, headroom_kw: Floats, names: Ints | None = None) -> "SharedLimits":
        """Limits over all steps from the present one."""
        limits, steps = headroom_kw.shape
        names = np.full(limits, -1) if names is None else names
        return cls(np.array(weights, float, order="C"), np.array(headroom_kw, order="C"), np.arange(steps), names)

    @classmethod
    def on_each(cls, headroom_kw: Floats) -> "SharedLimits":
        """One limit on each place, from (places, steps)."""
        return cls.of(np.eye(len(headroom_kw)), headroom_kw)

    def beside(self, kw: Floats) -> "SharedLimits":
        """What is left beside this load, as (places, these steps). Load that eases a limit is not counted on."""
        used_kw = (np.abs(self.weights).T @ np.abs(kw) + self.weights.T @ kw) / 2
        return self._replace(headroom_kw=self.headroom_kw - used_kw)

    def with_limit(self, weights: Floats | float, headroom_kw: Floats) -> "SharedLimits":
        """With one more, as the last."""
        every = np.ascontiguousarray(np.column_stack([self.weights, np.broadcast_to(weights, len(self.weights))]))
        return SharedLimits(every, np.vstack([self.headroom_kw, headroom_kw]), self.steps, np.append(self.names, -1))
