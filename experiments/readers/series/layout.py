"""Which columns of a price or load file hold its times and its values. A wide table is made long."""

import re
from dataclasses import replace
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import SeriesKeys

from ..table.names import rank, says
from ..table.reader import Table
from ..table.sheet import Column, matching, squashed
from ..table.units import ENERGY, currency_in, unit_in
from ..times.file_zone import is_utc
from ..times.kinds import Kind, kind_of

NUMBERED = r"^(?:[a-z]+[ _.]*){0,2}(?P<number>\d{1,3})(?:[.,]0+)?(?: ?(?:a|b|x|\*|h|dst))?$"
"""The label of an hour or a period, as in 7, H07, Hour 3A."""
_CLOCK_LABEL = r"^\d\d?(:\d\d){1,2}( ?[ap]m)?$|^\d\d?(:\d\d)? ?[-\x{2013}] ?\d\d?(:\d\d)?$"
_DATE_PARTS = (
    ("year", "jahr", "ano", "anno", "annee"),
    ("month", "monat", "mes", "mese", "mois"),
    ("day", "tag", "dia", "giorno", "jour"),
)


def find_times(table: Table, keys: SeriesKeys, value: str) -> None:
    """Puts `time` to use, with `date` if that stands apart, and `end` if the file says when each value ends."""
    if "time" in table.columns and not table.unused and not keys.time_columns:
        return
    first = table.sheet.columns[0].name
    if first[0].isdigit() and kind_of(Column("", pa.array([first]))) in ("stamp", "date", "clock"):
        raise InputError(f"{table.path}: the file has no header; add a first line such as time,{value}")
    if keys.time_columns:
        *dates, time = (table.named(name, "time_columns") for name in keys.time_columns)
        table.use("time", time)
        for date in dates:
            table.use("date", date)
        return
    if value not in table.columns and not keys.column and _made_long(table, value):
        return
    own = table.sources.get("time", ())
    columns = [column for column in (*own, *table.unused) if not says(column.name, "issued")]
    kinds = {column: time_kind(column) for column in columns}
    stamps, dates, clocks = ([one for one in columns if kinds[one] == kind] for kind in ("stamp", "date", "clock"))
    hours = [one for one in columns if rank(one.name, "hour") is not None and _mostly(one.sample, NUMBERED)]
    hours = hours or [
        one for one in columns if dates and rank(one.name, "hour") is not None and _mostly(one.sample, r"^\d{3,4}$")
    ]
    if own and value in table.columns and kinds[own[0]] != "clock" and own[0] not in hours:
        return
    if not dates and not stamps:
        dates = _date_from_parts(table)
    # A time that is the same on every row says when the file was made.
    stamps = [one for one in stamps if len(pc.unique(one.sample)) > 1] or ([] if dates else stamps)
    time, end = _start_and_end(table, stamps or clocks or hours or dates)
    table.use("time", time)
    if end and end not in hours:
        table.use("end", end)
    if dates and not stamps and time not in dates:
        table.use("date", _start_and_end(table, dates)[0])


def fill_dates_down(table: Table) -> None:
    """A date may stand only on the first row of its day, as merged cells leave it."""
    (dates,) = table.sources["date"]
    lacking = matching(dates.text, "^$") & matching(table.sources["time"][0].text, r"^\d")
    if lacking.mean() > 0.5:
        table.use("date", Column(dates.name, pc.fill_null_forward(pc.if_else(lacking, None, dates.text)).fill_null("")))
        columns = [table.sources["date"][0] if one is dates else one for one in table.sheet.columns]
        table.sheet = replace(table.sheet, columns=columns)
        table.note("date", lacking, "empty, so the date above is used")


def time_kind(column: Column) -> Kind:
    return kind_of(column, numbers_too=rank(column.name, "when") is not None or rank(column.name, "day") == 0)


def _mostly(text: pa.Array, pattern: str) -> bool:
    return bool(matching(text, pattern).sum() > len(text) / 2)


def _start_and_end(table: Table, columns: list[Column]) -> tuple[Column, Column | None]:
    ends = [column for column in columns if says(column.name, "end") and not says(column.name, "start")]
    starts = [column for column in columns if column not in ends] or ends
    # Beside an end in UTC, a time that does not call itself a start may be the same end on the local clock.
    if not any(says(column.name, "start") or is_utc(column.name) for column in starts):
        starts = [column for column in ends if is_utc(column.name)] or starts
    # UTC has no repeated hour, so it is the better of two clocks.
    for better in (
        lambda column: is_utc(column.name) or _mostly(column.sample, r":\d\d(z|\+\d\d:?\d\d)$"),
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
        raise InputError(
            f"{table.path}, {table.at([table.sheet.header_line])}: {table.listing(starts)} {fault}; "
            f'{table.setting("time_columns")} to one, or to ["date column", "time column"]'
        )
    ends = [end for end in ends if end is not starts[0] and is_utc(end.name) == is_utc(starts[0].name)]
    return starts[0], ends[0] if len(ends) == 1 else None


def _date_from_parts(table: Table) -> list[Column]:
    parts = [next((one for one in table.unused if squashed(one.name) in names), None) for names in _DATE_PARTS]
    found = [part for part in parts if part]
    if len(found) < 3:
        return []
    text = pc.binary_join_element_wise(*(part.text.cast(pa.string()) for part in found), "-")
    date = Column(" + ".join(part.name for part in found), text)
    table.sheet = replace(table.sheet, columns=[date, *(one for one in table.sheet.columns if one not in found)])
    return [date]


def _made_long(table: Table, value: str) -> bool:
    """From a row for each day and a column for each hour, or the other way round."""
    names = pa.array([re.sub(r"\s*[(\[].*", "", column.name) for column in table.sheet.columns], pa.large_string())
    wide = (matching(names, NUMBERED) | matching(names, _CLOCK_LABEL)) & ~matching(names, r"^column \d")
    stems = {re.sub(r"[\W\d_].*", "", name.lower()) for name in names.filter(wide).to_pylist()}
    by_hour = wide.sum() >= 23 and len(stems) == 1
    if not by_hour:
        wide = matching(names, r"^[^:]*\d[^:]*$") & ~wide
        wide[wide] = [kind_of(Column("", names[n : n + 1])) == "date" for n in np.flatnonzero(wide)]

    def labels_rows(column: Column) -> bool:
        kind = time_kind(column)
        return kind == "date" if by_hour else kind == "clock" or _mostly(column.sample, NUMBERED)

    others = np.flatnonzero(~wide).tolist()
    side = next((n for n in others if labels_rows(table.sheet.columns[n])), None) if wide.any() else None
    if side is None:
        return False
    table.drop_footers(table.sheet.columns[side], trailing=True, also=NUMBERED)
    table.refuse_misfits()

    # Each cell becomes a row, day after day.
    columns, count = list(compress(table.sheet.columns, wide)), len(table.lines)
    row, label = (np.ravel(grid, "C" if by_hour else "F") for grid in np.indices((count, len(columns))))
    unit = "".join(re.findall(r" ?[(\[].*", columns[0].name))
    values = Column(f"of values{unit}", pa.concat_arrays([one.text for one in columns]).take(label * count + row))
    heads = Column("of labels", names.filter(wide).take(label))
    rest = {n: Column(table.sheet.columns[n].name, table.sheet.columns[n].text.take(row)) for n in others}
    title = f"{rest[side].name}\n{table.sheet.title}"  # the corner often holds the unit
    table.sheet = replace(table.sheet, columns=[*rest.values(), heads, values], lines=table.lines[row], title=title)
    table.columns, table.sources = {}, {}
    table.use("date", rest[side] if by_hour else heads)
    table.use("time", heads if by_hour else rest[side])
    table.use(value, values)
    return True


def find_values(table: Table, keys: SeriesKeys, value: str) -> None:
    if keys.column:
        table.use(value, table.named(keys.column, "column"))
    if value in table.columns:
        return
    found = [
        column
        for column in table.unused
        if kind_of(column) == "number" and rank(column.name, "hour") is None and rank(column.name, "when") is None
    ]

    def priced(name: str) -> bool:
        return bool(says(name, "price") or currency_in(name) or "/" in name)

    def passed_over(name: str) -> bool:
        """Only counters and volumes are; among prices, even of one zone, the choice is the user's."""
        volume = value == "price_per_kwh" and (unit_in(name, ENERGY) or says(name, "load"))
        return not priced(name) and bool(volume or says(name, "count") or name.startswith("column "))

    found = [column for column in found if not passed_over(column.name)] or found
    if len(found) != 1:
        fault = "several columns could hold the values" if found else "no column of numbers was found"
        raise InputError(f"{table.path}: {fault}; {table.setting('column')} to one of {table.listing(found)}")
    table.use(value, found[0])


def how_to_choose(table: Table, rows: np.ndarray) -> str:
    """For rows that share a time and differ, the fix: often they are of different zones, nodes or products."""
    for column in table.unused:
        kinds = pc.unique(column.text.take(rows))
        if len(kinds) > 1 and (kind_of(column) == "text" or len(pc.unique(column.text)) * 10 <= len(column.text)):
            names = ", ".join(map(repr, pc.unique(column.text)[:10].to_pylist()))
            return f"to read only some rows, set {table.key}.where = {{{column.name!r} = ...}} with one of {names}"
    return "keep one of them"
