"""The energy, ratings and batteries of a sessions file, in kWh and kW."""

import numpy as np

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import SessionKeys

from ..table.codes import missing_codes
from ..table.decimals import read_numbers
from ..table.reader import Table
from ..table.units import ENERGY, POWER, Values, take_unit_from_cells, unit_in
from ..times.zones import Micros
from .columns import BATTERY
from .trips import after_trips

_NUMBERS = ("energy_kwh", "max_kw", *BATTERY, "bid")
_METERS = ("meter_start", "meter_stop")
_USUAL = {"energy_kwh": (0.5, 300), "max_kw": (1, 400)}
"""The median of a real file lies between these. They are under a factor of 1000 apart, so one unit at most fits."""


def read_requests(
    table: Table, keys: SessionKeys, efficiency: float, native: bool, arrival_us: Micros
) -> tuple[dict[str, Values], str]:
    """The columns of numbers, and the units that they were read in."""
    metered = "meter_stop" in table.columns and "energy_kwh" not in table.columns
    said = {column: _unit_beside(table, column) for column in ("energy_kwh", "max_kw", *_METERS, *BATTERY[1:])}
    values, blank = read_numbers(table, (*_NUMBERS, *_METERS, "trip_kwh"))
    for column in ("energy_kwh", "max_kw") if not native or keys.missing else ():
        # One fast charge among slow ones may well be of 99.9 kWh.
        coded = missing_codes(table, values[column])[0] & ((values[column] >= 999) | (keys.missing is not None))
        message = (
            f"{{cell}} stands for a missing value; fill it in, or if it is a true one set {table.key}.missing = []"
        )
        table.refuse(column, coded & (column == "energy_kwh"), message)
        table.note(column, coded & (column == "max_kw"), "this stands for a missing value, so there is no rating")
        values[column][coded], blank[column] = np.nan, blank[column] | coded
    shares = np.concatenate([values[column] for column in BATTERY[1:]])
    for column in BATTERY[1:]:
        if "%" in said[column] or (not native and (shares > 1).sum() > (shares <= 1).sum()):
            values[column] /= 100
            table.note(column, ~blank[column], "read as percent")
    if metered:
        values["energy_kwh"], blank["energy_kwh"] = (
            values["meter_stop"] - values["meter_start"],
            blank["meter_stop"] | blank["meter_start"],
        )
        table.use("energy_kwh", *table.sources["meter_stop"])
        table.columns["energy_kwh"] = table["meter_stop"] + " - " + table["meter_start"]
        said["energy_kwh"] = f"{said['meter_stop']} less {said['meter_start']}"
    units = []
    for column, what, given in (("energy_kwh", "energy", keys.energy_unit), ("max_kw", "ratings", keys.power_unit)):
        if column in table.columns:
            trusted = native or table.label(column) == column
            values[column], unit = _in_our_unit(table, column, values[column], said[column], given, trusted)
            units.append(f"{what} in {unit}")
    energy_kwh, max_kw, battery_kwh, soc_arrival, soc_requested, bid = (values[column] for column in _NUMBERS)
    table.refuse("energy_kwh", energy_kwh < 0, "{cell} is negative; give the energy asked for, 0 or more")
    unrated = blank["max_kw"] | (max_kw <= 0)
    if table.faults is None:
        table.refuse("max_kw", unrated, "{cell} is not a rating; give the charger's kW, above 0")
    table.refuse("battery_kwh", battery_kwh <= 0, "{cell} is not a battery size; give its kWh, above 0")
    table.refuse("bid", bid <= 0, "{cell} is not a bid; give a number above 0, or leave it empty")
    for column in BATTERY[1:]:
        outside = (values[column] < 0) | (values[column] > 1)
        table.refuse(column, outside, "{cell} is not a share from 0 to 1; for 80 % write 0.8")
        values[column][outside] = np.nan

    if "trip_kwh" in table.columns:
        soc_arrival = after_trips(table, values, blank, arrival_us, efficiency)
        blank["soc_arrival"] = blank["soc_arrival"] & blank["trip_kwh"]

    derived = blank["energy_kwh"]
    if "energy_kwh" in table.columns:
        lacking = derived & np.any([blank[column] for column in BATTERY], axis=0)
        fix = "give the kWh" + f", or all of {', '.join(BATTERY)}" * native
        table.refuse("energy_kwh", lacking, f"{{cell}} is no request; {fix}")
    else:
        for column in BATTERY:
            named = column if column in table.columns else "trip_kwh"
            table.refuse(named, blank[column], "{cell} gives no value; fill it in, or add a column energy_kwh")
    gap_kwh = battery_kwh * (soc_requested - soc_arrival) / efficiency
    beyond = (soc_requested < soc_arrival) & (derived | (energy_kwh == 0))
    if 2 * beyond.sum() > len(beyond) and table.columns.keys().isdisjoint(("discharge_kw", "trip_kwh")):
        # The columns may be swapped.
        table.refuse(
            "soc_requested", beyond & derived, "{cell} is below soc_arrival; to ask for nothing, make them equal"
        )
    table.note("soc_requested", beyond, "below soc_arrival, so nothing is asked for; a V2G car may sell the difference")
    gap_kwh = np.where(beyond, 0.0, gap_kwh)
    differs = np.abs(energy_kwh - gap_kwh) > 0.01
    table.note("energy_kwh", differs, "differs from what the battery and SoC columns give; energy_kwh is used")
    overfull = energy_kwh * efficiency > battery_kwh * (1 - np.nan_to_num(soc_arrival)) + 0.01
    table.note("energy_kwh", overfull, "more than the battery has room for; the request is kept as written")
    return {
        "energy_kwh": np.where(derived, gap_kwh, energy_kwh),
        "max_kw": np.where(unrated, np.nan, max_kw),
        "battery_kwh": battery_kwh,
        "soc_arrival": soc_arrival,
        "bid": bid,
        **({"trip_kwh": values["trip_kwh"]} if "trip_kwh" in table.columns else {}),
        **({"surplus_soc": np.where(beyond, soc_arrival - soc_requested, 0.0)} if beyond.any() else {}),
    }, "; ".join(units) or "kWh"


def _unit_beside(table: Table, part: str) -> str:
    """The header, and any unit that stands in the cells."""
    return f"{table.label(part)} {take_unit_from_cells(table, part)}" if part in table.columns else ""


def _in_our_unit(
    table: Table, part: str, values: Values, said: str, given: str | None, trusted: bool
) -> tuple[Values, str]:
    """Energy in kWh or ratings in kW, and by what the file's unit is known."""
    units, setting = (ENERGY, "energy_unit") if part == "energy_kwh" else (POWER, "power_unit")
    named = unit_in(said, units)
    if given:
        table.heeded.add(setting)
        if named not in (None, given):
            table.assume(f"{table.key}.{setting} overrules the {units[named][0]} in {said.strip()}")
        return values * units[given][1], f"{units[given][0]}, by {table.key}.{setting}"
    positive = values[values > 0]
    median, (low, high) = float(np.median(positive)) if len(positive) else np.nan, _USUAL[part]
    if named:
        # Far from the usual, a thousands mark has been taken for a decimal one, or the header is wrong.
        if trusted or not (median * units[named][1] > 5 * high or median * units[named][1] < low / 5):
            return values * units[named][1], f"{units[named][0]}, as the file says"
    else:
        for name, (shown, factor) in units.items():
            if not name.startswith("m") and (low <= median * factor <= high or not len(positive)):
                why = f"as none is named and the median is {median:,.1f} (otherwise {table.setting(setting)})"
                return values * factor, f"{shown}, {why}"
    fault = f"unlikely in {units[named][0]}" if named else "and no unit is named"
    raise InputError(
        *table.problems,
        f"{table.path}: the median of {said.strip()} is {median:g}, {fault}; "
        f"{table.setting(setting, *(shown for shown, _ in units.values() if shown != 'MW'))}, or {table.key}.decimal",
    )
