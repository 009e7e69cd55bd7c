"""A table with a column for each hour or each day, made long."""

import re
import statistics
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from ..table.names import rank, says
from ..table.reader import Table
from ..table.sheet import Column, matching, mostly
from ..times.kinds import NUMBERED, kind_of, time_kind
from ..times.parts import date_in_title

_CLOCK_LABEL = r"^\d\d?(:\d\d){1,2}( ?[ap]m)?$|^\d\d?(:\d\d)? ?[-\x{2013}] ?\d\d?(:\d\d)?$"


def _labels(table: Table) -> pa.Array:
    """The columns' names with no unit, and with the hours' several spellings made plain."""
    names = [re.sub(r"\s*[(\[].*", "", column.name) for column in table.sheet.columns]
    for n, name in enumerate(names):
        if quarter := re.fullmatch(r"(?i)h(\d\d?) ?q([1-4])", name):
            names[n] = str(4 * int(quarter[1]) + int(quarter[2]) - 4)
        elif clock := re.fullmatch(r"(?i)(?:[a-z]+[ _]?)?(\d\d?:\d\d) ?(?:a|b|\*|dst|\.1)?", name):
            names[n] = clock[1]
    packed = [re.fullmatch(r"(?i)(?:[a-z]+[ _]?)?([01]\d|2[0-4])(00|15|30|45)", name) for name in names]
    if len({one[1] for one in packed if one}) >= 23:
        names = [f"{one[1]}:{one[2]}" if one else name for one, name in zip(packed, names, strict=True)]
    names = _fractions_as_clocks(names)
    clocks = [n for n, name in enumerate(names) if re.match(r"\d\d?:\d\d", name)]
    midnight = r"(?i)0?0:00(:00)?|12:00(:00)? ?am"
    if clocks and re.fullmatch(midnight, names[clocks[-1]]) and not re.fullmatch(midnight, names[clocks[0]]):
        start = re.match(r"(?i)0?0:|0?1:00|12:.*am", names[clocks[0]])
        names[clocks[-1]] = "24:00" if start else names[clocks[-1]]  # it closes the day
    return pa.array(names, pa.large_string())


def _fractions_as_clocks(names: list[str]) -> list[str]:
    """Hours such as 0, 0.5, 1 or 0.00, 0.30, 1.00, read in whichever way spaces them evenly."""
    found = {n: re.fullmatch(r"(?i)([a-z]*)[ _]?(\d\d?)(?:[.,](\d+))? ?h?", name) for n, name in enumerate(names)}
    stem = statistics.mode([one[1] for one in found.values() if one] or [""])
    parts = {n: (int(one[2]), float(f"0.{one[3] or 0}")) for n, one in found.items() if one and one[1] == stem}
    if len(parts) < 23 or sum(fraction > 0 for _, fraction in parts.values()) < len(parts) / 3:
        return names
    for per_fraction in (60, 100):
        minutes = {n: 60 * hour + round(per_fraction * fraction) for n, (hour, fraction) in parts.items()}
        steps = np.diff(np.unique(list(minutes.values())))
        even = len(steps) and (steps == steps.min()).mean() > 0.9
        # Whole hours apart, 0.5 and 1.5 could as well be the middles of hours as their starts.
        if even and steps.min() < 60 and max(minutes.values()) <= 24 * 60:
            return [f"{minutes[n] // 60}:{minutes[n] % 60:02}" if n in minutes else one for n, one in enumerate(names)]
    return names


def _warn_of_passed_over(table: Table, columns: list[Column]) -> None:
    """A column whose label was not understood may hold an hour or a day. Totals and ids plainly do not."""

    def explained(column: Column) -> bool:
        aside = any(says(column.name, what) for what in ("total", "count", "serial"))
        aside = aside or rank(column.name, "meter") is not None
        return column.name in table.selecting or (aside and not re.search(r"\d", column.name))

    if passed := [one for one in columns if kind_of(one) == "number" and not explained(one)]:
        table.warn(
            f"the headers are read as times or dates, and the numbers under {table.listing(passed)} are ignored; "
            "if they are values, label each column as the others, with a time such as 00:30 or a date"
        )


def made_long(table: Table, value: str, side: Column | None = None) -> bool:
    """From a row for each day and a column for each hour, or the other way round. `side` labels the rows, if known."""
    names = _labels(table)
    wide = (matching(names, NUMBERED) | matching(names, _CLOCK_LABEL)) & ~matching(names, r"^column \d")
    stems = [re.sub(r"[\W\d_].*", "", name.lower()) for name in names.to_pylist()]
    usual = pd.Series(stems)[wide].mode()
    hourly = wide & np.isin(stems, usual[:1])
    by_hour = hourly.sum() >= 23
    if by_hour:
        wide = hourly
    else:
        wide = matching(names, r"^[^:]*\d[^:]*$") & ~wide
        wide[wide] = [kind_of(Column("", names[n : n + 1])) == "date" for n in np.flatnonzero(wide)]
    if not wide.any():
        return False
    others = np.flatnonzero(~wide).tolist()
    kinds = {n: time_kind(table.sheet.columns[n]) for n in others}

    def within_day(n: int) -> bool:
        column = table.sheet.columns[n]
        counted = not by_hour or (rank(column.name, "hour") is not None and len(set(column.sample.to_pylist())) > 1)
        return kinds[n] == "clock" or (counted and mostly(column.sample, NUMBERED))

    days, hours = [n for n in others if kinds[n] == "date"], list(filter(within_day, others))
    # With times of day down the side, numbered columns are buses or meters.
    if by_hour and (hours or (not days and "stamp" in kinds.values())):
        return False
    place = next((n for n in (days if by_hour else hours) if side in (None, table.sheet.columns[n])), None)
    if place is None and (side or not by_hour or len(table.lines) > 100):
        return False
    if place is not None:
        table.drop_footers(table.sheet.columns[place], trailing=True, also=NUMBERED)
    else:
        table.keep(np.any([one.filled for one in compress(table.sheet.columns, wide)], axis=0))
    table.refuse_misfits()
    _warn_of_passed_over(table, [table.sheet.columns[n] for n in others if n != place])

    # Each cell becomes a row, day after day.
    columns, count = list(compress(table.sheet.columns, wide)), len(table.lines)
    row, label = (np.ravel(grid, "C" if by_hour else "F") for grid in np.indices((count, len(columns))))
    unit = "".join(re.findall(r" ?[(\[].*", columns[0].name))
    values = Column(f"of values{unit}", pa.concat_arrays([one.text for one in columns]).take(label * count + row))
    heads = Column("of labels", names.filter(wide).take(label))
    rest = {n: Column(table.sheet.columns[n].name, table.sheet.columns[n].text.take(row)) for n in others}
    corner = rest[place] if place is not None else None
    title = f"{corner.name}\n{table.sheet.title}" if corner else table.sheet.title  # the corner often holds the unit
    if not corner and (day := date_in_title(table)):
        corner = rest[-1] = Column("of the title's date", pa.array([day] * len(row)))
    table.sheet = replace(table.sheet, columns=[*rest.values(), heads, values], lines=table.lines[row], title=title)
    table.columns, table.sources = {}, {}
    if corner:
        table.use("date", corner if by_hour else heads)
    table.use("time", heads if by_hour or not corner else corner)
    table.use(value, values)
    # The second column of the hour that comes twice is empty on all other days.
    table.keep(values.filled | ~pd.Index(names.filter(wide).to_pylist()).duplicated()[label])
    return True
