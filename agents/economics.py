"""What charging costs."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints

from .physics.timeline import Timeline


class DemandCharge(NamedTuple):
    """On the highest step mean that a site imports in some steps."""

    name: str
    price_per_kw: float
    steps: Ints


@dataclass(frozen=True)
class Tariff:
    timeline: Timeline
    price: Floats
    """(steps,) per kWh"""

    export_price: Floats | None = None
    """(steps,) paid for each kWh that a car gives back; None for the same as `price`."""
    demand_charge_per_kw: float = 0.0
    """On the highest step mean of all the feeder's load, in each period."""
    period_starts: tuple[int, ...] = (0,)
    """The first step of each."""
    demand_charges: tuple[DemandCharge, ...] = ()
    """Those of a site's own tariff."""
    co2_kg_per_kwh: Floats | None = None
    """(steps,)"""
    carbon_price_per_kg: float = 0.0
    export_saves_co2: bool = True
    """A car that discharges feeds its neighbours. A site's footprint is that of what it imports."""

    @property
    def periods(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*self.period_starts, self.timeline.steps])]

    def period_of(self, step: int) -> slice:
        after = bisect_right(self.period_starts, step)
        return slice(self.period_starts[after - 1], (*self.period_starts, self.timeline.steps)[after])

    def paid_peaks_kw(self, load_kw: Floats) -> float:
        """The sum of the periods' peaks, from (steps,) of all load."""
        return float(sum(max(load_kw[period].max(), 0.0) for period in self.periods))

    @property
    def carbon_price(self) -> Floats | float:
        """(steps,) per kWh"""
        return 0.0 if self.co2_kg_per_kwh is None else self.carbon_price_per_kg * self.co2_kg_per_kwh

    def in_co2(self) -> "Tariff":
        """The tariff under which a cost is the kg of CO2."""
        assert self.co2_kg_per_kwh is not None
        return Tariff(self.timeline, self.co2_kg_per_kwh, self.co2_kg_per_kwh * self.export_saves_co2)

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
