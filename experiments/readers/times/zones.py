"""Wall clocks and instants, both as microseconds since 1970."""

from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Micros = NDArray[np.int64]

MINUTE_US = 60_000_000
DAY_US = 86_400_000_000
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


def to_us(time: datetime) -> int:
    return (time - _EPOCH.replace(tzinfo=UTC)) // _MICROSECOND


def to_local(time_us: int, zone: tzinfo) -> datetime:
    return (_EPOCH.replace(tzinfo=UTC) + int(time_us) * _MICROSECOND).astimezone(zone)


def instants_us(wall_us: Micros, zone: tzinfo) -> tuple[Micros, Micros]:
    """Each wall time by the offset before a clock change, and by the one after it.

    The first is the smaller where the clocks go back, and the larger in the hour that they skip.
    """

    def offsets_us(time_us: int) -> list[int]:
        time = (_EPOCH + int(time_us) * _MICROSECOND).replace(tzinfo=zone)
        return [_offset_us(time), _offset_us(time.replace(fold=1))]

    # Asking the zone is slow, so ask once a day, and minute by minute only on the days of a change.
    days, day_of = np.unique(wall_us // DAY_US, return_inverse=True)
    ends = [offsets_us(day * DAY_US) + offsets_us((day + 1) * DAY_US - 1) for day in days]
    daily_us = np.array(ends, dtype=np.int64).reshape(-1, 4)
    offset_us = daily_us[day_of, :2]
    changing = np.ptp(daily_us, axis=1)[day_of] > 0
    minutes, minute_of = np.unique(wall_us[changing] // MINUTE_US, return_inverse=True)
    offset_us[changing] = np.array([offsets_us(m * MINUTE_US) for m in minutes], np.int64).reshape(-1, 2)[minute_of]
    return wall_us - offset_us[:, 0], wall_us - offset_us[:, 1]


def as_times(time_us: Micros) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(time_us.astype("datetime64[us]"), tz="UTC")


def as_us(times: pd.Series | pd.DatetimeIndex) -> Micros:
    return times.to_numpy("datetime64[us]").astype(np.int64)


def walls_us(time_us: Micros, zone: tzinfo) -> Micros:
    """What the clocks of the zone show at each instant."""
    return as_us(as_times(time_us).tz_convert(zone).tz_localize(None))


def moved_us(time_us: Micros, days: Micros | int, zone: tzinfo) -> Micros:
    """The same clock time so many days later. The second pass of a repeated hour stays the second."""
    wall_us = walls_us(time_us, zone)
    first_us, second_us = instants_us(wall_us + days * DAY_US, zone)
    return np.where((time_us > instants_us(wall_us, zone)[0]) & (second_us > first_us), second_us, first_us)


def weekdays(wall_us: Micros) -> Micros:
    """Monday is 0."""
    return (wall_us // DAY_US + 3) % 7


def show(time_us: int, zone: tzinfo) -> str:
    time = to_local(time_us, zone)
    return time.isoformat(" ", "auto" if time.second or time.microsecond else "minutes")


def stretches(start_us: int, end_us: int, zone: tzinfo) -> list[tuple[int, int, int]]:
    """The span cut at each clock change, as (start, end, offset from UTC)."""

    def offset_us(time_us: int) -> int:
        return _offset_us(to_local(time_us, zone))

    cuts_us = [start_us]
    for low in range(start_us, end_us, DAY_US):
        high = min(low + DAY_US, end_us - 1)
        if offset_us(low) != offset_us(high):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset_us(middle) == offset_us(low) else (low, middle)
            cuts_us.append(high)
    return [(start, end, offset_us(start)) for start, end in zip(cuts_us, [*cuts_us[1:], end_us], strict=True)]


def _offset_us(time: datetime) -> int:
    return (time.utcoffset() or timedelta()) // _MICROSECOND
