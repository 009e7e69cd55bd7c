"""Synthetic households: standby, lights and electronics that follow the day, and appliances that start at random.

The figures are assumed, for north European homes without electric heating. Each day has its own random stream, so a
date has the same load whatever the start, length and step of the run.
"""

from datetime import date, timedelta

import numpy as np

from evcoord.agents.streams import stream
from evcoord.network.arrays import Floats

_SLOTS = 288
"""Of five minutes, in a day."""
_HOURS = (0, 2, 5, 7, 9, 12, 15, 17, 19, 21, 23, 24)
_WEEKDAY = (0.3, 0.1, 0.1, 1.1, 0.8, 0.9, 0.8, 1.8, 2.4, 1.7, 0.7, 0.3)
_WEEKEND = (0.4, 0.1, 0.1, 0.4, 1.2, 1.5, 1.0, 1.6, 2.0, 1.5, 0.7, 0.4)
_STANDBY, _STEADY = 0.2, 0.3
"""Shares of the energy: at all hours, and in step with the household's activity."""
_APPLIANCES = ((2.0, 1, 0.08), (2.4, 8, 0.18), (1.8, 12, 0.16), (7.5, 2, 0.08))
"""kW, slots and share of the energy: kettle, cooker, washing and drying, shower."""
_WINTER = 0.25
"""Mid-January is this much above the year's mean, and mid-July as much below."""
_SPREAD = 0.35
"""Of the logarithm of a household's consumption."""


def household_kw(count: int, kwh_a_year: float, seed: int, first: date, starts_h: Floats, step_h: float) -> Floats:
    """(steps, count) step means. `starts_h` are clock hours since the midnight that begins `first`."""
    rng = stream(seed, "households")
    size = rng.lognormal(0, _SPREAD, count)
    kwh_a_day, late_h = size / size.mean() * kwh_a_year / 365, rng.normal(0, 0.7, count)
    hours = ((np.arange(_SLOTS) + 0.5) * 24 / _SLOTS - late_h[:, None]) % 24
    activities = [np.interp(hours, _HOURS, levels) for levels in (_WEEKDAY, _WEEKEND)]
    days, slots = np.divmod(np.stack([starts_h, starts_h + step_h]) * _SLOTS / 24, _SLOTS)
    used_kwh, before_kwh = np.zeros((*days.shape, count)), np.zeros(count)
    for day in range(int(days.max()) + 1):
        today, here = first + timedelta(day), days == day
        season = 1 + _WINTER * np.cos(2 * np.pi * (today.timetuple().tm_yday - 15) / 365)
        kwh = _day(kwh_a_day * season, activities[today.weekday() > 4], stream(seed, "households", today.toordinal()))
        slot, total_kwh = slots[here].astype(int), before_kwh + kwh.cumsum(axis=0)
        used_kwh[here] = total_kwh[slot] - kwh[slot] * (slot + 1 - slots[here])[:, None]
        before_kwh = total_kwh[-1]
    return (used_kwh[1] - used_kwh[0]) / step_h


def _day(expected_kwh: Floats, activity: Floats, rng: np.random.Generator) -> Floats:
    """(slots, houses) kWh."""
    active_kwh = expected_kwh * (activity / activity.sum(axis=1, keepdims=True)).T
    kwh = _STANDBY * expected_kwh / _SLOTS + _STEADY * active_kwh
    for kw, slots, share in _APPLIANCES:
        slot_kwh = kw * 24 / _SLOTS
        starts = rng.poisson(share * active_kwh / (slot_kwh * slots))
        kwh += slot_kwh * sum(np.roll(starts, later - slots // 2, axis=0) for later in range(slots))
    return kwh
