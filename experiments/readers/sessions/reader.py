"""A sessions file, ours or anyone's: one row for each stay of a car at a charger."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.physics.session import PREFERENCES
from evcoord.experiments.errors import InputError, suggest
from evcoord.experiments.scenario.file_keys import SESSION_COLUMNS, SessionKeys

from ..table.account import Account, account_of
from ..table.reader import Table, read_table
from ..table.sheet import Cells, Mask, squashed
from ..table.units import Values
from ..times.zones import Micros, as_times, show
from .columns import recognise
from .requests import read_requests
from .stays import overlapped, read_stays
from .v2g import with_v2g_columns

_MOST_SUGGESTIONS = 20
_NO_KEYS = SessionKeys()


@dataclass(frozen=True)
class SessionFile:
    frame: pd.DataFrame
    """In the file's order: session, ev, bus (or empty), arrival, departure, stated_departure (UTC), energy_kwh (at the
    meter), max_kw, battery_kwh, soc_arrival and bid (NaN if unknown), preference, line, any charger and trip_kwh."""
    unusable: pd.DataFrame
    """line, reason, session, energy_kwh, and the row as written."""
    notes: tuple[str, ...]
    """What was assumed, for the user to see."""
    account: Account
    rated: bool
    """The ratings stand under our own name, so they are meant as limits."""


def read_sessions(
    path: Path,
    *,
    zone: ZoneInfo,
    buses: Collection[str] | None,
    efficiency: float,
    phases: Mapping[str, Collection[str]] | None = None,
    keys: SessionKeys = _NO_KEYS,
    sites: Mapping[str, str] | None = None,
) -> SessionFile:
    """Times that name no zone are in `zone`, unless `keys` does. Raises `InputError` with all the file's problems.

    With no `buses`, the file's places are not read.
    """
    # With no sites in the scenario, a log's column of that name says which chargers stand together.
    known = (*SESSION_COLUMNS, *["site"] * bool(sites))
    table = read_table(path, known, "sessions", keys, [name for pair in keys.columns.values() for name in pair])
    native = recognise(table, keys)
    table.drop_footers(table.sources["arrival"][0], trailing=not native)
    if keys.bad_rows == "leave-out" or not (native or keys.bad_rows):
        table.faults = np.full(len(table.lines), "", dtype=object)
    table.refuse_misfits()

    times, sound, clock = read_stays(table, keys, zone, native)
    requests, units = read_requests(table, keys, efficiency, native, times["arrival"])
    session, ev = (
        _ids(table, native) if table.faults is None else _mended_ids(table, native, times, requests["energy_kwh"])
    )
    if table.faults is None and "ev" in table.columns:
        _refuse_overlaps(table, ev, times, sound)
    columns = {
        "session": session,
        "ev": ev,
        "bus": np.full(len(ev), "", object) if buses is None else _buses(table, keys, buses),
    }
    if "site" in table.columns and buses is not None:
        columns["site"], columns["bus"] = _sites(table, keys, columns["bus"], sites or {})
    columns |= {name: as_times(time_us) for name, time_us in times.items()}
    frame = pd.DataFrame({**columns, **requests, "preference": _preferences(table), "line": table.lines})
    frame = with_v2g_columns(frame, table, zone, efficiency)
    if "phase" in table.columns and buses is not None:
        frame["phase"] = _phases(table, frame.bus.to_numpy(object), phases)
    if "charger" in table.columns:
        frame["charger"] = np.where(table.sources["charger"][0].filled, table["charger"], "")
    table.problems.raise_any()

    bad = np.zeros(len(frame), bool) if table.faults is None else table.faults != ""
    unusable = _unusable(table, keys, frame, bad)
    table.heeded |= {"shift_days", "max_kw"} if frame.max_kw[~bad].isna().any() else {"shift_days"}
    account = account_of(table, native=native, rows=len(frame))
    span = f"{show(times['arrival'][~bad].min(), zone)} to {show(times['departure'][~bad].max(), zone)}"
    account.facts.update(units=units, zone=clock, dates=span)
    rated = squashed(table.label("max_kw")) == "maxkw" and "max_kw" in table.columns
    return SessionFile(frame[~bad] if bad.any() else frame, unusable, tuple(table.notes), account, rated)


def _unusable(table: Table, keys: SessionKeys, frame: pd.DataFrame, bad: Mask) -> pd.DataFrame:
    reasons = table["reason"][bad] if table.faults is None else table.faults[bad]
    # With so many, it is more likely the reading that is wrong.
    if bad.all() or (bad.mean() > 0.5 and not keys.bad_rows):
        fix = "check the columns" + f", or {table.setting('bad_rows', 'leave-out')}" * (not bad.all())
        raise InputError(
            f"{table.path}: {bad.sum():,} of {len(bad):,} rows cannot be used; {fix}",
            *(
                f"{table.path}, {table.at([line])}, {why}"
                for line, why in zip(table.lines[bad][:5], reasons, strict=False)
            ),
        )
    cells = zip(*(column.text.filter(bad).to_pylist() for column in table.sheet.columns), strict=True)
    energy_kwh = frame.energy_kwh[bad].mask(frame.line[bad].isin(table.sheet.misfits))
    return frame.loc[bad, ["session", "line"]].assign(
        energy_kwh=energy_kwh, reason=reasons, row=list(map(" | ".join, cells))
    )


def _numbered(table: Table, native: bool) -> Cells:
    """A publisher's rows are counted from 1, so that a title above them changes no draw."""
    return np.array(list(map(str, table.lines.tolist() if native else range(1, len(table.lines) + 1))), object)


def _ids(table: Table, native: bool) -> tuple[Cells, Cells]:
    session = table["session"] if "session" in table.columns else _numbered(table, native)
    table.refuse("session", session == "", "the id is empty; give one, or leave the whole column out")
    first_line = table.lines[_first_of(pd.factorize(session)[0])]
    again = (first_line != table.lines) & (session != "")
    table.refuse("session", again, "{cell} is also on line {other}; give each session its own id", other=first_line)

    named = table["ev"] != ""
    taken = ~named & pd.Index(session).isin(table["ev"][named])
    table.refuse("ev", taken, "no EV is named, and the session's id is the name of another EV; name this one")
    return session, np.where(named, table["ev"], session)


def _first_of(codes: Micros) -> Micros:
    return np.unique(codes, return_index=True)[1][codes]


def _mended_ids(table: Table, native: bool, times: dict[str, Micros], energy_kwh: Values) -> tuple[Cells, Cells]:
    """A session that is listed twice is left out. Other ids that are missing or shared are made unique."""
    given = {part: table.sources[part][0].filled for part in ("session", "ev", "charger") if part in table.columns}
    if part := next(iter(given), None):
        facts = pd.DataFrame({"id": table[part], **times, "energy_kwh": energy_kwh})
        suspects = np.flatnonzero(facts.duplicated(["arrival", "departure", "energy_kwh"], keep=False) & given[part])
        first_line = table.lines.copy()
        groups = facts.iloc[suspects].groupby(list(facts), sort=False, dropna=False).ngroup().to_numpy()
        first_line[suspects] = table.lines[suspects][_first_of(groups)]
        message = f"{{cell}} has the same times and energy on {table.sheet.place} {{other}}, so it is counted once"
        table.refuse(part, first_line != table.lines, message, other=first_line)
    session = table["session"].copy() if "session" in given else _numbered(table, native)
    if "session" in given:
        mended = pd.Index(session).duplicated() | ~given["session"]
        table.note("session", mended & (table.faults == ""), "the id is empty or taken, so the row's number is added")
        session[mended] += np.array([f"#{row + 1}" for row in np.flatnonzero(mended)], object)
    if "ev" not in given:
        return session, session
    ev = table["ev"].copy()
    ev[~given["ev"]] = "session " + session[~given["ev"]]
    return session, ev


def _refuse_overlaps(table: Table, ev: Cells, times: dict[str, Micros], sound: Mask) -> None:
    other = overlapped(ev, times["arrival"], times["departure"], sound & (table["ev"] != ""))
    message = "the stay of EV {ev} from {cell} overlaps its stay on line {other}; correct the times, or name another EV"
    table.refuse("arrival", other >= 0, message, ev=ev, other=table.lines[other])


def _buses(table: Table, keys: SessionKeys, buses: Collection[str]) -> Cells:
    """Empty where the row is to be placed by rule."""
    known = set(buses)
    by_case: dict[str, list[str]] = {}
    for bus in buses:
        by_case.setdefault(bus.casefold(), []).append(bus)

    def match(cell: str) -> str:
        whole = re.sub(r"^(\d+)[.,]0+$", r"\1", cell)  # a spreadsheet's 18.0
        spellings = [bus for bus in (cell, whole) if bus in known][:1] or by_case.get(cell.casefold(), [])
        return spellings[0] if len(spellings) == 1 else ""

    codes, cells = pd.factorize(table["bus"])
    found = np.array([match(cell) for cell in cells], dtype=object)
    fix = np.full(len(cells), "", dtype=object)
    for code in np.flatnonzero(found == "")[:_MOST_SUGGESTIONS]:
        # A number that looks like another is no nearer to it on the feeder.
        fix[code] = suggest("" if cells[code].isdigit() else cells[code], buses)
    lenient = table.faults is not None and keys.bad_rows is None
    unknown = (found == "") & ((cells != "") | (table.faults is None and "site" not in table.columns))
    table.refuse("bus", unknown[codes], "{cell} is not a bus of the feeder; {fix}", always=lenient, fix=fix[codes])
    return found[codes]


def _sites(table: Table, keys: SessionKeys, bus: Cells, sites: Mapping[str, str]) -> tuple[Cells, Cells]:
    """Each row's site, or nothing, and its bus. `sites` has the bus of each."""
    site = table["site"]
    own = np.array([sites.get(name, "") for name in site], dtype=object)
    unknown = (site != "") & (own == "")
    fixes = {name: suggest(name, sites) for name in list(dict.fromkeys(site[unknown]))[:_MOST_SUGGESTIONS]}
    fix = np.array([fixes.get(name) or "add a table for it under sites" for name in site], dtype=object)
    always = table.faults is not None and keys.bad_rows is None
    table.refuse("site", unknown, "{cell} is not one of the scenario's sites; {fix}", always=always, fix=fix)
    elsewhere = (own != "") & (bus != "") & (own != bus)
    table.refuse("site", elsewhere, "{cell} is at bus {own}, and not {bus}; give one of them", own=own, bus=bus)
    return site, np.where(own != "", own, bus)


_PHASES = {"1": "a", "2": "b", "3": "c", "ba": "ab", "cb": "bc", "ac": "ca"}


def _phases(table: Table, bus: Cells, phases: Mapping[str, Collection[str]] | None) -> Cells:
    """Any of a, b and c, or nothing. `phases` has those of each bus, or is None for a balanced feeder."""
    spelt = [re.sub(r"^([123])[.,]0+$", r"\1", cell.lower()) for cell in table["phase"]]
    phase = np.array([_PHASES.get(cell, cell) for cell in spelt], dtype=object)
    named = pd.Index(phase).isin(["a", "b", "c", "ab", "bc", "ca", "abc"])
    table.refuse("phase", ~named & (phase != ""), "{cell} is not a phase; write a, b or c (or 1, 2 or 3), ab or abc")
    if phases is None:
        table.note("phase", named, "has no effect, since the feeder is balanced")
        return phase
    table.note("phase", named & (bus == ""), "has no effect where the row has no bus")
    phase[bus == ""] = ""
    named &= bus != ""
    own = [phases.get(name, [one]) for name, one in zip(bus, phase, strict=True)]
    lacking = named & np.array([one not in there for one, there in zip(phase, own, strict=True)], bool)
    fix = np.array([" or ".join(there) for there in own], dtype=object)
    table.refuse("phase", lacking, "bus {bus} has no phase {cell}; write {fix}, or nothing", bus=bus, fix=fix)
    return phase


def _preferences(table: Table) -> Cells:
    if "preference" not in table.columns:
        return table["preference"]
    preference = np.array([cell.lower() for cell in table["preference"]], dtype=object)
    unknown = ~pd.Index(preference).isin(["", *PREFERENCES])
    table.refuse("preference", unknown, f"{{cell}} is unknown; write {', '.join(PREFERENCES)}, or nothing")
    return preference
