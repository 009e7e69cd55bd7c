"""Typical years, which take each month from another year. Their days serve any run, by month and day."""

from dataclasses import replace
from datetime import date, timezone

import numpy as np
from numpy.typing import NDArray

from evcoord.experiments.errors import InputError

from ..table.reader import Table
from ..times.file_zone import Clock, offsets_of
from ..times.parser import Times
from ..times.zones import DAY_US, Micros, as_times, instants_us, walls_us
from .coverage import Rows, Source, dated
from .starts import Starts

_FEBRUARY_28, _FEBRUARY_29 = 58, 59
"""As `_calendar_days` counts."""


def _calendar_days(wall_us: Micros) -> NDArray[np.int64]:
    """The day of a leap year, from 0, that has the same month and day."""
    times = as_times(wall_us)
    return (times.dayofyear - 1 + (~times.is_leap_year & (times.month > 2))).to_numpy(np.int64)


def is_typical(table: Table, starts: Starts) -> bool:
    """Whether the rows go through the calendar once, in years that mean nothing."""
    wall_us = np.unique(starts.times.wall_us[starts.times.valid])
    if not starts.dated or len(wall_us) < 2:
        return False
    days = _calendar_days(wall_us)
    if len(np.unique(days * DAY_US + wall_us % DAY_US)) < len(wall_us):
        return False  # several years
    convention, days = table.sheet.convention, np.unique(days)
    whole = len(days) >= 365
    if (convention and convention.any_year) or (whole and table.yearless):
        return True
    # Months that follow each other in the calendar, and lie years apart. A few sample days are no such year.
    years_apart = (np.diff(wall_us) > 300 * DAY_US).any()
    no_month_missing = np.diff(days).max(initial=0) < 28
    return bool(years_apart and no_month_missing and (convention or len(days) > 2 * 31))


def in_standard_time(table: Table, clock: Clock, starts: Starts) -> tuple[Clock, Starts]:
    """A typical year with a row for the hour that the clocks skip keeps no summer time."""
    times = starts.times
    if clock.stated or not times.skipped.any():
        return clock, starts
    zone = timezone(min(offsets_of(clock.zone).values()))
    table.warn(
        f"this typical year names no zone and keeps no summer time, so it is read in {zone}, the winter time of "
        f"{clock.zone}; if that is wrong, {table.setting('zone')}"
    )
    time_us = np.where(times.local, instants_us(times.wall_us, zone)[0], times.first_us)
    return Clock(zone, f"the winter time of {clock.zone}"), replace(
        starts, times=replace(times, first_us=time_us, second_us=time_us)
    )


def yearly(source: Source, starts: Starts) -> tuple[Micros, Rows]:
    """When each row takes over, with the file's days laid on the run's. Raises or keeps problems as `dated` does."""
    table, times = source.table, starts.times
    valid = np.flatnonzero(times.valid)
    valid = valid[np.argsort(times.wall_us[valid] % DAY_US, kind="stable")]
    own_days = _calendar_days(times.wall_us[valid])
    first, last = walls_us(np.array([source.start_us, source.end_us]), source.zone) // DAY_US
    days = np.arange(first - 1, last + 2)  # A row may reach into the next day.
    wanted = _calendar_days(days * DAY_US)
    # A file with no 29 February may still have the last moment of the 28th on that date.
    if _FEBRUARY_29 in wanted and 2 * (own_days == _FEBRUARY_29).sum() < (own_days == _FEBRUARY_28).sum():
        wanted[wanted == _FEBRUARY_29] = _FEBRUARY_28
        table.assume("there is no 29 February, so the 28th stands for it")
    table.assume("read as a typical year: the run takes the same months and days, whatever their year")
    of_day = [valid[own_days == day] for day in wanted]
    rows = np.concatenate(of_day)
    if len(rows) < 2:
        since, until = (date.fromordinal(date(2000, 1, 1).toordinal() + day) for day in np.sort(own_days)[[0, -1]])
        raise InputError(
            f"{table.path}: covers {since.day} {since:%B} to {until.day} {until:%B} of any year, but the run is from "
            f"{source.show(source.start_us)}{source.moved}; add rows, or change time.start"
        )
    shift_us = (np.repeat(days, list(map(len, of_day))) - times.wall_us[rows] // DAY_US) * DAY_US
    first_us, second_us, wall_us = (us[rows] + shift_us for us in (times.first_us, times.second_us, times.wall_us))
    moved = Times(times.valid[rows], first_us, second_us, wall_us, times.local[rows])
    starts_us, places, _ = dated(
        replace(source, table=table.taken(rows), values=source.values[rows], blank=source.blank[rows]),
        replace(starts, times=moved, length_us=starts.length_us[rows]),
    )
    return starts_us, rows[places]
