"""The column `trip_kwh`: what a battery loses before an arrival."""

from collections.abc import Mapping

import numpy as np

from ..table.reader import Table
from ..table.sheet import Mask
from ..table.units import Values
from ..times.zones import Micros


def after_trips(
    table: Table, values: Mapping[str, Values], blank: Mapping[str, Mask], arrival_us: Micros, efficiency: float
) -> Values:
    """Each SoC on arrival. One that is not given is what the EV last asked for, less its trip, and at least 0.

    Before its first stay, an EV is taken to have left with that stay's `soc_requested`.
    """
    trip_kwh, battery_kwh, soc_requested = values["trip_kwh"], values["battery_kwh"], values["soc_requested"]
    table.refuse("trip_kwh", trip_kwh < 0, "{cell} is negative; give the kWh that the battery lost, 0 or more")
    too_long = trip_kwh > battery_kwh
    if 2 * too_long.sum() > (~blank["trip_kwh"]).sum():
        table.refuse("trip_kwh", too_long, "{cell} is more than battery_kwh, like most trips; give both in kWh")
    if not (table["ev"] != "").any():
        table.warn("it has trip_kwh but names no EV, so nothing carries over between stays; add a column ev")

    soc_arrival, stranded = values["soc_arrival"].copy(), np.zeros(len(trip_kwh), bool)
    left_with_soc: dict[str, float] = {}
    evs = table["ev"]
    with np.errstate(divide="ignore", invalid="ignore"):  # A battery of 0 kWh has been refused.
        trip_soc, gain_soc = trip_kwh / battery_kwh, values["energy_kwh"] * efficiency / battery_kwh
    for row in np.argsort(arrival_us, kind="stable").tolist():
        soc = left_with_soc.get(evs[row], soc_requested[row]) - trip_soc[row]
        stranded[row] = soc < -1e-9
        if blank["soc_arrival"][row]:
            soc_arrival[row] = np.maximum(soc, 0.0)
        asked_soc = soc_requested[row] if blank["energy_kwh"][row] else soc_arrival[row] + gain_soc[row]
        if evs[row] and not np.isnan(asked_soc):
            left_with_soc[evs[row]] = max(asked_soc, soc_arrival[row])
    if stranded.any():
        table.warn(
            f"{stranded.sum():,} trips take more than the battery holds even if every request is met, the first on "
            f"{table.at(table.lines[stranded][:1])}; check trip_kwh, battery_kwh and soc_requested"
        )
    unknown = ~blank["trip_kwh"] & np.isnan(soc_arrival + battery_kwh)
    table.note("trip_kwh", unknown, "has no effect without battery_kwh, and soc_requested or soc_arrival")
    return soc_arrival
