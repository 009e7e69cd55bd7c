"""Each car's battery from stay to stay, as if every request were met: when it plugs in, and what it asks for."""

import numpy as np
import pandas as pd

from evcoord.agents.physics.charger import taper_time
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network.arrays import Floats

from .stays import Stays

RESERVE_SOC = 0.1
"""On a trip that would take the battery below this, the driver charges elsewhere. It is assumed."""


class Charging:
    """How fast a battery fills at its rating."""

    def __init__(self, taper_soc: float) -> None:
        self._socs = np.linspace(0, 1, 10_001 if taper_soc < 1 else 2)
        self._fills = np.array([taper_time(0.0, soc, taper_soc) for soc in self._socs])

    def soc_after(self, soc: Floats, fills: Floats) -> Floats:
        """`fills` is the time, in units of that from empty to full with no taper."""
        return np.interp(np.interp(soc, self._socs, self._fills) + fills, self._fills, self._socs)


def plugged_in(stays: Stays, cars: pd.DataFrame, charging: Charging) -> pd.DataFrame:
    """The stays in which the car plugs in. It asks for its `soc_requested`, or for as much as the stay allows.

    `cars` also has `battery_kwh`, and `stored_kw` at the rating. In the result, `trip_kwh` is what the battery has lost
    since the last plug-in, and `elsewhere_kwh` what was driven on energy from other chargers.
    """
    battery_kwh, full_soc = cars.battery_kwh.to_numpy(), cars.soc_requested.to_numpy()
    fills_per_us = cars.stored_kw.to_numpy() / battery_kwh / HOUR_US
    counts = np.bincount(stays.car, minlength=len(cars))
    first_row = np.cumsum(counts) - counts
    soc, left_with_soc, bought_kwh = full_soc.copy(), full_soc.copy(), np.zeros(len(cars))
    soc_arrival, soc_departure, trip_kwh, elsewhere_kwh = np.full((4, len(stays.car)), np.nan)
    # All cars take their first stay together, then their second, and so on.
    for turn in range(counts.max(initial=0)):
        car = np.flatnonzero(counts > turn)
        row = first_row[car] + turn
        unaided_soc = soc[car] - stays.trip_kwh[row] / battery_kwh[car]
        soc[car] = np.maximum(unaided_soc, np.minimum(soc[car], RESERVE_SOC))
        bought_kwh[car] += (soc[car] - unaided_soc) * battery_kwh[car]

        stay_us = stays.departure_us[row] - stays.arrival_us[row]
        plugs = (soc[car] < stays.plugs_below_soc[row]) & (stay_us > 0)
        car, row, stay_us = car[plugs], row[plugs], stay_us[plugs]
        soc_arrival[row], elsewhere_kwh[row] = soc[car], bought_kwh[car]
        trip_kwh[row] = (left_with_soc[car] - soc[car]) * battery_kwh[car]
        reached_soc = charging.soc_after(soc[car], stay_us * fills_per_us[car])
        soc[car] = left_with_soc[car] = soc_departure[row] = np.clip(reached_soc, soc[car], full_soc[car])
        bought_kwh[car] = 0.0
    columns = {"car": stays.car, "arrival_us": stays.arrival_us, "departure_us": stays.departure_us}
    states = {"soc_arrival": soc_arrival, "soc_departure": soc_departure}
    trips = {"trip_kwh": trip_kwh, "elsewhere_kwh": elsewhere_kwh}
    used = ~np.isnan(soc_arrival)
    return pd.DataFrame({name: values[used] for name, values in (columns | states | trips).items()})
