"""Which columns of a sessions file are which, and the units of its energy and ratings."""

import re
from collections.abc import Callable, Sequence
from functools import cache

import pyarrow.compute as pc

from evcoord.experiments.scenario.file_keys import SESSION_COLUMNS, SessionKeys

from ..table.names import rank
from ..table.reader import Table
from ..table.sheet import Column, matching, squashed
from ..table.units import currency_in
from ..times.file_zone import is_utc
from ..times.kinds import PAIR, Kind, as_clocks, kind_of
from ..times.parser import read_clocks
from ..times.parts import date_from_parts

TIMES = ("arrival", "departure", "stated_departure")
BATTERY = ("battery_kwh", "soc_arrival", "soc_requested")


def recognise(table: Table, keys: SessionKeys) -> bool:
    """Puts the mapped and the recognised columns to use, and says whether the file is a native one."""
    ours = {"bus" if part == "site" else part for part in table.columns}
    native = {"bus", "arrival", "departure"} <= ours or {"bus", "max_kw", "energy_kwh"} <= ours
    if any(" + " in names[0] for names in keys.columns.values() if len(names) > 1):
        date_from_parts(table)  # as a refusal lists a date in several columns
    for part, names in keys.columns.items():
        table.columns.pop(part, None)
        table.sources.pop(part, None)
        if any(names):
            table.use(part, *(table.named(name, f"columns.{part}") for name in names))
    kind = cache(_time_kind)
    for part in TIMES[:2] if native else TIMES:
        if part not in keys.columns:
            _find_time(table, part, kind)

    def find(part: str, fits: Callable[[Column], bool] = lambda column: True, *, ask: bool = True) -> None:
        if part not in table.columns and part not in keys.columns:
            found = _best(part, [column for column in table.unused if rank(column.name, part) is not None], fits)
            if len(found) > 1 and ask:
                _refuse_choice(table, part, found)
            if found:
                table.use(part, found[0])

    def numeric(column: Column) -> bool:
        return kind_of(column) == "number" and not (currency_in(column.name) or re.search("[$%/]", column.name))

    end = table.sources.get("departure", ())
    if "duration" in keys.columns and any(keys.columns["duration"]) and "departure" not in keys.columns:
        table.sources.pop("departure", None)
        table.columns.pop("departure", None)
    elif len(end) < 2 and (not end or kind(end[0]) in ("clock", "date")) and "departure" not in keys.columns:
        find("duration", lambda column: kind_of(column) != "stamp" and bool(matching(column.sample, r"\d").any()))
    if not native and "battery_kwh" not in table.columns:
        # A log's states of charge say nothing without the battery's size, and would hide its column of energy.
        logged = any(rank(column.name, "energy_kwh") is not None for column in table.unused)
        for part in BATTERY[1:] if logged or "energy_kwh" in table.columns else ():
            if part not in keys.columns:
                table.columns.pop(part, None)
                table.sources.pop(part, None)
    if (
        not native
        and "energy_kwh" not in table.columns
        and not any(rank(one.name, part) is not None for one in table.unused for part in ("energy_kwh", "meter_stop"))
    ):
        for part in BATTERY:
            find(part, lambda column: kind_of(column) == "number" and squashed(column.name) != "soc")
    by_battery = not table.columns.keys().isdisjoint(BATTERY[1:])
    if not by_battery and "meter_stop" not in table.columns:
        find("energy_kwh", numeric)
    if not by_battery and "energy_kwh" not in table.columns:
        find("meter_start", numeric)
        find("meter_stop", numeric)
    find("max_kw", lambda column: numeric(column) and "kwh" not in squashed(column.name))
    find("bus")
    for part in () if native else ("session", "ev", "charger"):
        # Numbers of sockets or kinds of car go by such names too, but cannot tell sessions apart.
        most = part == "session"
        find(part, lambda column, most=most: not most or _distinct_share(column) > 0.5, ask=False)  # type: ignore[misc]

    _require(table, by_battery)
    # A misspelt optional column would change the result unseen, so a very near miss is refused too.
    for name in SESSION_COLUMNS if len(ours) >= 4 else ():
        if name not in keys.columns:
            table.misspelt(name, 0.85)
    table.problems.raise_any()
    return native


def _distinct_share(column: Column) -> float:
    return len(pc.unique(column.sample)) / len(column.sample)


def _time_kind(column: Column) -> Kind:
    kind = kind_of(column, numbers_too=True)
    return "clock" if kind in ("number", "stamp") and read_clocks(as_clocks(column.sample))[1].mean() > 0.5 else kind


def _best(part: str, columns: Sequence[Column], fits: Callable[[Column], bool]) -> list[Column]:
    ranks = {column: rank(column.name, part) or 0 for column in columns if len(column.sample) and fits(column)}
    return [column for column, place in ranks.items() if place == min(ranks.values())]


def _refuse_choice(table: Table, part: str, found: Sequence[Column], fix: str = "one") -> None:
    table.problems.append(
        f"{table.path}: {table.listing(found)} could each be {part}; {table.setting(f'columns.{part}', fix)}"
    )


def _find_time(table: Table, part: str, kind: Callable[[Column], Kind]) -> None:
    """One column of dates and times, or else one of each. An end may be a clock time alone."""
    own = table.sources.get(part, ())
    if own and kind(own[0]) not in ("date", "clock"):
        return
    named = [*own, *(column for column in table.unused if rank(column.name, part) is not None)]
    stamps, dates, clocks = (
        _best(part, named, lambda column, wanted=wanted: kind(column) == wanted)  # type: ignore[misc]
        for wanted in ("stamp", "date", "clock")
    )
    if not stamps and not clocks:
        stamps = [column for column in dates if matching(column.sample, ":").all()]  # all at midnight
    if part == "arrival" and not dates:
        dates = [column for column in table.unused if rank(column.name, "day") == 0 and kind(column) == "date"]
        dates = dates or (date_from_parts(table) if not stamps else [])
    if part == "arrival" and not stamps and not clocks:
        stamps = [one for one in table.unused if rank(one.name, "opened") == 0 and kind(one) == "stamp"]
    if len(stamps) == 2 and sum(is_utc(column.name) for column in stamps) == 1:
        stamps = [column for column in stamps if is_utc(column.name)]
    choices = [stamps] if stamps else [dates, clocks] if dates and clocks else [clocks] if part != "arrival" else [[]]
    for found in choices:
        if len(found) > 1:
            _refuse_choice(table, part, found, f"{PAIR}, from {table.listing()}" if len(choices) > 1 else "one")
    if all(choices):
        table.use(part, *(found[0] for found in choices))


def _require(table: Table, by_battery: bool) -> None:
    there = table.columns.keys()
    needed = {"arrival": "", "departure": f", or {table.key}.columns.duration"} | (
        dict.fromkeys(BATTERY, "") if by_battery and "energy_kwh" not in there else {"energy_kwh": ""}
    )
    stand_ins = {"departure": {"duration"}, "energy_kwh": {"meter_start", "meter_stop"}, "soc_arrival": {"trip_kwh"}}
    for part, other in needed.items():
        if part in there or stand_ins.get(part, {part}) <= there or table.misspelt(part, 0.85):
            continue
        named = [one for one in table.unused if part not in BATTERY and rank(one.name, part) is not None]
        if empty := [one for one in named if not len(one.sample)]:
            table.problems.append(f"{table.path}: column {empty[0].name} has no values; fill it in")
        else:
            pair = f", or to {PAIR}" * (part in TIMES)
            table.problems.append(
                f"{table.path}, {table.at([table.sheet.header_line])}: no column {part} was recognised; "
                f"{table.setting(f'columns.{part}')}{other} to one of {table.listing(table.unused)}{pair}"
            )
