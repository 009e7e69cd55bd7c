"""The network side of a scenario: the feeder, its base load, limits and equipment, and who serves which bus."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from evcoord.agents.messages import DNO, NETWORK
from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError, Problems, suggest
from evcoord.experiments.readers.feeders.reader import read_feeder
from evcoord.experiments.scenario.keys import LIMITS_KW, Keys
from evcoord.network import Feeder, Grid, Limits
from evcoord.network.arrays import Floats, Ints, frozen
from evcoord.network.devices import GENERATION, PV, without
from evcoord.network.equipment import Capacitor, Equipment, Generator
from evcoord.network.listing import some
from evcoord.network.upgrades import UnknownBranchError, Upgrade
from evcoord.network.zones import zones

from ..series import added_shapes
from .base_load import DEFAULT_CLASS, BaseLoad, OwnLoad, base_load_of, clocks_of

_LIMITED_CLASSES = ("residential", "commercial", "industrial")
_ZONES = 40


def feeder_of(keys: Keys) -> Feeder:
    feeder = _upgraded(read_feeder(keys.network.feeder), keys)
    if any(device.use in keys.load.leave_out for device in feeder.devices):
        feeder = replace(feeder, **without(feeder.devices, keys.load.leave_out, len(feeder.buses)))
    if keys.network.controls == "frozen":
        return replace(feeder, controls=())
    if feeder.unfollowed_controls:
        fix = 'so it cannot act in a run; change it, or set network.controls = "frozen"'
        raise InputError(*(f"{feeder.name}: {control}, {fix}" for control in feeder.unfollowed_controls))
    return feeder


def _upgraded(feeder: Feeder, keys: Keys) -> Feeder:
    """A branch may be named with its kind or without."""
    upgrades = []
    for one in keys.network.upgrades:
        kind, name = ("line", one.line) if one.transformer is None else ("transformer", one.transformer)
        spellings = [f"{kind} {name}", f"three-winding {kind} {name}", *[str(name)] * (kind in str(name).split()[:2])]
        branch = next((own for own in spellings if own in feeder.gauges.branch), spellings[0])
        upgrades.append(Upgrade(branch, **one.model_dump(exclude={"transformer", "line"})))
    if twice := [branch for branch, count in Counter(one.branch for one in upgrades).items() if count > 1]:
        raise InputError(f"network.upgrades: {some(twice)} is there twice; keep one")
    try:
        return feeder.upgraded(upgrades)
    except UnknownBranchError as error:
        kind, _, name = error.branch.partition(" ")
        names = [one.partition(" ")[2] for one in error.known if one.startswith(kind)]
        fix = suggest(name, names) if names else "take that out"
        raise InputError(f"network.upgrades: {feeder.name} has no {error.branch}; {fix}") from None
    except ValueError as error:
        raise InputError(*(f"network.upgrades: {feeder.name}: {problem}" for problem in error.args)) from None


def known_buses(key: str, buses: Iterable[str], feeder: Feeder, problems: Problems) -> list[str]:
    span = f"{feeder.name} has buses {feeder.buses[0]} to {feeder.buses[-1]}"
    span = f"{feeder.name} supplies {some(feeder.nodes_of)}" if feeder.origin else span
    problems += [f"{key}: there is no bus {bus}; {span}" for bus in buses if bus not in feeder.nodes_of]
    return [bus for bus in buses if bus in feeder.nodes_of]


def _owners(key: str, groups: Mapping[str, Iterable[str]], feeder: Feeder, problems: Problems) -> dict[str, str]:
    """The group of each bus that is in one."""
    owners: dict[str, str] = {}
    for name, buses in groups.items():
        for bus in known_buses(f"{key}.{name}", buses, feeder, problems):
            if owners.setdefault(bus, name) != name:
                problems.append(f"{key}: bus {bus} is in both {owners[bus]} and {name}; take it out of one")
    return owners


def classes_of(keys: Keys, feeder: Feeder, problems: Problems) -> list[str]:
    owners = _owners("load.classes", keys.load.classes, feeder, problems)
    generating = [kind for kind in (PV, GENERATION) if kind in feeder.generation_kva]
    known = [DEFAULT_CLASS, *keys.load.classes, *generating, *added_shapes(keys)]
    problems += [
        f"load.classes.{name}: load.shapes.{name} is the shape of the feeder's own generation; rename the class"
        for name in generating
        if name in keys.load.classes
    ]
    problems += [
        f"load.shapes.{name}: there is no such class; {suggest(name, known)}"
        for name in keys.load.shapes
        if name not in known
    ]
    return [owners.get(bus, DEFAULT_CLASS) for bus in feeder.buses]


def sites_of(keys: Keys, feeder: Feeder, classes: list[str]) -> list[tuple[str, str]]:
    """The bus and class of each node that takes generated cars; with `fleet.by_load`, repeated to match its load."""
    load_kw = feeder.premises_kw
    nodes = np.flatnonzero(load_kw > 0)
    if keys.fleet.by_load:
        places = max(keys.fleet.size, 4 * len(nodes)) * load_kw[nodes] / load_kw[nodes].sum()
        nodes = nodes.repeat(np.maximum(places.round(), 1).astype(int))
    return [(feeder.buses[node], classes[node]) for node in nodes]


def equipment_of(keys: Keys, feeder: Feeder, problems: Problems) -> Equipment:
    network, kvar = keys.network, keys.network.capacitors_kvar
    nodes = {bus: tuple(own) for bus, own in feeder.sockets.items()}
    switched = known_buses("network.capacitors_kvar", kvar, feeder, problems)
    sited = known_buses("network.generators", [unit.bus for unit in network.generators], feeder, problems)
    each_way = network.tap_positions // 2
    return Equipment(
        tuple(Capacitor(bus, nodes[bus], kvar[bus]) for bus in switched if kvar[bus]),
        tuple(round(1 + network.tap_range_pu * tap / max(each_way, 1), 12) for tap in range(-each_way, each_way + 1)),
        tuple(Generator(nodes=nodes[unit.bus], **dict(unit)) for unit in network.generators if unit.bus in sited),
    )


def grid_of(
    keys: Keys,
    feeder: Feeder,
    classes: list[str],
    equipment: Equipment,
    timeline: Timeline,
    own: Sequence[OwnLoad],
    added_kw: Floats,
    series: Mapping[str, Floats],
    factor: Floats | None = None,
) -> Grid:
    """`added_kw` is part of the base load, and `factor` multiplies that. Both are (steps, nodes)."""
    by_step_kw = {name: series[f"limits.{name}"] for name in LIMITS_KW if f"limits.{name}" in series}
    given: dict[str, Any] = dict(keys.limits) | dict.fromkeys(by_step_kw, math.inf)
    given["by_step_kw"] = {name: kw for name, kw in by_step_kw.items() if np.isfinite(kw).any()}
    class_kw = {name: given.pop(f"{name}_kw") for name in _LIMITED_CLASSES}
    base, hours = base_load_of(keys, feeder, classes, series, timeline, own), clocks_of(timeline).of_run_h % 24
    base = base._replace(kw=base.kw + added_kw)
    if factor is not None:
        base = BaseLoad(base.kw * factor, base.kvar * factor, base.special_kva * factor[:, feeder.special.node])
    limits, kvar_per_kw = Limits(class_kw=class_kw, **given), math.tan(math.acos(keys.fleet.power_factor))
    return Grid(
        feeder, classes, base.kw, base.kvar, limits, equipment, base.special_kva, hours=hours, kvar_per_kw=kvar_per_kw
    )


def aggregators_of(
    keys: Keys, feeder: Feeder, table: pd.DataFrame, problems: Problems, also: Iterable[str] = ()
) -> dict[str, Ints]:
    """The nodes of each aggregator that has cars or generators, or one of the buses in `also`."""
    plan = keys.network.aggregators
    groups: Mapping[str, Iterable[str]] = {} if isinstance(plan, str) else plan
    owners = _owners("network.aggregators", {"agg": feeder.buses} if plan == "single" else groups, feeder, problems)
    if plan in ("per-transformer", "zones"):
        heads = zones(feeder, _ZONES) if plan == "zones" else feeder.areas
        owners = {bus: f"agg-{head}" for bus, head in heads.items()}
    names = [owners.get(bus, f"agg-{bus}") for bus in feeder.buses]
    for name in keys.policy.schedulers.keys() - set(names):
        hint = suggest(f"agg-{name}" if f"agg-{name}" in names else name, dict.fromkeys(names))
        problems.append(f"policy.schedulers.{name}: there is no such aggregator; {hint}")
    for name in sorted(({DNO, NETWORK, *names} & set(table.ev)) | ({DNO, NETWORK} & set(names))):
        problems.append(f"two agents would be called {name}; rename the EV or the aggregator")
    served = {
        *table.bus,
        *also,
        *(site.bus for site in keys.sites.values()),
        *(unit.bus for unit in keys.network.generators),
    }
    busy = {names[feeder.nodes_of[bus][0]] for bus in served if bus in feeder.nodes_of}
    nodes: dict[str, list[int]] = {}
    for node, name in enumerate(names):
        if name in busy:
            nodes.setdefault(name, []).append(node)
    return {name: frozen(np.array(own)) for name, own in nodes.items()}
