"""The network side of a scenario: the feeder, its base load, limits and equipment, and who serves which bus."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from evcoord.agents.agent import DNO, NETWORK
from evcoord.network import Feeder, Grid, Limits, load_feeder
from evcoord.network.arrays import Floats, Ints, frozen
from evcoord.network.equipment import Capacitor, Equipment, Generator
from evcoord.network.feeders import FEEDERS

from .errors import InputError, Problems, suggest
from .keys import Keys

DEFAULT_CLASS = "residential"
_LIMITED_CLASSES = ("residential", "commercial", "industrial")


def feeder_of(keys: Keys) -> Feeder:
    if keys.network.feeder not in FEEDERS:
        name = Path(keys.network.feeder).name
        raise InputError(f"network.feeder = {name!r} is not a bundled feeder; {suggest(name, FEEDERS)}")
    return load_feeder(keys.network.feeder)


def known_buses(key: str, buses: Iterable[str], feeder: Feeder, problems: Problems) -> list[str]:
    span = f"{feeder.name} has buses {feeder.buses[0]} to {feeder.buses[-1]}"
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
    known = [DEFAULT_CLASS, *keys.load.classes]
    problems += [
        f"load.shapes.{name}: there is no such class; {suggest(name, known)}"
        for name in keys.load.shapes
        if name not in known
    ]
    return [owners.get(bus, DEFAULT_CLASS) for bus in feeder.buses]


def equipment_of(keys: Keys, feeder: Feeder, problems: Problems) -> Equipment:
    network, kvar = keys.network, keys.network.capacitors_kvar
    nodes = {bus: tuple(own) for bus, own in feeder.nodes_of.items()}
    switched = known_buses("network.capacitors_kvar", kvar, feeder, problems)
    sited = known_buses("network.generators", [unit.bus for unit in network.generators], feeder, problems)
    each_way = network.tap_positions // 2
    return Equipment(
        tuple(Capacitor(bus, nodes[bus], kvar[bus]) for bus in switched if kvar[bus]),
        tuple(round(1 + network.tap_range_pu * tap / max(each_way, 1), 12) for tap in range(-each_way, each_way + 1)),
        tuple(Generator(nodes=nodes[unit.bus], **dict(unit)) for unit in network.generators if unit.bus in sited),
    )


def grid_of(
    keys: Keys, feeder: Feeder, classes: list[str], equipment: Equipment, series: Mapping[str, Floats], steps: int
) -> Grid:
    shape = keys.load.scale * np.stack([series.get(f"load.shapes.{name}", np.ones(steps)) for name in classes], axis=1)
    given = dict(keys.limits)
    class_kw = {name: given.pop(f"{name}_kw") for name in _LIMITED_CLASSES}
    base = (shape * feeder.load_kw, shape * feeder.load_kvar)
    special_kva = shape[:, feeder.special.node] * feeder.special.kva
    return Grid(feeder, classes, *base, Limits(class_kw=class_kw, **given), equipment, special_kva)


def aggregators_of(keys: Keys, feeder: Feeder, table: pd.DataFrame, problems: Problems) -> dict[str, Ints]:
    """The nodes of each aggregator that has cars or generators."""
    plan = keys.network.aggregators
    groups: Mapping[str, Iterable[str]] = {} if isinstance(plan, str) else plan
    owners = _owners("network.aggregators", {"agg": feeder.buses} if plan == "single" else groups, feeder, problems)
    if plan == "per-transformer":
        owners = {bus: f"agg-{area}" for bus, area in feeder.areas.items()}
    names = [owners.get(bus, f"agg-{bus}") for bus in feeder.buses]
    for name in keys.policy.schedulers.keys() - set(names):
        hint = suggest(f"agg-{name}" if f"agg-{name}" in names else name, dict.fromkeys(names))
        problems.append(f"policy.schedulers.{name}: there is no such aggregator; {hint}")
    for name in sorted(({DNO, NETWORK, *names} & set(table.ev)) | ({DNO, NETWORK} & set(names))):
        problems.append(f"two agents would be called {name}; rename the EV or the aggregator")
    served = {*table.bus, *(unit.bus for unit in keys.network.generators)}
    busy = {names[feeder.nodes_of[bus][0]] for bus in served if bus in feeder.nodes_of}
    nodes: dict[str, list[int]] = {}
    for node, name in enumerate(names):
        if name in busy:
            nodes.setdefault(name, []).append(node)
    return {name: frozen(np.array(own)) for name, own in nodes.items()}
