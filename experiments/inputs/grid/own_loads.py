"""Loads whose kW the scenario gives one by one: from smart meters, or as synthetic households."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments.errors import InputError, Problems, suggest
from evcoord.experiments.readers.series.meters import read_meters
from evcoord.experiments.readers.table.account import Account
from evcoord.experiments.scenario.bundled import existing
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder
from evcoord.network.arrays import Floats
from evcoord.network.devices import LOAD, STEADY, Device, Part
from evcoord.network.listing import some

from .base_load import DEFAULT_CLASS, OwnLoad, clocks_of, shape_name
from .households import household_kw

_Pieces = list[tuple[Device, Part]]


def own_loads_of(
    keys: Keys, feeder: Feeder, classes: Sequence[str], timeline: Timeline, notes: list[str]
) -> tuple[list[OwnLoad], Account | None]:
    """Also how the meters' file was understood."""
    own, account = _metered(keys, feeder, timeline, notes) if keys.load.meters else ([], None)
    houses = [one for one in feeder.devices if one.kind == LOAD and shape_name(one, classes) == DEFAULT_CLASS]
    houses = [one for one in houses if one.kva.real > 0 and not one.use]
    if not keys.load.household_kwh:
        return own, account
    if not houses:
        raise InputError(f"load.household_kwh: {feeder.name} has no {DEFAULT_CLASS} load to replace; take it out")
    starts_h, metered = clocks_of(timeline).of_run_h, {piece for one in own for piece in one.pieces}
    kw = household_kw(len(houses), keys.load.household_kwh, keys.seed, timeline.start.date(), starts_h, timeline.step_h)
    count = len(own)
    for house, own_kw in zip(houses, kw.T, strict=True):
        if parts := [part for part in house.parts if (house, part) not in metered]:
            share = sum(part.share.real for part in parts)
            own.append(OwnLoad([(house, part) for part in parts], house.nodes, share * own_kw))
    notes.append(
        f"load.household_kwh: {len(own) - count:,} {DEFAULT_CLASS} loads are each one synthetic household, "
        f"of {keys.load.household_kwh:,g} kWh a year on average"
    )
    return own, account


def _metered(keys: Keys, feeder: Feeder, timeline: Timeline, notes: list[str]) -> tuple[list[OwnLoad], Account]:
    path = existing("load.meters", keys.load.meters or "", "meters")
    places, problems = _places(feeder), Problems()
    own, warnings, taken = list[OwnLoad](), list[str](), dict[object, str]()
    by_lower = {name.lower(): name for name in reversed(places)}
    meters = read_meters(path, timeline, keys.meters, known={*by_lower, *map(str.lower, keys.meters.buses)})
    meters = replace(meters, kw=_at_named_places(path.name, meters.kw, keys.meters.buses, by_lower, feeder))
    names = {column: column if column in places else by_lower.get(column.lower()) for column in meters.kw}
    if unknown := [column for column, name in names.items() if name is None]:
        raise InputError(
            f"{path}: {feeder.name} has no bus, node or load called {some(unknown)}; name each meter after one, "
            f'place it as in meters.buses = {{"{unknown[0]}" = "{feeder.buses[-1]}"}}, or take it out. '
            f"For {unknown[0]}, {suggest(unknown[0], places)}"
        )
    for column, name in names.items():
        pieces, nodes = places[name or ""]
        if across := [device.name for device, part in pieces if not set(part.nodes) <= set(nodes)]:
            problems.append(f"{path}: {across[0]} is between {column} and another phase; name the load or its bus")
        if other := next((taken[at] for at in pieces or nodes if at in taken), None):
            problems.append(f"{path}: {other} and {column} meter the same load; keep one, or add them up")
        taken |= dict.fromkeys(pieces or nodes, column)
        own.append(OwnLoad(pieces, nodes, meters.kw[column]))
    problems.raise_any()

    if twice := [n for n in names.values() if n and places.get(f"{LOAD} {n}", places[n])[1][0] not in _at(feeder, n)]:
        warnings.append(f"{some(twice)}: read as a bus, though a load elsewhere has the name; for that, write `load X`")
    metered = {feeder.buses[node] for one in own for node in one.nodes}
    making = {feeder.buses[one.nodes[0]] for one in feeder.devices if one.kind not in (LOAD, STEADY)}
    if both := sorted(metered & making):
        warnings.append(
            f"the feeder's generation at {some(both)} still runs, so it counts twice if the meters record net load"
        )
    rest = [one.name for one in feeder.devices if one.kind == LOAD and any((one, p) not in taken for p in one.parts)]
    said = [f"{len(own):,} meters replace the load where they are, at its own power factor"]
    if added := [column for column, one in zip(names, own, strict=True) if one.nominal_kw <= 0]:
        said.append(f"the feeder has no load at {some(added)}, so those draw no kvar")
    if rest:
        said.append(f"these loads have no meter and are unchanged: {some(rest)}")
    notes += [*meters.notes, f"{path.name}: {'; '.join(said)}"]
    doubts = (*meters.account.warnings, *(f"{path.name}: {text}" for text in warnings))
    return own, replace(meters.account, warnings=doubts)


def _at_named_places(
    file: str, kw: Mapping[str, Floats], buses: Mapping[str, str], by_lower: Mapping[str, str], feeder: Feeder
) -> dict[str, Floats]:
    """With the meters of `meters.buses` under the names of their places, and added to any others there."""
    problems = Problems()
    for meter, place in buses.items():
        if meter not in kw:
            problems.append(f"meters.buses: {file} has no meter {meter}; {suggest(meter, kw)}")
        if place.lower() not in by_lower:
            fix = suggest(place, by_lower.values())
            problems.append(f"meters.buses.{meter}: {feeder.name} has no bus, node or load called {place}; {fix}")
    problems.raise_any()
    placed: dict[str, Floats] = {}
    for meter, values in kw.items():
        place = buses.get(meter, meter)
        placed[place] = placed.get(place, 0.0) + values
    return placed


def _at(feeder: Feeder, name: str) -> Sequence[int]:
    return feeder.nodes_of.get(name) or range(len(feeder.buses))


def _places(feeder: Feeder) -> dict[str, tuple[_Pieces, tuple[int, ...]]]:
    """By each name that a meter may have, the load there and its nodes. A bus comes before a load of its name."""
    at_node, at_bus = defaultdict[int, _Pieces](list), defaultdict[str, _Pieces](list)
    loads = [device for device in feeder.devices if device.kind == LOAD]
    for device, part in ((one, part) for one in loads for part in one.parts):
        at_bus[feeder.buses[part.node]].append((device, part))
        for node in part.nodes:
            at_node[node].append((device, part))
    whole = {one.name: ([(one, part) for part in one.parts], one.nodes) for one in loads}
    buses = {
        bus: (at_bus[bus], tuple(nodes if at_bus[bus] else feeder.sockets[bus]))
        for bus, nodes in feeder.nodes_of.items()
    }
    nodes = {label: (at_node[node], (node,)) for label, node in feeder.node_of.items() if not label.endswith(".abc")}
    places = dict(buses)
    for more in (nodes, whole, {name.partition(" ")[2]: place for name, place in whole.items()}):
        places |= {name: place for name, place in more.items() if name not in places}
    return places | {f"bus {bus}": place for bus, place in buses.items() if f"bus {bus}" not in places}
