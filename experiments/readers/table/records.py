"""JSON as a sheet: the rows are found wherever the document keeps them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from evcoord.experiments.errors import InputError

from .limits import refuse_large_table, refuse_over
from .names import rank, says
from .sheet import TIMED, Sheet, headed
from .typed import as_texts

_DEPTH = 4
_TIME_PARTS = ("hour", "when", "arrival")
_Record = dict[str, Any]


def records(path: Path, document: Any, *, series: bool) -> Sheet:
    """The longest list of objects in the document, or else its longest lists of one length side by side.

    In a `series`, every time is a row. Otherwise an object with times of its own is one, whatever it holds.
    """
    rows: list[Any] = max(_lists(document), key=len, default=[])
    rows = rows or max(_side_by_side(document), key=len, default=[])
    if not rows:
        raise InputError(f"{path}: this JSON holds no list of records; give one object for each row")
    for _ in range(_DEPTH):
        refuse_over(path, "rows", len(rows))
        if not (inner := _list_of_rows(rows, series)):
            break
        rows = [one for row in rows for one in _unwrapped(row, inner)]
    rows = [dict(_fields(row)) for row in rows]
    names = list(dict.fromkeys(name for row in rows for name in row))
    refuse_large_table(path, len(rows), len(names))
    beside = document.items() if isinstance(document, dict) else ()
    facts = {name: value for name, value in beside if isinstance(value, str | int | float)}
    title = "\n".join(f"{name} {value}" for name, value in facts.items() if isinstance(value, str))
    above = {"title": title, "title_rows": [list(facts), list(map(str, facts.values()))]}
    try:
        texts = [as_texts([row.get(name) for row in rows]) for name in names]
        return headed("JSON", names, texts, np.arange(len(rows)) + 1, (), place="record", **above)
    except UnicodeError:
        raise InputError(f"{path}: this JSON holds text that is not Unicode; save it again") from None


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _lists(value: Any, depth: int = _DEPTH) -> Iterator[list[Any]]:
    if _is_records(value):
        yield value
    elif isinstance(value, dict) and depth:
        for inner in value.values():
            yield from _lists(inner, depth - 1)


def _side_by_side(value: Any, units: Any = None, depth: int = _DEPTH) -> Iterator[list[_Record]]:
    """The units of the lists in `hourly` may be in `hourly_units`, as Open-Meteo has them."""
    if not isinstance(value, dict) or not depth:
        return
    units = units if isinstance(units, dict) else {}
    lists = {
        f"{name} ({units[name]})" if name in units and name != "time" else name: inner
        for name, inner in value.items()
        if isinstance(inner, list) and inner
    }
    if len({len(inner) for inner in lists.values()}) == 1:
        yield [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    for name, inner in value.items():
        yield from _side_by_side(inner, value.get(f"{name}_units"), depth - 1)


def _times(record: Any) -> list[str]:
    """The values that place it in time. When it was written does not."""
    return [
        str(value)
        for name, value in _fields(record, revisions=False)
        if not says(name, "issued")
        and (re.search(TIMED, str(value)[:60]) or any(rank(name, part) is not None for part in _TIME_PARTS))
    ]


def _has_own_time(record: _Record) -> bool:
    """A date alone may only group the records inside it."""
    return any(not re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", time) for time in _times(record))


def _list_of_rows(rows: list[Any], series: bool) -> tuple[str, ...]:
    """The way to the list inside each of `rows` that holds the true rows, as a day holds its hours; or nothing."""
    sample = [row for row in rows[:20] if isinstance(row, dict)]
    if not series and any(map(_has_own_time, sample)):
        return ()
    sizes: dict[tuple[str, ...], int] = {}
    for route, inner in (found for row in sample for found in _inner_lists(row)):
        if _times(inner[0]) or any(_inner_lists(inner[0])):
            sizes[route] = sizes.get(route, 0) + len(inner)
    return max(sizes, key=sizes.__getitem__, default=())


def _inner_lists(record: _Record, depth: int = _DEPTH) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    for name, value in record.items() if depth else ():
        if _is_records(value):
            yield (name,), value
        elif isinstance(value, dict):
            yield from (((name, *route), inner) for route, inner in _inner_lists(value, depth - 1))


def _unwrapped(row: Any, route: tuple[str, ...]) -> list[_Record]:
    """Each record of the list at `route`, with the row's own fields."""
    inner = dict(_inner_lists(row)).get(route, []) if isinstance(row, dict) else []
    shared = dict(_fields(row, revisions=False))
    return [shared | {".".join(route): one} for one in inner]


def _fields(record: Any, prefix: str = "", depth: int = _DEPTH, revisions: bool = True) -> Iterator[tuple[str, Any]]:
    """Nested names are joined by dots. Of a list of `revisions`, the last stands."""
    for name, value in record.items() if isinstance(record, dict) and depth else ():
        value = value[-1] if revisions and _is_records(value) else value
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.", depth - 1, revisions)
        elif value is not None and not isinstance(value, list):
            yield prefix + name, value
