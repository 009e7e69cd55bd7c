"""Which columns of a price or load file hold its times and its values."""

from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import MeterKeys, SeriesKeys

from ..table.names import rank, says
from ..table.reader import Table
from ..table.sheet import Column, matching, mostly, squashed
from ..table.units import ENERGY, POWER, currency_in, price_unit_in, unit_in
from ..times.file_zone import is_utc
from ..times.kinds import NUMBERED, PAIR, kind_of, time_kind
from ..times.parts import add_year, date_from_parts, hour_and_part
from .wide import made_long

_UNIT_COLUMNS = ("unit", "units", "uom", "unitofmeasure", "einheit", "unite", "unidad", "eenheid", "enhet")


def find_times(table: Table, keys: SeriesKeys, value: str, run: tuple[date, date]) -> SeriesKeys:
    """Puts `time` to use, with `date` if that stands apart, and `end` if the file says when each value ends.

    `run` is its first and last day, for dates with no year. The keys gain what the layout settles.
    """
    add_year(table, run[0].year)
    if "time" in table.columns and not table.unused and not keys.time_columns:
        return keys
    first = table.sheet.columns[0].name
    if first[0].isdigit() and kind_of(Column("", pa.array([first]))) in ("stamp", "date", "clock"):
        name = "NAME (kW)" if isinstance(keys, MeterKeys) else value
        raise InputError(f"{table.path}: the file has no header; add a first line such as time,{name}")
    may_be_wide = value not in table.columns and not keys.column
    if keys.time_columns:
        if " + " in keys.time_columns[0]:  # as a refusal lists a date in several columns
            date_from_parts(table, run)
        *dates, time = (table.named(name, "time_columns") for name in keys.time_columns)
        if dates or not may_be_wide or not made_long(table, value, time):
            table.use("time", time)
            for day in dates:
                table.use("date", day)
        return keys
    if not any(time_kind(one) in ("stamp", "date") for one in table.sheet.columns if not says(one.name, "issued")):
        date_from_parts(table, run)
    if may_be_wide and made_long(table, value):
        return keys
    own = table.sources.get("time", ())
    columns = [column for column in (*own, *table.unused) if not says(column.name, "issued")]
    kinds = {column: time_kind(column) for column in columns}
    stamps, dates, clocks = ([one for one in columns if kinds[one] == kind] for kind in ("stamp", "date", "clock"))
    hours = [one for one in columns if rank(one.name, "hour") is not None and mostly(one.sample, NUMBERED)]
    hours = hours or [
        one for one in columns if dates and rank(one.name, "hour") is not None and mostly(one.sample, r"^\d{3,4}$")
    ]
    if own and value in table.columns and kinds[own[0]] != "clock" and own[0] not in hours:
        return keys
    if not stamps:
        parts = [one for one in columns if rank(one.name, "minute") is not None and mostly(one.sample, NUMBERED)]
        hour = [one for one in (*hours, *clocks) if says(one.name, "hour") and one not in parts]
        parts = [one for one in (*parts, *hours) if one not in hour and len(pc.unique(one.sample)) > 1]
        if (
            len(hour) == 1
            and (len(parts) == 1 or len(hours) == 2)
            and mostly(hour[0].sample, r"^\d\d?(:00|[.,]0+)?$")
            and clocks in ([], hour)
        ):
            if not parts:
                hours = hour
            elif parts[0] in hours and len(pc.unique(parts[0].text)) > 20:  # it counts through the day
                hours, clocks = parts, []
            else:
                time, minutes = hour_and_part(table, hour[0], parts[0], keys.stamps)
                hours, clocks = [time], []
                keys = keys.model_copy(update={"period_minutes": minutes, "stamps": "end"} if minutes else {})
    # A time that is the same on every row says when the file was made.
    stamps = [one for one in stamps if len(pc.unique(one.sample)) > 1] or ([] if dates else stamps)
    time, end = _start_and_end(table, stamps or clocks or hours or dates, bool(dates and not stamps and clocks + hours))
    table.use("time", time)
    if end and end not in hours:
        table.use("end", end)
    if dates and not stamps and time not in dates:
        table.use("date", _start_and_end(table, dates, apart=True)[0])
    return keys


def fill_dates_down(table: Table) -> None:
    """A date may stand only on the first row of its day, as merged cells leave it."""
    (dates,) = table.sources["date"]
    lacking = matching(dates.text, "^$") & matching(table.sources["time"][0].text, r"^\d")
    if lacking.mean() > 0.5:
        table.use("date", Column(dates.name, pc.fill_null_forward(pc.if_else(lacking, None, dates.text)).fill_null("")))
        columns = [table.sources["date"][0] if one is dates else one for one in table.sheet.columns]
        table.sheet = replace(table.sheet, columns=columns)
        table.note("date", lacking, "empty, so the date above is used")


def _start_and_end(table: Table, columns: list[Column], apart: bool) -> tuple[Column, Column | None]:
    """`apart` if the date and the time of day each have a column."""
    ends = [column for column in columns if says(column.name, "end") and not says(column.name, "start")]
    starts = [column for column in columns if column not in ends] or ends
    # Beside an end in UTC, a time that does not call itself a start may be the same end on the local clock.
    if not any(says(column.name, "start") or is_utc(column.name) for column in starts):
        starts = [column for column in ends if is_utc(column.name)] or starts
    # UTC has no repeated hour, so it is the better of two clocks.
    for better in (
        lambda column: is_utc(column.name) or mostly(column.sample, r":\d\d(z|\+\d\d:?\d\d)$"),
        lambda column: says(column.name, "start") or squashed(column.name) == "time",
    ):
        starts = [column for column in starts if better(column)] or starts
    if (
        len(starts) == 2
        and len({is_utc(column.name) for column in starts}) == 1
        and starts[0].text.equals(starts[1].text)
    ):
        del starts[1]
    if len(starts) != 1:
        fault = "could each hold the times" if starts else "are the columns, and none was recognised as times"
        fix = f"{PAIR}, from {table.listing()}" if apart else f"one, or to {PAIR}"
        raise InputError(
            f"{table.path}, {table.at([table.sheet.header_line])}: {table.listing(starts)} {fault}; "
            f"{table.setting('time_columns', fix)}"
        )
    ends = [end for end in ends if end is not starts[0] and is_utc(end.name) == is_utc(starts[0].name)]
    return starts[0], ends[0] if len(ends) == 1 else None


def holds_values(column: Column) -> bool:
    return kind_of(column) == "number" and all(rank(column.name, part) is None for part in ("hour", "minute", "when"))


def words_elsewhere(table: Table) -> list[str]:
    """Where else a unit may be named: in a column of one word, or in the title."""
    constant = [pc.unique(one.text.filter(one.filled)) for one in table.unused if kind_of(one) == "text"]
    return [" ".join(words[0].as_py() for words in constant if len(words) == 1), table.sheet.title]


def _counts_rows(column: Column) -> bool:
    whole = len(column.text) > 3 and matching(column.text, r"^\d{1,18}$").all()
    return bool(whole) and set(np.diff(column.text.cast(pa.int64()).to_numpy())) in ({1}, {-1})


def _refuse_mixed_units(table: Table) -> None:
    """Whatever one unit the user then set, some rows would be wrong."""
    for column in (one for one in table.unused if squashed(one.name) in _UNIT_COLUMNS):
        cells = [cell for cell in pc.unique(column.text)[:100].to_pylist() if unit_in(cell, ENERGY | POWER)]
        if len({(unit_in(cell, ENERGY | POWER), price_unit_in(cell), currency_in(cell)) for cell in cells}) > 1:
            raise InputError(
                f"{table.path}: column {column.name} mixes {' and '.join(cells[:5])}; use one unit, "
                f"or set {table.key}.where = {{{column.name!r} = ...}} to read the rows of one"
            )


def find_values(table: Table, keys: SeriesKeys, value: str) -> None:
    _refuse_mixed_units(table)
    if keys.column:
        table.use(value, table.named(keys.column, "column"))
    if value in table.columns:
        return
    found = list(filter(holds_values, table.unused))

    def priced(name: str) -> bool:
        return bool(says(name, "price") or currency_in(name) or "/" in name)

    def passed_over(name: str) -> bool:
        """Only counters and volumes are; among prices, even of one zone, the choice is the user's."""
        volume = value == "price_per_kwh" and (unit_in(name, ENERGY) or says(name, "load"))
        return not priced(name) and bool(volume or says(name, "count") or name.startswith("column "))

    def named(name: str) -> bool:
        return (
            priced(name)
            or says(name, "value")
            or (value != "price_per_kwh" and bool(says(name, "load") or unit_in(name, ENERGY | POWER)))
        )

    def bookkeeping(column: Column) -> bool:
        """Whole numbers that are called an id or a flag, or are the same on every row."""
        if named(column.name) or not matching(column.sample, r"^\d+$").all():
            return False
        return (
            says(column.name, "serial")
            or says(column.name, "count")
            or (len(found) > 1 and len(table.lines) > 3 and len(pc.unique(column.text)) == 1)
        )

    live = [one for one in found if not bookkeeping(one)]
    live = [one for one in live if named(one.name) or not _counts_rows(one)] or live
    likely = [one for one in live if not passed_over(one.name)] or live
    usual = [one for one in found if not passed_over(one.name)] or found
    if len(likely) != 1 or (usual != likely and not named(likely[0].name)):
        if not found:
            other = f", or {table.setting('column')} to one of {table.listing(table.unused)}" * bool(table.unused)
            raise InputError(f"{table.path}: no column of numbers was found beside the times; fill one in{other}")
        fault = "several columns could hold the values" if likely else "the numbers seem to be ids or counters"
        fault = "no column's name says that it holds the values" if len(likely) == 1 else fault
        raise InputError(f"{table.path}: {fault}; {table.setting('column')} to one of {table.listing(likely or found)}")
    if not named(likely[0].name) and _counts_rows(likely[0]):
        table.warn(
            f"column {likely[0].name} is used for the values, but only counts the rows; {table.setting('column')}"
        )
    table.use(value, likely[0])


def how_to_choose(table: Table, rows: np.ndarray) -> str:
    """For rows that share a time and differ, the fix: often they are of different zones, nodes or products."""
    differing = {one: pc.unique(one.text) for one in table.unused if len(pc.unique(one.text.take(rows))) > 1}
    fix, (time, *_) = "keep one of them", table.sources["time"]
    # A row's own id differs too, so the column with the fewest values comes first.
    for column, kinds in sorted(differing.items(), key=lambda item: (kind_of(item[0]) != "text", len(item[1]))):
        if kind_of(column) == "text" or len(kinds) * 10 <= len(column.text):
            names = ", ".join(map(repr, kinds[:10].to_pylist()))
            fix = f"to read only some rows, set {table.key}.where = {{{column.name!r} = ...}} with one of {names}"
            break
    hours = [one for one in differing if mostly(one.sample, NUMBERED)]
    if hours and "date" not in table.sources and time_kind(time) == "date":
        fix = f"if {table.listing(hours[:1])} is the time of day, {table.setting('time_columns', PAIR)}; else {fix}"
    return fix
