"""What prices, shapes and meters share: the times of the rows, and which row holds in each part of the run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, timedelta

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.scenario.file_keys import PriceKeys, SeriesKeys

from ..table.codes import missing_codes
from ..table.decimals import read_numbers
from ..table.reader import Table
from ..table.sheet import Mask
from ..table.units import Values
from ..times.file_zone import Clock, clock_of
from ..times.kinds import NUMBERED
from ..times.zones import Micros, show, to_local
from .coverage import Rows, Source, daily, dated
from .layout import fill_dates_down, find_times
from .registers import Intervals
from .starts import Starts, read_starts, refuse_other_clock
from .stepping import Window
from .typical import in_standard_time, is_typical, yearly


@dataclass
class Readings:
    """One column, (rows,) each."""

    part: str
    values: Values
    blank: Mask
    coded: Mask
    """Blank, as the file has a code for a missing value."""
    doubtful: Mask
    """Kept, though it may be such a code."""
    reset: Mask | None = None
    """For a register, where it starts again."""

    def take_differences(self, intervals: Intervals) -> None:
        self.values, self.reset = intervals.per_hour(self.values)


def find_rows(table: Table, keys: SeriesKeys, value: str, timeline: Timeline, native: bool) -> SeriesKeys:
    """Leaves the rows of data, with their times in use. The keys gain what the layout settles."""
    window, zone = Window(timeline, keys.shift_days), timeline.start.tzinfo or UTC
    first, last = (to_local(time_us, zone).date() for time_us in (window.start_us, window.end_us))
    keys = find_times(table, keys, value, (first, last + timedelta(days=1)))
    if "date" in table.sources:
        fill_dates_down(table)
    table.drop_footers(table.sources.get("date", table.sources["time"])[0], trailing=not native, also=NUMBERED)
    table.refuse_misfits()
    return keys


def read_values(table: Table, parts: Sequence[str], *, native: bool, prices: bool = False) -> list[Readings]:
    # A publisher's word for a missing value does harm only inside the run.
    table.faults = None if native else np.full(len(table.lines), "", object)
    numbers, blanks = read_numbers(table, parts)
    table.faults = None
    found = []
    for part, values in numbers.items():
        coded, doubtful = missing_codes(table, values, prices=prices)
        values[coded] = np.nan
        found.append(Readings(part, values, blanks[part] | coded if native else np.isnan(values), coded, doubtful))
    return found


def read_timing(table: Table, keys: SeriesKeys, timeline: Timeline, blank: Mask, native: bool) -> tuple[Clock, Starts]:
    clock = clock_of(table, ["date", "time"], timeline.start.tzinfo or UTC, zone_columns=True)
    starts = read_starts(table, keys, clock, blank, native)
    clock.refuse_doubt(starts.times.local)
    if starts.dated or clock.by_setting:
        table.heeded.add("shift_days" if starts.dated else "zone")
    if not isinstance(keys, PriceKeys) and is_typical(table, starts):
        clock, starts = in_standard_time(table, clock, replace(starts, typical=True))
    if not clock.stated and not native and starts.dated:
        refuse_other_clock(table, starts.times, clock)
    return clock, starts


class Placing:
    """`values` need only tell rows that agree from those that do not."""

    def __init__(
        self, table: Table, timeline: Timeline, timing: tuple[Clock, Starts], values: Values, blank: Mask
    ) -> None:
        (clock, starts), shift_days, run_zone = timing, table.keys.shift_days, timeline.start.tzinfo or UTC
        self._table, self._window = table, Window(timeline, shift_days if starts.dated else 0)
        source = Source(table, values, blank, clock.zone, run_zone, self._window.start_us, self._window.end_us)
        if starts.typical:
            starts_us, rows = yearly(source, starts)
            span = "a typical year, whose days serve in any year" + f", moved by {shift_days:+} days" * bool(shift_days)
        elif starts.dated:
            starts_us, rows, end_us = dated(source, starts)
            span = f"{show(starts_us[0], clock.zone)} to {show(end_us, clock.zone)}"
            span += f", moved by {shift_days:+} days" if shift_days else ""
        else:
            starts_us, rows = daily(source, starts)
            span = "one day, which repeats"
        zone = str(clock) if starts.times.local.any() else "as written in each time"
        self.facts = {"zone": zone, "dates": f"{span}; {starts.meaning}"}
        self._cuts_us, places = self._window.pieces(starts_us)
        self._rows: Rows = rows[places]
        self.used: Mask = np.isin(np.arange(len(values)), rows[places[places >= 0]])
        self._covered = not any("covers" in problem for problem in table.problems)

    def check(self, column: Readings, lines: Micros | None = None) -> None:
        """Keep a problem for each value that the run needs and lacks. `lines` are the column's, if not the table's."""
        table, part, used = self._table, column.part, self.used & self._covered
        lines = table.lines if lines is None else lines
        lacking = "no value for {time}, which is in the run, but {cell}"
        code = f", which stands for a missing one; fill it in, or if it is a true value set {table.key}.missing = []"
        ends = (
            "a register needs a reading at each end of the interval at {time}; add the one that is missing, "
            f"or if this is no register set {table.key}.cumulative = false"
        )
        unread = np.isnan(column.values) & ~column.blank & (column.reset is not None)
        for rows, message in (
            (column.coded, lacking + code),
            (column.blank & ~column.coded, f"{lacking}; fill it in"),
            (unread, ends),
        ):
            table.refuse(part, used & rows, message, lines=lines, time=table["time"])
        if (rows := used & column.doubtful).any():
            table.warn(
                f"{table.at(lines[rows])}, column {table.label(part)}: {table[part][rows.argmax()]} is used, but may "
                f"stand for a missing value; correct it, or if it is a true value set {table.key}.missing = []"
            )
        if column.reset is not None and (rows := used & column.reset).any():
            table.warn(
                f"{table.at(lines[rows])}, column {table.label(part)}: the register is reset or replaced, "
                "so that interval is given the mean of those beside it"
            )

    def least(self, values: Values) -> Values:
        return self._window.least(self._cuts_us, values[self._rows])

    def means(self, values: Values) -> tuple[Values, str]:
        return self._window.means(self._cuts_us, values[self._rows])
