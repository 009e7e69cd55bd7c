"""The DNO's choice of capacitors, tap and generator output for the load that is reported."""

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats

_DISPATCH_SHARES = np.linspace(1, 0, 41)


def switched(grid: Grid, step: int, drawn_kw: Floats, setting: Floats, may_relax: bool) -> Floats:
    """The setting nearest to the present one in which voltages are in their band, or else the one that comes closest.

    With `may_relax` it is the one nearest to neutral, so equipment is released at most once a step.
    """
    equipment, nodes = grid.equipment, len(drawn_kw)
    rungs = equipment.on_rungs(setting)
    now = int(np.flatnonzero((rungs == setting).all(axis=1))[0])
    origin = equipment.neutral_rung if may_relax else now
    for candidates in (np.array([origin]), np.argsort(np.abs(np.arange(len(rungs)) - origin), kind="stable")):
        steps = np.full(len(candidates), step)
        slack = grid.under(rungs[candidates]).slack(np.tile(drawn_kw, (len(candidates), 1)), steps)
        band_pu = (slack + np.minimum(grid.base_room[step], 0.0))[:, : 2 * nodes]
        holds = (band_pu >= -5 * grid.noise[0]).all(axis=1)
        if holds.any():
            return rungs[candidates[holds.argmax()]]
    # Curtailing can always undo what the cars add, so the setting must be safe without them.
    at_rest = grid.under(equipment.on_rungs(equipment.neutral)[candidates]).slack(np.zeros((len(steps), nodes)), steps)
    outside_pu = np.fmin(-band_pu.min(axis=1), 2.0 - 1e-3 * candidates)  # with no solution, the highest rung
    return rungs[candidates[np.where(grid.broken(at_rest).any(axis=1), np.inf, outside_pu).argmin()]]


def safe_dispatch(grid: Grid, step: int, fixed_kw: Floats, setting: Floats) -> Floats:
    """The setting, with the generators turned down until they break no limit that curtailing cars could not mend."""
    settings = np.tile(setting, (len(_DISPATCH_SHARES), 1))
    settings[:, grid.equipment.tap + 1 :] *= _DISPATCH_SHARES[:, None]
    slack = grid.under(settings).slack(np.tile(fixed_kw, (len(settings), 1)), np.full(len(settings), step))
    return settings[(slack >= np.minimum(slack[-1], 0.0) - grid.noise).all(axis=1).argmax()]
