"""The fleet of Sabillon Antunez et al. (2016): each car comes home once a night, on a half hour."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import pandas as pd
from scipy.special import chdtr

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.scenario.keys import Fleet
from evcoord.network.arrays import Floats

from .draws import cars_of, cut_normal, in_utc, local_times, shuffled, spread_over, uniform

_SLOT_H, _EVENING_H, _MORNING_H = 0.5, 18, 24 + 8
_ARRIVAL, _DEPARTURE = (8, 12), (4, 4)
"""Degrees of freedom, and the number of half hours at which the distribution is cut off."""


def generate_overnight(
    fleet: Fleet, timeline: Timeline, seed: int, homes: Sequence[str], first_day: int = 0
) -> pd.DataFrame:
    """As `generate`. The kinds of car change nothing about the times, buses or SoC."""
    kind = shuffled([car.share for car in fleet.cars], fleet, stream(seed, "overnight kinds"))
    cars = cars_of(fleet, kind, seed)
    cars["bus"] = pd.Series(spread_over(homes, fleet.size, stream(seed, "overnight homes"), fleet.nested), dtype=object)
    first, end = timeline.start.date(), timeline.time(timeline.end_us)
    nights = []
    for day in range(-1, (end.date() - first).days + 1):
        draws = stream(seed, "overnight", first_day + day).random((fleet.size, 4)).T
        arrival_h = _EVENING_H + _SLOT_H * _chi_squared(*_ARRIVAL, draws[0])
        departure_h = _MORNING_H - _SLOT_H * _chi_squared(*_DEPARTURE, draws[1])
        soc = cut_normal(fleet.overnight_soc_mean, fleet.overnight_soc_sd, *fleet.soc_arrival, draws[2])
        gain = uniform(fleet.soc_requested, draws[3]) - soc
        asked_kwh = np.maximum(gain, 0.0) * cars.battery_kwh / fleet.efficiency
        midnight = pd.Timestamp(first + timedelta(days=day))
        night = cars.assign(
            session=cars.ev + f"-home-{day + 1}",
            arrival=in_utc(local_times(midnight, arrival_h), timeline),
            departure=in_utc(local_times(midnight, departure_h), timeline),
            soc_arrival=soc,
            surplus_soc=np.maximum(-gain, 0.0),
            energy_kwh=asked_kwh,
        )
        nights.append(night)
    sessions = pd.concat(nights, ignore_index=True)
    sessions = sessions[(sessions.departure > timeline.start) & (sessions.arrival < end)]
    return sessions.assign(stated_departure=sessions.departure, preference="")


def _chi_squared(freedom: int, below: int, draws: Floats) -> Floats:
    """Rounded down, and cut off."""
    cumulative = chdtr(freedom, np.arange(1, below + 1))
    return np.searchsorted(cumulative / cumulative[-1], draws).astype(float)
