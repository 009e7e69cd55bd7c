"""The DNO's stage of the two-stage method, after Amin et al., Sensors 23, 2925 (2023), Algorithm 1.

The published swarm, in `paper`, shares out each step alone, for least loss and voltage drop. That gains little, since
every bus gets its energy in the end. By default, `contest` seeds it for aggregators that say no more than how much they
could use. Where they bid what power is worth to their cars, `planner` plans over steps as well as buses, for the
drivers' objective plus the cost of losses and of the peak.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from evcoord.network.arrays import Floats

from ..context.memory import Memory
from ..parts.sharing import share_out
from ..views import AllocatorView, Grants
from . import paper
from . import settings as keys
from .contest import choose
from .planner import Planner

_CRUMB_KW = 0.05


class Pso:
    takes_bids = True

    class Settings(keys.Settings):
        pass

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._planner: Memory[Planner] = Memory(self._new_planner)
        if self.settings.method == "paper":
            self.takes_bids = False

    def allocate(self, view: AllocatorView) -> Floats | Grants:
        if self.settings.method == "paper":
            return share_out(view, partial(paper.choose, self.settings, view))
        planner = self._planner.of(view)
        if view.bids is None:
            return self._share(view, planner)
        others = np.ones((len(view.buses), 1), bool)
        others[view.bids.claim] = False
        kw = view.floor_kw
        if ((view.ceiling_kw > kw) & others).any():
            tiers = {name: np.where(others, vars(view)[name], kw) for name in ("need_kw", "want_kw", "ceiling_kw")}
            kw = self._share(replace(view, **tiers), planner)  # type: ignore[arg-type]
        return planner.plan(view, view.bids, kw * others)

    def _new_planner(self) -> Planner:
        return Planner(self.settings)

    def _share(self, view: AllocatorView, planner: Planner) -> Floats:
        if view.demand_charge_per_kw:
            view = _under_the_peak(view, planner.peak_kw)
        if view.offer and planner.has_planned:
            return _offered(view)
        return share_out(view, partial(choose, self.settings, view))


def _offered(view: AllocatorView) -> Floats:
    """The DNO has sized the offer on a linear model, which is seldom out by much."""
    floor_kw, ceiling_kw = view.floor_kw[:, 0], view.ceiling_kw[:, 0]
    if view.grid.holds(ceiling_kw):
        return view.ceiling_kw
    more_kw = view.grid.reach(floor_kw, ceiling_kw) * (ceiling_kw - floor_kw)
    return (floor_kw + more_kw * (more_kw.sum() > _CRUMB_KW))[:, None]


def _under_the_peak(view: AllocatorView, planned_kw: float) -> AllocatorView:
    """Only what cars need may raise the peak. If none is planned, so may steps that are cheap enough to pay for it."""
    base_kw = view.grid.base_kw - (0.0 if view.sold_kw is None else view.sold_kw.sum(axis=0))
    peak_kw = planned_kw
    if planned_kw == np.inf:
        peak_kw = max(
            view.peak_kw, view.later_peak_kw, view.grid.base_kw.max(), (base_kw + view.floor_kw.sum(axis=0)).max()
        )
    room_kw = np.maximum(peak_kw - base_kw - view.need_kw.sum(axis=0), 0.0)
    more_kw = view.ceiling_kw - view.need_kw
    full = more_kw.sum(axis=0) > room_kw
    if ((view.price.max() - view.price) * view.step_h) @ full > view.demand_charge_per_kw:
        return view
    top_kw = view.need_kw + more_kw * np.divide(room_kw, more_kw.sum(axis=0), out=np.ones(len(full)), where=full)
    return replace(view, want_kw=np.minimum(view.want_kw, top_kw), ceiling_kw=top_kw)
