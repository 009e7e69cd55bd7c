"""Real chargers and batteries that taper, as columns of the sessions."""

import numpy as np
import pandas as pd

from evcoord.agents.physics.battery import Circuit
from evcoord.agents.physics.charger import level_below, taper_time
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Bools, Floats

_EUROPEAN_ONE_PHASE_KW = 7.4
"""32 A at 230 V, as nameplates round it."""
_NORTH_AMERICAN_VOLTS = (120, 208, 240, 277)
_NORTH_AMERICAN_MOST_A = 80
"""By SAE J1772, whose chargers are all on one phase."""
_STANDARD_A = np.array([6, 8, 10, 12, 13, 16, 20, 24, 25, 30, 32, 40, 48, 50, 63, 64, 70, 80])
_ROUNDING_KW, _ROUNDING_SHARE = 0.1, 0.015
"""A nameplate understates by less than one of these: 3.6 kW for 3.68, or 43 kW for 43.47."""


def circuit_of(keys: Keys) -> Circuit | None:
    given = keys.battery.model_dump(exclude={"taper_soc"})
    return Circuit(**given) if given.pop("model") == "circuit" else None


def three_phase_above_kw(keys: Keys) -> float:
    """The highest rating that is taken to be on one phase, where a session names none."""
    charger = keys.charger
    if keys.fleet.three_phase_kw < np.inf or not (charger.min_a or charger.step_a):
        return keys.fleet.three_phase_kw
    if charger.volts in _NORTH_AMERICAN_VOLTS:
        return _NORTH_AMERICAN_MOST_A * charger.volts / 1000 + _ROUNDING_KW
    return _EUROPEAN_ONE_PHASE_KW * max(charger.volts / 230, 1)


def may_take_three(table: pd.DataFrame, feeder: Feeder, keys: Keys) -> Bools:
    """Which sessions are rated for three phases, at a bus that has them."""
    has_three = [feeder.phases is None or len(feeder.sockets.get(bus, ())) == 3 for bus in table.bus]
    return np.array(has_three, bool) & (table.max_kw > three_phase_above_kw(keys)).to_numpy()


def with_chargers(table: pd.DataFrame, keys: Keys, feeder: Feeder, notes: list[str]) -> pd.DataFrame:
    """A rating becomes a current that the charger offers. A generated request stays within what its stay allows."""
    charger, taper_soc = keys.charger, keys.battery.taper_soc
    stepped = charger.min_a or charger.step_a
    if not len(table) or not (stepped or taper_soc < 1):
        return table
    if stepped:
        named = table.phase if "phase" in table else pd.Series("", table.index)
        three = np.where(named == "", may_take_three(table, feeder, keys), named == "abc")
        if large := int(((named == "") & ~three & (table.max_kw > _EUROPEAN_ONE_PHASE_KW)).sum()):
            notes.append(
                f"{large:,} chargers above {_EUROPEAN_ONE_PHASE_KW} kW are on one phase at {charger.volts:g} V; "
                "fleet.three_phase_kw sets the rating above which they take three, where their bus has them"
            )
        per_a_kw = np.where(three, 3, 1) * charger.volts / 1000
        table = table.assign(min_kw=charger.min_a * per_a_kw, step_kw=charger.step_a * per_a_kw)
        for column in table.columns.intersection(["max_kw", "discharge_kw"]):
            kw = _offered_kw(table, table[column].to_numpy(float), per_a_kw)
            if len(low := table[(kw == 0) & (table[column] > 0)]):
                raise InputError(
                    f"charger.min_a and step_a allow no current within the {column} of {len(low):,} sessions, such as "
                    f"{low[column].iloc[0]:g} kW in {low.session.iloc[0]}; lower them, or raise that rating"
                )
            if lowered := int((kw < table[column] - 1e-6).sum()):
                notes.append(f"{lowered:,} sessions have their {column} lowered to a current that the charger offers")
            if (raised := kw > table[column].to_numpy() + 1e-6).any():
                first = raised.argmax()
                notes.append(
                    f"{raised.sum():,} sessions have a {column} that stands for a standard current, such as "
                    f"{table[column].iloc[first]:g} kW for {kw[first] / per_a_kw[first]:g} A, which is {kw[first]:g} kW"
                )
            table = table.assign(**{column: np.where(raised, kw, np.minimum(kw, table[column]))})
        if charger.phase_switching:
            table = _switching_phases(table, three, on_three=named == "abc")
    known = table.battery_kwh.notna() & table.soc_arrival.notna()
    table = table.assign(taper_soc=np.where(known, taper_soc, 1.0))
    if taper_soc < 1 and not known.all():
        notes.append(f"{(~known).sum():,} sessions have no battery_kwh or no soc_arrival, so they do not taper")
    if keys.fleet.sessions or keys.fleet.habits or keys.fleet.pattern != "commute":
        return table
    # In the time to fill the battery at the rating.
    per_soc_kwh = table.battery_kwh / table.efficiency
    stays = ((table.departure - table.arrival).dt.total_seconds() / 3600 * table.max_kw / per_soc_kwh).to_numpy()
    socs = np.linspace(0, 1, 10_001)
    times = np.array([taper_time(0.0, soc, taper_soc) for soc in socs])
    reached = np.interp(np.interp(table.soc_arrival, socs, times) + stays, times, socs)
    return table.assign(energy_kwh=np.fmin(table.energy_kwh, (reached - table.soc_arrival) * per_soc_kwh))


def _offered_kw(table: pd.DataFrame, rating_kw: Floats, per_a_kw: Floats) -> Floats:
    """The standard current that each rating is the nameplate of, or else the highest current within the rating."""

    def below(kw: Floats) -> Floats:
        return np.array([level_below(*row) for row in zip(kw, table.min_kw, table.step_kw, strict=True)])

    within_kw = below(rating_kw)
    next_a = _STANDARD_A[np.searchsorted(_STANDARD_A[:-1], rating_kw / per_a_kw - 1e-6)]
    standard_kw = next_a * per_a_kw
    understated_kw = standard_kw - rating_kw
    rounded = (understated_kw > 0) & (understated_kw < np.maximum(_ROUNDING_KW - 1e-6, _ROUNDING_SHARE * standard_kw))
    not_offered = within_kw < rating_kw - 1e-6
    return np.where(rounded & not_offered & np.isclose(below(standard_kw), standard_kw), standard_kw, within_kw)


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
