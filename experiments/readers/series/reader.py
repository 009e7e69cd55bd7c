"""Prices and load shapes, ours or anyone's, averaged over the steps of a run."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import MAX_AMBIENT_C, PowerKeys, PriceKeys, SeriesKeys, ShapeKeys

from ..table.account import account_of
from ..table.names import says
from ..table.reader import Table, read_document
from ..table.sheet import squashed
from ..table.units import ENERGY, POWER, PRICE, Values, currency_in, price_unit_in, take_unit_from_cells, unit_in
from .layout import find_values, words_elsewhere
from .opening import open_series
from .placing import Placing, find_rows, read_timing, read_values
from .rates import read_urdb, urdb_rates
from .registers import Intervals
from .stepping import Series
from .weather import AIR, SUN, is_sunshine, weather_keys

_PRICE, _SHAPE, _AMBIENT = "price_per_kwh", "load_pu", "ambient_c"
KW, CARBON = "kw", "co2_g_per_kwh"
_SHOWN = {_PRICE: "per kWh", _SHAPE: "pu", _AMBIENT: "°C", KW: "kW", CARBON: "g/kWh"}
_DEAREST_PER_KWH = 2
_SMALL_COINS = {"NOK": 10, "SEK": 10, "DKK": 7, "CZK": 25, "HUF": 400, "JPY": 150, "INR": 80, "PLN": 4, "RON": 5}
"""Roughly how many make a euro."""
_CHEAPEST = {"per-kwh": 0.001, "per-mwh": 0.001, "cents-per-kwh": 0.008}
"""Per kWh. If no price is above this, the numbers are more likely per kWh as they stand, or were divided twice."""
_NO_PRICE_KEYS, _NO_SHAPE_KEYS = PriceKeys(), ShapeKeys()


class Given(NamedTuple):
    """What a file says of its numbers."""

    words: str
    register: bool
    hours: Values
    """Of each row's interval, for a series of power."""


_Convert = Callable[[Values, Given], tuple[Values, str]]
"""From the file's numbers to ours, and how that was done."""


def read_prices(
    path: Path, timeline: Timeline, keys: PriceKeys = _NO_PRICE_KEYS, key: str = "prices", currency: str | None = None
) -> Series:
    """Per kWh. Raises `InputError` unless every instant of the run has a price. `currency` is the user's, if set."""
    notes: list[str] = []
    document = read_document(path, key, keys, notes)
    if rates := urdb_rates(document):
        return read_urdb(path, rates, timeline, keys, key)
    table = open_series(path, ("time", _PRICE), key, keys, document, notes)
    currencies: list[str] = []

    def per_kwh(values: Values, given: Given) -> tuple[Values, str]:
        said = given.words
        places = [said, *words_elsewhere(table)]
        currencies.extend(filter(None, map(currency_in, places)))
        # The cells' own words come first, but "per kWh" in a title may be completed by cents in the header.
        named = price_unit_in(said) or next(filter(None, (price_unit_in(f"{said} {one}") for one in places[1:])), None)
        fix = table.setting("unit", "per-kWh", "per-MWh", "cents-per-kWh")
        if not (unit := keys.unit or named):
            raise InputError(f"{path}: column {table.label(_PRICE)} does not give the prices' unit; {fix}")
        if named not in (None, unit):
            table.assume(f"{key}.unit overrules the file, which says {PRICE[named][0]}")
        if not keys.unit and (other := price_unit_in(places[1])) not in (None, unit):
            table.warn(f"the prices are read {PRICE[unit][0]}, but another column says {PRICE[other][0]}; {fix}")
        shown, divisor = PRICE[unit]
        sizes = np.abs(np.nan_to_num(values)) / divisor
        usual, ours = float(np.median(sizes)), squashed(table.label(_PRICE)) == squashed(_PRICE)
        coins = _SMALL_COINS.get(next(iter(currencies), currency or "").upper(), 1)
        dear = usual > _DEAREST_PER_KWH * coins and not (ours and currency)
        if not keys.unit and (dear or 0 < sizes.max() < _CHEAPEST[unit]):
            doubt = f"column {table.label(_PRICE)} gives about {usual:g} per kWh, which is unlikely; {fix}"
            if dear and not ours and coins == 1:
                raise InputError(f"{path}: {doubt}")
            table.warn(doubt + ", or tariff.currency if the prices are right" * (dear and ours))
        how = f"by {key}.unit" if keys.unit else "as the file says"
        return values / divisor, f"{' '.join([*currencies[:1], shown])}, {how}"

    return replace(read_column(table, keys, _PRICE, timeline, per_kwh), currency=next(iter(currencies), None))


def read_shape(
    path: Path, timeline: Timeline, keys: ShapeKeys = _NO_SHAPE_KEYS, key: str = "shapes.NAME", *, output: bool = False
) -> Series:
    """In pu, of load or of a generator's `output`. Raises `InputError` unless the whole run has values."""
    table = open_series(path, ("time", _SHAPE), key, keys)

    def per_unit(values: Values, given: Given) -> tuple[Values, str]:
        said, register, _ = given
        label, peak = table.label(_SHAPE), float(np.nanmax(np.abs(values), initial=0))
        ours = squashed(label) == squashed(_SHAPE)
        titled = peak > 2 and re.search(r"(?i)(in |[(\[]|unit\w*\W+)[km]?wh?\b", table.sheet.title)
        sunshine = bool(table.sheet.convention) and is_sunshine(label)
        physical = register or sunshine or unit_in(said, ENERGY) or unit_in(said, POWER) or (titled and not ours)
        unit = keys.unit or ("percent" if "%" in said else "peak" if physical else "pu" if ours or peak <= 2 else None)
        if not unit:
            fix = table.setting("unit", "peak", "percent", "pu")
            raise InputError(f"{path}: column {label} reaches {peak:g} and names no unit; {fix}")
        sunny = says(label, "generation") or (keys.kw and says(key, "generation"))
        if (sunny or sunshine) and not output and keys.scale is None and np.nansum(values) > 0:
            fix = table.setting("scale", "-1 for generation", "1 for load")
            doubt = f"column {label} seems to be generation, but positive values are load; {fix}"
            if sunny:
                raise InputError(f"{path}: {doubt}")
            table.warn(doubt)
        sizes = np.sort(np.abs(values[np.abs(values) > 0]))
        if unit == "peak" and len(sizes) > 12 and peak > 50 * sizes[int(0.9 * len(sizes))]:
            table.warn(
                f"{table.at(table.lines[np.abs(values) == peak])}: the shape is divided by {peak:g}, which dwarfs the "
                f"other values; correct it, or if it stands for a missing value {table.setting('missing')} to it"
            )
        if ours and not keys.unit and keys.scale is None and len(sizes) and np.median(sizes) > 10:
            table.warn(
                f"column {label} reaches {peak:g} times the load; {table.setting('unit', 'peak', 'percent', 'pu')}"
            )
        divisor = {"pu": 1, "percent": 100, "peak": peak or 1}[unit]
        how = f"shares of the file's largest value, {peak:g}" if unit == "peak" else unit
        how += ", from the rise of a meter's register in each interval" * register
        how += f", times {keys.scale:g}" if keys.scale is not None else ""
        how += "" if ours or keys.unit else f"; if that is wrong, {table.setting('unit')}"
        return values / divisor * (1 if keys.scale is None else keys.scale), how

    return read_column(table, weather_keys(table, keys, SUN), _SHAPE, timeline, per_unit)


def read_ambient(path: Path, timeline: Timeline, keys: SeriesKeys, key: str) -> Series:
    """In °C, unless the file says °F or K."""
    table = open_series(path, ("time", _AMBIENT), key, keys)

    def celsius(values: Values, given: Given) -> tuple[Values, str]:
        unit, said = "°C", given.words
        if re.search(r"(?i)(?<![a-z])(deg|te?mp)?(f|fahrenheit)(?![a-z])", said):
            values, unit = (values - 32) / 1.8, "°F"
        elif re.search(r"(?i)(?<![a-z])(k|kelvin)(?![a-z])", said):
            values, unit = values - 273.15, "K"
        if (most := np.nanmax(np.abs(values), initial=0)) > MAX_AMBIENT_C:
            fix = "give °C, or name the unit in the header, as in `air (°F)`"
            raise InputError(f"{path}: column {table.label(_AMBIENT)} reaches {most:g} °C; {fix}")
        return values, unit

    return read_column(table, weather_keys(table, keys, AIR), _AMBIENT, timeline, celsius)


def _over_equal_intervals(table: Table, energy: Values, hours: Values) -> Values:
    """Where a meter moves from hours to quarter hours, its kWh fall and its load does not."""
    minutes = np.unique(np.round(60 * hours[~np.isnan(hours)], 6))
    if len(minutes) < 2 or (minutes % 5).any():  # stamps that only jitter are one interval
        return energy
    table.assume(f"the intervals differ in length, so each energy is scaled to {minutes[-1]:g} minutes")
    return energy * np.nan_to_num(minutes[-1] / (60 * hours), nan=1)


def read_column(
    table: Table, keys: SeriesKeys, part: str, timeline: Timeline, convert: _Convert, least: bool = False
) -> Series:
    """Each step has the mean of the column's values in it, or the `least`."""
    native = {"time", part} <= table.columns.keys() and not keys.column
    rows_read = len(table.lines)
    keys = find_rows(table, keys, part, timeline, native)
    find_values(table, keys, part)

    said = f"{table.label(part)} {take_unit_from_cells(table, part)}"
    (column,) = read_values(table, [part], native=native, prices=part == _PRICE)
    blank = column.blank
    timing = read_timing(table, keys, timeline, blank, native)
    hours = np.zeros(0)
    if isinstance(keys, PowerKeys):
        unit, intervals = keys.unit or unit_in(said, ENERGY | POWER), Intervals(timing[1])
        energy, hours = unit in ENERGY if unit else None, intervals.hours()
        if intervals.is_register(table, table.label(part), column.values, keys.cumulative, energy):
            column.take_differences(intervals)
    elif isinstance(keys, ShapeKeys):
        ratio = native or "%" in said or keys.unit in ("pu", "percent")
        energy = False if ratio else True if unit_in(said, ENERGY) else False if unit_in(said, POWER) else None
        intervals = Intervals(timing[1])
        if intervals.is_register(table, table.label(part), column.values, keys.cumulative, energy):
            column.take_differences(intervals)
        elif energy:
            column.values = _over_equal_intervals(table, column.values, intervals.hours())
    values = column.values
    with table.problems.gathering():
        values, unit = convert(values, Given(said, column.reset is not None, hours))
    placing = Placing(table, timeline, timing, values, blank | np.isnan(values))
    placing.check(column)
    table.problems.raise_any()
    means, remark = (placing.least(values), "") if least else placing.means(values)
    if remark and part == _PRICE:
        table.assume(remark)

    account = account_of(table, native=native, rows=rows_read)
    account.facts.update(units=unit, **placing.facts)
    account.facts["totals"] = (
        f"{(~blank).sum():,} values from {np.nanmin(values):g} to {np.nanmax(values):g} "
        f"{_SHOWN[part]}; the run uses {placing.used.sum():,}, with a mean of {means.mean():g}"
    )
    empty = f"{blank.sum():,} with no value, none of them in the run: {table.at(table.lines[blank])}"
    account.facts["rows left out"] = empty if blank.any() else "none"
    return Series(means, tuple(table.notes), account)
