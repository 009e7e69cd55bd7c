"""What the agents believe about later steps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints, Records, frozen

from .economics import Tariff
from .physics.timeline import HOUR_US

EARLIER_DAYS = 14
"""How far back the forecast of the cars to come looks."""


class EarlierDays(NamedTuple):
    cars: Records
    """Devices, with hours from the start of the run and their node as their place."""
    since_h: float
    """From when on all arrivals are known, which is before the start."""


@dataclass(frozen=True)
class Forecast:
    grid: Grid
    """With the base load as it is forecast."""
    published: Ints | None = None
    """(steps,) how many steps have their price out by each; None for all."""
    error_share: float = 0.0
    """The standard deviation of the error in each bus's load, which the DNO knows from experience."""
    factor: Floats | None = None
    """(steps, nodes) that error, as what multiplies the load. It is also in a site's forecast of its load and PV."""

    def tariff_at(self, tariff: Tariff, step: int) -> Tariff:
        """A price that is not out yet is taken to be that of a day before, or else the mean of those that are."""
        if self.published is None:
            return tariff
        known, day = int(self.published[step]), max(round(24 * HOUR_US / tariff.timeline.step_us), 1)
        earlier = known - day + np.arange(len(tariff.price) - known) % day

        def believed(price: Floats) -> Floats:
            return frozen(
                np.append(price[:known], np.where(earlier >= 0, price[earlier.clip(0)], price[:known].mean()))
            )

        return replace(tariff, price=believed(tariff.price), export_price=believed(tariff.paid_for_export))
