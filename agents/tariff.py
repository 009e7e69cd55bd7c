"""Prices, and the exact cost of stretches of constant power."""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Floats, Ints

from .timeline import Timeline


@dataclass(frozen=True)
class Tariff:
    timeline: Timeline
    price: Floats
    """(steps,) per kWh"""

    def cost(self, start_us: Ints, end_us: Ints, kw: Floats) -> Floats:
        """What each stretch costs."""
        edges_us = np.arange(self.timeline.steps + 1) * self.timeline.step_us
        per_kw = np.concatenate([[0.0], np.cumsum(self.price) * self.timeline.step_h])
        return kw * (np.interp(end_us, edges_us, per_kw) - np.interp(start_us, edges_us, per_kw))
