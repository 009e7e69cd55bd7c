"""The DNO's stage of the two-stage method, after Amin et al., Sensors 23, 2925 (2023), Algorithm 1.

The paper's swarm shares out each step alone, for least loss and voltage drop. That gains nothing, since every bus gets
its energy in the end; `contest` keeps it for aggregators that say no more than how much they could use. Where they bid
what power is worth to their cars, `joint` plans over steps as well as buses, for the drivers' objective plus the cost
of losses and of the peak.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from evcoord.network.arrays import Floats

from ..parts.sharing import share_out
from ..views import AllocatorView, Grants
from . import settings as keys
from .contest import choose
from .joint import Planner


class Pso:
    takes_bids = True

    class Settings(keys.Settings):
        pass

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._planner: Planner | None = None
        self._peak_kw = -np.inf

    def allocate(self, view: AllocatorView) -> Floats | Grants:
        if view.bids is None:
            is_offer = len(view.step_h) == 1 and not (view.need_kw > view.floor_kw).any()
            return self._planner.offer(view) if self._planner and is_offer else self._share(view)
        others = np.ones((len(view.buses), 1), bool)
        others[view.bids.claim] = False
        kw = view.floor_kw
        if ((view.ceiling_kw > kw) & others).any():
            tiers = {name: np.where(others, getattr(view, name), kw) for name in ("need_kw", "want_kw", "ceiling_kw")}
            kw = self._share(replace(view, **tiers))  # type: ignore[arg-type]
        self._planner = self._planner or Planner(self.settings)
        return self._planner.plan(view, view.bids, kw * others)

    def _share(self, view: AllocatorView) -> Floats:
        view = self._under_the_peak(view) if view.demand_charge_per_kw else view
        return share_out(view, partial(choose, self.settings, view))

    def _under_the_peak(self, view: AllocatorView) -> AllocatorView:
        """Only what cars need may raise the peak, unless the steps that it opens are cheap enough to pay for it."""
        base_kw, need_kw = view.grid.base_kw, view.need_kw
        self._peak_kw = max(self._peak_kw, view.grid.base_peak_kw, (base_kw + view.floor_kw.sum(axis=0)).max())
        room_kw = np.maximum(self._peak_kw - base_kw - need_kw.sum(axis=0), 0.0)
        more_kw = view.ceiling_kw - need_kw
        full = more_kw.sum(axis=0) > room_kw
        if ((view.price.max() - view.price) * view.step_h) @ full > view.demand_charge_per_kw:
            return view
        top_kw = need_kw + more_kw * np.divide(room_kw, more_kw.sum(axis=0), out=np.ones(len(full)), where=full)
        return replace(view, want_kw=np.minimum(view.want_kw, top_kw), ceiling_kw=top_kw)
