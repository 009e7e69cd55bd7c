"""From a scenario to everything that a run needs. All files are read and all problems found here, before it starts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.agent import DNO
from evcoord.agents.model import Setup
from evcoord.agents.objective import Objective
from evcoord.agents.session import Session
from evcoord.agents.tariff import Tariff
from evcoord.agents.timeline import Timeline
from evcoord.network import Feeder, Grid, Limits, load_feeder
from evcoord.network.arrays import Floats, Ints, frozen
from evcoord.network.feeders import FEEDERS

from .bundled import bundled, source
from .errors import InputError, Problems, suggest
from .fleet import generate
from .keys import MAX_SESSIONS, Fleet, Keys
from .layers import Table
from .packing import pack
from .policy_loader import OBJECT, Maker, load_policies
from .readers.series import read_prices, read_shape
from .readers.sessions import read_sessions
from .scenario import Scenario

_DEFAULT_CLASS = "residential"
_SESSIONS_A_DAY = 1320
"""Weighs waiting against cost for a sessions file, whose own count would be foresight. It is the default fleet's."""


@dataclass(frozen=True)
class Inputs:
    keys: Keys
    setup: Setup
    notes: tuple[str, ...]
    left_out: pd.DataFrame
    """Sessions of the file that take no part, each with its line and reason."""
    resolved: Table
    """Every setting, with paths into `files`."""
    files: dict[str, bytes]


def prepare(scenario: Scenario, objects: Mapping[str, Any] | None = None, known: Iterable[str] = ()) -> Inputs:
    """Raises `InputError` with the problems `known` from the keys, and with those of the files and policies."""
    keys, objects = scenario._keys, objects or {}
    problems, notes = Problems(known), list[str]()
    # Against a default that stands in for a bad time, good files would seem not to cover the run.
    times_known = not any(problem.startswith("time") for problem in problems)
    timeline = _timeline(keys)
    makers = load_policies(keys.policy, objects, problems)
    series = {}
    for key, (value, folder, read) in _series_keys(keys).items():
        with problems.gathering():
            path = _existing(key, value, folder)
            if times_known:
                found = read(path, timeline)
                series[key] = frozen(np.array(found.values, float))
                notes += found.notes
    with problems.gathering():
        feeder = _feeder(keys)
        classes = _classes(keys, feeder, problems)
        table, left_out = _sessions(keys, timeline if times_known else None, feeder, classes, problems, notes)
        aggregators = _aggregators(keys, feeder, table, problems)
    problems.raise_any()

    grid = _grid(keys, feeder, classes, series, timeline.steps)
    policy = keys.policy
    setup = Setup(
        grid=grid,
        tariff=Tariff(timeline, series["tariff.prices"]),
        sessions=_as_sessions(table, timeline, feeder, keys.fleet.efficiency),
        aggregators=aggregators,
        allocator=makers["allocator"],
        schedulers={name: makers.get(f"schedulers.{name}", makers["scheduler"]) for name in aggregators},
        driver=makers["driver"],
        seed=keys.seed,
        objective=Objective(policy.objective, policy.cost_weight, policy.wait_weight, _stay_value(keys)),
        horizon_steps=max(math.ceil(min(policy.horizon_hours / timeline.step_h, timeline.steps) - 1e-9), 1),
        reserve_share=policy.reserve_share,
        rounds=policy.rounds,
    )
    return Inputs(keys, setup, tuple(notes), left_out, *pack(_resolved(scenario, makers, objects)))


def _timeline(keys: Keys) -> Timeline:
    time, zone = keys.time, ZoneInfo(keys.time.zone)
    start = time.start.astimezone(zone) if time.start.tzinfo else time.start.replace(tzinfo=zone)
    return Timeline(start, round(time.step_minutes * 60e6), round(time.hours * 60 / time.step_minutes))


def _series_keys(keys: Keys) -> dict[str, tuple[str, str, Any]]:
    shapes = {f"load.shapes.{name}": (value, "shapes", read_shape) for name, value in keys.load.shapes.items()}
    return {"tariff.prices": (keys.tariff.prices, "prices", read_prices), **shapes}


def _existing(key: str, value: str, folder: str) -> Path:
    path, names = source(value, folder), bundled(folder, ".csv")
    if not value:
        raise InputError(f"{key} is empty; name a file, or {suggest('', names)}")
    if not path.is_file():
        hint = (
            suggest(path.name, names) if names and not path.suffix else "a path is relative to the file that names it"
        )
        raise InputError(f"{key}: there is no file {path}; {hint}")
    return path


def _feeder(keys: Keys) -> Feeder:
    if keys.network.feeder not in FEEDERS:
        name = Path(keys.network.feeder).name
        raise InputError(f"network.feeder = {name!r} is not a bundled feeder; {suggest(name, FEEDERS)}")
    return load_feeder(keys.network.feeder)


def _known(key: str, buses: Iterable[str], feeder: Feeder, problems: Problems) -> list[str]:
    span = f"{feeder.name} has buses {feeder.buses[0]} to {feeder.buses[-1]}"
    problems += [f"{key}: there is no bus {bus}; {span}" for bus in buses if bus not in feeder.node_of]
    return [bus for bus in buses if bus in feeder.node_of]


def _owners(key: str, groups: Mapping[str, Iterable[str]], feeder: Feeder, problems: Problems) -> dict[str, str]:
    """The group of each bus that is in one."""
    owners: dict[str, str] = {}
    for name, buses in groups.items():
        for bus in _known(f"{key}.{name}", buses, feeder, problems):
            if owners.setdefault(bus, name) != name:
                problems.append(f"{key}: bus {bus} is in both {owners[bus]} and {name}; take it out of one")
    return owners


def _classes(keys: Keys, feeder: Feeder, problems: Problems) -> list[str]:
    owners = _owners("load.classes", keys.load.classes, feeder, problems)
    known = [_DEFAULT_CLASS, *keys.load.classes]
    problems += [
        f"load.shapes.{name}: there is no such class; {suggest(name, known)}"
        for name in keys.load.shapes
        if name not in known
    ]
    return [owners.get(bus, _DEFAULT_CLASS) for bus in feeder.buses]


def _grid(keys: Keys, feeder: Feeder, classes: list[str], series: Mapping[str, Floats], steps: int) -> Grid:
    shape = keys.load.scale * np.stack([series.get(f"load.shapes.{name}", np.ones(steps)) for name in classes], axis=1)
    given = keys.limits
    class_kw = {"residential": given.residential_kw, "commercial": given.commercial_kw}
    limits = Limits(given.v_min_pu, given.v_max_pu, given.grid_kw, class_kw)
    return Grid(feeder, classes, shape * feeder.load_kw, shape * feeder.load_kvar, limits)


def _sessions(
    keys: Keys, timeline: Timeline | None, feeder: Feeder, classes: list[str], problems: Problems, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sessions of the run, and those left out. With no timeline, only the file is checked."""
    fleet, nothing = keys.fleet, pd.DataFrame({"ev": [], "bus": []})
    homes = _known("fleet.home_buses", fleet.home_buses, feeder, problems)
    works = _known("fleet.work_buses", fleet.work_buses, feeder, problems)
    if not fleet.sessions:
        if 2 * fleet.size * keys.time.hours / 24 > MAX_SESSIONS:
            raise InputError(f"fleet.size and time.hours could give over {MAX_SESSIONS:,} sessions; lower one")
        loaded = [(bus, name) for bus, name, kw in zip(feeder.buses, classes, feeder.load_kw, strict=True) if kw > 0]
        anywhere = [bus for bus, _ in loaded] or list(feeder.buses)
        homes = homes or [bus for bus, name in loaded if name == _DEFAULT_CLASS] or anywhere
        works = works or [bus for bus, name in loaded if name != _DEFAULT_CLASS] or anywhere
        if timeline is None:
            return nothing, nothing
        table = generate(fleet, timeline, keys.seed, homes, works)
        early = table.arrival < timeline.start
        if early.any():
            notes.append(
                f"{early.sum():,} generated cars would be plugged in before time.start; those stays are not simulated, "
                "so the first hours have too little charging. Start when no car is plugged in"
            )
        return table[~early], nothing
    if fleet.size != Fleet().size:
        notes.append("fleet.size has no effect, since fleet.sessions replaces the generated fleet")
    with problems.gathering():
        path = _existing("fleet.sessions", fleet.sessions, "fleets")
        file = read_sessions(path, zone=ZoneInfo(keys.time.zone), buses=feeder.node_of, efficiency=fleet.efficiency)
        notes += file.notes
        if timeline:
            return _within(file.frame, timeline, path, notes)
    return nothing, nothing


def _within(table: pd.DataFrame, timeline: Timeline, path: Path, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    start, end = timeline.start, timeline.time(timeline.end_us)
    outside = (table.departure <= start) | (table.arrival >= end)
    if outside.all():
        first, last = (time.tz_convert(start.tzinfo) for time in (table.arrival.min(), table.departure.max()))
        raise InputError(
            f"{path}: no session falls in the run, {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}; they span "
            f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}. Set time.start and time.hours to match"
        )
    if outside.any():
        notes.append(f"{path.name}: {outside.sum():,} sessions lie outside the run; they are listed in left_out.csv")
    if early := int((~outside & (table.arrival < start)).sum()):
        notes.append(f"{path.name}: {early:,} sessions began before the run; they plug in at its start, asking in full")
    return table[~outside], table[outside].assign(reason="outside the run")


def _aggregators(keys: Keys, feeder: Feeder, table: pd.DataFrame, problems: Problems) -> dict[str, Ints]:
    """The nodes of each aggregator that has cars."""
    plan = keys.network.aggregators
    groups: Mapping[str, Iterable[str]] = {} if isinstance(plan, str) else plan
    owners = _owners("network.aggregators", {"agg": feeder.buses} if plan == "single" else groups, feeder, problems)
    names = [owners.get(bus, f"agg-{bus}") for bus in feeder.buses]
    for name in keys.policy.schedulers.keys() - set(names):
        hint = suggest(f"agg-{name}" if f"agg-{name}" in names else name, dict.fromkeys(names))
        problems.append(f"policy.schedulers.{name}: there is no such aggregator; {hint}")
    for name in sorted(({DNO, *names} & set(table.ev)) | ({DNO} & set(names))):
        problems.append(f"two agents would be called {name}; rename the EV or the aggregator")
    busy = {names[feeder.node_of[bus]] for bus in set(table.bus)}
    nodes: dict[str, list[int]] = {}
    for node, name in enumerate(names):
        if name in busy:
            nodes.setdefault(name, []).append(node)
    return {name: frozen(np.array(own)) for name, own in nodes.items()}


def _as_sessions(table: pd.DataFrame, timeline: Timeline, feeder: Feeder, efficiency: float) -> list[Session]:
    def offsets_us(times: pd.Series) -> list[int]:
        return ((times - timeline.start) // pd.Timedelta(microseconds=1)).clip(lower=0).tolist()

    table = table.sort_values(["arrival", "session"])
    columns = (
        table.session.tolist(),
        table.ev.tolist(),
        [feeder.node_of[bus] for bus in table.bus],
        *(offsets_us(table[name]) for name in ("arrival", "departure", "stated_departure")),
        table.energy_kwh.tolist(),
        table.max_kw.tolist(),
        [efficiency] * len(table),
        *(table[name].tolist() for name in ("battery_kwh", "soc_arrival", "preference")),
    )
    return [Session(*row) for row in zip(*columns, strict=True)]


def _stay_value(keys: Keys) -> float:
    """CCI divides cost by 100 x steps and WTI divides by sessions, which sets what waiting a whole stay is worth."""
    fleet = keys.fleet
    sessions = _SESSIONS_A_DAY if fleet.sessions else fleet.size * (2 - fleet.home_share - fleet.work_share)
    return 100 * (1440 / keys.time.step_minutes) / max(sessions, 1)


def _resolved(scenario: Scenario, makers: Mapping[str, Maker], objects: Mapping[str, Any]) -> Table:
    table = scenario.to_dict()
    policy = table["policy"]
    for key, maker in makers.items():
        if key in objects:
            policy[key] = OBJECT + maker.name
        if maker.settings is not None:
            for name in [name for name in policy if name.lower() == maker.name.lower()]:
                del policy[name]
            policy[maker.name] = maker.settings.model_dump(mode="json", exclude_none=True)
    return table
