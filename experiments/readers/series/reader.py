"""Prices and load shapes, ours or anyone's, averaged over the steps of a run."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import PriceKeys, SeriesKeys, ShapeKeys

from ..table.account import account_of
from ..table.decimals import read_numbers
from ..table.names import says
from ..table.reader import Table, read_document, read_table
from ..table.sheet import squashed
from ..table.units import ENERGY, POWER, PRICE, Values, currency_in, price_unit_in, take_unit_from_cells, unit_in
from ..times.file_zone import clock_of
from ..times.kinds import kind_of
from ..times.zones import show
from .coverage import Source, daily, dated
from .layout import NUMBERED, fill_dates_down, find_times, find_values
from .rates import read_urdb, urdb_rates
from .starts import read_starts, refuse_other_clock
from .stepping import Series, Window

_PRICE, _SHAPE = "price_per_kwh", "load_pu"
_DEAREST_PER_KWH = 2
_SMALL_COINS = {"NOK", "SEK", "DKK", "CZK", "HUF", "JPY", "INR"}
_NO_PRICE_KEYS, _NO_SHAPE_KEYS = PriceKeys(), ShapeKeys()
_Convert = Callable[[Values, str], tuple[Values, str]]
"""From the file's numbers and the words beside them, to ours and how that was done."""


def read_prices(path: Path, timeline: Timeline, keys: PriceKeys = _NO_PRICE_KEYS, key: str = "prices") -> Series:
    """Per kWh. Raises `InputError` unless every instant of the run has a price."""
    notes: list[str] = []
    document = read_document(path, key, keys, notes)
    if rates := urdb_rates(document):
        return read_urdb(path, rates, timeline, keys, key)
    table = read_table(path, ("time", _PRICE), key, keys, (keys.column or "", *keys.time_columns), document)
    table.notes[:0] = notes
    currencies: list[str] = []

    def per_kwh(values: Values, said: str) -> tuple[Values, str]:
        places = [said, *_elsewhere(table)]
        currencies.extend(filter(None, map(currency_in, places)))
        # The cells' own words come first, but "per kWh" in a title may be completed by cents in the header.
        named = price_unit_in(said) or next(filter(None, (price_unit_in(f"{said} {one}") for one in places[1:])), None)
        if not (unit := keys.unit or named):
            fix = table.setting("unit", "per-kWh", "per-MWh", "cents-per-kWh")
            raise InputError(f"{path}: column {table.label(_PRICE)} does not say what the prices are for; {fix}")
        if named not in (None, unit):
            table.assume(f"{key}.unit overrules the file, which says {PRICE[named][0]}")
        shown, divisor = PRICE[unit]
        usual = float(np.median(np.abs(np.nan_to_num(values)))) / divisor
        ours = squashed(table.label(_PRICE)) == squashed(_PRICE)
        if not keys.unit and not ours and usual > _DEAREST_PER_KWH and _SMALL_COINS.isdisjoint(currencies):
            fix = table.setting("unit", "per-kWh", "per-MWh", "cents-per-kWh")
            raise InputError(
                f"{path}: column {table.label(_PRICE)} gives about {usual:g} per kWh, which is unlikely; {fix}"
            )
        how = f"by {key}.unit" if keys.unit else "as the file says"
        return values / divisor, f"{' '.join([*currencies[:1], shown])}, {how}"

    return replace(_read(table, keys, _PRICE, timeline, per_kwh), currency=next(iter(currencies), None))


def read_shape(
    path: Path, timeline: Timeline, keys: ShapeKeys = _NO_SHAPE_KEYS, key: str = "shapes.NAME", *, output: bool = False
) -> Series:
    """In pu, of load or of a generator's `output`. Raises `InputError` unless the whole run has values."""
    table = read_table(path, ("time", _SHAPE), key, keys, (keys.column or "", *keys.time_columns))

    def per_unit(values: Values, said: str) -> tuple[Values, str]:
        label, peak = table.label(_SHAPE), float(np.nanmax(np.abs(values), initial=0))
        ours = squashed(label) == squashed(_SHAPE)
        physical = unit_in(said, ENERGY) or unit_in(said, POWER)
        unit = keys.unit or ("percent" if "%" in said else "peak" if physical else "pu" if ours or peak <= 2 else None)
        if not unit:
            fix = table.setting("unit", "peak", "percent", "pu")
            raise InputError(f"{path}: column {label} reaches {peak:g} and names no unit; {fix}")
        sunny = says(label, "generation") or (keys.kw and says(key, "generation"))
        if sunny and not output and keys.scale is None and np.nansum(values) > 0:
            fix = table.setting("scale", "-1 for generation", "1 for load")
            raise InputError(f"{path}: column {label} seems to be generation, but positive values are load; {fix}")
        divisor = {"pu": 1, "percent": 100, "peak": peak or 1}[unit]
        how = f"shares of the file's largest value, {peak:g}" if unit == "peak" else unit
        how += f", times {keys.scale:g}" if keys.scale is not None else ""
        how += "" if ours or keys.unit else f"; if that is wrong, {table.setting('unit')}"
        return values / divisor * (1 if keys.scale is None else keys.scale), how

    return _read(table, keys, _SHAPE, timeline, per_unit)


def _elsewhere(table: Table) -> list[str]:
    """Where else a unit may be named: in a column of one word, or in the title."""
    constant = [pc.unique(one.text.filter(one.filled)) for one in table.unused if kind_of(one) == "text"]
    return [" ".join(words[0].as_py() for words in constant if len(words) == 1), table.sheet.title]


def _read(table: Table, keys: SeriesKeys, column: str, timeline: Timeline, convert: _Convert) -> Series:
    native = {"time", column} <= table.columns.keys() and not keys.column
    rows_read = len(table.lines)
    find_times(table, keys, column)
    if "date" in table.sources:
        fill_dates_down(table)
    table.drop_footers(table.sources.get("date", table.sources["time"])[0], trailing=not native, also=NUMBERED)
    table.refuse_misfits()
    find_values(table, keys, column)

    said = f"{table.label(column)} {take_unit_from_cells(table, column)}"
    # A publisher's word for a missing value does harm only inside the run.
    table.faults = None if native else np.full(len(table.lines), "", object)
    numbers, blanks = read_numbers(table, [column])
    table.faults = None
    blank = blanks[column] if native else np.isnan(numbers[column])
    with table.problems.gathering():
        values, unit = convert(numbers[column], said)
    clock = clock_of(table, ["date", "time"], timeline.start.tzinfo or UTC, zone_columns=True)
    starts = read_starts(table, keys, clock, blank, native)
    clock.refuse_doubt(starts.times.local)
    if not clock.stated and not native and starts.dated:
        refuse_other_clock(table, starts.times, clock)
    window = Window(timeline, keys.shift_days if starts.dated else 0)
    source = Source(table, values, blank, clock.zone, window.start_us, window.end_us)
    if starts.dated:
        starts_us, rows, end_us = dated(source, starts)
        span = f"{show(starts_us[0], clock.zone)} to {show(end_us, clock.zone)}"
        span += f", moved by {keys.shift_days:+} days" if keys.shift_days else ""
    else:
        starts_us, rows = daily(source, starts)
        span = "one day, which repeats" + f", so {table.key}.shift_days has no effect" * bool(keys.shift_days)

    cuts_us, places = window.pieces(starts_us)
    used = np.isin(np.arange(len(values)), rows[places[places >= 0]])
    if not any("covers" in problem for problem in table.problems):
        table.refuse(
            column, used & blank, "no value for {time}, which is in the run, but {cell}; fill it in", time=table["time"]
        )
    table.problems.raise_any()
    means, remark = window.means(cuts_us, values[rows[places]])
    if remark and column == _PRICE:
        table.assume(remark)

    account = account_of(table, native=native, rows=rows_read)
    zone = str(clock) if starts.times.local.any() else "as written in each time"
    account.facts.update(units=unit, zone=zone, dates=f"{span}; {starts.meaning}")
    account.facts["totals"] = (
        f"{(~blank).sum():,} values from {np.nanmin(values):g} to {np.nanmax(values):g} "
        f"{'per kWh' if column == _PRICE else 'pu'}; the run uses {used.sum():,}, with a mean of {means.mean():g}"
    )
    empty = f"{blank.sum():,} with no value, none of them in the run: {table.at(table.lines[blank])}"
    account.facts["rows left out"] = empty if blank.any() else "none"
    return Series(means, tuple(table.notes), account)
