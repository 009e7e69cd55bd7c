"""The DNO's record of what each aggregator may be holding, and how much more it can safely be cleared for."""

from collections.abc import Iterable

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints

from ..messages import Standing
from ..policies.gridmodel import GridModel
from ..policies.parts.sharing import Contest, raise_to
from ..world import World

SLIGHT_KW = 1e-9
_WORTH_A_MESSAGE_KW = 0.01


class Clearances:
    """Arrays are (2, sites, steps from the current one): kW drawn, and kW given back."""

    def __init__(self, world: World, sites: Ints) -> None:
        self._world, self._sites = world, sites
        self._rows = {name: sites.searchsorted(nodes) for name, nodes in world.sites.items()}
        self.held_kw = np.zeros((2, len(sites), world.setup.horizon_steps))
        """The most that they may hold: their last word, and whatever has been cleared since."""
        self._wanted_kw = np.zeros(self.held_kw.shape)
        self._fallback_kw = np.zeros(self.held_kw.shape[1:])
        self._unheard: dict[str, list[tuple[int, int, Floats]]] = {name: [] for name in world.sites}
        """This step's clearances that an aggregator has not yet confirmed: their number, time and kW."""
        self._step = 0

    def begin(self, step: int) -> None:
        for over_steps in (self.held_kw, self._wanted_kw):
            over_steps[..., :-1] = over_steps[..., 1:]
            over_steps[..., -1] = 0.0
        self._step, self._fallback_kw = step, self._world.fallback_ahead_kw(self._sites, step)
        self.held_kw[0, :, 0] = np.maximum(self.held_kw[0, :, 0], self._fallback_kw[:, 0])
        self._wanted_kw[..., 0] = np.minimum(self._wanted_kw[..., 0], self.held_kw[..., 0])
        self._unheard = {name: [] for name in self._unheard}  # One that comes after its step is ignored.

    def hear(self, name: str, standing: Standing) -> None:
        rows = self._rows[name]
        self._unheard[name] = [sent for sent in self._unheard[name] if sent[0] > standing.heard]
        self.held_kw[:, rows] = np.maximum.reduce([standing.held_kw, *(kw for _, _, kw in self._unheard[name])])
        if standing.wanted_kw is not None:
            self._wanted_kw[:, rows] = standing.wanted_kw

    def want(self, name: str, kw: Floats, sold_kw: Floats | None) -> None:
        """Take it that an aggregator will use this allocation, as (its nodes, steps)."""
        self._wanted_kw[0, self._rows[name], : kw.shape[1]] = kw
        if sold_kw is not None:
            self._wanted_kw[1, self._rows[name], : kw.shape[1]] = sold_kw

    def cleared_kw(self, name: str) -> Floats:
        rows = self._rows[name]
        return np.minimum(self.held_kw[:, rows], self._wanted_kw[:, rows])

    def note_sent(self, name: str, seq: int, cleared_kw: Floats) -> None:
        self._unheard[name].append((seq, self._world.clock.now_us, cleared_kw))

    def clear(self, grid: Grid, names: Iterable[str], ahead: bool, sure_kw: Floats) -> list[str]:
        """Clear for these aggregators what is safe beside all that is held, and say who gains by it now.

        Later steps are cleared only if `ahead`. `sure_kw`, as (sites,), is cleared whether or not it is safe.
        """
        names = list(names)
        wanted_kw, before_kw = np.zeros(self.held_kw.shape), self.held_kw[..., 0].copy()
        for name in names:
            wanted_kw[:, self._rows[name]] = self._wanted_kw[:, self._rows[name]]
        wanted_kw[1, :, 1:] = 0.0  # A sale waits for the word of its own step.
        if not ahead:
            wanted_kw[0, :, 1:] = 0.0
        self.held_kw[0, :, 0] = np.maximum(self.held_kw[0, :, 0], np.minimum(wanted_kw[0, :, 0], sure_kw))
        model = GridModel(grid, self._sites, self._step, self.held_kw.shape[2])
        self._clear_drawing(model, wanted_kw[0])
        self._clear_giving(model, wanted_kw[1, :, 0])
        gain_kw = (self.held_kw[..., 0] - before_kw).max(axis=0)
        enough = (gain_kw > _WORTH_A_MESSAGE_KW) | ((gain_kw > SLIGHT_KW) & ~self._lacking())
        return [name for name in names if enough[self._rows[name]].any()]

    def waiting(self) -> list[str]:
        """Those who want more now than is cleared."""
        lacking = self._lacking()
        return [name for name, rows in self._rows.items() if lacking[rows].any()] if lacking.any() else []

    def to_remind(self, before_us: int) -> list[str]:
        """Those who have not confirmed a clearance sent by then, or seem to hold what another is waiting for."""
        hoarding = (self.held_kw[..., 0] - self._wanted_kw[..., 0]).max(axis=0) > _WORTH_A_MESSAGE_KW
        hoarding &= self._lacking().any()
        silent = {name for name, unheard in self._unheard.items() if unheard and unheard[-1][1] <= before_us}
        return [name for name, rows in self._rows.items() if name in silent or hoarding[rows].any()]

    def _lacking(self) -> Bools:
        return (self._wanted_kw[..., 0] - self.held_kw[..., 0]).max(axis=0) > SLIGHT_KW

    def _clear_drawing(self, model: GridModel, wanted_kw: Floats) -> None:
        steps = np.flatnonzero((wanted_kw > self.held_kw[0] + SLIGHT_KW).any(axis=0))
        if not len(steps):
            return
        # Each aggregator will hold its fallback level when a later step begins.
        held_kw = self.held_kw[0].copy()
        held_kw[:, 1:] = np.maximum(held_kw, self._fallback_kw)[:, 1:]
        top_kw = held_kw.copy()
        top_kw[:, steps] = np.maximum(held_kw, wanted_kw)[:, steps]
        safe = steps[model.holds(top_kw.T[steps], steps)]
        held_kw[:, safe] = top_kw[:, safe]
        raised_kw = np.ascontiguousarray(held_kw.T)
        raise_to(raised_kw, top_kw.T, model, Contest.pro_rata)
        self.held_kw[0] = np.maximum(self.held_kw[0], np.minimum(raised_kw.T, wanted_kw))

    def _clear_giving(self, model: GridModel, wanted_kw: Floats) -> None:
        held_kw = self.held_kw[1, :, 0]
        top_kw = np.maximum(held_kw, wanted_kw)
        if (top_kw > held_kw + SLIGHT_KW).any():
            share = 1.0 if model.holds(-top_kw) else model.reach(-held_kw, -top_kw)
            held_kw += share * (top_kw - held_kw)
