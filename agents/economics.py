"""What charging costs."""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Floats, Ints

from .physics.timeline import Timeline


@dataclass(frozen=True)
class Tariff:
    timeline: Timeline
    price: Floats
    """(steps,) per kWh"""

    export_price: Floats | None = None
    """(steps,) paid for each kWh that a car gives back; None for the same as `price`."""
    demand_charge_per_kw: float = 0.0
    """On the run's highest step mean of all load."""

    @property
    def paid_for_export(self) -> Floats:
        return self.price if self.export_price is None else self.export_price

    def cost(self, start_us: Ints, end_us: Ints, kw: Floats) -> Floats:
        """What each stretch costs; negative for what it earns."""
        edges_us = np.arange(self.timeline.steps + 1) * self.timeline.step_us

        def per_kw(price: Floats) -> Floats:
            running = np.concatenate([[0.0], np.cumsum(price) * self.timeline.step_h])
            return np.interp(end_us, edges_us, running) - np.interp(start_us, edges_us, running)

        return kw * np.where(kw > 0, per_kw(self.price), per_kw(self.paid_for_export))
