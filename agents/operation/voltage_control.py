"""The DNO's choice of capacitors, tap and generator output for the load that is reported."""

from collections.abc import Sequence

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats
from evcoord.network.equipment import Equipment

_DISPATCH_SHARES = np.linspace(1, 0, 41)


class Switchgear:
    """The setting of the DNO's equipment."""

    def __init__(self, equipment: Equipment) -> None:
        self._equipment = equipment
        self.setting = equipment.neutral
        self._proposed = equipment.neutral.copy()
        """A setting that holds the dispatch which the aggregators propose."""
        self._may_relax = False

    @property
    def exists(self) -> bool:
        return len(self.setting) > 1 or len(self._equipment.taps) > 1

    def next_step(self) -> None:
        self._may_relax = True

    def propose(self, generators: Sequence[int], dispatch: Floats) -> None:
        """`dispatch` is (2, generators): kW and kvar."""
        kw, kvar = self._equipment.dispatch(self._proposed)
        kw[list(generators)], kvar[list(generators)] = dispatch

    def withdraw_proposals(self) -> None:
        self._proposed = self._equipment.neutral.copy()

    def adjust(self, grid: Grid, step: int, load_kw: Floats, fixed_kw: Floats, coordinates: bool) -> bool:
        """Set the capacitors, the tap and the generators for this load. Says whether anything has changed."""
        switches = self._equipment.tap + 1
        setting = np.concatenate([self.setting[:switches], self._proposed[switches:]])
        if coordinates and len(self._equipment.ladder) > 1:
            setting = _switched(grid, step, load_kw, setting, self._may_relax)
        self._may_relax = False
        if coordinates and setting[switches:].any() and not holds(grid, grid.under(setting).rough_slack(load_kw, step)):
            setting = _safe_dispatch(grid, step, fixed_kw, setting)
        changed, self.setting = bool((setting != self.setting).any()), setting
        return changed


def holds(grid: Grid, slack: Floats) -> bool:
    """Whether no limit is broken beyond rounding."""
    return bool((slack >= -5 * grid.noise).all())


def _switched(grid: Grid, step: int, drawn_kw: Floats, setting: Floats, may_relax: bool) -> Floats:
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
        in_band = (band_pu >= -5 * grid.noise[0]).all(axis=1)
        if in_band.any():
            return rungs[candidates[in_band.argmax()]]
    # Curtailing can always undo what the cars add, so the setting must be safe without them.
    at_rest = grid.under(equipment.on_rungs(equipment.neutral)[candidates]).slack(np.zeros((len(steps), nodes)), steps)
    outside_pu = np.fmin(-band_pu.min(axis=1), 2.0 - 1e-3 * candidates)  # with no solution, the highest rung
    return rungs[candidates[np.where(grid.broken(at_rest).any(axis=1), np.inf, outside_pu).argmin()]]


def _safe_dispatch(grid: Grid, step: int, fixed_kw: Floats, setting: Floats) -> Floats:
    """The setting, with the generators turned down until they break no limit that curtailing cars could not mend."""
    settings = np.tile(setting, (len(_DISPATCH_SHARES), 1))
    settings[:, grid.equipment.tap + 1 :] *= _DISPATCH_SHARES[:, None]
    slack = grid.under(settings).slack(np.tile(fixed_kw, (len(settings), 1)), np.full(len(settings), step))
    return settings[(slack >= np.minimum(slack[-1], 0.0) - grid.noise).all(axis=1).argmax()]
