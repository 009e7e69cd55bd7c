"""Which row of a price or load file holds at each instant of a run, with no gap and no contradiction."""

from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np
from numpy.typing import NDArray

from evcoord.agents.physics.timeline import HOUR_US
from evcoord.experiments.errors import InputError

from ..table.reader import Table
from ..table.sheet import Mask
from ..table.units import Values
from ..times.parser import Times
from ..times.zones import DAY_US, Micros, show, stretches, to_local, walls_us
from .layout import how_to_choose
from .spacing import intervals_us
from .starts import Starts

Rows = NDArray[np.intp]

_NO_ROW = -1


@dataclass(frozen=True)
class Source:
    table: Table
    values: Values
    blank: Mask
    zone: tzinfo
    run_zone: tzinfo
    start_us: int
    """The span of the file's own time that the run needs."""
    end_us: int

    def show(self, time_us: int) -> str:
        return show(time_us, self.zone)

    @property
    def moved(self) -> str:
        days = self.table.keys.shift_days
        return f" in the file's dates, with {self.table.key}.shift_days = {days}" if days else ""

    def shift_to(self, first_us: int, last_us: int) -> str:
        """The setting that brings the nearer end of the file to the run."""
        # A shift keeps the run's clock times, from summer to winter too.
        first, last, start, end = walls_us(np.array([first_us, last_us, self.start_us, self.end_us]), self.run_zone)
        days = (start - first) // DAY_US if first > start else -((last - end) // DAY_US)
        fits = first + days * DAY_US <= start and last + days * DAY_US >= end
        return self.table.setting("shift_days") + f" = {days + self.table.keys.shift_days}" * bool(fits)


def _in_order(source: Source, time_us: Micros, keep: Mask) -> tuple[Rows, Rows]:
    """One row for each time, in order; and for every row, the one of those that it contradicts, or `_NO_ROW`."""
    order = np.flatnonzero(keep)[np.argsort(time_us[keep], kind="stable")]
    _, first, group = np.unique(time_us[order], return_index=True, return_inverse=True)
    twin = order[first][group]
    same = np.isclose(source.values[order], source.values[twin], rtol=0, atol=0, equal_nan=True)
    contradicts = np.full(len(keep), _NO_ROW)
    contradicts[order[~same]] = twin[~same]
    return order[first], contradicts


def _refuse_conflicts(table: Table, contradicts: Rows, rows: Mask) -> None:
    rows = rows & (contradicts != _NO_ROW)
    if rows.any():
        fix = how_to_choose(table, np.array([rows.argmax(), contradicts[rows.argmax()]]))
        message = f"{{cell}} has another value on {table.sheet.place} {{other}}; {{fix}}"
        table.refuse(
            "time", rows, message, "set " in fix, other=table.lines[contradicts], fix=np.full(len(rows), fix, object)
        )


def daily(source: Source, starts: Starts) -> tuple[Micros, Rows]:
    """When each row takes over during the run, for a day that repeats on the wall clock."""
    table, clock_us = source.table, starts.times.wall_us
    midnight = clock_us == DAY_US
    keep = ~midnight
    if (clock_us == 0).any():
        # A row for 24:00 that is empty, or repeats the last value, only closes the day.
        keep |= ~source.blank & (source.values != source.values[np.where(midnight, -1, clock_us).argmax()])
    else:
        keep |= midnight
        table.note("time", midnight, "24:00 is read as 00:00; each value starts at its time, and does not end at it")
    clock_us = clock_us % DAY_US
    rows, contradicts = _in_order(source, clock_us, keep)
    _refuse_conflicts(table, contradicts, keep)

    clock_us = clock_us[rows]
    spans_us = np.diff(clock_us, append=clock_us[0] + DAY_US)
    interval_us = intervals_us(spans_us, share=0.75)
    covers_us = spans_us if interval_us is None or interval_us.max() > HOUR_US else np.minimum(spans_us, interval_us)
    covers_us = np.where(starts.length_us[rows] > 0, np.minimum(starts.length_us[rows], spans_us), covers_us)
    _refuse_overlaps(table, rows, starts.length_us[rows] > spans_us)
    starts_us, pieces = [], []
    for start_us, end_us, offset_us in stretches(source.start_us, source.end_us, source.zone):
        days = np.arange((start_us + offset_us) // DAY_US - 1, (end_us + offset_us) // DAY_US + 1)
        begins_us = (days[:, None] * DAY_US + clock_us - offset_us).ravel()
        piece = np.tile(np.arange(len(rows)), len(days))
        inside = (begins_us < end_us) & (begins_us + spans_us[piece] > start_us)
        starts_us.append(np.maximum(begins_us[inside], start_us))
        pieces.append(piece[inside])
        gaps = inside & (covers_us < spans_us)[piece] & (begins_us + covers_us[piece] < end_us)
        for gap in np.unique(piece[gaps]):
            since, until = (f"{to_local(clock_us[gap] + span[gap], UTC):%H:%M}" for span in (covers_us, spans_us))
            _refuse_gap(source, rows[gap], since, until)
    return np.concatenate(starts_us), rows[np.concatenate(pieces)]


def dated(source: Source, starts: Starts) -> tuple[Micros, Rows, int]:
    """When each row takes over, for a file of dates and times that must cover the run; and when it ends."""
    table, times = source.table, starts.times
    # Markets list the skipped hour with no value. With one, the file is on another clock, and may be an hour off.
    table.refuse(
        "time",
        times.skipped & ~source.blank,
        f"{{cell}} does not exist in {source.zone}, where the clocks skip it; "
        f"if the file is in another zone {table.setting('zone')}, and otherwise remove the row",
    )
    time_us = _settle_repeats(source, times)
    rows, contradicts = _in_order(source, time_us, times.valid & ~times.skipped)
    if len(rows) < 2 and not starts.length_us[rows].any():
        _refuse_conflicts(table, contradicts, times.valid)
        raise InputError(
            *table.problems,
            f"{table.path}: one dated row does not say how long its value holds; "
            "add a row for the end, or write the time as 00:00 for a value that always holds",
        )

    starts_us = time_us[rows]
    length_us = starts.length_us[rows]
    ends_us, regular = (starts_us, True) if length_us.all() else row_ends_us(starts_us, times.wall_us[rows])
    ends_us = np.where(length_us > 0, starts_us + length_us, ends_us)
    inside = (starts_us < source.end_us) & (ends_us > source.start_us)
    overlaps = np.append(ends_us[:-1] > starts_us[1:], False)
    _refuse_overlaps(table, rows, overlaps & inside & (np.append(starts_us[1:], 0) < source.end_us))
    _refuse_conflicts(table, contradicts, np.isin(contradicts, rows[inside]))
    if starts_us[0] > source.start_us or ends_us[-1] < source.end_us:
        table.problems.append(
            f"{table.path}: covers {source.show(starts_us[0])} to {source.show(ends_us[-1])}, but the run is from "
            f"{source.show(source.start_us)} to {source.show(source.end_us)}{source.moved}; "
            f"add rows, change time.start, or {source.shift_to(starts_us[0], ends_us[-1])}"
        )
    gaps = np.maximum(ends_us[:-1], source.start_us) < np.minimum(starts_us[1:], source.end_us)
    for gap in np.flatnonzero(gaps):
        _refuse_gap(source, rows[gap], source.show(ends_us[gap]), source.show(starts_us[gap + 1]))
    if not regular and inside.any():
        longest = np.where(inside, ends_us - starts_us, 0).argmax()
        last = f"; the last row is taken to hold until {source.show(ends_us[-1])}" if inside[-1] else ""
        table.notes.append(
            f"{table.path.name}: read as uneven blocks, each holding until the next row; the longest in the run is "
            f"from {source.show(starts_us[longest])} to {source.show(ends_us[longest])}{last}"
        )
    return starts_us, rows, int(ends_us[-1])


def _refuse_overlaps(table: Table, rows: Rows, overlaps: Mask) -> None:
    if overlaps.any():
        first = int(overlaps.argmax())
        pair = rows[[first, (first + 1) % len(rows)]]
        table.problems.append(
            f"{table.path}, {table.at(table.lines[pair])}: the times overlap; {how_to_choose(table, pair)}"
        )


def _refuse_gap(source: Source, row: int, since: str, until: str) -> None:
    table = source.table
    table.problems.append(
        f"{table.path}, after {table.at([table.lines[row]])}: no value from {since} to {until}, which is in the run; "
        "add the missing rows, or change the run's times"
    )


def row_ends_us(starts_us: Micros, wall_us: Micros) -> tuple[Micros, bool]:
    """Until when each row holds, and whether the rows come at a regular interval."""
    spans_us = np.diff(starts_us)
    interval_us = intervals_us(spans_us, share=0.5)
    if interval_us is None:
        # The last block is as long as it was the day before, or failing that as the block before it.
        alike = np.flatnonzero(wall_us[:-1] % DAY_US == wall_us[-1] % DAY_US)
        return np.append(starts_us[1:], starts_us[-1] + spans_us[alike[-1] if len(alike) else -1]), False
    # Long intervals keep to the wall clock, so a day of 25 hours is no gap.
    whole = (spans_us <= interval_us) | ((interval_us > HOUR_US) & (np.diff(wall_us) <= interval_us))
    ends_us = starts_us[:-1] + np.where(whole, spans_us, interval_us)
    return np.append(ends_us, starts_us[-1] + min(interval_us[-1], spans_us[-1])), True


def _settle_repeats(source: Source, times: Times) -> Micros:
    """Instants, with the order of the rows telling the two passes of a repeated hour apart."""
    time_us = times.first_us.copy()
    repeated = np.flatnonzero(times.repeated)
    moves_us = np.diff(time_us[times.valid & ~times.repeated & ~times.skipped])
    rising, falling = (moves_us >= 0).all(), (moves_us <= 0).all()
    seen: dict[int, int] = {}
    previous_us = np.iinfo(np.int64).min
    twice = np.bincount(inverse := np.unique(time_us[repeated], return_inverse=True)[1])[inverse] > 1
    unsettled = np.zeros(len(time_us), dtype=bool)
    for row, paired in list(zip(repeated.tolist(), twice, strict=True))[:: -1 if falling and not rising else 1]:
        twin = seen.setdefault(times.first_us[row], row)
        if twin != row or (not paired and (rising or falling) and time_us[row] < previous_us):
            time_us[row] = times.second_us[row]
        unsettled[row] = not (rising or falling) and twin != row and source.values[row] != source.values[twin]
        previous_us = time_us[row]

    near = (times.first_us < source.end_us) & (times.second_us + HOUR_US > source.start_us)
    twofold = f"comes twice in {source.zone}"
    source.table.refuse(
        "time", unsettled & near, f"{{cell}} {twofold}, and the rows are not in order; sort them, or add offsets"
    )
    source.table.note(
        "time",
        times.repeated & near,
        f"this time {twofold}; read as the first, unless the order of rows says otherwise",
    )
    return time_us
