"""The cars of a scenario: generated or read, cut to the run, and given what their file does not say."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from datetime import timedelta
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.forecast import EARLIER_DAYS
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.readers.sessions.reader import read_sessions
from evcoord.experiments.scenario.bundled import existing
from evcoord.experiments.scenario.file_keys import SessionKeys
from evcoord.experiments.scenario.keys import MAX_SESSIONS, Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Floats

from ..grid.base_load import DEFAULT_CLASS
from ..grid.build import classes_of, known_buses, sites_of
from ..kept import Kept
from .at_sites import with_site_index
from .chargers import circuit_of, with_chargers
from .commute import generate
from .from_file import Past, Taken, take
from .habits.fleet import with_habits
from .overnight import generate_overnight
from .phases import nodes_of, on_shares, phases_by_bus
from .v2g import as_forecast, with_v2g

_NESTED_PLACES = 10_000


def sessions_of(
    keys: Keys,
    timeline: Timeline | None,
    feeder: Feeder,
    classes: list[str],
    problems: Problems,
    notes: list[str],
    kept: Kept | None = None,
    ambient_c: Floats | None = None,
) -> Taken:
    """The sessions of the run, and those left out. With no timeline, only the file is checked."""
    fleet, nothing = keys.fleet, pd.DataFrame({"ev": [], "bus": []})
    homes = known_buses("fleet.home_buses", fleet.home_buses, feeder, problems)
    works = known_buses("fleet.work_buses", fleet.work_buses, feeder, problems)
    if site := keys.sites.get(fleet.site or ""):
        homes = works = [site.bus] if site.bus in feeder.nodes_of else []
    # The places follow the fleet's size, which must move no car of a nested fleet.
    sized = fleet.model_copy(update={"size": _NESTED_PLACES}) if fleet.nested and not fleet.sessions else fleet
    loaded = sites_of(keys.model_copy(update={"fleet": sized}), feeder, classes)
    anywhere = [bus for bus, _ in loaded] or list(feeder.buses)
    homes = homes or [bus for bus, name in loaded if name == DEFAULT_CLASS] or anywhere
    if fleet.habits and not fleet.sessions:
        return with_habits(keys, timeline, feeder, homes, ambient_c, notes, kept or Kept())
    if not fleet.sessions:
        if 2 * fleet.size * keys.time.hours / 24 > MAX_SESSIONS:
            raise InputError(f"fleet.size and time.hours could give over {MAX_SESSIONS:,} sessions; lower one")
        works = works or [bus for bus, name in loaded if name != DEFAULT_CLASS] or anywhere
        if timeline is None:
            return Taken(nothing, nothing)
        places = {"home": homes, "work": works}
        table = _generated(keys, timeline, feeder, places)
        early = table.arrival < timeline.start
        if early.any():
            notes.append(
                f"{early.sum():,} generated cars would be plugged in before time.start; those stays are not simulated, "
                "so the first hours have too little charging. Start when no car is plugged in"
            )
        buses = frozenset(homes).union(() if fleet.pattern == "overnight" else works)
        return Taken(table[~early], nothing, buses=buses, past=partial(_other_draws, keys, timeline, feeder, places))
    with problems.gathering():
        path = existing("fleet.sessions", fleet.sessions, "fleets")
        file = (kept or Kept()).once(
            read_sessions,
            path,
            zone=ZoneInfo(keys.time.zone),
            buses=feeder.nodes_of,
            phases=phases_by_bus(feeder),
            efficiency=fleet.efficiency,
            keys=keys.sessions,
            sites={name: site.bus for name, site in keys.sites.items()},
        )
        if site:
            own = file.frame.site != "" if "site" in file.frame else False
            if moved := int((~np.asarray(own) & ~file.frame.bus.isin(["", site.bus])).sum()):
                notes.append(f"fleet.site moves {moved:,} sessions from their own bus to {site.bus}")
            file = replace(file, frame=file.frame.assign(bus=np.where(own, file.frame.bus, site.bus)))
        notes += file.notes
        if timeline:
            return take(file, keys, timeline, homes, notes)
    return Taken(nothing, nothing)


def _generated(
    keys: Keys, timeline: Timeline, feeder: Feeder, places: Mapping[str, Sequence[str]], first_day: int = 0
) -> pd.DataFrame:
    if keys.fleet.pattern == "overnight":
        table = generate_overnight(keys.fleet, timeline, keys.seed, places["home"], first_day)
    else:
        table = generate(keys.fleet, timeline, keys.seed, places["home"], places["work"], first_day)
    return on_shares(table, keys, feeder, places)


def _other_draws(keys: Keys, timeline: Timeline, feeder: Feeder, places: Mapping[str, Sequence[str]]) -> Past:
    since = timeline.start - timedelta(days=EARLIER_DAYS)
    before = Timeline(since, -timeline.offset_us(since), 1)
    table = _generated(keys, before, feeder, places, -EARLIER_DAYS)
    return Past(table[table.arrival >= since], since)


def as_sessions(table: pd.DataFrame, keys: Keys, timeline: Timeline, feeder: Feeder, notes: list[str]) -> list[Session]:
    """A column that is named like a field of `Session` becomes that field."""
    table = table.sort_values(["arrival", "session"]).assign(efficiency=keys.fleet.efficiency)
    table = with_v2g(_with_bids(_with_circuit(table, keys, notes), keys), keys, timeline, notes)
    table = with_chargers(table, keys, feeder, notes)
    columns = {field.name: table[field.name].tolist() for field in fields(Session) if field.name in table}
    columns |= {"id": table.session.tolist(), "node": nodes_of(table, feeder, keys, notes)}
    for name in ("arrival", "departure", "stated_departure"):
        columns[f"{name}_us"] = ((table[name] - timeline.start) // pd.Timedelta(microseconds=1)).clip(lower=0).tolist()
    return [Session(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


def expected_of(
    sessions: list[Session], keys: Keys, timeline: Timeline, feeder: Feeder, notes: list[str]
) -> list[Session]:
    """The forecast that `fleet.expected` names. A file's cars are taken for the run's own where the ids agree."""
    fleet = keys.fleet
    if fleet.expected in ("none", "fleet"):
        return as_forecast(sessions, keys) if fleet.expected == "fleet" else []
    path = existing("fleet.expected", fleet.expected, "fleets")
    # The settings under `sessions` describe the run's own file, so another is read without them.
    own = keys.sessions if fleet.expected == fleet.sessions else SessionKeys()
    as_file = keys.model_copy(update={"fleet": fleet.model_copy(update={"sessions": str(path)}), "sessions": own})
    problems, said = Problems(), list[str]()
    taken = sessions_of(as_file, timeline, feeder, classes_of(keys, feeder, problems), problems, said)
    problems.raise_any()
    if fleet.expected != fleet.sessions and taken.account:
        notes += [
            note for note in (*taken.account.notes, *said) if note.startswith(path.name) and "left_out" not in note
        ]
    table = with_site_index(taken.table, keys)
    return as_forecast(as_sessions(table, as_file, timeline, feeder, []), keys)


def _with_circuit(table: pd.DataFrame, keys: Keys, notes: list[str]) -> pd.DataFrame:
    """Each car's efficiency at its rating. The energy to be stored stays, so the request at the meter follows."""
    circuit = circuit_of(keys)
    if circuit is None:
        return table
    if unknown := int(table.battery_kwh.isna().sum()):
        notes.append(f"{unknown:,} sessions have no battery_kwh, so they charge at fleet.efficiency")
    rated = (circuit.stored_kw(table.max_kw, table.battery_kwh) / table.max_kw).fillna(table.efficiency)
    return table.assign(efficiency=rated, energy_kwh=table.energy_kwh * table.efficiency / rated)


def _with_bids(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    low, high = keys.fleet.bid
    drawn = low if low == high else [stream(keys.seed, "bid", name).uniform(low, high) for name in table.session]
    return table.assign(bid=np.where(table.bid.isna(), drawn, table.bid) if "bid" in table else drawn)
