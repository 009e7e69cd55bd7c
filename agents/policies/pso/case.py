"""One decision of the planner: the bids, as flexibility and costs, beside everyone else's load."""

import numpy as np

from evcoord.network.arrays import Floats

from ...core.booking import Booking
from ...core.flexibility import joined
from ...core.limits import SharedLimits
from ...core.objective import costs_of
from ..views import AllocatorView, Bids
from .pools import Pools
from .programme import EXPECTED_SHARE, MARGIN_SHARE, Losses, Peak, Problem
from .reserve import usable_share

_LEAST_LOSS_PRICE = 0.1
"""A share of the dearest price, so that losses count even while energy is free."""


class Case:
    def __init__(self, view: AllocatorView, bids: Bids, held_kw: Floats) -> None:
        """`held_kw` is (claims, steps), the allocations of the claims with no bids."""
        self.view, self.flexibility = view, bids.flexibility(view.step_h)
        self.devices = self.flexibility.devices
        self.usable_share = usable_share(self.devices, view.step_h.max())
        self.others_kw = held_kw.copy()
        """With their sales."""
        if view.sold_kw is not None:
            self.others_kw -= view.sold_kw
            self.others_kw[bids.claim] = 0.0
        self.freed_kw = held_kw - self.others_kw.clip(0.0)
        """What they hold beside that, in case their sales stop."""
        self._export_price = view.price if view.export_price is None else view.export_price
        costs = costs_of(self.flexibility, view.price, self._export_price, view.wear_per_kwh)
        self.costs = costs._replace(unmet=costs.unmet + 10 * view.demand_charge_per_kw / view.step_h.max())

    def booking(self, limits: SharedLimits, price: Floats, peak_kw: float, plan_kw: Floats) -> Booking:
        """With this price added, as (claims, steps). Under a peak, the sales of the plan stand, and lower the load."""
        flexibility = self.flexibility
        if peak_kw < np.inf:
            sold_kw = flexibility.by_place(plan_kw.clip(max=0.0), len(self.others_kw))
            load_kw = self.view.grid.base_kw + (self.others_kw + sold_kw).sum(axis=0)
            room_kw = peak_kw - load_kw
            room_kw[1:] *= self.usable_share
            flexibility, limits = flexibility.with_sales(plan_kw), limits.with_limit(1.0, room_kw)
        return Booking(flexibility, self.costs.plus(flexibility, price), limits)

    def problem(
        self, limits: SharedLimits, reserve_kw: Floats, loss_share: Floats, pools: Pools | None, loss_weight: float
    ) -> Problem:
        """`limits` and `loss_share` have the claims as places, and then the forecast's buses. Pools come last."""
        view, flexibility, costs, claims = self.view, self.flexibility, self.costs, len(self.others_kw)
        worth, doubtful = np.ones(len(self.devices)), np.zeros(len(self.devices), bool)
        if pools:
            own = pools.flexibility._replace(devices=pools.flexibility.devices.copy())
            own.devices["place"] += len(loss_share)
            flexibility = joined(flexibility, own)
            costs = costs_of(flexibility, view.price, self._export_price, view.wear_per_kwh)._replace(unmet=costs.unmet)
            limits = limits._replace(weights=np.vstack([limits.weights, pools.spread @ limits.weights[claims:]]))
            loss_share = np.append(loss_share, pools.spread @ loss_share[claims:] * ~pools.is_margin)
            worth = np.append(worth, np.where(pools.is_margin, MARGIN_SHARE, EXPECTED_SHARE))
            doubtful = np.append(doubtful, pools.is_doubtful)
        load_kw = view.grid.base_kw + self.others_kw.sum(axis=0)
        # `loss_share` holds at the highest base load.
        price = np.maximum(view.price, _LEAST_LOSS_PRICE * np.abs(view.price).max()) / max(view.grid.base_peak_kw, 1.0)
        losses = Losses(loss_weight * self.devices["cost_weight"].mean() * price, loss_share.clip(0.0), load_kw)
        peak = None
        if view.demand_charge_per_kw:
            # A higher peak is paid for once, and serves on each day that is left.
            least_kw = max(view.peak_kw, view.later_peak_kw - flexibility.devices["discharge_kw"].sum(), 0.0)
            peak = Peak(view.demand_charge_per_kw / max(view.days_left, 1.0), least_kw, load_kw, self.usable_share)
        limits = limits._replace(headroom_kw=limits.headroom_kw - reserve_kw)
        return Problem(flexibility, costs, limits, reserve_kw, worth, doubtful, losses, peak)
