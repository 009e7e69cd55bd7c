"""The cut that brings reported load back inside the limits."""

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats

from ..policies.gridmodel import GridModel

_MAX_PASSES = 60


def curtailment(grid: Grid, step: int, drawn_kw: Floats, fixed_kw: Floats) -> tuple[Floats, Limit | None]:
    """(nodes,) the share of controllable load that may stay, and the limit that was broken worst.

    Each pass mends the worst limit, cutting each node in proportion to how much it weighs on that limit. The result
    is solved and checked. Where fixed load alone breaks a limit, nothing that worsens it stays.
    """
    nodes = np.flatnonzero((drawn_kw != 0) | (fixed_kw != 0))
    model = GridModel(grid, nodes, step, 1)
    fixed, flexible = fixed_kw[nodes], (drawn_kw - fixed_kw)[nodes]
    least = np.minimum(model.slack(fixed), 0.0)
    keep, limit = np.ones(len(nodes)), None
    for _ in range(_MAX_PASSES):
        excess = least - model.slack(fixed + keep * flexible)
        if np.isnan(excess).any():
            keep *= 0.7
            continue
        broken = np.flatnonzero(excess > grid.noise)
        use, excess = np.maximum(model.use(broken).T * np.sign(flexible), 0.0), excess[broken]
        cuttable = use @ (keep * np.abs(flexible))
        urgency = np.divide(excess, cuttable, out=np.zeros(len(excess)), where=cuttable > 0)
        if not urgency.any():
            break
        worst = int(urgency.argmax())
        limit = limit or grid.limits[broken[worst]]
        weight = use[worst] / use[worst][keep * flexible != 0].max()
        depth = (excess[worst] + grid.noise[broken[worst]]) / (weight * use[worst] @ (keep * np.abs(flexible)))
        keep *= np.maximum(1 - 1.0001 * depth * weight, 0.0)
    keep *= 0.0 if np.isnan(least).any() else model.reach(fixed, fixed + keep * flexible)
    # On a deep sag the linear cut overshoots, so give back what still fits.
    if not np.isnan(least).any():
        keep += (1 - keep) * model.reach(fixed + keep * flexible, fixed + flexible)
    by_node = np.ones(len(drawn_kw))
    by_node[nodes] = keep
    return by_node, limit
