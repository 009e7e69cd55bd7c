"""Prices and load shapes: values that each hold until the next row, averaged over the steps of a run."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evcoord.agents.timeline import HOUR_US, Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.decimals import read_numbers
from evcoord.experiments.readers.spacing import intervals_us
from evcoord.experiments.readers.table import Mask, Table, read_table
from evcoord.experiments.readers.times import Times, read_clocks, read_times
from evcoord.experiments.readers.zones import DAY_US, Micros, stretches, to_local, to_us

Rows = NDArray[np.intp]
Values = NDArray[np.float64]

_NO_ROW = -1


@dataclass(frozen=True)
class Series:
    values: Values
    """(steps,) the time-weighted mean over each step."""
    notes: tuple[str, ...]
    """What was assumed, for the user to see."""


@dataclass(frozen=True)
class _Source:
    table: Table
    column: str
    values: Values
    blank: Mask
    zone: tzinfo
    start_us: int
    end_us: int

    def show(self, time_us: int) -> str:
        time = to_local(time_us, self.zone)
        return time.isoformat(" ", "auto" if time.second or time.microsecond else "minutes")

    def mask(self, rows: Rows) -> Mask:
        return np.isin(np.arange(len(self.values)), rows)


def read_prices(path: Path, timeline: Timeline) -> Series:
    """From the columns `time,price_per_kwh`. Raises `InputError` unless every instant of the run has a price."""
    return _read(path, "price_per_kwh", timeline, note_changes=True)


def read_shape(path: Path, timeline: Timeline) -> Series:
    """From the columns `time,load_pu`. Raises `InputError` unless every instant of the run has a value."""
    return _read(path, "load_pu", timeline, note_changes=False)


def _read(path: Path, column: str, timeline: Timeline, *, note_changes: bool) -> Series:
    table = read_table(path, ("time", column))
    table.require(("time", column), ("time", column))
    table.problems.raise_any()
    values, blank = read_numbers(table, [column])
    start_us = to_us(timeline.start)
    zone = timeline.start.tzinfo or UTC
    source = _Source(table, column, values[column], blank[column], zone, start_us, start_us + timeline.end_us)

    table.refuse("time", table["time"] == "", "the time is empty; give the time at which the value starts")
    clock_us, is_clock = read_clocks(table["time"])
    starts_us, rows = _daily(source, clock_us, is_clock) if is_clock.mean() > 0.5 else _dated(source)

    edges_us = start_us + timeline.step_us * np.arange(timeline.steps + 1)
    cuts_us = np.union1d(edges_us, starts_us[(starts_us > start_us) & (starts_us < source.end_us)])
    used = rows[np.searchsorted(starts_us, cuts_us[:-1], side="right") - 1]
    empty = source.mask(used) & source.blank
    table.refuse(column, empty, "no value for {time}, which is inside the run; fill it in", time=table["time"])
    table.problems.raise_any()

    pieces = source.values[used]
    first = np.searchsorted(cuts_us, edges_us[:-1])
    mixed = np.minimum.reduceat(pieces, first) != np.maximum.reduceat(pieces, first)
    means = np.add.reduceat(pieces * (np.diff(cuts_us) / timeline.step_us), first)
    if note_changes and mixed.any():
        table.notes.append(
            f"{path}: the price changes inside {mixed.sum()} of the {timeline.steps} steps, first in that from "
            f"{source.show(edges_us[mixed.argmax()])}; each such step has the time-weighted mean"
        )
    # Equal prices must stay equal to the last bit, or rounding would decide which step is the cheapest.
    return Series(np.where(mixed, means, pieces[first]), tuple(table.notes))


def _in_order(source: _Source, time_us: Micros, keep: Mask) -> tuple[Rows, Rows]:
    """One row for each time, in order; and for every row, the one of those that it contradicts, or `_NO_ROW`."""
    order = np.flatnonzero(keep)[np.argsort(time_us[keep], kind="stable")]
    _, first, group = np.unique(time_us[order], return_index=True, return_inverse=True)
    twin = order[first][group]
    same = np.isclose(source.values[order], source.values[twin], rtol=0, atol=0, equal_nan=True)
    contradicts = np.full(len(keep), _NO_ROW)
    contradicts[order[~same]] = twin[~same]
    return order[first], contradicts


def _refuse_conflicts(table: Table, contradicts: Rows, rows: Mask) -> None:
    message = "{cell} has another value on line {other}; keep one of them"
    table.refuse("time", rows & (contradicts != _NO_ROW), message, other=table.lines[contradicts])


def _daily(source: _Source, clock_us: Micros, is_clock: Mask) -> tuple[Micros, Rows]:
    """When each row takes over during the run, for a day that repeats on the wall clock."""
    table = source.table
    if not is_clock.all():
        message = "{cell} is not a clock time like the others; write one from 00:00 to 24:00"
        table.refuse("time", ~is_clock & (table["time"] != ""), message)
        table.problems.raise_any()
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


def _dated(source: _Source) -> tuple[Micros, Rows]:
    """When each row takes over, for a file of dates and times that must cover the run."""
    table = source.table
    times = read_times(table, ["time"], source.zone)["time"]
    # Markets list the skipped hour with no value. With one, the file is on another clock, and may be an hour off.
    table.refuse(
        "time",
        times.skipped & ~source.blank,
        f"{{cell}} does not exist in {source.zone}, where the clocks skip it; "
        "if the file is in another zone add its offset to the times, and otherwise remove the row",
    )
    if not times.valid.all():
        table.problems.raise_any()
    time_us = _settle_repeats(source, times)
    rows, contradicts = _in_order(source, time_us, ~times.skipped)
    if len(rows) < 2:
        _refuse_conflicts(table, contradicts, times.valid)
        raise InputError(
            *table.problems,
            f"{table.path}: one dated row does not say how long its value holds; "
            "add a row for the end, or write the time as 00:00 for a value that always holds",
        )

    starts_us = time_us[rows]
    ends_us, regular = _ends_us(starts_us, times.wall_us[rows])
    inside = (starts_us < source.end_us) & (ends_us > source.start_us)
    _refuse_conflicts(table, contradicts, np.isin(contradicts, rows[inside]))
    if starts_us[0] > source.start_us or ends_us[-1] < source.end_us:
        table.problems.append(
            f"{table.path}: covers {source.show(starts_us[0])} to {source.show(ends_us[-1])}, but the run is from "
            f"{source.show(source.start_us)} to {source.show(source.end_us)}; add rows, or change the run's times"
        )
    gaps = np.maximum(ends_us[:-1], source.start_us) < np.minimum(starts_us[1:], source.end_us)
    for gap in np.flatnonzero(gaps):
        _refuse_gap(source, rows[gap], source.show(ends_us[gap]), source.show(starts_us[gap + 1]))
    if not regular and inside.any():
        longest = np.where(inside, ends_us - starts_us, 0).argmax()
        last = f"; the last row is taken to hold until {source.show(ends_us[-1])}" if inside[-1] else ""
        table.notes.append(
            f"{table.path}: read as uneven blocks, each holding until the next row; the longest in the run is from "
            f"{source.show(starts_us[longest])} to {source.show(ends_us[longest])}{last}"
        )
    return starts_us, rows


def _refuse_gap(source: _Source, row: int, since: str, until: str) -> None:
    source.table.problems.append(
        f"{source.table.path}, after line {source.table.lines[row]}: no {source.column} from {since} to {until}, "
        "although the other rows come at a regular interval; add the missing rows"
    )


def _ends_us(starts_us: Micros, wall_us: Micros) -> tuple[Micros, bool]:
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


def _settle_repeats(source: _Source, times: Times) -> Micros:
    """Instants, with the order of the rows telling the two passes of a repeated hour apart."""
    time_us = times.first_us.copy()
    repeated = np.flatnonzero(times.repeated)
    moves_us = np.diff(time_us[~times.repeated & ~times.skipped])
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
