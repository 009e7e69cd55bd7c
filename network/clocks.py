"""Where each time of a run falls in the profiles of a feeder's file."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

from .arrays import Complexes, Floats
from .devices import Device, Profile, apart

_HOUR = np.timedelta64(1, "h")


class Clocks:
    """Spans of `length_h` from each of `times`, in a run from `start`. All are in the run's zone."""

    def __init__(self, start: datetime, times: Sequence[datetime], length_h: float) -> None:
        self._start, self._times, self._length_h = start, times, length_h
        walls = np.array([time.replace(tzinfo=None) for time in times], "M8[us]")
        self.of_run_h: Floats = (walls - np.datetime64(start.date())) / _HOUR
        """By the local clock, since the midnight before the run."""
        self._of_year_h: Floats = (walls - walls.astype("M8[Y]")) / _HOUR
        self._dated_h: dict[datetime, Floats] = {}
        self._means: dict[Profile, Complexes] = {}

    def kva(self, device: Device) -> Complexes:
        """(times,) its mean power at nominal voltage."""
        profile = device.profile
        if profile is None:
            return np.full(len(self._times), complex(device.kva))
        if profile not in self._means:
            self._means[profile] = profile.means(self._hours(profile), self._length_h)
        return device.with_fixed(apart(self._means[profile], device.profile_kva))

    def _hours(self, profile: Profile) -> Floats:
        if profile.once:
            return np.array([time.timestamp() - self._start.timestamp() for time in self._times]) / 3600
        if profile.start:
            return self._in_dated(profile, profile.start)
        if profile.yearly:
            return self._of_year_h
        return self.of_run_h % 24 if profile.hours[-1] <= 24 else self.of_run_h

    def _in_dated(self, profile: Profile, start: datetime) -> Floats:
        if start not in self._dated_h:
            stamps = [like_day(time, start).timestamp() for time in self._times]
            self._dated_h[start] = (np.array(stamps) - start.timestamp()) / 3600
        hours, span_h = self._dated_h[start], profile.hours[-1]
        # A whole year goes round, and a part of one must cover the run.
        if span_h < 8760 and (hours.min() < 0 or hours.max() + self._length_h > span_h + 1e-6):
            span = f"{span_h / 24:g} days from {start:%Y-%m-%d %H:%M}"
            raise ValueError(
                f"its profiles cover {span}, and the run goes beyond them; change time.start or time.hours"
            )
        return hours


def like_day(time: datetime, start: datetime) -> datetime:
    """The same clock time in the year and the zone of `start`, on the nearest day of the same weekday."""
    day = time.date() - timedelta(weeks=round((date(time.year, 1, 1) - date(start.year, 1, 1)).days / 7))
    day += timedelta(weeks=start.year - day.year)
    return datetime.combine(day, time.time(), start.tzinfo)
