"""A feeder cut into connected parts."""

from collections import defaultdict

from .feeder import Feeder


def zones(feeder: Feeder, most: int) -> dict[str, str]:
    """For each bus, the bus at the head of its zone. From the far ends inwards, a zone closes once it has its share of
    the buses with load, so there are at most `most`, and one more for what is left at each source.
    """
    neighbours = defaultdict(list)
    for one, other in feeder.branches:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parents: dict[str, str | None] = {}
    for root in (*feeder.source_buses, *feeder.nodes_of):
        queue = [] if root in parents else [root]
        parents.setdefault(root, None)
        for bus in queue:
            fresh = [other for other in dict.fromkeys(neighbours[bus]) if other not in parents]
            parents |= dict.fromkeys(fresh, bus)
            queue += fresh
    loaded = defaultdict(int, {bus: 1 for bus, kw in zip(feeder.buses, feeder.load_kw, strict=True) if kw > 0})
    share = max(-(-len(loaded) // most), 1)
    for bus, parent in reversed(parents.items()):
        if parent is not None and loaded[bus] < share:
            loaded[parent] += loaded.pop(bus)
    heads: dict[str, str] = {}
    for bus, parent in parents.items():
        heads[bus] = bus if parent is None or loaded[bus] >= share else heads[parent]
    return heads
