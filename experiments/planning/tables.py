"""A plan's two input tables: the uptake by year, and what replacements cost."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..readers.table.reader import Table, read_table
from ..readers.times.kinds import kind_of
from ..scenario.bundled import existing
from ..scenario.file_keys import FileKeys

SHARES = ("ev_share", "heat_pump_share", "pv_share")
_MOST_CARS_A_HOME = 4


class Size(NamedTuple):
    """One row of the table of costs."""

    kind: str
    size: float
    """kVA, or A."""
    cost: float
    """Of one transformer, or of a km."""
    max_kv: float
    r_ohm_per_km: float
    x_ohm_per_km: float


def read_uptake(path: Path) -> pd.DataFrame:
    """By year, each share that the file has."""
    table = _opened("--uptake", path, ("year", "ev_share"), SHARES[1:])
    year = _numbers(table, "year")
    table.refuse("year", (year % 1 != 0) | (year < 1900) | (year > 2200), "{cell} is not a year")
    table.refuse("year", np.diff(year, prepend=0) <= 0, "{cell} is not after the year above; put them in order")
    shares = {name: _numbers(table, name) for name in SHARES if name in table.columns}
    for name, share in shares.items():
        most = _MOST_CARS_A_HOME if name == "ev_share" else 1
        table.refuse(name, (share < 0) | (share > most), f"{{cell}} is not from 0 to {most}; write 40 % as 0.4")
        table.refuse(name, np.diff(share, prepend=0) < 0, "{cell} is below the share above, and uptake may not fall")
    table.problems.raise_any()
    return pd.DataFrame(shares, pd.Index(year.astype(int), name="year"))


def read_costs(source: str) -> tuple[list[Size], str]:
    """Also their currency."""
    more = ("max_kv", "r_ohm_per_km", "x_ohm_per_km", "currency", "source")
    table = _opened("--costs", existing("--costs", source, "costs"), ("kind", "size", "cost"), more)
    kind = np.array([cell.lower() for cell in table["kind"]], object)
    table.refuse("kind", ~np.isin(kind, ["transformer", "line"]), "{cell} is unknown; write transformer or line")
    numeric = ("size", "cost", *more[:3])
    columns = [_numbers(table, name, optional=name in more) for name in numeric]
    for name, values in zip(numeric, columns, strict=True):
        table.refuse(name, values < 0 if name == "cost" else values <= 0, "{cell} must be above 0")
    if len(currencies := set(table["currency"]) - {""}) > 1:
        table.problems.append(f"{table.path}: the costs are in {' and '.join(sorted(currencies))}; use one currency")
    table.problems.raise_any()
    columns[2] = np.nan_to_num(columns[2], nan=np.inf)
    return [Size(*row) for row in zip(kind, *(own.tolist() for own in columns), strict=True)], "".join(currencies)


def _opened(flag: str, path: Path, needed: Sequence[str], optional: Sequence[str]) -> Table:
    if not path.is_file():
        raise InputError(f"{flag}: there is no file {path}; it needs the columns {', '.join(needed)}")
    table = read_table(path, (*needed, *optional), flag, FileKeys())
    table.refuse_misfits()
    known = f"the columns are {', '.join(needed)}, and if you wish {', '.join(optional)}"
    if missing := [name for name in needed if name not in table.columns]:
        raise InputError(f"{path}: there is no column {missing[0]}; {known}")
    if numeric := [column for column in table.unused if kind_of(column) == "number"]:
        raise InputError(f"{path}: column {table.listing(numeric)} is unknown; {known}")
    if not len(table.lines):
        raise InputError(f"{path} has no rows")
    return table


def _numbers(table: Table, name: str, optional: bool = False) -> np.ndarray:
    """With a decimal point or comma, or as a percentage."""
    cells = pd.Series(table[name], dtype=object).astype(str).str.strip()
    mark = "[.,]" if name in ("size", "cost") else ","
    thousands = cells.str.fullmatch(rf"[1-9]\d{{0,2}}{mark}\d{{3}}").to_numpy(bool)
    table.refuse(name, thousands, "{cell} could be thousands or a fraction; write it with no separator of thousands")
    values = pd.to_numeric(cells.str.rstrip("% ").str.replace(",", "."), errors="coerce").to_numpy(float)
    table.refuse(name, ~np.isfinite(values) & ~(optional & (cells == "").to_numpy()), "{cell} is not a number")
    return np.where(cells.str.endswith("%"), values / 100, values)
