"""Prices that follow the calendar: time-of-use blocks from the scenario, and rates from the OpenEI URDB."""

import csv
import io
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import MONTHS, WEEKDAYS, Hours, PriceKeys, SeriesKeys, members
from evcoord.experiments.scenario.file_keys import Window as Limited

from ..table.account import Account, unheeded
from ..table.units import Values
from ..times.parser import read_clocks
from ..times.zones import DAY_US, Micros, as_times, show, stretches, weekdays
from .stepping import Series, Window

_Rate = dict[str, Any]
_EXPORTED = {"strux": "structure", "sched": "schedule", "ratename": "name"}
"""How names end in the database's own export, and in its API."""
_STRUCTURES = {
    "energyratestructure": "energyRateTiers",
    "demandratestructure": "demandRateTiers",
    "flatdemandstructure": "flatDemandTiers",
}
"""With what the export calls the tiers of each period."""
_LEFT_OUT = {
    "charges on coincident peaks and on reactive power are left out": (
        "coincidentratestructure",
        "demandreactivepowercharge",
    ),
    "the demand ratchet is left out, since a run does not know earlier months": ("lookbackpercent",),
    "fixed and minimum charges are left out of every bill, as charging does not change them": (
        "fixedmonthlycharge",
        "fixedchargefirstmeter",
        "mincharge",
        "minmonthlycharge",
    ),
    "monthly fuel adjustments are left out": ("fueladjustmentsmonthly",),
}


def _calendar(timeline: Timeline, keys: SeriesKeys, key: str, clocks_us: Micros) -> tuple[Window, Micros, Micros, str]:
    """The run cut wherever the tariff's clock shows one of `clocks_us`, what it shows there, and its zone in words."""
    zone: tzinfo = ZoneInfo(keys.zone) if keys.zone else timeline.start.tzinfo or UTC
    window = Window(timeline, keys.shift_days)
    starts, walls = [], []
    for start_us, end_us, offset_us in stretches(window.start_us, window.end_us, zone):
        days = np.arange((start_us + offset_us) // DAY_US, (end_us + offset_us) // DAY_US + 1)
        marks_us = (days[:, None] * DAY_US + np.append(clocks_us, 0) - offset_us).ravel()
        starts.append(np.union1d([start_us], marks_us[(marks_us > start_us) & (marks_us < end_us)]))
        walls.append(starts[-1] + offset_us)
    cuts_us, places = window.pieces(np.concatenate(starts))
    by = f"{key}.zone" if keys.zone else f"time.zone; if the tariff keeps another clock, set {key}.zone"
    return window, cuts_us, np.concatenate(walls)[places], f"{zone}, by {by}"


def _winning(blocks: Sequence[Hours], clocks_us: Micros, weekday: Micros, date: Micros, clock_us: Micros) -> Micros:
    """The last block that holds, or -1. `date` is 100 x month + day."""
    winner = np.full(np.broadcast(weekday, date, clock_us).shape, -1)
    for number, (block, (start_us, end_us)) in enumerate(zip(blocks, clocks_us, strict=True)):
        first, last = (int(day.replace("-", "")) for day in block.dates)
        on_day = np.isin(weekday, list(members(block.days, WEEKDAYS))) & np.isin(
            date // 100 - 1, list(members(block.months, MONTHS))
        )
        on_day &= (date - first) % 1300 <= (last - first) % 1300
        winner[on_day & ((clock_us - start_us) % DAY_US <= (end_us - start_us - 1) % DAY_US)] = number
    return winner


def _in_force(
    timeline: Timeline, blocks: Sequence[Hours], keys: SeriesKeys, key: str, name: str
) -> tuple[Window, Micros, Micros, Account]:
    """The run cut into pieces, and the block that holds in each, or -1."""
    written = [time for block in blocks for time in (block.start, block.end)]
    clocks_us = read_clocks(np.array(written, object))[0].reshape(-1, 2)
    year = pd.date_range("2000-01-01", "2000-12-31")
    dates = np.array(100 * year.month + year.day)
    ever = _winning(blocks, clocks_us, np.arange(7)[:, None, None], dates[:, None], np.unique(clocks_us % DAY_US))
    if hidden := sorted(set(range(len(blocks))) - set(np.unique(ever))):
        raise InputError(f"{name}[{hidden[0]}] never applies; a later block wins, so put the general ones first")

    window, cuts_us, wall_us, zone = _calendar(timeline, keys, key, np.unique(clocks_us))
    when = as_times(wall_us)
    winner = _winning(blocks, clocks_us, weekdays(wall_us), np.array(100 * when.month + when.day), wall_us % DAY_US)
    facts = {"format": f"{len(blocks)} blocks, of which the run uses {len(set(winner) - {-1})}", "zone": zone}
    heeded = ("zone",) if (ever == ever[0, 0]).all() else ("zone", "shift_days")
    return window, cuts_us, winner, Account(name, True, facts, unheeded(name, key, keys, heeded))


def read_blocks(timeline: Timeline, keys: PriceKeys, key: str, name: str = "") -> Series:
    """`name` is the key that holds the blocks, if it is not `blocks` in the table `key`."""
    name = name or f"{key}.blocks"
    window, cuts_us, winner, account = _in_force(timeline, keys.blocks, keys, key, name)
    if (winner < 0).any():
        time = show(cuts_us[winner.argmin()], timeline.start.tzinfo or UTC)
        raise InputError(f"{name} give no price from {time}, which is in the run; begin with a block for all times")
    means, remark = window.means(cuts_us, np.array([block.price_per_kwh for block in keys.blocks])[winner])
    return Series(means, (f"{name}: {remark}",) * bool(remark), account)


def read_windows(timeline: Timeline, windows: Sequence[Limited], keys: SeriesKeys, key: str, name: str) -> Series:
    """A limit in kW, which is the lowest within each step, and infinite outside the windows."""
    if not windows:
        raise InputError(f'{name} is an empty list; give windows such as {{kw = 50, start = "17:00", end = "19:00"}}')
    run, cuts_us, winner, account = _in_force(timeline, windows, keys, key, name)
    pieces_kw = np.array([*(window.kw for window in windows), np.inf])[winner]
    kw = run.least(cuts_us, pieces_kw)
    notes = [f"{name}[{number}] never applies in the run" for number in sorted(set(range(len(windows))) - set(winner))]
    if mixed := int((kw != -run.least(cuts_us, -pieces_kw)).sum()):
        notes.append(f"{name} changes inside {mixed:,} steps, which each take its lowest value")
    return Series(kw, tuple(notes), account)


def _as_in_api(item: _Rate) -> _Rate:
    rate = {
        re.sub("(strux|sched|ratename)$", lambda end: _EXPORTED[end[0]], name.lower()): value
        for name, value in item.items()
    }
    for structure, tiers in _STRUCTURES.items():
        if isinstance(periods := rate.get(structure), list):
            rate[structure] = [one.get(tiers) if isinstance(one, dict) else one for one in periods]
    if isinstance(rate.get("_id"), dict):
        rate.setdefault("label", rate["_id"].get("$oid"))
    return rate


def _from_row(row: dict[str, str]) -> _Rate:
    """The CSV export has a column for each field of each tier, and its schedules as JSON."""
    rate: _Rate = {}
    tiers: dict[str, dict[int, dict[int, dict[str, str]]]] = {name: {} for name in _STRUCTURES}
    for name, cell in row.items():
        if not name or not cell:
            continue
        if field := re.fullmatch(rf"({'|'.join(tiers)})/period(\d\d?)/tier(\d\d?)(\w+)", name):
            tiers[field[1]].setdefault(int(field[2]), {}).setdefault(int(field[3]), {})[field[4]] = cell
        elif (month := re.fullmatch(r"(?i)flatdemandmonth_?(\w+)", name)) and month[1] != "s":
            rate.setdefault("flatdemandmonths", []).append(cell)
        else:
            rate[name.partition("/")[0]] = cell
            with suppress(ValueError, RecursionError):
                rate |= {name: json.loads(cell.replace("L", ""))} if name.endswith(("schedule", "months")) else {}
    for name, own in tiers.items():
        periods = [own.get(period, {}) for period in range(max(own, default=-1) + 1)]
        rate[name] = [[period[tier] for tier in sorted(period)] for period in periods]
    return rate


def urdb_rates(document: Any) -> list[_Rate]:
    """The rates of a document from the URDB, and none for any other."""
    items = document.get("items", [document]) if isinstance(document, dict) else document
    if isinstance(document, str) and "energyratestructure/period" in document.partition("\n")[0]:
        with suppress(csv.Error):
            items = list(map(_from_row, csv.DictReader(io.StringIO(document))))
    rates = [_as_in_api(item) for item in items if isinstance(item, dict)] if isinstance(items, list) else []
    return [
        rate for rate in rates if not rate.keys().isdisjoint(("energyratestructure", "energyweekdayschedule", "eiaid"))
    ]


def read_urdb(path: Path, rates: Sequence[_Rate], timeline: Timeline, keys: PriceKeys, key: str) -> Series:
    chosen = [
        rate for rate in rates if all(str(rate.get(name)) == value for name, value in _as_in_api(keys.where).items())
    ]
    if len(chosen) != 1:
        by = "label" if all(rate.get("label") for rate in rates) else "name"
        labels = ", ".join(
            f"{rate.get(by)}" + f" ({rate.get('name')})" * (by == "label") for rate in (chosen or rates)[:10]
        )
        raise InputError(f"{path}: {len(chosen)} of its rates fit; set {key}.where.{by} to one of: {labels}")
    (rate,) = chosen
    if keys.unit not in (None, "per-kwh") or keys.column:
        raise InputError(f"{path}: a URDB rate is per kWh and has no columns; take {key}.unit and {key}.column out")
    try:
        periods = [
            [{name.lower(): value for name, value in tier.items()} for tier in tiers]
            for tiers in rate["energyratestructure"]
        ]
        selling = key.endswith("export_prices") and any("sell" in tiers[0] for tiers in periods)
        fields = ("sell",) if selling else ("rate", "adj")
        prices = np.array([sum(float(tiers[0].get(name) or 0) for name in fields) for tiers in periods])
        schedule = np.array([rate["energyweekdayschedule"], rate["energyweekendschedule"]], float)
        sound = schedule.shape == (2, 12, 24) and bool(np.isin(schedule, np.arange(len(prices))).all())
        sound = (
            sound
            and bool(np.isfinite(prices).all())
            and all(tiers[0].get("rate") is not None or "adj" in tiers[0] for tiers in periods)
        )
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError):
        sound = False
    if not sound:
        raise InputError(
            f"{path}: a URDB rate needs energyratestructure with a rate for each period, and energyweekdayschedule and "
            "energyweekendschedule with 12 months of 24 such periods; download it again in full detail"
        )
    window, cuts_us, wall_us, zone = _calendar(timeline, keys, key, np.arange(24) * HOUR_US)
    when = (weekdays(wall_us) > 4).astype(int), np.array(as_times(wall_us).month - 1), wall_us % DAY_US // HOUR_US
    means, remark = window.means(cuts_us, prices[schedule.astype(int)[when]])
    demand, said = _demand_rates(rate)
    demand_rates = {name: -window.least(cuts_us, -by_hour[when]) for name, by_hour in demand.items()}

    for_sites = "demand charges are paid only at a site; tariff.demand_charge_per_kw can set one on the feeder's peak"
    notes = [remark, for_sites * bool((demand or said) and not key.startswith("sites."))]
    notes += [*(note for note, names in _LEFT_OUT.items() if any(rate.get(name) for name in names))]
    if any(len(tiers) > 1 for tiers in periods):
        notes.append("the first tier of each period is used, since a run does not know the month's consumption")
    notes += said
    facts = {
        "format": f"URDB rate {rate.get('name') or rate.get('label') or 'with no name'}",
        "units": f"per kWh, from each period's {' plus '.join(fields)}",
        "zone": zone,
        "dates": "by month, weekday or weekend, and hour, in any year; holidays count as ordinary days",
        "totals": f"{len(prices)} periods from {prices.min():g} to {prices.max():g} per kWh; "
        f"the run has a mean of {means.mean():g}",
    }
    currency = "USD" if rate.get("country", "USA") == "USA" else None
    account = Account(path.name, False, facts, unheeded(path.name, key, keys, ("zone", "shift_days")))
    return Series(means, tuple(f"{path.name}: {note}" for note in notes if note), account, currency, demand_rates)


def _demand_rates(rate: _Rate) -> tuple[dict[str, Values], list[str]]:
    """By name, the price per kW as (weekday or weekend, month, hour); and notes on what was left out."""
    rates, notes = dict[str, Values](), list[str]()
    for structure, unit in (("flatdemandstructure", "flatdemandunit"), ("demandratestructure", "demandrateunit")):
        if not (periods := rate.get(structure)):
            continue
        try:
            firsts = [{name.lower(): value for name, value in tiers[0].items()} for tiers in periods]
            prices = np.array([float(tier.get("rate") or 0) + float(tier.get("adj") or 0) for tier in firsts])
            if flat := structure == "flatdemandstructure":
                months = np.array(rate.get("flatdemandmonths", [0] * 12 * (len(prices) == 1)), float)
                schedule = np.zeros((2, 12, 24)) + months.reshape(12, 1)
            else:
                schedule = np.array([rate["demandweekdayschedule"], rate["demandweekendschedule"]], float)
            sound = schedule.shape == (2, 12, 24) and np.isin(schedule, np.arange(len(prices))).all()
        except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError):
            sound = False
        if not (sound and np.isfinite(prices).all()):
            notes.append(f"{structure} has no valid rates or schedule, so that demand charge is left out")
        elif str(rate.get(unit, "kW")).lower() not in ("kw", "kva"):
            notes.append(f"the demand charge per {rate[unit]} is left out")
        else:
            notes += [f"the first tier of {structure} is used"] * any(len(tiers) > 1 for tiers in periods)
            notes += ["a kVA of demand is taken to be a kW"] * (str(rate.get(unit)).lower() == "kva")
            if flat:
                rates["Peak"] = prices[schedule.astype(int)]
            else:
                rates |= {f"Peak in period {n}": price * (schedule == n) for n, price in enumerate(prices) if price}
    return rates, notes
