"""The one-line diagram: where each bus goes, and its voltage in each step."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..document import note, widget
from ..facts import Facts

MAX_VOLTAGES = 1_000_000
"""Steps times nodes."""
MAX_STREET_BUSES = 60


def diagram(facts: Facts) -> str:
    index = {bus: n for n, bus in enumerate(facts.buses)}
    branches = [(index[a], index[b]) for a, b in facts.network["branches"]]
    sources = [index[bus] for bus in facts.network["sources"]]
    parents = layout(len(index), branches, sources)[1]
    ties = [(a, b) for a, b in branches if parents[a] != b and parents[b] != a]
    transformers = [(index[a], index[b]) for a, b in facts.network.get("transformers", [])]
    apart = streets(parents, ties, transformers)
    behind = {bus for street in apart for bus in street}
    panels = [_panel([bus for bus in index.values() if bus not in behind], branches, sources)]
    for street in apart:
        title = f"{facts.buses[street[0]]}, from bus {facts.buses[parents[street[0]]]}"
        panels.append(_panel(street, branches, street[:1]) | {"title": title})
    lowest_pu = np.nan_to_num(facts.vm_pu.min(axis=1), nan=-1.0)
    every = math.ceil(facts.vm_pu.size / MAX_VOLTAGES)
    shown = np.array([at + lowest_pu[at : at + every].argmin() for at in range(0, len(lowest_pu), every)])
    data = {
        "clock": facts.clock.data(),
        "buses": facts.buses,
        "busOf": facts.bus_of,
        "phases": facts.network.get("phases"),
        "primary": facts.phases,
        "panels": panels,
        "sources": sources,
        "steps": shown,
        "first": int(np.where(lowest_pu < 0, np.inf, lowest_pu)[shown].argmin()),
        "vmPu": facts.vm_pu[shown].round(6),
        "evKw": facts.by_node("ev_kw")[shown].round(1),
        "limitsPu": [facts.limit("v_min_pu"), facts.limit("v_max_pu")],
    }
    text = "Voltage at each step's mean load, opening at the lowest. A square is a source"
    text += ", a dashed line closes a loop," * bool(ties) + " and a black ring is outside the limits."
    text += " Each box is the network behind one transformer." * bool(apart)
    text += " With all phases shown, a bus has the colour of its worst." * bool(data["phases"])
    if every > 1:
        text += f" The run is long, so the slider has only the lowest step of every {every}."
    return note(text + " Point at a bus for its figures.") + widget("feeder", data)


def streets(
    parents: Sequence[int], ties: Sequence[tuple[int, int]], transformers: Sequence[tuple[int, int]]
) -> list[list[int]]:
    """The small networks that hang on one transformer alone, each from its first bus; none unless there are several."""
    children = defaultdict(list)
    for bus, parent in enumerate(parents):
        children[parent].append(bus)
    heads = {b if parents[b] == a else a for a, b in transformers if parents[b] == a or parents[a] == b}
    found = []
    for head in sorted(heads):
        street = [head]
        for bus in street:
            street += children[bus]
        own = set(street)
        alone = heads.isdisjoint(street[1:]) and all((a in own) == (b in own) for a, b in ties)
        if alone and 1 < len(street) <= MAX_STREET_BUSES:
            found.append(street)
    return found if len(found) > 1 else []


def _panel(buses: Sequence[int], branches: Sequence[tuple[int, int]], sources: Sequence[int]) -> dict[str, Any]:
    """`parents` and `ties` index into `members`."""
    local = {bus: n for n, bus in enumerate(buses)}
    own = [(local[a], local[b]) for a, b in branches if a in local and b in local]
    places, parents = layout(len(buses), own, [local[bus] for bus in sources])
    ties = [(a, b) for a, b in own if parents[a] != b and parents[b] != a]
    return {"members": buses, "places": places, "parents": parents, "ties": ties}


def layout(
    count: int, branches: Sequence[tuple[int, int]], sources: Sequence[int]
) -> tuple[list[tuple[int, int]], list[int]]:
    """Each bus's (column, row) and its parent, or -1, in a breadth-first tree from the sources.

    The longest path runs straight on. Laterals hang below, the farthest first, so that no lines of the tree cross.
    """
    neighbours = defaultdict(list)
    for a, b in branches:
        neighbours[a].append(b)
        neighbours[b].append(a)
    column: dict[int, int] = {}
    parents, children = [-1] * count, defaultdict(list)
    for roots in (sources, *([bus] for bus in range(count))):  # Then any island.
        queue = [bus for bus in dict.fromkeys(roots) if bus not in column]
        column |= dict.fromkeys(queue, 0)
        for bus in queue:
            for other in neighbours[bus]:
                if other not in column:
                    column[other], parents[other] = column[bus] + 1, bus
                    children[bus].append(other)
                    queue.append(other)
    reach = dict(column)
    for bus in reversed(column):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = reach[children[bus][0]] if children[bus] else column[bus]
    row, filled = [0] * count, [-1] * (max(column.values()) + 1)
    heads = [bus for bus in reversed(column) if parents[bus] < 0]
    while heads:
        bus = heads.pop()
        first, last = max(column[bus] - 1, 0), reach[bus] + 1
        own = max(filled[first:last]) + 1
        filled[first:last] = [own] * (last - first)
        row[bus] = own
        while children[bus]:
            bus, *laterals = children[bus]
            row[bus] = own
            heads += laterals
    return [(column[bus], row[bus]) for bus in range(count)], parents
