"""The native sessions file: one row for each stay of a car at a charger."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evcoord.agents.session import PREFERENCES
from evcoord.experiments.errors import suggest
from evcoord.experiments.readers.decimals import read_numbers
from evcoord.experiments.readers.table import Cells, Mask, Table, read_table
from evcoord.experiments.readers.times import Times, read_times
from evcoord.experiments.readers.v2g import COLUMNS as _V2G
from evcoord.experiments.readers.v2g import with_v2g_columns
from evcoord.experiments.readers.zones import Micros

_TIMES = ("arrival", "departure", "stated_departure")
_BATTERY = ("battery_kwh", "soc_arrival", "soc_requested")
_NUMBERS = ("energy_kwh", "max_kw", *_BATTERY, "bid")
_COLUMNS = ("session", "ev", "bus", "phase", *_TIMES, *_NUMBERS, *_V2G, "preference")
_MOST_SUGGESTIONS = 20


@dataclass(frozen=True)
class SessionFile:
    frame: pd.DataFrame
    """In the file's order: session, ev, bus, arrival, departure, stated_departure (UTC), energy_kwh (at the meter),
    max_kw, battery_kwh, soc_arrival and bid (NaN if unknown), preference, line."""
    notes: tuple[str, ...]
    """What was assumed, for the user to see."""


def read_sessions(
    path: Path,
    *,
    zone: ZoneInfo,
    buses: Collection[str],
    efficiency: float,
    phases: Mapping[str, Collection[str]] | None = None,
) -> SessionFile:
    """Times with no offset are in `zone`. Raises `InputError` with all the file's problems."""
    table = read_table(path, _COLUMNS)
    by_battery = "energy_kwh" not in table.columns and not table.columns.keys().isdisjoint(_BATTERY[1:])
    table.require(("bus", "arrival", "departure", "max_kw", *(_BATTERY if by_battery else ["energy_kwh"])), _COLUMNS)

    session, ev = _ids(table)
    frame = pd.DataFrame(
        {
            "session": session,
            "ev": ev,
            "bus": _buses(table, buses),
            **{
                column: pd.DatetimeIndex(time_us.astype("datetime64[us]"), tz="UTC")
                for column, time_us in zip(_TIMES, _stays(table, ev, zone), strict=True)
            },
            **_requests(table, efficiency),
            "preference": _preferences(table),
            "line": table.lines,
        }
    )
    frame = with_v2g_columns(frame, table, zone, efficiency)
    if "phase" in table.columns:
        frame["phase"] = _phases(table, frame.bus.to_numpy(object), phases)
    table.problems.raise_any()
    return SessionFile(frame, tuple(table.notes))


def _ids(table: Table) -> tuple[Cells, Cells]:
    session = table["session"] if "session" in table.columns else table.lines.astype(str).astype(object)
    table.refuse("session", session == "", "the id is empty; give one, or leave the whole column out")
    codes, _ = pd.factorize(session)
    first_line = table.lines[np.unique(codes, return_index=True)[1]][codes]
    again = (first_line != table.lines) & (session != "")
    table.refuse("session", again, "{cell} is also on line {other}; give each session its own id", other=first_line)

    named = table["ev"] != ""
    taken = ~named & pd.Index(session).isin(table["ev"][named])
    table.refuse("ev", taken, "no EV is named, and the session's id is the name of another EV; name this one")
    return session, np.where(named, table["ev"], session)


def _buses(table: Table, buses: Collection[str]) -> Cells:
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
    table.refuse("bus", (found == "")[codes], "{cell} is not a bus of the feeder; {fix}", fix=fix[codes])
    return found[codes]


def _phases(table: Table, bus: Cells, phases: Mapping[str, Collection[str]] | None) -> Cells:
    """`a`, `b`, `c` or nothing. `phases` has those of each bus, or is None for a balanced feeder."""
    spelt = [re.sub(r"^([123])[.,]0+$", r"\1", cell.lower()) for cell in table["phase"]]
    phase = np.array([{"1": "a", "2": "b", "3": "c"}.get(cell, cell) for cell in spelt], dtype=object)
    named = pd.Index(phase).isin(["a", "b", "c"])
    table.refuse("phase", ~named & (phase != ""), "{cell} is not a phase; write a, b or c (or 1, 2 or 3), or nothing")
    if phases is None:
        table.note("phase", named, "has no effect, since the feeder is balanced")
        return phase
    own = [phases.get(name, "abc") for name in bus]
    lacking = named & np.array([one not in there for one, there in zip(phase, own, strict=True)], bool)
    fix = np.array([" or ".join(there) for there in own], dtype=object)
    table.refuse("phase", lacking, "bus {bus} has no phase {cell}; write {fix}, or nothing", bus=bus, fix=fix)
    return phase


def _preferences(table: Table) -> Cells:
    preference = np.array([cell.lower() for cell in table["preference"]], dtype=object)
    unknown = ~pd.Index(preference).isin(["", *PREFERENCES])
    table.refuse("preference", unknown, f"{{cell}} is unknown; write {', '.join(PREFERENCES)}, or nothing")
    return preference


def _requests(table: Table, efficiency: float) -> dict[str, NDArray[np.float64]]:
    values, blank = read_numbers(table, _NUMBERS)
    energy_kwh, max_kw, battery_kwh, soc_arrival, soc_requested, bid = (values[column] for column in _NUMBERS)
    table.refuse("energy_kwh", energy_kwh < 0, "{cell} is negative; give the energy asked for, 0 or more")
    table.refuse("max_kw", blank["max_kw"] | (max_kw <= 0), "{cell} is not a rating; give the charger's kW, above 0")
    table.refuse("battery_kwh", battery_kwh <= 0, "{cell} is not a battery size; give its kWh, above 0")
    table.refuse("bid", bid <= 0, "{cell} is not a bid; give a number above 0, or leave it empty")
    for column in _BATTERY[1:]:
        outside = (values[column] < 0) | (values[column] > 1)
        table.refuse(column, outside, "{cell} is not a share from 0 to 1; for 80 % write 0.8")
        values[column][outside] = np.nan

    derived = blank["energy_kwh"]
    if "energy_kwh" in table.columns:
        lacking = derived & np.any([blank[column] for column in _BATTERY], axis=0)
        table.refuse("energy_kwh", lacking, f"{{cell}} is no request; give the kWh, or all of {', '.join(_BATTERY)}")
    else:
        for column in _BATTERY:
            table.refuse(column, blank[column], "{cell} is no value; fill it in, or add a column energy_kwh")
    gap_kwh = battery_kwh * (soc_requested - soc_arrival) / efficiency
    table.refuse(
        "soc_requested",
        derived & (soc_requested < soc_arrival),
        "{cell} is below soc_arrival; to ask for nothing, make them equal",
    )
    differs = np.abs(energy_kwh - gap_kwh) > 0.01
    table.note("energy_kwh", differs, "differs from what the battery and SoC columns give; energy_kwh is used")
    overfull = energy_kwh * efficiency > battery_kwh * (1 - np.nan_to_num(soc_arrival)) + 0.01
    table.note("energy_kwh", overfull, "more than the battery has room for; the request is kept as written")
    return {
        "energy_kwh": np.where(derived, gap_kwh, energy_kwh),
        "max_kw": max_kw,
        "battery_kwh": battery_kwh,
        "soc_arrival": soc_arrival,
        "bid": bid,
    }


def _stays(table: Table, ev: Cells, zone: ZoneInfo) -> tuple[Micros, Micros, Micros]:
    """Arrival, departure and stated departure."""
    times = read_times(table, [column for column in _TIMES if column != _TIMES[2] or column in table.columns], zone)
    for column in _TIMES[:2]:
        table.refuse(column, table[column] == "", "the time is empty; write it as 2026-01-14 18:30")
    for column, time in times.items():
        table.note(column, time.skipped, f"the clocks of {zone} skip this time; read as if not yet put forward")
        table.note(
            column,
            time.repeated,
            f"this time comes twice in {zone}; read as the first, or as the second where the stay would otherwise "
            "end before it starts. Add an offset to choose",
        )

    arrival = times["arrival"]
    departure_us, stays = _end(table, "departure", times["departure"], arrival)
    stated_us = departure_us
    if "stated_departure" in times:
        stated_us, given = _end(table, "stated_departure", times["stated_departure"], arrival)
        stated_us = np.where(given, stated_us, departure_us)
    _refuse_overlaps(table, ev, arrival.first_us, departure_us, stays)
    return arrival.first_us, departure_us, stated_us


def _end(table: Table, column: str, end: Times, arrival: Times) -> tuple[Micros, Mask]:
    """The end of each stay, and whether it is sound."""
    end_us = np.where(end.repeated & (end.first_us <= arrival.first_us), end.second_us, end.first_us)
    read = arrival.valid & end.valid
    early = read & (end_us <= arrival.first_us)
    message = "{cell} is not after the arrival, {arrival}"
    table.refuse(column, early & ~arrival.skipped, message + "; correct the date or time", arrival=table["arrival"])
    table.refuse(
        column, early & arrival.skipped, message + ", which the clocks skip; add offsets", arrival=table["arrival"]
    )
    return end_us, read & ~early


def _refuse_overlaps(table: Table, ev: Cells, arrival_us: Micros, departure_us: Micros, stays: Mask) -> None:
    stays = stays & (table["ev"] != "")
    codes, _ = pd.factorize(ev)
    order = np.lexsort((arrival_us, codes))
    order = order[stays[order]]
    car = codes[order]
    # Against the latest departure so far, since one long stay can span several short ones.
    latest_us = pd.Series(departure_us[order]).groupby(car).cummax().to_numpy()
    holder = order[np.maximum.accumulate(np.where(latest_us == departure_us[order], np.arange(len(order)), 0))]
    overlaps = (car[1:] == car[:-1]) & (arrival_us[order[1:]] < latest_us[:-1])
    other_line = np.zeros_like(table.lines)
    other_line[order[1:][overlaps]] = table.lines[holder[:-1][overlaps]]
    table.refuse(
        "arrival",
        other_line > 0,
        "the stay of EV {ev} from {cell} overlaps its stay on line {other}; correct the times, or name another EV",
        ev=ev,
        other=other_line,
    )
