"""Text cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .reader import Table
from .sheet import NO_VALUE, Mask, as_mask, matching

_GROUP_MARKS = " '\u00a0\u202f\u2019"
_SPELLING = {
    decimal: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}{_GROUP_MARKS}]\d{{3}})+)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?", re.ASCII
    )
    for decimal, group in (".,", ",.")
}
_TO_PYTHON = {decimal: str.maketrans(decimal, ".", group + _GROUP_MARKS) for decimal, group in (".,", ",.")}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_NEGATIVE = re.compile(r"^\(([\d., ]+)\)$|^([\d.,]+)-$")  # as accountants write it


def read_numbers(table: Table, columns: Sequence[str]) -> tuple[dict[str, NDArray[np.float64]], dict[str, Mask]]:
    """Each column's values, and which of its cells hold no value (empty, NA, NaN). A refused cell is NaN too.

    1,234 and 1.234 each have two readings. The column's other numbers settle which; failing those, the other columns.
    """
    readings: dict[str, NDArray[np.float64]] = {}
    blank = {}
    for column in columns:
        if column not in table.columns:
            readings[column], blank[column] = np.full((2, len(table.lines)), np.nan), np.ones(len(table.lines), bool)
            continue
        coded = pa.array(table[column], pa.large_string()).dictionary_encode()
        codes, cells = coded.indices.to_numpy(), coded.dictionary
        readings[column] = _all_readings(cells)[:, codes]
        if table.keys.decimal:
            if not np.array_equal(readings[column][0], readings[column][1], equal_nan=True):
                table.heeded.add("decimal")
            readings[column][int(table.keys.decimal == "point")] = np.nan
        blank[column] = as_mask(pc.is_in(pc.ascii_lower(cells), pa.array(NO_VALUE, cells.type)))[codes]
    marks = {column: _marks_seen(*readings[column]) for column in columns}
    file_marks = set().union(*marks.values())

    values = {}
    for column, (point, comma) in readings.items():
        value = np.where(np.isnan(point), comma, point)
        table.refuse(column, np.isnan(value) & ~blank[column], "{cell} is not a finite number; write one, with no unit")
        twofold = np.abs(point - comma) > 0
        seen = marks[column] or file_marks
        if seen == {","}:
            value[twofold] = comma[twofold]
        # A mark is taken to group thousands only on the word of its own column.
        grouped = twofold & (np.abs(value) > np.fmin(np.abs(point), np.abs(comma)))
        unsure = twofold if len(seen) == 2 else grouped & (not marks[column])
        table.refuse(
            column,
            unsure,
            "{cell} could be {point:g} or {comma:g}; " + table.setting("decimal", "point", "comma"),
            always=True,
            point=point,
            comma=comma,
        )
        table.note(column, grouped & ~unsure, "read with a thousands mark, as the column's decimals use the other")
        values[column] = np.where(unsure, np.nan, value)
    return values, blank


def _all_readings(cells: pa.Array) -> NDArray[np.float64]:
    """(2, cells). The usual spellings are read all at once."""
    plain = matching(cells, r"^-?\d{1,30}([.,]\d{1,30})?$")
    text = pc.if_else(plain, cells, "0")
    value = pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()
    grouped = np.where(matching(text, r"^-?[1-9]\d{0,2}[.,]\d{3}$"), np.rint(value * 1000), np.nan)
    readings = np.array([np.where(as_mask(pc.match_substring(text, mark)), grouped, value) for mark in ",."])
    readings[:, ~plain] = np.reshape([_readings(cell) for cell in cells.filter(~plain).to_pylist()], (-1, 2)).T
    return readings


def _readings(cell: str) -> tuple[float, float]:
    """With a decimal point, and with a decimal comma; NaN where it cannot be read so."""
    cell = cell.translate(_FULL_WIDTH)
    cell = _NEGATIVE.sub(r"-\1\2", cell.replace("\u2212", "-").replace("\u2013", "-"))
    return _reading(cell, "."), _reading(cell, ",")


def _reading(cell: str, decimal: str) -> float:
    if not _SPELLING[decimal].fullmatch(cell):
        return math.nan
    try:
        value = float(cell.translate(_TO_PYTHON[decimal]))
    except ValueError:  # no digits
        return math.nan
    return value if math.isfinite(value) else math.nan


def _marks_seen(point: NDArray[np.float64], comma: NDArray[np.float64]) -> set[str]:
    only = {".": ~np.isnan(point) & np.isnan(comma), ",": np.isnan(point) & ~np.isnan(comma)}
    return {mark for mark, rows in only.items() if rows.any()}
