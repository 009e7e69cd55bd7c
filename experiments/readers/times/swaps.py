"""Dates whose day and month have changed places, as when a spreadsheet set to another country opens a file.

It turns every date that it can, so those after the 12th stay right. They are what the others are judged by.
"""

import numpy as np
import pandas as pd

from ..table.reader import Table
from ..table.sheet import Mask
from .zones import Micros

_JUMP_DAYS = 26
"""A swap moves a date by more than this."""
_NEAR_DAYS = 14


def unswapped(table: Table, day: Micros, valid: Mask) -> Micros:
    """`day`, (columns, rows) in days since 1970, with swapped dates put right where the file shows them to be so."""
    rows = np.flatnonzero(valid.all(axis=0))
    written = day[:, rows]
    if len(rows) < 6 or np.ptp(written) <= _JUMP_DAYS:
        return day
    turned = _turned(written)
    free = turned != written
    if free.all() or not free.any():
        return day
    sure = pd.DataFrame(np.where(free, np.nan, written).T)
    around = np.array([sure.ffill().to_numpy().T, sure.bfill().to_numpy().T])
    off, turned_off = (np.fmin(*np.abs(around - days)) for days in (written, turned))
    # Where exports were joined, only some were spoilt.
    some = np.where((off > _NEAR_DAYS) & (turned_off < off) & (turned_off <= 31), turned, written)
    before = _oddities(written, written, free)
    best = min(turned, some, key=lambda days: _oddities(days, written, free).sum())
    after = _oddities(best, written, free)
    if not ((before >= 3) & (4 * after <= before)).any() or after.sum() >= before.sum():
        return day
    ordered = _in_order(written[0]) and before[2] < 3
    if ordered and not _in_order(best[0]):
        return day

    table.heeded.add("date_order")
    moved = best != written
    was, now = (np.datetime64(int(days.T[moved.T][0]), "D").item() for days in (written, best))
    found = (
        f"{table.at(table.lines[rows[moved.any(axis=0)]])}: day and month seem to be swapped, as the other dates show "
        f"({was.day} {was:%B} for {now.day} {now:%B %Y})"
    )
    if table.keys.date_order or ordered:
        table.warn(f"{found}; they are read as written, so correct them if that is wrong")
        return day
    table.warn(f"{found}; they are swapped back. To keep them as written, {table.setting('date_order')}")
    day = day.copy()
    day[:, rows] = best
    return day


def _turned(day: Micros) -> Micros:
    month = day.astype("datetime64[D]").astype("datetime64[M]")
    in_month, in_year = day - month.astype("datetime64[D]").astype(np.int64), month.astype(np.int64) % 12
    return np.where(
        in_month < 12, (month + (in_month - in_year)).astype("datetime64[D]").astype(np.int64) + in_year, day
    )


def _oddities(day: Micros, written: Micros, free: Mask) -> Micros:
    """Among the dates that could be swapped: jumps from row to row, dates far from all sure ones, stays of months."""
    jumps = (np.abs(np.diff(day[0])) > _JUMP_DAYS) & (free[0, 1:] | free[0, :-1])
    sure = written[~free]
    outside = free & ((day < sure.min() - _NEAR_DAYS) | (day > sure.max() + _NEAR_DAYS))
    stays = (np.ptp(day, axis=0) > _JUMP_DAYS) & free.any(axis=0)
    return np.array([jumps.sum(), len(np.unique(day[0][outside[0]])), stays.sum()])


def _in_order(day: Micros) -> bool:
    moves = np.diff(day)
    return bool((moves >= -1).all() or (moves <= 1).all())
