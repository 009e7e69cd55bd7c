"""The one time parser: ISO 8601, and the spellings of spreadsheets, publishers and programs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..table.reader import Table
from ..table.sheet import NO_VALUE, Cells, Mask, as_mask, matching
from .dates import NO_DAY, PADDED_YEAR, days, spelt_out
from .file_zone import SEASONS, Clock, offsets_of
from .swaps import unswapped
from .zones import DAY_US, MINUTE_US, Micros, instants_us

# A cell is cut in two where its clock time starts. Each half has few distinct values, and only those are parsed.
_CUT = (
    r"(\d\.?|日)(?:t|_|,?\s+(?:(?:at|um|-|kl\.?)\s+)?)(\d\d?(?:[:h]\d\d|\.\d\d(?:\.\d\d)?(?:$|[^.\d])|\s*[ap]\.?m))",
    r"\1|\2",
)
_CLOCK = (
    r"^(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?|uhr|h)?\s*\(?(?P<name>z|[a-z]{3,4})?\s*"
    r"(?:(?P<sign>[+-])(?P<offset_hour>\d\d?)(?::?(?P<offset_minute>\d\d))?)?\)?(?:\s*(?:\[.*\]|\(.*\)|[a-z]{3,4}))?$"
)
_COMPACT = r"^(\d{8}|\d{4}-\d\d-\d\d|\d\d[a-z]{3}\d{4})"
_REWRITES = {
    _COMPACT + r"([:_-]\d\d|[ t]\d\dz?$| \d{4})": (
        (_COMPACT + r"[:_ t](\d\d)(z?)$", r"\1 \2:00\3"),
        (_COMPACT + r"[:_ -](\d\d)(\d\d)($|[z+ -])", r"\1 \2:\3\4"),
        (_COMPACT + r"[:_ -](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
        (_COMPACT + r"[:_](\d\d:)", r"\1 \2"),
    ),
    r"^\d\d?[./]\d\d?[./]\d{4} \d\d$": ((r"^(\S+ \d\d)$", r"\1:00"),),  # an hour with no minutes
    r"\dt\d{4}": (
        (r"^([\d-]{8,10}t\d\d)(\d\d)(\d\d)", r"\1:\2:\3"),
        (r"^([\d-]{8,10}t\d\d)(\d\d)($|[z+-])", r"\1:\2\3"),
    ),
    r":\d\d (\w+ )?\d{4}$": ((r"^(.*) (\d\d?:\d\d:\d\d(?: \w+)?) (\d{4})$", r"\1 \3 \2"),),  # as Unix prints it
    r"^\d\d?:\d\d.* .*\d{4}": ((r"^(\d\d?:[\d:]+(?: ?[ap]m)?),? (.*\d{4}.*)$", r"\2 \1"),),  # the clock time first
}


@dataclass(frozen=True)
class Times:
    """(rows,) each. Instants are microseconds since 1970 in UTC, and mean nothing where not `valid`."""

    valid: Mask
    first_us: Micros
    """By the zone's offset before a clock change. Away from one, the same as `second_us`."""
    second_us: Micros
    wall_us: Micros
    """As written, whatever the offset."""
    local: Mask
    """Written with no offset."""

    @property
    def repeated(self) -> Mask:
        return self.valid & (self.first_us < self.second_us)

    @property
    def skipped(self) -> Mask:
        return self.valid & (self.first_us > self.second_us)


def tidy(cells: Cells | pa.Array) -> pa.Array:
    text = pc.utf8_lower(cells if isinstance(cells, pa.Array) else pa.array(cells, pa.large_string()))
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFKC")
        for typeset, plain in (("\u2212", "-"), ("\u2013", "-"), ("\u2014", "-")):
            text = pc.replace_substring(text, typeset, plain)
    return text


def halves(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The date of each tidy cell, and its clock time with any zone."""
    if matching(text, r"^(\d{4}-\d\d-\d\d|\d\d[./]\d\d[./]\d{4})[ t]\d\d?:|^(\D{0,4})$").all():  # the usual case
        return pc.utf8_slice_codeunits(text, 0, 10), pc.utf8_slice_codeunits(text, 11)
    for sign, rewrites in _REWRITES.items():
        for pattern, replacement in rewrites if matching(text, sign).any() else ():
            text = pc.replace_substring_regex(text, pattern, replacement)
    cut = pc.replace_substring_regex(text, *_CUT, max_replacements=1).cast(pa.string())
    parts = pc.split_pattern(pc.binary_join_element_wise(cut, "", "|"), "|", max_splits=1)
    return pc.list_element(parts, 0), pc.utf8_rtrim(pc.list_element(parts, 1), "|")


def read_clocks(cells: Cells | pa.Array) -> tuple[Micros, Mask]:
    """Microseconds since midnight, up to 24:00, and which cells are clock times."""
    text = tidy(cells)
    parts = pc.extract_regex(text, _CLOCK)
    clock_us, valid = _clock_us(parts)
    # With no date beside it, 7.50 may be decimal hours, and 0.25 a spreadsheet's fraction of a day.
    return clock_us, valid & matching(text, r":|\dh\d|m\.?$") & (_text(parts, "sign") == "") & (
        _text(parts, "name") == ""
    )


def read_times(table: Table, columns: Sequence[str], clock: Clock) -> dict[str, Times]:
    """Read the columns together, since one day over 12 settles the order of day and month for all.

    Cells that cannot be read are refused; empty ones are left to the caller.
    """
    texts = []
    for column in columns:
        text, taken_for = spelt_out(pa.array(table[column], pa.large_string()))
        if taken_for:
            table.assume(f"in {table.label(column)}, {taken_for}")
        texts.append(tidy(text))
    text = pa.concat_arrays(texts)
    blank = as_mask(pc.is_in(text, pa.array(NO_VALUE, text.type)))
    (date_of, dates), (clock_of, clocks) = map(_distinct, halves(text))

    order = table.keys.date_order or _order_in_header(table, columns)
    day_first, month_first, short_year = np.array([days(date, order) for date in dates.to_pylist()], np.int64).T
    mixed = ""
    if order not in ("day-first", "month-first"):
        only_day_first = ((day_first != NO_DAY) & (month_first == NO_DAY)).any()
        only_month_first = ((day_first == NO_DAY) & (month_first != NO_DAY)).any()
        order = None if only_day_first == only_month_first else "day-first" if only_day_first else "month-first"
        if only_day_first and only_month_first:
            one, other = (
                dates[int(np.argmax((a != NO_DAY) & (b == NO_DAY)))]
                for a, b in ((day_first, month_first), (month_first, day_first))
            )
            mixed = f"it has both {one} and {other}, so write all dates one way; or if a few are mistyped, "
        if order:
            table.assume(f"dates are read {order}, as some can be read no other way")
    day = (month_first if order == "month-first" else day_first)[date_of]
    dashed = matching(dates, r"^\d\d?-\d\d?-\d\d$") & (table.keys.date_order is None)
    twofold = (((day_first != month_first) & (order is None)) | dashed)[date_of]

    parts = pc.extract_regex(clocks, _CLOCK)
    clock_us, valid = (values[clock_of] for values in _clock_us(parts))
    no_clock = as_mask(pc.equal(clocks, ""))[clock_of]
    valid = (valid | no_clock) & (day != NO_DAY) & ~twofold
    day = unswapped(table, day.reshape(len(columns), -1), valid.reshape(len(columns), -1)).ravel()
    fields = [re.findall(r"\d+", date) for date in dates.filter(short_year > 0).to_pylist()]
    numeric = [one for one in fields if len(one) == 3]
    if not table.keys.date_order and len({one[2] for one in numeric}) > len({one[0] for one in numeric}) <= 2:
        table.warn(
            f"the {numeric[0][2]} of {'/'.join(numeric[0])} is read as the year, but changes more often than the first "
            f"number; {table.setting('date_order', 'year-first', 'day-first', 'month-first')}"
        )
    padded = valid & matching(dates, PADDED_YEAR)[date_of]
    wall_us = np.where(valid, day, 0) * DAY_US + clock_us
    offset_us, local, doubtful = _offsets_us(parts, clock_of, wall_us, valid, clock)
    if clock.by_setting and (local.any() or not np.isin(_text(parts, "name"), ("", "z", "utc", "gmt")).all()):
        table.heeded.add("zone")
    if table.keys.date_order and any(
        len({*days(date, "day-first")[:2], days(date, "year-first")[0]}) > 1 for date in dates.to_pylist()
    ):
        table.heeded.add("date_order")
    valid &= ~doubtful
    first_us = wall_us - offset_us
    second_us = first_us.copy()
    local &= valid
    clock.refuse_doubt(local)
    first_us[local], second_us[local] = instants_us(wall_us[local], clock.zone)

    times = {}
    for index, column in enumerate(columns):
        rows = slice(index * len(table.lines), (index + 1) * len(table.lines))
        if not twofold[: rows.start].any():
            choices = ("day-first", "month-first", *["year-first"] * bool(dashed.any()))
            message = "the file does not settle whether the day or the month comes first in dates such as {cell}; "
            table.refuse(column, twofold[rows], message + mixed + table.setting("date_order", *choices), always=True)
        message = "the zone in {cell} could mean more than one offset; " + table.setting("zone")
        table.refuse(column, doubtful[rows], message, always=True)
        table.refuse(
            column,
            (~valid & ~twofold & ~doubtful & ~blank)[rows],
            "{cell} is not a date and time that can be read; write it as 2026-01-14 18:30",
        )
        short = valid & (short_year > 0)[date_of]
        table.note(column, short[rows], "the last two digits of the date are read as its year")
        table.note(column, padded[rows], "a year such as 0026 is read as 2026")
        table.note(column, (valid & no_clock)[rows], "a date with no time is read as 00:00")
        if (valid & ~local).any() and not clock.stated:
            table.note(column, local[rows], f"no offset, unlike other times in the file, so read in {clock.zone}")
        times[column] = Times(valid[rows], first_us[rows], second_us[rows], wall_us[rows], local[rows])
    return times


def _order_in_header(table: Table, columns: Sequence[str]) -> str | None:
    names = " ".join(map(table.label, columns)).lower()
    if re.search(r"(dd|tt|jj)\W?mm\W?(yy|jj|aa)", names):
        return "day-first"
    return "month-first" if re.search(r"mm\W?dd\W?yy", names) else None


def _offsets_us(
    parts: pa.StructArray, clock_of: Micros, wall_us: Micros, valid: Mask, clock: Clock
) -> tuple[Micros, Mask, Mask]:
    """Each row's offset from UTC, which rows have none, and which name a zone that leaves it open."""
    sign = _text(parts, "sign")
    minutes = _whole(parts, "offset_hour") * 60 + _whole(parts, "offset_minute")
    offset_us = (np.where(sign == "-", -1, 1) * minutes * MINUTE_US)[clock_of]
    name_of, names = pd.factorize(np.where(sign == "", _text(parts, "name"), "z"))
    name_of = name_of[clock_of]
    local, doubtful = np.zeros((2, len(valid)), bool)
    for code, name in enumerate(names):
        rows = valid & (name_of == code)
        if name in ("z", "utc", "gmt"):
            continue
        seasons, place = next(((pair, place) for pair, place in SEASONS.items() if name in pair), ((), "UTC"))
        zone = clock.zone if name in offsets_of(clock.zone) else ZoneInfo(place)
        offsets = dict(zip(seasons, offsets_of(zone).values(), strict=False)) | offsets_of(zone)
        paired = set(seasons) <= set(names) and bool(seasons)
        if name and name in offsets and (name != "cst" or paired or zone is clock.zone):
            offset_us[rows] = offsets[name] // timedelta(microseconds=1)
            # A winter name on a summer date, with no summer name in the file, may be meant loosely.
            first_us, second_us = instants_us(wall_us[rows], zone)
            instant_us = wall_us[rows] - offset_us[rows]
            if paired or ((instant_us == first_us) | (instant_us == second_us)).all():
                continue
        (local if not name or clock.stated else doubtful)[rows] = True
    return offset_us, local, doubtful


def _distinct(text: pa.Array) -> tuple[Micros, pa.Array]:
    coded = text.dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary


def _text(parts: pa.StructArray, name: str) -> Cells:
    return pc.struct_field(parts, name).fill_null("").to_numpy(zero_copy_only=False)


def _whole(parts: pa.StructArray, name: str) -> Micros:
    digits = pc.struct_field(parts, name).fill_null("")
    digits = pc.utf8_rpad(digits, 6, "0") if name == "fraction" else pc.utf8_lpad(digits, 1, "0")
    return digits.cast(pa.int64()).to_numpy()


def _clock_us(parts: pa.StructArray) -> tuple[Micros, Mask]:
    hour, minute, second, fraction = (_whole(parts, name) for name in ("hour", "minute", "second", "fraction"))
    half = _text(parts, "half")
    valid = as_mask(parts.is_valid()) & (minute < 60) & (second < 60)
    valid &= (_whole(parts, "offset_hour") <= 14) & (_whole(parts, "offset_minute") < 60)
    valid &= (half == "") | ((hour >= 1) & (hour <= 12))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    clock_us = ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction
    return clock_us, valid & (clock_us <= DAY_US)
