"""Dates and times that a file spreads over several columns, or gives with no year."""

import calendar
import re
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.errors import InputError

from ..table.names import rank, says
from ..table.reader import Table
from ..table.sheet import Column, matching, squashed
from .dates import NO_DAY, days
from .parser import tidy

_DATE_PARTS = (
    ("year", "yr", "yyyy", "yy", "jahr", "ano", "anno", "annee", "jaar"),
    ("month", "mo", "mon", "mm", "monat", "mes", "mese", "mois", "maand"),
    ("day", "dy", "dd", "dayofmonth", "tag", "dia", "giorno", "jour", "dag"),
    ("doy", "dayofyear", "dayoftheyear", "yearday", "yday", "jday", "julianday", "ordinalday", "tagdesjahres"),
)
_NO_YEAR = r"^(\d\d?/\d\d?|\d\d?\.\d\d?\.|\d\d?[ -][A-Za-z]{3,9}|[A-Za-z]{3,9}[ -]\d\d?)(,?\s+\d\d?:\d\d.*)?$"
_TITLE_DATE = (
    r"(?<![\d.])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|"
    r"\d\d?\.?[ -](?:de )?[^\W\d]{3,}[ -](?:de )?\d{4}|"
    r"[^\W\d]{3,} \d\d?, \d{4})(?!\d)"
)


def date_from_parts(table: Table, run: tuple[date, date] | None = None) -> list[Column]:
    """Puts one column in place of year, month and day, or of year and day of the year.

    With no year, it is that of the `run`'s first and last days.
    """
    year, month, day, ordinal = (
        next((one for one in table.unused if squashed(re.sub(r"[(\[].*", "", one.name)) in names), None)
        for names in _DATE_PARTS
    )
    if not (month and day):
        month, day = None, ordinal or (day if year and day and _counts_through_year(table, year, day) else None)
    if not day or matching(day.sample, r"^\d").sum() <= len(day.sample) / 2:
        return []
    found = [part for part in (year, month, day) if part]
    *texts, number = (pc.replace_substring_regex(part.text, r"[.,]0+$", "") for part in found)
    text = _joined("-", *texts, number if month else pc.utf8_lpad(number, 3, "0"))
    if not year:
        if not run or len(pc.unique(text)) < 2:  # one day with no year repeats
            return []
        text = _in_years_of(table, text, run)
    text = pc.if_else(matching(day.text, r"\d"), text, found[0].text.cast(pa.string()))  # a remark stays one
    column = Column(" + ".join(part.name for part in found), text)
    table.put(column, *found, *filter(None, [ordinal]))
    if not year:
        table.keep(~matching(text, "^leap$"))
    return [table.sheet.columns[0]]


def _counts_through_year(table: Table, year: Column, day: Column) -> bool:
    """A plain "day" does if it passes 31, or if no column is left that could be the month under another name."""
    rest = [one for one in table.unused if one not in (year, day) and rank(one.name, "hour") is None]
    monthlike = any(matching(one.sample, r"^(0?[1-9]|1[0-2]|\pL{3,}\.?)$").all() for one in rest if len(one.sample))
    return not monthlike or bool(matching(day.text, r"^(0?3[2-9]|0?[4-9]\d|[1-3]\d\d)$").any())


def _in_years_of(table: Table, month_days: pa.Array, run: tuple[date, date]) -> pa.Array:
    first, last = run
    table.yearless = True
    table.assume(f"the dates have no year, so they take the run's, {first.year}")
    since = (first - timedelta(days=1) - date(1970, 1, 1)).days

    def dated(month_day: str) -> str:
        extra, before = ("02-29", "02-28") if "-" in month_day else ("366", "365")
        leap_day = days(f"2000-{month_day}")[0] == days(f"2000-{extra}")[0]
        passed = days(f"{first.year}-{before if leap_day else month_day}")[0] < since
        year = first.year + (passed and last.year > first.year)
        return "leap" if leap_day and not calendar.isleap(year) else f"{year}-{month_day}"

    coded = month_days.dictionary_encode()
    return pa.array(map(dated, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def add_year(table: Table, year: int) -> None:
    """To dates such as 01/14 or 14 Jan in the first column."""
    column = table.sheet.columns[0]
    if matching(column.sample, _NO_YEAR).sum() <= len(column.sample) / 2:
        return
    text = pc.replace_substring_regex(column.text, _NO_YEAR, rf"\1 {year}\2")
    if any(max(days(re.sub(r",?\s+\d\d?:.*", "", cell))[:2]) != NO_DAY for cell in text[:3].to_pylist()):
        table.put(Column(column.name, text), column)
        table.yearless = True
        table.assume(f"the dates have no year, so they take the run's, {year}")


def date_in_title(table: Table) -> str | None:
    """The day that a table with no dates is for. That on which it was issued does not count."""
    cells = [cell for cell in re.split(r"[;|\t\n]|,(?! \d{4})| - ", table.sheet.title) if not says(cell, "issued")]
    found = {
        max(days(one.lower())[:2]): one
        for cell in cells
        for one in re.findall(_TITLE_DATE, cell)
        if max(days(one.lower())[:2]) != NO_DAY
    }
    if len(found) > 1:
        raise InputError(
            f"{table.path}: the rows have no date, and the text above the header has {' and '.join(found.values())}; "
            "leave only the day that the values are for"
        )
    return next(iter(found.values()), None)


def hour_and_part(table: Table, hour: Column, part: Column, stamps: str | None) -> tuple[Column, float | None]:
    """Hours with their minutes as clock times; or with their intervals as periods from 1, and the minutes of one."""
    plain = [pc.replace_substring_regex(tidy(one.text), r"(:00|[.,]0+)$", "") for one in (hour, part)]
    whole = matching(plain[0], r"^\d\d?$") & matching(plain[1], r"^\d\d?$")
    hours, parts = (pc.if_else(whole, text, "0").cast(pa.int64()).to_numpy() for text in plain)
    name, marks = f"{hour.name} + {part.name}", np.unique(parts[whole])
    if not whole.any():
        return hour, None
    in_minutes = marks[-1] > 12
    if in_minutes and marks[-1] < 60 and (hours[whole].min() == 0 or hours.max() < 24 or not parts[hours == 24].any()):
        text, minutes = _joined(":", plain[0], pc.utf8_lpad(plain[1], 2, "0")), None
    else:
        first = int(hours[whole].min() > 0)
        if first and hours.max() < 24 and not says(hour.name, "end"):
            if not stamps:
                fix = table.setting("stamps", "end if 1 is the first of the day", "start if 0 is")
                raise InputError(f"{table.path}: {hour.name} could count from 0 or from 1; {fix}")
            first = int(stamps == "end")
        if (stamps == "end") == first:
            table.heeded.add("stamps")
        count = len(marks) if in_minutes else int(marks[-1]) + int(marks[0] == 0)
        place = np.searchsorted(marks, parts) if in_minutes else parts - int(marks[0] > 0)
        text, minutes = pa.array((hours - first) * count + place + 1), 60 / count
    # Half of a time must not pass for the whole, and a remark must stay one.
    rest = pc.if_else(matching(_joined("", *plain), r"\d"), _joined(" + ", *plain), "")
    column = Column(name, pc.if_else(whole, text.cast(pa.string()), rest))
    table.put(column, hour, part)
    return column, minutes


def _joined(between: str, *texts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*(text.cast(pa.string()) for text in texts), between)
