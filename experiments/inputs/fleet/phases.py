"""Which phase each car is on. A car draws all its power from one phase."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder

from .draws import dealt, spread_over


def phases_by_bus(feeder: Feeder) -> dict[str, list[str]] | None:
    """None for a balanced feeder."""
    phases = feeder.phases
    return None if phases is None else {bus: [phases[node] for node in own] for bus, own in feeder.nodes_of.items()}


def nodes_of(table: pd.DataFrame, feeder: Feeder, seed: int, notes: list[str]) -> list[int]:
    """The node of each session of a table that is in order of arrival.

    EVs that name no phase take those of their bus in turn, from a seeded first one, and keep theirs when they return.
    """
    if feeder.phases is None:
        return [feeder.node_of[bus] for bus in table.bus]
    given = table.phase if "phase" in table else [""] * len(table)
    turns: dict[str, dict[str, int]] = {}
    first = {bus: int(stream(seed, "phase", bus).integers(len(feeder.nodes_of[bus]))) for bus in set(table.bus)}
    nodes = []
    for ev, bus, phase in zip(table.ev, table.bus, given, strict=True):
        if phase:
            nodes.append(feeder.node_of[f"{bus}.{phase}"])
        else:
            own, seen = feeder.nodes_of[bus], turns.setdefault(bus, {})
            nodes.append(own[(first[bus] + seen.setdefault(ev, len(seen))) % len(own)])
    if any(len(feeder.nodes_of[bus]) > 1 for bus in turns):
        notes.append("cars that name no phase take the phases of their bus in turn, in order of first arrival")
    return nodes


def refuse_ungrounded(table: pd.DataFrame, feeder: Feeder, problems: Problems) -> None:
    for bus in sorted(set(feeder.ungrounded) & set(table.bus)):
        problems.append(f"fleet: bus {bus} has no neutral, and a car connects from phase to neutral; use another bus")


def on_shares(table: pd.DataFrame, keys: Keys, feeder: Feeder, places: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """The generated fleet, dealt to the phases by `fleet.phase_shares` and spread over each phase's load nodes.

    `places` has the buses of `home` and of `work`.
    """
    shares, size = keys.fleet.phase_shares, keys.fleet.size
    if not shares:
        return table
    if feeder.phases is None:
        raise InputError(f"fleet.phase_shares needs a three-phase feeder, and {feeder.name} is balanced; take it out")
    rng = stream(keys.seed, "phase shares")
    phase_of = np.array(list("abc"), object)[rng.permutation(dealt(shares, size))]
    car, bus = table.ev.str.removeprefix("ev").to_numpy(int) - 1, table.bus.to_numpy(object, copy=True)
    for place, buses in places.items():
        here, bus_of = table.session.str.contains(f"-{place}-").to_numpy(bool), np.empty(size, object)
        for phase in sorted(set(phase_of)) if here.any() else ():
            nodes = [feeder.node_of[label] for one in buses if (label := f"{one}.{phase}") in feeder.node_of]
            loaded = [feeder.buses[node] for node in dict.fromkeys(nodes) if feeder.load_kw[node] > 0]
            if not loaded:
                fix = f"add one to fleet.{place}_buses, or give the phase a share of 0"
                raise InputError(f"fleet.phase_shares: no {place} bus has load on phase {phase}; {fix}")
            bus_of[phase_of == phase] = spread_over(loaded, int((phase_of == phase).sum()), rng)
        bus[here] = bus_of[car[here]]
    return table.assign(bus=bus, phase=phase_of[car])
