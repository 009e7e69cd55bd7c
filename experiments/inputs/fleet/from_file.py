"""From the sessions of a file to those of a run: chosen, moved in time, rated and placed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcoord.agents.forecast import EARLIER_DAYS
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.readers.sessions.reader import SessionFile
from evcoord.experiments.readers.sessions.stays import overlapped
from evcoord.experiments.readers.table.account import Account
from evcoord.experiments.readers.times.zones import DAY_US, Micros, as_times, as_us, moved_us, to_us, walls_us, weekdays
from evcoord.experiments.scenario.file_keys import USUAL_KW, WEEKDAYS, SessionKeys, members
from evcoord.experiments.scenario.keys import MAX_SESSIONS, Keys
from evcoord.network.arrays import Bools, Floats

from .notes import nothing_in_run, remarks, totals

_STANDARD_KW = np.array([3.7, 7.4, 11, 22, 50, 150, 350])
_TIMES = ("arrival", "departure", "stated_departure")
_LISTED = ["line", "reason", "session", "ev", "arrival", "departure", "energy_kwh"]


class Past(NamedTuple):
    table: pd.DataFrame
    """The sessions that began before the run."""
    since: datetime
    """From when on they are complete."""


@dataclass(frozen=True)
class Taken:
    table: pd.DataFrame
    left_out: pd.DataFrame
    """Every other row of the file, with its line and the reason."""
    account: Account | None = None
    placed: bool = True
    """Whether any bus was drawn."""
    buses: frozenset[str] = frozenset()
    """Where there may be a car, whatever the seed."""
    past: Callable[[], Past | None] = lambda: None
    warnings: tuple[str, ...] = ()


def take(file: SessionFile, keys: Keys, timeline: Timeline, buses: Sequence[str], notes: list[str]) -> Taken:
    """`buses` are those for the sessions that name none."""
    own, zone, name = keys.sessions, timeline.start.tzinfo or UTC, file.account.name
    table, unfit = _rated(file, own, keys.seed)
    unusable = pd.concat([part for part in (file.unusable, unfit) if len(part)] or [file.unusable]).sort_values("line")
    reason = np.full(len(table), "", dtype=object)

    def leave(rows: Bools, why: str) -> None:
        reason[rows & (reason == "")] = why

    wall_us = walls_us(as_us(table.arrival), zone)
    leave(~_share(table, keys.fleet.share, notes), "not in fleet.share")
    kindred = (reason == "") & np.isin(weekdays(wall_us), list(members(own.days, WEEKDAYS)))
    leave(~_on_days(wall_us, own), "outside the days chosen")
    days = np.full(len(table), own.shift_days)
    if own.fold:
        period = (timeline.end_us + HOUR_US) // DAY_US or 1  # a day may have 23 hours
        days = -period * ((wall_us - to_us(timeline.start.replace(tzinfo=UTC))) // (period * DAY_US))
    written, table = table, _moved(table, days, zone).assign(moved_days=days)
    chosen, before = reason == "", table[kindred & (table.arrival <= timeline.start).to_numpy()]
    leave(
        ((table.departure <= timeline.start) | (table.arrival >= timeline.time(timeline.end_us))).to_numpy(),
        "outside the run",
    )
    if (reason != "").all():
        held = totals(file, table[:0], written, unusable)
        raise InputError(f"{nothing_in_run(name, wall_us, chosen, own, timeline)}. It was read as {held}")

    rows = np.flatnonzero(reason == "")
    if len(rows) > MAX_SESSIONS and not own.size:
        raise InputError(
            f"{name}: {len(rows):,} sessions fall in the run, and the most is {MAX_SESSIONS:,}; set sessions.size"
        )
    table = table.iloc[rows]
    if own.fold:
        table = _own_evs(table, timeline)
    table, split = _one_stay_at_a_time(table)
    drawn = _drawn(table, own.size, keys.seed, name)
    reason[rows[~drawn]] = "not drawn for sessions.size"
    table, outside = table[drawn], written[reason != ""].assign(reason=reason[reason != ""])

    said = remarks(table, outside, unusable, int(split[drawn].sum()), own, timeline)
    table, placing = _placed(table, buses, keys.seed)
    notes += [f"{name}: {remark}" for remark in (*said, placing) if remark]
    facts = {
        "totals": totals(file, table, outside, unusable),
        "rows left out": f"{len(unusable):,}" if len(unusable) else "none",
    }
    listed = [part for part in (unusable, outside[_LISTED]) if len(part)]
    left_out = pd.concat(listed).reindex(columns=[*_LISTED, "row"]) if listed else pd.DataFrame()
    named = frozenset(file.frame.bus)
    possible = (named - {""}).union(buses if "" in named else ())
    if own.size:
        before = before[before.ev.isin(table.ev)]
    past = partial(_past, before[: 0 if own.fold else None], timeline, buses, keys.seed)
    return Taken(
        table, left_out, replace(file.account, facts=file.account.facts | facts), bool(placing), possible, past
    )


def _past(before: pd.DataFrame, timeline: Timeline, buses: Sequence[str], seed: int) -> Past | None:
    """A file is taken to be complete from its first arrival."""
    if not len(before):
        return None
    since = max(before.arrival.min().to_pydatetime(), timeline.start - timedelta(days=EARLIER_DAYS))
    return Past(_placed(before[before.arrival >= since], buses, seed)[0], since - timedelta(seconds=1))


def _draws(names: pd.Series, seed: int, purpose: str) -> Floats:
    """From 0 up to 1, fixed by the seed and the name alone."""
    key = stream(seed, purpose).bytes(8).hex()
    return (pd.util.hash_array(names.to_numpy(object), hash_key=key, categorize=False) >> np.uint64(11)) / 2**53


def _place_of(table: pd.DataFrame) -> pd.Series:
    return table.charger.where(table.charger != "", table.ev) if "charger" in table else table.ev


def _rated(file: SessionFile, own: SessionKeys, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sessions with a rating each, and those that are left out for theirs."""
    table, choices = file.frame, np.array(own.max_kw or [USUAL_KW])
    max_kw, assumed = table.max_kw.to_numpy(copy=True), table.max_kw.isna().to_numpy()
    picks = (
        _draws(_place_of(table)[assumed], seed, "rating") * len(choices)
        if len(choices) > 1
        else np.zeros(assumed.sum())
    )
    max_kw[assumed] = choices[picks.astype(int)]
    stay_h = (as_us(table.departure) - as_us(table.arrival)) / HOUR_US
    needed_kw = table.energy_kwh.to_numpy() / stay_h
    low = table.energy_kwh.to_numpy() > max_kw * stay_h + 0.01
    # A rating that the user wrote is a limit to study; one from a log, or ours, must fit what was delivered.
    kept = (
        np.where(assumed, bool(own.max_kw), file.rated)
        if own.low_rating is None
        else np.full(len(low), own.low_rating == "keep")
    )
    beyond = needed_kw > np.maximum(_STANDARD_KW[-1], 2 * max_kw)
    unfit = low & ~kept & (beyond | (own.low_rating == "leave-out"))
    raised = low & ~kept & ~unfit
    standard_kw = np.maximum(
        _STANDARD_KW[np.minimum(np.searchsorted(_STANDARD_KW, needed_kw), len(_STANDARD_KW) - 1)], needed_kw
    )
    max_kw = np.where(raised, np.where(assumed, standard_kw, needed_kw), max_kw)
    table = table.assign(max_kw=max_kw, rating_assumed=assumed, rating_raised=raised, rating_low=low & kept)
    reasons = [f"its energy needs {kw:,.1f} kW for the whole stay; see sessions.low_rating" for kw in needed_kw[unfit]]
    if unfit.all():
        raise InputError(
            f"{file.account.name}: no session can be used; on line {table.line.iloc[0]}, the energy needs "
            f"{needed_kw[0]:,.1f} kW for the whole stay. Check the units, or set sessions.low_rating to keep"
        )
    return table[~unfit], table[unfit].assign(reason=reasons)[_LISTED]


def _share(table: pd.DataFrame, share: float, notes: list[str]) -> Bools:
    """Every so-many-th EV of the file, so that each stretch of it loses the same share."""
    if share == 1:
        return np.ones(len(table), bool)
    rank = pd.factorize(table.ev)[0]
    kept = np.floor((rank + 1) * share + 1e-9) > np.floor(rank * share + 1e-9)
    if not kept.any():
        raise InputError(f"fleet.share = {share:g} keeps none of the {rank.max() + 1:,} EVs; raise it")
    notes.append(f"fleet.share keeps {table.ev[kept].nunique():,} of the file's {rank.max() + 1:,} EVs")
    return kept


def _on_days(wall_us: Micros, own: SessionKeys) -> Bools:
    day = wall_us.astype("datetime64[us]").astype("datetime64[D]")
    within = (day >= np.datetime64(own.first_day or date.min)) & (day <= np.datetime64(own.last_day or date.max))
    return within & np.isin(weekdays(wall_us), list(members(own.days, WEEKDAYS)))


def _moved(table: pd.DataFrame, days: Micros, zone: tzinfo) -> pd.DataFrame:
    """Each arrival keeps its clock time, and each stay its length."""
    if not days.any():
        return table
    by_us = moved_us(as_us(table.arrival), days, zone) - as_us(table.arrival)
    table = table.assign(**{name: as_times(as_us(table[name]) + by_us) for name in _TIMES})
    if "waypoints" in table:
        spans = by_us.astype("timedelta64[us]").tolist()
        moved = [
            tuple((time + span, soc) for time, soc in own) for own, span in zip(table.waypoints, spans, strict=True)
        ]
        table["waypoints"] = pd.Series(moved, table.index, object)
    return table


def _own_evs(table: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    """Each folded day brings its own cars and chargers, named after the date on which it began."""
    codes, days = pd.factorize(table.moved_days)
    suffix = np.array([f"@{np.datetime64(timeline.start.date()) - day}" for day in days.tolist()], object)[codes]
    table = table.assign(ev=table.ev + suffix)
    return (
        table.assign(charger=table.charger.where(table.charger == "", table.charger + suffix))
        if "charger" in table
        else table
    )


def _one_stay_at_a_time(table: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
    """A card that is used for two cars at once is two EVs."""
    ev = table.ev.to_numpy(object, copy=True)
    split = overlapped(ev, as_us(table.arrival), as_us(table.departure), np.ones(len(ev), bool)) >= 0
    ev[split] += " in " + table.session.to_numpy(object)[split]
    return table.assign(ev=ev), split


def _drawn(table: pd.DataFrame, size: int | None, seed: int, name: str) -> Bools:
    """A larger size keeps the cars of a smaller one."""
    if size is None:
        return np.ones(len(table), bool)
    codes, evs = pd.factorize(table.ev)
    if size > len(evs):
        fix = "lower it, or take more days with sessions.fold = true and a wider range of dates"
        raise InputError(f"sessions.size = {size:,}, but only {len(evs):,} EVs of {name} fall in the run; {fix}")
    return (np.argsort(np.argsort(_draws(evs.to_series(), seed, "size"))) < size)[codes]


def _placed(table: pd.DataFrame, buses: Sequence[str], seed: int) -> tuple[pd.DataFrame, str]:
    bus, homeless = table.bus.to_numpy(object, copy=True), (table.bus == "").to_numpy()
    if not homeless.any():
        return table, ""
    bus[homeless] = np.array(buses, object)[(_draws(_place_of(table)[homeless], seed, "bus") * len(buses)).astype(int)]
    return table.assign(bus=bus), (
        f"{homeless.sum():,} sessions have no bus, so each {'charger' if 'charger' in table else 'EV'} draws one of "
        f"{len(set(buses)):,} with seed {seed}, and {len(set(bus[homeless])):,} are used; fleet.home_buses chooses them"
    )
