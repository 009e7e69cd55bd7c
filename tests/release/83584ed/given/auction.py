"""Policies that use what release 83584ed lets them declare."""

import numpy as np

from evcoord.agents.policies import Grants, Schedule


class Auctioneer:
    """Serves the earliest departure first, with 7 kW in all."""

    takes_bids = True

    def allocate(self, view):
        if view.bids is None:
            return view.floor_kw
        cars, ends_h = view.bids.cars, view.step_h.cumsum()
        by_bid_kw, left_kw = np.zeros(view.bids.planned_kw.shape), np.full(len(ends_h), 7.0)
        for bid in np.argsort(cars["departure_h"], kind="stable"):
            need_kwh = cars["need_kwh"][bid]
            for step in np.flatnonzero(ends_h <= cars["departure_h"][bid] + 1e-9):
                by_bid_kw[bid, step] = min(cars["max_kw"][bid], left_kw[step], need_kwh / view.step_h[step])
                need_kwh -= by_bid_kw[bid, step] * view.step_h[step]
            left_kw -= by_bid_kw[bid]
        kw = np.zeros(view.floor_kw.shape)
        np.add.at(kw, view.bids.claim, by_bid_kw)
        return Grants(kw, by_bid_kw, scarce=True)


class Follower:
    """Does what the DNO has planned."""

    bids = True
    heeds = ("later steps",)

    def schedule(self, view):
        if view.bus_allocation_kw is not None:
            view.note(scarce=view.scarce, bus_kw=view.bus_allocation_kw[view.bus_index, 0])
        return Schedule(view.planned_kw, content=np.ones(len(view.sessions), bool))
