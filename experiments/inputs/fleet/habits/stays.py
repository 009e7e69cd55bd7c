"""When cars are at home, whether or not they plug in. Presets and logs both give this."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcoord.agents.forecast import EARLIER_DAYS
from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.readers.times.zones import Micros, as_us
from evcoord.network.arrays import Floats, Ints

from ..draws import in_utc, local_times

LONGEST_STAY_DAYS = 14
"""A car is unplugged after this, so that no stay depends on how far past the run the days are drawn."""
_SETTLING_DAYS = 14
"""Batteries begin full. In this time they spread out over their cycles of charging."""


class Stays(NamedTuple):
    """Each is (stays,), in order of car and then of time."""

    car: Ints
    arrival_us: Micros
    """Since 1970."""
    departure_us: Micros
    trip_kwh: Floats
    """Taken from the battery since the car was last at home."""
    plugs_below_soc: Floats
    """The driver plugs in if the battery is below this."""


def days_of(timeline: Timeline) -> list[date]:
    """The days that are lived: the run's, the DNO's earlier ones, and enough either side."""
    first = timeline.start.date() - timedelta(EARLIER_DAYS + _SETTLING_DAYS)
    last = timeline.time(timeline.end_us).date() + timedelta(LONGEST_STAY_DAYS + 1)
    return [first + timedelta(day) for day in range((last - first).days + 1)]


def instants_us(since: date, clock_h: Floats, timeline: Timeline) -> Micros:
    """From hours on the wall clock since the midnight that begins a day."""
    return as_us(in_utc(local_times(pd.Timestamp(since), clock_h), timeline))


def of_next(car: Ints, values: Floats, otherwise: float) -> Floats:
    """The value in each car's next row."""
    following = np.full(len(car), otherwise)
    following[:-1] = np.where(car[1:] == car[:-1], values[1:], otherwise)
    return following
