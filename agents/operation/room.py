"""How much more each node could take."""

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

LEAST_OFFER_KW = 0.05


def room_at(grid: Grid, slack: Floats, nodes: Ints, up_to_kw: float) -> tuple[Floats, Ints]:
    """(nodes,) about how much more each could take alone, if that is less than `up_to_kw`, and the limit it meets."""
    use = grid.use_by_node(nodes)
    return _room(slack, use, grid.noise, nodes, np.flatnonzero(slack < up_to_kw * grid.most_use))


def binding_limit(grid: Grid, slack: Floats, nodes: Ints, step: int) -> Limit | None:
    """The limit that stands in the way of more at one of these nodes, if one does."""
    room_kw, limit = room_at(grid, slack, nodes, 10 * LEAST_OFFER_KW)
    return grid.limit_at(int(limit[room_kw.argmin()]), step) if room_kw.min() < 10 * LEAST_OFFER_KW else None


@jit
def _room(slack: Floats, use: Floats, noise: Floats, nodes: Ints, tight: Ints) -> tuple[Floats, Ints]:
    room_kw, limits = np.empty(len(nodes)), np.empty(len(nodes), np.int64)
    for index in range(len(nodes)):
        room_kw[index], limits[index], first = np.inf, 0, np.inf
        for limit in tight:
            weight = use[nodes[index], limit]
            if weight > 0 and slack[limit] < weight * max(room_kw[index], LEAST_OFFER_KW):
                kw = max(slack[limit], 0.0) / weight
                room_kw[index] = min(room_kw[index], kw)
                # Where several limits leave no room, name the one that this node weighs on most.
                rank = kw if kw >= LEAST_OFFER_KW else -weight / noise[limit]
                if rank < first:
                    first, limits[index] = rank, limit
    return room_kw, limits


@jit
def in_turn(slack: Floats, use: Floats, nodes: Ints, wanted_kw: Floats) -> Floats:
    """(nodes,) about what each could take after those before it. Crumbs are left."""
    left, kw = slack.copy(), np.zeros(len(nodes))
    for index, node in enumerate(nodes):
        if wanted_kw[index] > 0:
            most_kw = wanted_kw[index]
            for limit in range(len(left)):
                if use[node, limit] > 0 and use[node, limit] * most_kw > left[limit]:
                    most_kw = left[limit] / use[node, limit]
            if most_kw > min(LEAST_OFFER_KW, 0.999 * wanted_kw[index]):
                kw[index] = most_kw
                left -= most_kw * use[node]
    return kw
