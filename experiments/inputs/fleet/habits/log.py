"""Habits learned from a charging log, by resampling its weeks (a block bootstrap).

Each generated car follows one driver of the log. For each week it takes one of that driver's weeks, from about the same
time of year. So drivers differ as they did, each session keeps its day of the week, and its arrival, stay and energy
go together. No distribution is fitted.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.sessions.reader import SessionFile, read_sessions
from evcoord.experiments.readers.table.account import Account
from evcoord.experiments.readers.times.zones import as_us, walls_us
from evcoord.experiments.scenario.keys import Keys
from evcoord.network.arrays import Floats, Ints

from .batteries import RESERVE_SOC
from .stays import LONGEST_STAY_DAYS, Stays, days_of, instants_us, of_next

_MONDAY = date(1970, 1, 5)
"""Weeks, days and hours are counted from here."""
_WEEK_H, _YEAR_WEEKS = 168, 365.2425 / 7
_LEAST_WEEKS, _LEAST_WEEKS_EACH = 20, 2
_SEASON_WEEKS = 6.5
"""A week stands for those this near in the year, which makes a window of three months."""
_LEAST_CHOICE = 4
"""A driver with fewer weeks in the season lends the nearest so many."""
_JITTER_H = 0.25
"""Each week is moved by up to this, so that two cars that take the same one do not start at the same instant."""
_LEAST_GAP_DAYS, _LEAST_GAP_SESSIONS = 5, 15
"""A gap is longer than a long weekend, and would usually have held this many sessions."""
_FEW_DRIVERS, _MUCH_LEFT_OUT_SHARE = 10, 0.2


@dataclass(frozen=True, eq=False)
class Log:
    drivers: pd.DataFrame
    """`largest_kwh` stored, and `battery_kwh` and `max_kw` or NaN."""
    weeks: pd.DataFrame
    """A row, or slot, for each `driver` (a row of `drivers`) and each `week` for which they were seen."""
    sessions: pd.DataFrame
    """`slot`, `arrival_h` since the week began, `stay_h` and `stored_kwh`, in order."""
    account: Account
    notes: tuple[str, ...]


def learn(path: Path, keys: Keys) -> Log:
    file = read_sessions(
        path, zone=ZoneInfo(keys.time.zone), buses=None, efficiency=keys.fleet.efficiency, keys=keys.sessions
    )
    table = _by_the_clock(file, keys)
    weeks, gaps = _weeks_seen(table), _gap_weeks(table.day.to_numpy())
    weeks = weeks[~weeks.week.isin(gaps)]
    weeks = weeks[weeks.groupby("name").week.transform("size") >= _LEAST_WEEKS_EACH].reset_index(drop=True)
    weeks["driver"], names = pd.factorize(weeks.name)
    if len(weeks) < _LEAST_WEEKS:
        raise InputError(
            f"{path}: too short to learn habits from. That needs {_LEAST_WEEKS} whole weeks, Monday to Sunday, summed "
            f"over drivers who are each seen for {_LEAST_WEEKS_EACH} or more, such as 5 drivers for 4 weeks. It has "
            f"{len(weeks)}, from {len(names):,} of its {table.name.nunique():,} drivers. Give a longer log, name a "
            "preset such as gb, or replay this one with fleet.sessions"
        )
    drivers = table.groupby("name").agg(
        largest_kwh=("stored_kwh", "max"), battery_kwh=("battery_kwh", "median"), max_kw=("max_kw", "median")
    )
    sessions = table.merge(weeks.reset_index(names="slot"), on=["name", "week"]).sort_values(["slot", "arrival_h"])
    learned = (
        f"{len(sessions):,} sessions in {len(weeks):,} whole weeks of {len(names):,} drivers. Left out: "
        f"{len(drivers) - len(names):,} drivers seen for under {_LEAST_WEEKS_EACH} whole weeks, {len(gaps):,} weeks "
        f"with a gap in the whole log, and {len(file.unusable):,} rows that cannot be used"
    )
    warnings = file.account.warnings
    brief_kwh, all_kwh = table.stored_kwh[~table.name.isin(names)].sum(), table.stored_kwh.sum()
    if brief_kwh > _MUCH_LEFT_OUT_SHARE * all_kwh:
        warnings += (
            f"{path.name}: {brief_kwh / all_kwh:.0%} of its energy went to drivers seen for under {_LEAST_WEEKS_EACH} "
            "whole weeks, so the habits are only those of its regulars; for a public site, use fleet.sessions",
        )
    account = replace(file.account, facts=file.account.facts | {"learned from": learned}, warnings=warnings)
    notes = (*file.notes, *[f"{path.name}, learned from: {learned}"] * account.native)
    return Log(drivers.loc[names], weeks, sessions[["slot", "arrival_h", "stay_h", "stored_kwh"]], account, notes)


def _by_the_clock(file: SessionFile, keys: Keys) -> pd.DataFrame:
    """The sessions of the days chosen, by the wall clock of `time.zone`, each with its driver's `name`."""
    arrival_h, departure_h = (
        walls_us(as_us(file.frame[name]), ZoneInfo(keys.time.zone)) / HOUR_US - 24 * (_MONDAY - date(1970, 1, 1)).days
        for name in ("arrival", "departure")
    )
    table = file.frame.assign(
        name=_drivers_in(file),
        day=(arrival_h // 24).astype(int),
        week=(arrival_h // _WEEK_H).astype(int),
        arrival_h=arrival_h % _WEEK_H,
        stay_h=(departure_h - arrival_h).clip(0),
        stored_kwh=file.frame.energy_kwh * keys.fleet.efficiency,
    )
    first, last = (
        (date.fromisoformat(day) - _MONDAY).days if day else otherwise
        for day, otherwise in ((keys.sessions.first_day, -np.inf), (keys.sessions.last_day, np.inf))
    )
    return table[table.day.between(first, last)]


def _drivers_in(file: SessionFile) -> pd.Series:
    """At homes, a charger stands for its driver."""
    table = file.frame
    if (table.ev != table.session).any():
        return table.ev
    if "charger" in table:
        return table.charger.where(table.charger != "", "session " + table.session)
    raise InputError(
        f"{file.account.name}: habits are learned driver by driver, and no column of drivers or chargers was "
        "recognised; set sessions.columns.ev to it, or replay the log with fleet.sessions"
    )


def _weeks_seen(table: pd.DataFrame) -> pd.DataFrame:
    """Drivers join and leave a log, so only the weeks between their first and last sessions count, empty ones too."""
    first_day, last_day = table.groupby("name").day.min(), table.groupby("name").day.max()
    # One who charges in the log's first or last seven days was there from its start, or to its end.
    first_day = first_day.mask(first_day < table.day.min() + 7, table.day.min())
    last_day = last_day.mask(last_day > table.day.max() - 7, table.day.max())
    spans = zip(first_day.index, first_day, last_day, strict=True)
    rows = [(name, week) for name, first, last in spans for week in range(-(-first // 7), (last + 1) // 7)]
    return pd.DataFrame(rows, columns=["name", "week"])


def _gap_weeks(day: Ints) -> set[int]:
    """The weeks that touch a silence too long for chance. They are missing data, and not drivers who stayed away."""
    days = np.unique(day)
    silent_days = np.diff(days) - 1
    long = silent_days >= _LEAST_GAP_DAYS
    per_day = len(day) / max(len(days) + silent_days[~long].sum(), 1)
    gaps = np.flatnonzero(long & (silent_days * per_day >= _LEAST_GAP_SESSIONS))
    return {week for gap in gaps for week in range((days[gap] + 1) // 7, (days[gap + 1] - 1) // 7 + 1)}


def with_drivers(log: Log, cars: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each car's `driver` of the log, with the battery and rating that the log gives. All are used before any twice."""
    count = len(log.drivers)
    rounds = stream(seed, "habits", "logged drivers").random((-(-len(cars) // count), count))
    driver = rounds.argsort(axis=1).ravel()[: len(cars)]
    own = log.drivers.iloc[driver].set_axis(cars.index)
    least_kwh = own.largest_kwh / (cars.soc_requested - RESERVE_SOC)
    battery_kwh = own.battery_kwh.fillna(np.maximum(cars.battery_kwh, np.ceil(least_kwh)))
    return cars.assign(driver=driver, battery_kwh=battery_kwh, max_kw=own.max_kw.fillna(cars.max_kw))


def resampled(log: Log, cars: pd.DataFrame, timeline: Timeline, seed: int) -> Stays:
    """Each week has its own random stream, and each car its own row in it, so more of either changes none."""
    days, driver = days_of(timeline), cars.driver.to_numpy()
    weeks = np.arange(_week_of(days[0]), _week_of(days[-1]) + 1)
    slots, begins_h = np.empty((len(cars), len(weeks)), int), np.empty((len(cars), len(weeks)))
    for column, week in enumerate(weeks.tolist()):
        pick, jitter = stream(seed, "habits", "weeks", week).random((len(cars), 2)).T
        nearest, first, choice = _in_season(log, week)
        slots[:, column] = nearest[first[driver] + (pick * choice[driver]).astype(int)]
        begins_h[:, column] = week * _WEEK_H + _JITTER_H * (2 * jitter - 1)

    first_row, end_row = (np.searchsorted(log.sessions.slot, slots.ravel(), side) for side in ("left", "right"))
    taken = np.repeat(np.arange(slots.size), end_row - first_row)
    row = first_row[taken] + np.arange(len(taken)) - np.searchsorted(taken, taken)
    car, arrival_h = taken // len(weeks), begins_h.ravel()[taken] + log.sessions.arrival_h.to_numpy()[row]
    order = np.lexsort((arrival_h, car))
    car, arrival_h, row = car[order], arrival_h[order], row[order]
    stay_h = log.sessions.stay_h.to_numpy()[row].clip(max=24 * LONGEST_STAY_DAYS)
    # A stay that runs into the week after ends when that week's first begins.
    departure_h = np.minimum(arrival_h + stay_h, of_next(car, arrival_h, np.inf))
    arrival_us, departure_us = (instants_us(_MONDAY, hours, timeline) for hours in (arrival_h, departure_h))
    return Stays(car, arrival_us, departure_us, log.sessions.stored_kwh.to_numpy()[row], np.full(len(car), np.inf))


def doubts(log: Log, size: int, timeline: Timeline) -> list[str]:
    """Warnings, where the log has too little to stand for this fleet or these dates."""
    name, drivers, said = log.account.name, len(log.drivers), []
    weeks = range(_week_of(timeline.start.date()), _week_of(timeline.time(timeline.end_us - 1).date()) + 1)
    if unseen := [week for week in weeks if _weeks_apart(log, week).min() > _SEASON_WEEKS]:
        day = max(_MONDAY + timedelta(weeks=unseen[0]), timeline.start.date())
        said.append(
            f"{name} has no week from the season of {day}, "
            "so the nearest stand in, and cars use more in the cold; give a log of that season"
        )
    choice = min(int(_in_season(log, week)[2].sum()) for week in weeks)
    if size > choice:
        said.append(
            f"{name} has only {choice:,} drivers' weeks for this season, so the {size:,} cars repeat them, and "
            "their peak is too high; give a longer log, or one with more drivers"
        )
    elif size > drivers and drivers < _FEW_DRIVERS:
        said.append(f"{name} has only {drivers} drivers for {size:,} cars to follow; give a log with more drivers")
    return said


def _week_of(day: date) -> int:
    return (day - _MONDAY).days // 7


def _weeks_apart(log: Log, week: int) -> Floats:
    """(slots,) how far in the year each is from this week."""
    return np.abs((log.weeks.week.to_numpy() - week + _YEAR_WEEKS / 2) % _YEAR_WEEKS - _YEAR_WEEKS / 2)


def _in_season(log: Log, week: int) -> tuple[Ints, Ints, Ints]:
    """The slots by driver, nearest in the year first; and for each driver, where theirs begin and how many to use."""
    driver, apart = log.weeks.driver.to_numpy(), _weeks_apart(log, week)
    counts = np.bincount(driver)
    within = np.bincount(driver[apart <= _SEASON_WEEKS], minlength=len(counts))
    return np.lexsort((apart, driver)), counts.cumsum() - counts, np.maximum(within, counts.clip(max=_LEAST_CHOICE))
