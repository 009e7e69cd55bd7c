"""How much more each node could take."""

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

LEAST_OFFER_KW = 0.05


@jit
def room(slack: Floats, use: Floats, noise: Floats, nodes: Ints) -> tuple[Floats, Ints]:
    """(nodes,) about how much more each could take alone, and the limit that it would meet."""
    room_kw, limits = np.empty(len(nodes)), np.empty(len(nodes), np.int64)
    for index in range(len(nodes)):
        room_kw[index], limits[index], first = np.inf, 0, np.inf
        for limit in range(len(slack)):
            weight = use[nodes[index], limit]
            if weight > 0 and slack[limit] < weight * max(room_kw[index], LEAST_OFFER_KW):
                kw = max(slack[limit], 0.0) / weight
                room_kw[index] = min(room_kw[index], kw)
                # Where several limits leave no room, name the one that this node weighs on most.
                rank = kw if kw >= LEAST_OFFER_KW else -weight / noise[limit]
                if rank < first:
                    first, limits[index] = rank, limit
    return room_kw, limits
