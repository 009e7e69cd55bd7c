"""Smart-meter data, with a column for each meter or a row for each meter and time, as kW over the steps of a run."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import MeterKeys
from evcoord.network.arrays import Floats

from ..table.account import Account, account_of, warnings_of
from ..table.names import rank
from ..table.reader import Table
from ..table.sheet import Column, squashed
from ..table.units import ENERGY, POWER, take_unit_from_cells, with_plain_units
from ..times.kinds import kind_of
from ..times.zones import Micros
from .layout import find_values, holds_values, how_to_choose, words_elsewhere
from .opening import open_series
from .placing import Placing, find_rows, read_timing, read_values
from .registers import Intervals

_UNITS = POWER | ENERGY
_VALUE = "value"
_UNIT = r"(?i)(?<![a-z])([km]?wh?)(?![a-z])"
_ENDING = r"\s*[(\[][^()\[\]]*[)\]]$|[ _.,/-]+(?:in )?(?:[KkMm][ _]?[Ww][ _-]?[Hh]?|[A-Za-z]{2,9})$|(?: in |_)[Ww]$"
_NO_LOAD = r"(?i)(?<![a-z])([km]?varh?|[km]?vah?|hz)(?![a-z])|[(\[](k?v|a|pu|%|°c)[)\]]"
_NUMBERING = r"(unnamed\d*|column1|index|id|row|no|nr|year|month|week|weekday)"
_NO_KEYS = MeterKeys()


@dataclass(frozen=True)
class Meters:
    kw: dict[str, Floats]
    """(steps,) means, positive for load. By each column's name without its unit, or by each meter's id."""
    notes: tuple[str, ...]
    """What was assumed, for the user to see."""
    account: Account


def read_meters(
    path: Path, timeline: Timeline, keys: MeterKeys = _NO_KEYS, table_key: str = "meters", known: Container[str] = ()
) -> Meters:
    """Raises `InputError` unless every meter has a value for the whole run.

    A column with a `known` name, in lower case, is a meter whatever else the name suggests.
    """
    table = open_series(path, ("time",), table_key, keys)
    rows_read = len(table.lines)
    timed = find_rows(table, keys, _VALUE, timeline, native=False)
    times = pd.DataFrame({part: table[part] for part in ("date", "time")}).groupby(["date", "time"], sort=False)
    time_of = times.ngroup().to_numpy()
    lines: dict[str, Micros] = {}
    if ids := _ids(table, keys, time_of, known):
        table.use("meter", ids)
        find_values(table, keys, _VALUE)
        said = f"{table.label(_VALUE)} {take_unit_from_cells(table, _VALUE)}"
        account, elsewhere = account_of(table, native=False, rows=rows_read), words_elsewhere(table)
        lines = _made_wide(table, time_of)
        meters = {part: (table.label(part), said) for part in lines}
    else:
        meters = _meter_columns(table, keys, known)
        account, elsewhere = account_of(table, native=False, rows=rows_read), words_elsewhere(table)
        account.facts["columns"] = " + ".join(table.label(part) for part in ("date", "time") if part in table.columns)
    names = [name for name, _ in meters.values()]
    account.facts["columns"] += f"; {len(names):,} meters: {', '.join(names[:8])}{', ...' * (len(names) > 8)}"
    units = _units(table, keys, meters, elsewhere)

    columns = read_values(table, list(meters), native=False)
    blank = np.all([column.blank for column in columns], axis=0)
    timing = read_timing(table, timed, timeline, blank, native=False)
    alike = pd.util.hash_pandas_object(pd.DataFrame({one.part: one.values for one in columns}), index=False)
    placing = Placing(table, timeline, timing, pd.factorize(alike)[0].astype(float), blank)
    intervals = Intervals(timing[1])
    hours = intervals.hours()
    for column in columns:
        unit, label = units[column.part], " ".join(dict.fromkeys([table.label(column.part), meters[column.part][1]]))
        if keys.cumulative and unit in POWER:
            fix = table.setting("unit", "kWh", "Wh", "MWh")
            raise InputError(f"{path}: a register counts energy, but {label} is in {POWER[unit][0]}; {fix}")
        if intervals.is_register(table, label.strip(), column.values, keys.cumulative, unit in ENERGY):
            column.take_differences(intervals)
        elif unit in ENERGY:
            column.values = column.values / hours
        placing.check(column, lines.get(column.part))
    table.problems.raise_any()

    kw = {meters[one.part][0]: placing.means(one.values)[0] * _UNITS[units[one.part]][1] for one in columns}
    shown = {
        _UNITS[units[one.part]][0]
        + (" on a register" if one.reset is not None else " in each interval" * (units[one.part] in ENERGY))
        for one in columns
    }
    total_kw = np.sum(list(kw.values()), axis=0)
    account.facts["units"] = (
        f"{' and '.join(sorted(shown))}, {f'by {table_key}.unit' if keys.unit else 'as the file says'}"
    )
    account.facts.update(placing.facts)
    account.facts["totals"] = (
        f"in the run, a mean of {total_kw.mean():g} kW and a peak of {total_kw.max():g} kW together"
    )
    return Meters(kw, tuple(table.notes), replace(account, warnings=warnings_of(table)))


def _ids(table: Table, keys: MeterKeys, time_of: Micros, known: Container[str]) -> Column | None:
    """The column that says whose each row is, if the meters stand one under another."""
    if keys.id_column:
        return table.named(keys.id_column, "id_column")
    chosen = [one for one in table.unused if one.name in table.selecting]
    wide = any(_is_known(one, known) and holds_values(one) for one in table.unused)
    free = [one for one in table.unused if one not in chosen]
    named = [one for one in free if rank(one.name, "meter") is not None]
    if pd.Index(time_of).duplicated().mean() < 0.3:
        found = [one for one in named if len(pc.unique(one.text)) == 1]
        # Only where nothing else names a meter has `where` picked one of them.
        naming = [one for one in table.unused if not wide and one.text[0].as_py().lower() in known]
        if not found and (picked := [one for one in naming if one in chosen and rank(one.name, "meter") is not None]):
            found = [one for one in naming if one in free and kind_of(one) == "text"] or picked
        if not found and _VALUE not in table.columns:
            return None
    else:
        found = [
            one
            for one in named or ([] if wide else free)
            if len(pc.unique(one.text)) <= len(time_of) / 2
            and pd.DataFrame({"time": time_of, "id": one.cells}).duplicated().mean() < 0.1
        ]
        found = [one for one in found if kind_of(one) == "text"] or found if not named else found or named
        if not found and _VALUE not in table.columns:
            return None  # rows that are there twice
    if len(found) != 1:
        fix = f"{table.setting('id_column')} to one of {table.listing(found or free or chosen)}"
        raise InputError(
            f"{table.path}: it is not clear which column names the meters; {fix if table.unused else 'add one'}"
        )
    return found[0]


def _is_known(column: Column, known: Container[str]) -> bool:
    return any(name.lower() in known for name in (column.name, re.sub(_ENDING, "", column.name)))


def _made_wide(table: Table, time_of: Micros) -> dict[str, Micros]:
    """Leaves a row for each time, and a column in use for each meter. Returns the lines of each meter's cells."""
    table.refuse("meter", table["meter"] == "", "the meter has no name; fill it in, or remove the row")
    table.problems.raise_any()
    meter_of, names = pd.factorize(table["meter"])
    # A time comes twice when the clocks go back.
    turn = pd.Series(time_of).groupby(time_of * len(names) + meter_of).cumcount().to_numpy()
    if (turn > 0).mean() > 0.3:  # several rows for each, such as import and export
        pair = np.flatnonzero((time_of == time_of[turn.argmax()]) & (meter_of == meter_of[turn.argmax()]))
        if len(set(table[_VALUE][pair])) > 1:
            fault = "a meter has several values for one time"
            raise InputError(f"{table.path}, {table.at(table.lines[pair])}: {fault}; {how_to_choose(table, pair)}")
    row_of = pd.factorize(time_of + turn * (time_of.max() + 1))[0]
    first = np.unique(row_of, return_index=True)[1]
    if len(first) * len(names) > 20 * len(time_of) + 1000:
        raise InputError(f"{table.path}: the meters are not read at the same times; resample them to common ones")
    source = np.full((len(names), len(first)), -1)
    source[meter_of, row_of] = np.arange(len(row_of))
    # One meter's row that is there twice leaves no hole in the others.
    once = row_of[np.unique(time_of, return_index=True)[1]][time_of[first]]
    doubled = (source >= 0).mean(axis=0) <= 0.5
    source = np.where((source < 0) & doubled, source[:, once], source)
    text, lines = pa.array([*table[_VALUE], ""], pa.large_string()), table.lines
    kept: dict[str, Column] = {
        part: table.sources[part][0] for part in ("date", "time", "end") if part in table.sources
    }
    kept |= {f"beside {n}": one for n, one in enumerate(table.unused) if rank(one.name, "zone") is not None}
    kept = {part: Column(one.name, one.text.take(first)) for part, one in kept.items()}
    meters = {f"meter {n}": Column(name, text.take(source[n] % len(text))) for n, name in enumerate(names)}
    table.sheet = replace(table.sheet, columns=[*kept.values(), *meters.values()], lines=lines[first])
    table.columns, table.sources = {}, {}
    for part, column in (kept | meters).items():
        if not part.startswith("beside"):
            table.use(part, column)
    return {part: lines[np.where(rows < 0, first, rows)] for part, rows in zip(meters, source, strict=True)}


def _meter_columns(table: Table, keys: MeterKeys, known: Container[str]) -> dict[str, tuple[str, str]]:
    """Puts them to use. For each, the meter's name and the words that may give its unit."""
    columns = [one for one in table.unused if not re.fullmatch(_NUMBERING, squashed(one.name))]
    columns = [one for one in columns if not re.search(_NO_LOAD, one.name) and one.name not in table.selecting]
    if empty := [one for one in columns if not len(one.sample)]:
        table.warn(f"no values in {table.listing(empty)}, so no load is read from there")
    found = {id(one) for one in columns if holds_values(one)}
    for one in table.unused:
        if len(one.sample) and _is_known(one, known) and one.name not in table.selecting:
            found.add(id(one))
    columns = [table.named(keys.column, "column")] if keys.column else [one for one in table.unused if id(one) in found]
    if not columns:
        raise InputError(f"{table.path}: no column of numbers was found; give one for each meter, in kW or kWh")
    meters: dict[str, tuple[str, str]] = {}
    for number, column in enumerate(columns):
        table.use(part := f"meter {number}", column)
        ending = re.search(_ENDING, column.name)
        unit = ending[0] if ending and re.search(_UNIT, with_plain_units(ending[0])) else ""
        name = column.name.removesuffix(unit) or column.name
        in_cells = (
            "" if re.fullmatch(r"[\d.,+-]*", "".join(column.sample.to_pylist())) else take_unit_from_cells(table, part)
        )
        meters[part] = name, f"{unit} {in_cells} {name if name.lower() in _UNITS and len(name) > 1 else ''}"
    names = pd.Index([name for name, _ in meters.values()])
    if names.has_duplicates:
        raise InputError(f"{table.path}: two columns are for {names[names.duplicated()][0]}; keep one, or rename it")
    return meters


def _units(table: Table, keys: MeterKeys, meters: dict[str, tuple[str, str]], elsewhere: list[str]) -> dict[str, str]:
    def named(*texts: str) -> str | None:
        for text in texts:
            if found := {unit.lower() for unit in re.findall(_UNIT, with_plain_units(text))}:
                return found.pop() if len(found) == 1 else None
        return None

    # Away from a column's name, a lone W is as likely to mean west.
    beside = [re.sub(r"(?i)(?<!in )(?<![a-z(\[])w(?![a-z])", "", text) if text != "W" else text for text in elsewhere]
    units = {part: named(said, *beside) for part, (_, said) in meters.items()}
    if keys.unit:
        if others := sorted({_UNITS[unit][0] for unit in units.values() if unit and unit != keys.unit}):
            table.warn(f"{table.key}.unit overrules the file, which says {' and '.join(others)}")
        return dict.fromkeys(units, keys.unit)
    if unknown := [table.sources[part][0] for part, unit in units.items() if not unit]:
        fix = table.setting("unit", "kW", "W", "MW", "kWh", "Wh", "MWh")
        raise InputError(f"{table.path}: no unit is named for {table.listing(unknown[:5])}; {fix}")
    return {part: unit for part, unit in units.items() if unit}
