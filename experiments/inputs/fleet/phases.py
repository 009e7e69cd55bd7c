"""Which phase each car is on. A car is on one phase, between two, or on all three."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from evcoord.agents.streams import stream
from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.keys import Keys
from evcoord.network import Feeder
from evcoord.network.flow.three_phase import with_three_phase_nodes

from .chargers import may_take_three
from .draws import shuffled, spread_over

_PAIR_OF = {"a": "ab", "b": "bc", "c": "ca"}
"""What stands for each phase on a three-wire bus."""
_MOST_ONE_PHASE_KW = 19.2
"""80 A at 240 V, the largest single-phase charger of SAE J1772."""


def phases_by_bus(feeder: Feeder) -> dict[str, list[str]] | None:
    """None for a balanced feeder."""
    phases = feeder.phases
    if phases is None:
        return None
    three = {bus: ["abc"] * (len(own) == 3) for bus, own in feeder.sockets.items()}
    return {bus: [*(phases[node] for node in own), *three[bus]] for bus, own in feeder.nodes_of.items()}


def nodes_of(table: pd.DataFrame, feeder: Feeder, keys: Keys, notes: list[str]) -> list[int]:
    """The node of each session of a table that is in order of arrival.

    EVs that name no phase take those of their bus in turn, from a seeded first one, and keep theirs when they return.
    """
    if feeder.phases is None:
        return [feeder.node_of[bus] for bus in table.bus]
    given = table.phase if "phase" in table else [""] * len(table)
    turns: dict[str, dict[str, int]] = {}
    first = {bus: int(stream(keys.seed, "phase", bus).integers(len(feeder.sockets[bus]))) for bus in set(table.bus)}
    nested = keys.fleet.nested and not keys.fleet.sessions
    if nested:  # By number, so that a car that joins moves no other.
        free = {(ev, bus) for ev, bus, phase in zip(table.ev, table.bus, given, strict=True) if not phase}
        for ev, bus in sorted(free, key=lambda pair: (len(pair[0]), pair)):
            seen = turns.setdefault(bus, {})
            seen[ev] = len(seen)
    nodes = []
    for ev, bus, phase in zip(table.ev, table.bus, given, strict=True):
        if phase:
            nodes.append(feeder.node_of[f"{bus}.{phase}"])
        else:
            own, seen = feeder.sockets[bus], turns.setdefault(bus, {})
            nodes.append(own[(first[bus] + seen.setdefault(ev, len(seen))) % len(own)])
    if any(len(feeder.sockets[bus]) > 1 for bus in turns):
        order = "by their numbers" if nested else "in order of first arrival"
        notes.append(f"cars that name no phase take the phases of their bus in turn, {order}")
    return nodes


def with_three_phase_cars(table: pd.DataFrame, feeder: Feeder, keys: Keys) -> tuple[pd.DataFrame, Feeder]:
    """Gives the phase `abc` to cars above `fleet.three_phase_kw` that name none, and the feeder a node for them.

    A site's battery takes three phases wherever it can.
    """
    if feeder.phases is None:
        return table, feeder
    batteries = {
        site.bus for site in keys.sites.values() if site.battery_kwh and len(feeder.sockets.get(site.bus, ())) == 3
    }
    if not len(table):
        return table, with_three_phase_nodes(feeder, sorted(batteries))
    phase = table.phase if "phase" in table else pd.Series("", table.index, object)
    free = (phase == "") | (not keys.fleet.sessions)
    table = table.assign(phase=phase.mask(free & may_take_three(table, feeder, keys), "abc"))
    return table, with_three_phase_nodes(feeder, sorted(batteries.union(table.bus[table.phase == "abc"])))


def too_large_for_one_phase(table: pd.DataFrame, feeder: Feeder, keys: Keys) -> tuple[str, ...]:
    """A warning if cars that no single-phase charger could serve are on one phase, and not by the user's choice."""
    if feeder.phases is None or not len(table):
        return ()
    chosen_kw = keys.fleet.three_phase_kw if keys.fleet.three_phase_kw < np.inf else 0
    single = table.phase == "" if keys.fleet.sessions else table.phase != "abc"
    large = table[single & (table.max_kw > max(_MOST_ONE_PHASE_KW, chosen_kw))]
    if not len(large):
        return ()
    worst = large.iloc[large.max_kw.argmax()]
    fix = f"set fleet.three_phase_kw = {_MOST_ONE_PHASE_KW}, or give each its phase in a sessions file"
    if len(feeder.sockets[worst.bus]) != 3:
        fix = "that bus has no three phases, so move the car, or give its phase in a sessions file"
    return (
        f"{len(large):,} sessions are each on one phase, though rated above the {_MOST_ONE_PHASE_KW} kW of the largest "
        f"single-phase chargers, such as {worst.session} with {worst.max_kw:g} kW at bus {worst.bus}; {fix}",
    )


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
    phase_of = np.array(list("abc"), object)[shuffled(shares, keys.fleet, rng)]
    car, bus = table.ev.str.removeprefix("ev").to_numpy(int) - 1, table.bus.to_numpy(object, copy=True)
    three_wire = set(feeder.ungrounded)
    for place, buses in places.items():
        here, bus_of = table.session.str.contains(f"-{place}-").to_numpy(bool), np.empty(size, object)
        for phase in sorted(set(phase_of)) if here.any() else ():
            # What one phase draws must not depend on whether a smaller fleet has a car on another.
            own = stream(keys.seed, "phase shares", place, phase) if keys.fleet.nested else rng
            labels = (f"{one}.{_PAIR_OF[phase] if one in three_wire else phase}" for one in buses)
            nodes = [feeder.node_of[label] for label in labels if label in feeder.node_of]
            loaded = [feeder.buses[node] for node in dict.fromkeys(nodes) if feeder.load_kw[node] > 0]
            if not loaded:
                fix = f"add one to fleet.{place}_buses, or give the phase a share of 0"
                raise InputError(f"fleet.phase_shares: no {place} bus has load on phase {phase}; {fix}")
            bus_of[phase_of == phase] = spread_over(loaded, int((phase_of == phase).sum()), own, keys.fleet.nested)
        bus[here] = bus_of[car[here]]
    # Both legs of a split phase lead to its one socket.
    split = {one for one, own in feeder.sockets.items() if len(own) == 1}
    pairs = zip(bus, phase_of[car], strict=True)
    phases = [
        feeder.phases[feeder.sockets[one][0]] if one in split else _PAIR_OF[phase] if one in three_wire else phase
        for one, phase in pairs
    ]
    return table.assign(bus=bus, phase=phases)
