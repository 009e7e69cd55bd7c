"""The phase of the primary feeder that supplies each node. The two legs of a service are not two phases."""

import networkx as nx
import numpy as np

from evcoord.network import Feeder
from evcoord.network.devices import GROUND


def primary_phases(feeder: Feeder) -> list[str] | None:
    """(nodes,) behind a single-phase transformer, the phases that it is connected to; elsewhere, the node's own."""
    if feeder.phases is None:
        return None
    graph, transformers = nx.Graph(feeder.branches), set(map(frozenset, feeder.transformers))
    graph.add_nodes_from(feeder.buses)
    coupling, fed_from = abs(feeder.admittance).tocsr(), dict[str, str | None]()
    for source in feeder.source_buses:
        for above, below in nx.bfs_edges(graph, source):
            if fed_from.get(below):
                continue
            fed_from[below] = fed_from.get(above)
            if not fed_from[below] and frozenset((above, below)) in transformers:
                primary, secondary = _conductors(feeder, above), _conductors(feeder, below)
                joined = coupling[list(secondary)][:, list(primary)].toarray() > 0
                fed_from[below] = _one_winding(joined, list(primary.values()))
    return [fed_from.get(bus) or phase for bus, phase in zip(feeder.buses, feeder.phases, strict=True)]


def _conductors(feeder: Feeder, bus: str) -> dict[int, str]:
    """The phase of each of its junctions."""
    assert feeder.phases
    found = {}
    for node in feeder.nodes_of.get(bus, ()):
        phase = feeder.phases[node]
        if len(phase) < 3:
            found[int(feeder.junctions[node])] = phase[0]
        if len(phase) == 2 and feeder.across is not None and feeder.across[node] != GROUND:
            found[int(feeder.across[node])] = phase[1]
    return found


def _one_winding(joined: np.ndarray, phases: list[str]) -> str | None:
    """`joined` is (secondary conductors, primary conductors). One winding joins each of the first to the same."""
    if not joined.size or (joined != joined[0]).any():
        return None
    name = "".join(sorted(phase for phase, used in zip(phases, joined[0], strict=True) if used))
    return {"ac": "ca"}.get(name, name) if 0 < len(name) < 3 else None
