"""Text cells as times: ISO 8601, and the spellings in which spreadsheets save it again."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.experiments.readers.table import Cells, Mask, Table
from evcoord.experiments.readers.zones import DAY_US, Micros, instants_us

DateOrder = Literal["day-first", "month-first"]

# These two are matched by Arrow against whole columns, in lower case. Dates are few, and are then read one by one.
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_DATED = (
    rf"^(?P<date>[^:]*?\d\.?)(?:(?:t|,?\s+|\s+at\s+){_CLOCK}\s*(?P<utc>z|utc|gmt)?\s*"
    r"(?:(?P<sign>[+-])(?P<offset_hour>\d\d?)(?::?(?P<offset_minute>\d\d))?)?)?$"
)
_COMPACT = (r"^(\d{8}t\d\d)(\d\d)(\d\d)", r"\1:\2:\3"), (r"^([\d-]{8,10}t\d\d)(\d\d)($|[z+-])", r"\1:\2\3")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]*\s+")
_NO_DAY = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Times:
    """(rows,) each. Instants are microseconds since 1970 in UTC, and mean nothing where not `valid`."""

    valid: Mask
    first_us: Micros
    """By the zone's offset before a clock change. Away from one, the same as `second_us`."""
    second_us: Micros
    wall_us: Micros
    """As written, whatever the offset."""

    @property
    def repeated(self) -> Mask:
        return self.valid & (self.first_us < self.second_us)

    @property
    def skipped(self) -> Mask:
        return self.valid & (self.first_us > self.second_us)


def read_clocks(cells: Cells) -> tuple[Micros, Mask]:
    """Microseconds since midnight, up to 24:00, and which cells are clock times."""
    clock_us, valid = _clock_us(pc.extract_regex(_tidy(cells), f"^{_CLOCK}$"))
    # With no date beside it, 7.50 may be decimal hours, and 0.25 a spreadsheet's fraction of a day.
    return clock_us, valid & np.array([":" in cell for cell in cells])


def read_times(table: Table, columns: Sequence[str], zone: tzinfo, order: DateOrder | None = None) -> dict[str, Times]:
    """Read the columns together, since one day over 12 settles the order of day and month for all.

    Cells that cannot be read are refused; empty ones are left to the caller.
    """
    cells = np.concatenate([table[column] for column in columns])
    text = _tidy(cells)
    if pc.any(pc.match_substring_regex(text, r"\dt\d{4}")).as_py():
        for compact, extended in _COMPACT:
            text = pc.replace_substring_regex(text, compact, extended)
    parts = pc.extract_regex(text, _DATED)

    date_of, dates = pd.factorize(_text(parts, "date"))
    day_first, month_first, short_year = np.array([_days(date) for date in dates], dtype=np.int64)[date_of].T
    if order is None:
        only_day_first = ((day_first != _NO_DAY) & (month_first == _NO_DAY)).any()
        only_month_first = ((day_first == _NO_DAY) & (month_first != _NO_DAY)).any()
        if only_day_first != only_month_first:
            order = "day-first" if only_day_first else "month-first"
    days = month_first if order == "month-first" else day_first
    twofold = (day_first != month_first) & (order is None)

    clock_us, valid = _clock_us(parts)
    offset_hour, offset_minute = _whole(parts, "offset_hour"), _whole(parts, "offset_minute")
    valid &= (days != _NO_DAY) & ~twofold & (offset_hour <= 14) & (offset_minute < 60)
    wall_us = np.where(valid, days, 0) * DAY_US + clock_us
    sign = _text(parts, "sign")
    first_us = wall_us - np.where(sign == "-", -1, 1) * (offset_hour * 60 + offset_minute) * 60_000_000
    second_us = first_us.copy()
    local = valid & (sign == "") & (_text(parts, "utc") == "")
    first_us[local], second_us[local] = instants_us(wall_us[local], zone)
    no_clock = valid & (_text(parts, "hour") == "")

    times = {}
    for index, column in enumerate(columns):
        rows = slice(index * len(table.lines), (index + 1) * len(table.lines))
        table.refuse(
            column,
            twofold[rows],
            "the file does not settle whether the day or the month comes first in dates such as {cell}; "
            "write the year first, as in 2026-01-14 18:30",
        )
        table.refuse(
            column,
            (~valid & ~twofold & (cells != ""))[rows],
            "{cell} is not a date and time that can be read; write it as 2026-01-14 18:30",
        )
        table.note(column, (valid & (short_year > 0))[rows], "the last two digits of the date are read as its year")
        table.note(column, no_clock[rows], "a date with no time is read as 00:00")
        if (valid & ~local).any():
            table.note(column, local[rows], f"no offset, unlike other times in the file, so read in {zone}")
        times[column] = Times(valid[rows], first_us[rows], second_us[rows], wall_us[rows])
    return times


def _tidy(cells: Cells) -> pa.Array:
    text = pc.utf8_lower(pa.array(cells, type=pa.string()))
    for typeset, plain in (("\u00a0", " "), ("\u202f", " "), ("\u2212", "-")):
        text = pc.replace_substring(text, typeset, plain)
    return text


def _text(parts: pa.StructArray, name: str) -> Cells:
    return pc.struct_field(parts, name).fill_null("").to_numpy(zero_copy_only=False)


def _whole(parts: pa.StructArray, name: str) -> Micros:
    digits = pc.struct_field(parts, name).fill_null("")
    digits = pc.utf8_rpad(digits, 6, "0") if name == "fraction" else pc.utf8_lpad(digits, 1, "0")
    return digits.cast(pa.int64()).to_numpy()


def _clock_us(parts: pa.StructArray) -> tuple[Micros, Mask]:
    hour, minute, second, fraction = (_whole(parts, name) for name in ("hour", "minute", "second", "fraction"))
    half = _text(parts, "half")
    valid = parts.is_valid().to_numpy(zero_copy_only=False) & (minute < 60) & (second < 60)
    valid &= (half == "") | ((hour >= 1) & (hour <= 12))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clock_us = ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction
    return clock_us, valid & (clock_us <= DAY_US)


def _days(date: str) -> tuple[int, int, bool]:
    """Days since 1970 with the day first and with the month first, and whether the year has only two digits."""
    date = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", date))
    if re.fullmatch(r"\d{8}", date):
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    words = re.split(r"[-/.,\s]+", date.rstrip("."))
    if len(words) != 3:
        return _NO_DAY, _NO_DAY, False
    first, second, year = words
    if len(first) == 4 and first.isdigit():
        day = _day(first, second, year)
        return day, day, False
    # 26-01-14 is as likely to have its year first as last.
    short_year = len(year) == 2 and year.isdigit() and not re.fullmatch(r"[\d-]+", date)
    if short_year:
        year = ("20" if year < "69" else "19") + year
    day_first, month_first = _day(year, second, first), _day(year, first, second)
    if first.isalpha() or second.isalpha():
        day_first = month_first = max(day_first, month_first)
    return day_first, month_first, short_year


def _day(year: str, month: str, day: str) -> int:
    if len(month) >= 3:
        month = next((str(number) for number, name in enumerate(_MONTHS, start=1) if name.startswith(month)), "")
    if not re.fullmatch(r"(?:19|20|21)\d\d-\d\d?-\d\d?", f"{year}-{month}-{day}", re.ASCII):
        return _NO_DAY
    try:
        return int(np.datetime64(f"{year}-{month:0>2}-{day:0>2}", "D").astype(np.int64))
    except ValueError:
        return _NO_DAY
