"""Series with a physical unit: a site's load or a limit in kW, and the carbon in a kWh."""

import re
from pathlib import Path

import numpy as np

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import CarbonKeys, PowerKeys

from ..table.reader import Table
from ..table.sheet import squashed
from ..table.units import ENERGY, POWER, Values, unit_in
from .layout import holds_values, words_elsewhere
from .opening import open_series
from .reader import CARBON, KW, Given, read_column
from .stepping import Series

_GRAMS = {"g/kwh": 1.0, "kg/mwh": 1.0, "kg/kwh": 1e3, "t/mwh": 1e3, "lb/mwh": 0.45359237}
_MASSES = {"g": r"g|grams?", "kg": "kg", "t": r"t|tonnes?", "lb": r"lbs?|pounds?"}
_MOST_G, _LEAST_G = 2000, 3
"""Lignite gives about 1,200 g/kWh, and the cleanest grids about 10."""
_CHOICES = (
    ("intensityactual", "the actual intensity, and not the forecast"),
    ("carbonintensity.*(lifecycle|lca)", "the life-cycle intensity, and not the direct one"),
    ("carbonintensity", ""),
)
"""Among several columns, in this order."""


def read_power(path: Path, timeline: Timeline, keys: PowerKeys, key: str, *, least: bool = False) -> Series:
    """In kW, from power, or from the energy of each interval. A limit takes the `least` value in each step."""
    table = open_series(path, ("time", KW), key, keys)

    def kilowatts(values: Values, given: Given) -> tuple[Values, str]:
        places, units = [given.words, *words_elsewhere(table)], ENERGY if given.register else ENERGY | POWER
        named = next(filter(None, (unit_in(words, units) for words in places)), None)
        if not (unit := keys.unit or named):
            fix = table.setting("unit", "kW", "W", "MW", "kWh", "Wh", "MWh")
            raise InputError(f"{path}: column {table.label(KW)} names no unit; {fix}")
        if named not in (None, unit):
            table.assume(f"{key}.unit overrules the file, which says {(ENERGY | POWER)[named][0]}")
        if least and np.nanmin(values, initial=0.0) < 0:
            raise InputError(f"{path}, {table.at(table.lines[values < 0])}: a limit cannot be negative; correct it")
        shown, factor = (ENERGY | POWER)[unit]
        if unit in POWER:
            return values * factor, shown
        hours = np.where(np.isnan(given.hours), np.nanmedian(given.hours), given.hours)
        return values * factor / hours, f"{shown} in each interval, as mean kW"

    return read_column(table, keys, KW, timeline, kilowatts, least=least)


def read_carbon(path: Path, timeline: Timeline, keys: CarbonKeys, key: str) -> Series:
    """In g/kWh."""
    table = open_series(path, ("time", CARBON), key, keys)
    if not keys.column and CARBON not in table.columns:
        _choose_column(table)

    def grams(values: Values, given: Given) -> tuple[Values, str]:
        named = next(filter(None, map(_unit_in, [given.words, *words_elsewhere(table)])), None)
        columns, fix = (
            {squashed(one.name) for one in table.sheet.columns},
            table.setting("unit", "g/kWh", "kg/kWh", "lb/MWh"),
        )
        if {"pointtime", "value"} <= columns and not named:
            named = "lb/mwh"
            table.assume(
                "the layout is WattTime's, in lb/MWh. It is marginal: it gives the CO₂ that shifting load avoids, "
                "not a footprint"
            )
        elif not named and "intensity" in squashed(given.words) and np.nanmax(values, initial=0.0) > _LEAST_G:
            named = "g/kwh"
        if not (unit := keys.unit or named):
            raise InputError(f"{path}: column {table.label(CARBON)} names no unit; {fix}")
        if named not in (None, unit):
            table.assume(f"{key}.unit overrules the file, which says {named}")
        values = values * _GRAMS[unit]
        if np.nanmin(values, initial=0.0) < 0:
            raise InputError(f"{path}, {table.at(table.lines[values < 0])}: the carbon is negative; correct it")
        if (
            (most := np.nanmax(values, initial=0.0)) > 2 * _MOST_G
            or np.nanmedian(values) > _MOST_G
            or 0 < most < _LEAST_G
        ):
            table.warn(f"column {table.label(CARBON)} reaches {most:g} g/kWh, which is unlikely; {fix}")
        return values, unit.replace("kwh", "kWh").replace("mwh", "MWh")

    return read_column(table, keys, CARBON, timeline, grams)


def _choose_column(table: Table) -> None:
    numeric = list(filter(holds_values, table.unused))
    for pattern, words in _CHOICES:
        if len(found := [one for one in numeric if re.search(pattern, squashed(one.name))]) == 1:
            table.use(CARBON, found[0])
            if words and len(numeric) > 1:
                table.assume(f"column {found[0].name} is read, which is {words}; {table.setting('column')} for another")
            return


def _unit_in(words: str) -> str | None:
    """As in `gCO₂eq/kWh`, `lbs_co2_per_mwh` or `kg/MWh`."""
    text = re.sub(r"co[2₂] ?-?(eq?)?", " ", words.lower().replace("_", " "))
    for mass, spelt in _MASSES.items():
        if found := re.search(rf"(?<![a-z])(?:{spelt}) *(?:/|per) *([km]wh)", text):
            return unit if (unit := f"{mass}/{found[1]}") in _GRAMS else None
    return None
