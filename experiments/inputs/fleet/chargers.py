"""Real chargers and batteries that taper, as columns of the sessions."""

import numpy as np
import pandas as pd

from evcoord.agents.physics.charger import level_below, taper_time
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import Keys
from evcoord.network.arrays import Bools

ONE_PHASE_KW = 7.4


def with_chargers(table: pd.DataFrame, keys: Keys, notes: list[str]) -> pd.DataFrame:
    """A rating becomes the highest current that is within it. A generated request stays within what its stay allows."""
    charger, taper_soc = keys.charger, keys.battery.taper_soc
    stepped = charger.min_a or charger.step_a
    if not len(table) or not (stepped or taper_soc < 1):
        return table
    if stepped:
        named = table.phase if "phase" in table else pd.Series("", table.index)
        three = np.where(named == "", table.max_kw > ONE_PHASE_KW, named == "abc")
        per_a_kw = np.where(three, 3, 1) * charger.volts / 1000
        table = table.assign(min_kw=charger.min_a * per_a_kw, step_kw=charger.step_a * per_a_kw)
        for column in table.columns.intersection(["max_kw", "discharge_kw"]):
            kw = np.array([level_below(*row) for row in zip(table[column], table.min_kw, table.step_kw, strict=True)])
            if len(low := table[(kw == 0) & (table[column] > 0)]):
                raise InputError(
                    f"charger.min_a and step_a allow no current within the {column} of {len(low):,} sessions, such as "
                    f"{low[column].iloc[0]:g} kW in {low.session.iloc[0]}; lower them, or raise that rating"
                )
            if lowered := int((kw < table[column] - 1e-6).sum()):
                notes.append(f"{lowered:,} sessions have their {column} lowered to a current that the charger offers")
            table = table.assign(**{column: np.minimum(kw, table[column])})
        if charger.phase_switching:
            table = _switching_phases(table, three, on_three=named == "abc")
    known = table.battery_kwh.notna() & table.soc_arrival.notna()
    table = table.assign(taper_soc=np.where(known, taper_soc, 1.0))
    if taper_soc < 1 and not known.all():
        notes.append(f"{(~known).sum():,} sessions have no battery_kwh or no soc_arrival, so they do not taper")
    if keys.fleet.sessions or keys.fleet.pattern != "commute":
        return table
    # In the time to fill the battery at the rating.
    per_soc_kwh = table.battery_kwh / table.efficiency
    stays = ((table.departure - table.arrival).dt.total_seconds() / 3600 * table.max_kw / per_soc_kwh).to_numpy()
    socs = np.linspace(0, 1, 10_001)
    times = np.array([taper_time(0.0, soc, taper_soc) for soc in socs])
    reached = np.interp(np.interp(table.soc_arrival, socs, times) + stays, times, socs)
    return table.assign(energy_kwh=np.minimum(table.energy_kwh, (reached - table.soc_arrival) * per_soc_kwh))


def _switching_phases(table: pd.DataFrame, three: Bools, on_three: Bools) -> pd.DataFrame:
    """`on_three` are the sessions that a three-phase feeder carries as a balanced load."""
    if on_three.any():
        raise InputError(
            f"charger.phase_switching cannot be used for {on_three.sum():,} three-phase sessions on a three-phase "
            f"feeder, such as {table.session[on_three].iloc[0]}: a car's phases are fixed for its stay. Switch it off, "
            "or put those cars on one phase"
        )
    phases = np.where(three, 3, 1)
    one_phase_kw = np.where(three, table.max_kw / 3, 0.0)
    return table.assign(min_kw=table.min_kw / phases, step_kw=table.step_kw / phases, one_phase_kw=one_phase_kw)
