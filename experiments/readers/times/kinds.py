"""What a column holds, judged by its cells, and the joining and parting of cells that hold times."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..table.names import rank
from ..table.sheet import Cells, Column, matching
from .dates import NO_DAY, days, spelt_out
from .parser import halves, read_clocks, tidy

Kind = Literal["stamp", "date", "clock", "number", "text", "empty"]

NUMBERED = r"^(?:[a-z]+[ _.]*){0,2}(?P<number>\d{1,3})(?:[.,]0+)?(?: ?(?:a|b|x|\*|h|dst))?$"
"""The label of an hour or a period, as in 7, H07, Hour 3A."""
PAIR = '["date column", "time column"]'
_NUMBER = r"^[^a-z\d]{0,3}([a-z]{3} )?\d*[\d.,' \x{a0}\x{202f}\x{2019}]*\d(e[+-]?\d+)?\W{0,3}([a-zøö]{1,5}(/[a-z]+)?)?$"
_SPANS = (
    r"^(?P<start>.*?:\d\d.*?)\s+(?:-|to|bis)\s+(?P<end>.*\d.*)$",
    r"^(?P<start>\d{4}-\S+t\S+)/(?P<end>\d{4}-\S+)$",
    r"^(?P<start>\d\d?(?::\d\d){0,2})\s*-\s*(?P<end>\d\d?(?::\d\d){0,2})$",
    r"^(?P<start>.*[\st]\d\d?:\d\d)-(?P<end>\d\d?:\d\d)$",
)
_FRACTION = r"^0([.,]\d+)?$"


def kind_of(column: Column, *, numbers_too: bool = False) -> Kind:
    """By most of its cells; a range counts as its start. With `numbers_too`, epoch and serial times count."""
    if not len(column.sample):
        return "empty"
    text = tidy(spelt_out(column.sample)[0] if numbers_too else column.sample)
    figures = matching(text, r"\d")
    if figures.mean() < 0.25:
        return "text"
    text = text.filter(figures)
    if not numbers_too and matching(text, r"^-?\d+([.,]\d+)?$").mean() > 0.5:
        return "number"
    text = (parted(text) or [text])[0]
    dates, clocks = halves(text)
    dated = np.array([max(days(date, "day-first")[:2]) != NO_DAY for date in dates.to_pylist()])
    dated |= matching(dates, r"^\d\d-\d\d-\d\d$")
    if dated.mean() >= 0.5:
        return "date" if matching(clocks, r"^(0?0:00(:00(\.0+)?)?|12:00(:00)? am)?$")[dated].all() else "stamp"
    if (read_clocks(text)[1] | matching(text, r"^\d\d?:\d\d(:\d\d)?\s*(z|utc|gmt|[+-]\d\d:?\d\d)$")).mean() > 0.5:
        return "clock"
    return "number" if matching(text, _NUMBER).mean() > 0.5 else "text"


def time_kind(column: Column) -> Kind:
    return kind_of(column, numbers_too=rank(column.name, "when") is not None or rank(column.name, "day") == 0)


def parted(text: pa.Array) -> tuple[pa.Array, pa.Array] | None:
    """The start and the end of tidy cells such as `00:00 - 01:00`, or None if most are not ranges."""
    for pattern in _SPANS:
        if matching(text[:1000], pattern).mean() > 0.5:
            parts = pc.extract_regex(text, pattern)
            start, end = pc.coalesce(pc.struct_field(parts, "start"), text), pc.struct_field(parts, "end").fill_null("")
            if pattern is _SPANS[-1] and len(pc.unique(end)) <= 3:  # these are offsets from UTC
                return None
            start, end = (pc.replace_substring_regex(half, r"^(\d\d?)$", r"\1:00") for half in (start, end))
            return start, end
    return None


def as_clocks(text: pa.Array) -> pa.Array:
    """Clock times from what stands for them beside a date: fractions of a day, 0930, or a time with a dummy date."""
    text = tidy(text)
    filled = matching(text, r"\d")
    fraction = matching(text, _FRACTION)
    if fraction[filled].all() and matching(text, r"[.,]\d{3}").any():
        day = pc.replace_substring(text.filter(fraction), ",", ".").cast(pa.float64()).to_numpy()
        spelt = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in np.rint(day * 86_400).astype(int).tolist()]
        return pc.replace_with_mask(text, pa.array(fraction), pa.array(spelt, text.type))
    if matching(text, r"^\d{1,4}$")[filled].all() and matching(text, r"^\d{4}$").any():
        return pc.if_else(filled, pc.replace_substring_regex(pc.utf8_lpad(text, 4, "0"), r"^(\d\d)", r"\1:"), text)
    return pc.replace_substring_regex(text, r"^(1899-12-3[01]|1900-01-01|1970-01-01)[ t]", "")


def joined(dates: pa.Array, clocks: pa.Array) -> Cells:
    """A row that lacks either half is left empty, never taken for midnight."""
    dates = halves(tidy(spelt_out(dates)[0]))[0].cast(pa.string())
    both = pc.binary_join_element_wise(dates, clocks.cast(pa.string()), " ")
    return pc.if_else(matching(dates, r"\d") & matching(clocks, r"\d"), both, "").to_numpy(zero_copy_only=False)
