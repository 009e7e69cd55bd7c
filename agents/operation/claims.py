"""Puts requests to the allocator, beside everyone else's bookings, and reads its answer."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints, frozen

from ..core.devices import DEVICE, NO_WAYPOINTS
from ..core.present import SLIGHT_KW
from ..errors import numbers
from ..messages import DNO, DevicePlan, Request
from ..physics.timeline import HOUR_US
from ..planning.tiers import CEILING
from ..policies.context.view import reasons_in
from ..policies.gridmodel import GridModel
from ..policies.views import AllocatorView, Bids, Grants
from ..world import World
from .arrivals import Arrivals
from .books import Books, positive


class Asked(NamedTuple):
    """What one aggregator has requested, or is being offered."""

    nodes: Ints
    tiers_kw: Floats
    seq: int
    """Of its message."""
    request: Request | None = None
    sent_us: int = 0
    offer: bool = False
    answered: bool = False
    """The DNO is deciding on it again."""


class Granted(NamedTuple):
    kw: Floats
    """(sites, steps)"""
    plans: dict[str, DevicePlan]
    excess_kw: float = 0.0
    """The most by which the allocator's answer was out of bounds."""
    words: Mapping[str, str] = MappingProxyType({})
    """The allocator's reason, by aggregator."""


class Claims:
    """A *claim* is a site that asks for power, or has some booked."""

    def __init__(self, world: World, books: Books, asks: Mapping[str, Asked], step: int) -> None:
        self._world, self._books, self._asks, self._step = world, books, asks, step
        self._bidders = {
            name: ask.request for name, ask in asks.items() if ask.request and ask.request.planned_kw is not None
        }
        # Where no car was there when a round was due, the first to come opens it.
        overdue = books.round_step < step - step % world.setup.round_steps
        self.opens_a_round = any(request.round or overdue for request in self._bidders.values())
        steps = max((ask.tiers_kw.shape[2] for ask in asks.values()), default=1)
        # The cars that are expected may stay longer than those that are here.
        self.steps = min(world.setup.horizon_steps, world.timeline.steps - step) if self.opens_a_round else steps
        plan_kw = books.plan_kw[books.sites, : self.steps]
        self.booked_kw = positive(plan_kw)
        """(sites, steps)"""
        if self._bidders:
            self.booked_kw[:, 0] = positive(plan_kw[:, 0] + books.freed_kw[books.sites])
        self.tiers_kw = self.booked_kw[None].repeat(4, axis=0)
        for ask in asks.values():  # Beyond the steps that a request covers, what is booked stands.
            self.tiers_kw[:, books.sites.searchsorted(ask.nodes), : ask.tiers_kw.shape[2]] = ask.tiers_kw
        claimed = self.tiers_kw[CEILING].any(axis=1)
        if self._bidders:
            claimed |= plan_kw.any(axis=1)
            for request in self._bidders.values():
                claimed[books.sites.searchsorted(request.nodes)[request.flexibility.devices["place"]]] = True
        self.rows = np.flatnonzero(claimed)
        """Of the claims, among the sites."""
        self._nodes = frozen(books.sites[self.rows])
        self._sold_kw = frozen((self.booked_kw - plan_kw)[self.rows])

    def view(
        self, grid: Grid, arrivals: Arrivals, rng: np.random.Generator, peak_kw: float, reserving: bool
    ) -> AllocatorView:
        """With `reserving`, later steps keep a reserve from those requests that carry no bids."""
        world, setup, nodes, now_us = self._world, self._world.setup, self._nodes, self._world.clock.now_us
        steps = slice(self._step, self._step + self.steps)
        step_h = np.full(self.steps, world.timeline.step_h)
        step_h[0] = ((self._step + 1) * world.timeline.step_us - now_us) / HOUR_US
        floor_kw, need_kw, want_kw, ceiling_kw = frozen(self.tiers_kw.take(self.rows, 1))
        period, later_peak_kw = world.tariff.period_of(self._step), 0.0
        if world.tariff.demand_charge_per_kw:
            later_peak_kw = float(grid.base_total_kw[steps.stop : period.stop].max(initial=0.0))
        return AllocatorView(
            **world.in_every_view(DNO),
            seed=rng,
            aggregators=tuple(map(world.owner.__getitem__, nodes.tolist())),
            buses=tuple(map(world.grid.feeder.labels.__getitem__, nodes.tolist())),
            floor_kw=floor_kw,
            need_kw=need_kw,
            want_kw=want_kw,
            ceiling_kw=ceiling_kw,
            sold_kw=self._sold_kw,
            cars=frozen(self._books.cars[nodes]),
            bids=self._bids() if self._bidders else None,
            offer=any(ask.offer for ask in self._asks.values()),
            round=self.opens_a_round or any(ask.request and ask.request.round for ask in self._asks.values()),
            step_h=frozen(step_h),
            days_left=(period.stop * world.timeline.step_us - now_us) / HOUR_US / 24,
            later_peak_kw=later_peak_kw,
            price=world.tariff.price[steps],
            export_price=world.tariff.paid_for_export[steps],
            wear_per_kwh=setup.wear_per_kwh,
            demand_charge_per_kw=world.tariff.demand_charge_per_kw * setup.objective.shared_weight,
            grid=GridModel(grid, nodes, self._step, self.steps),
            reserve=frozen(self._reserve(arrivals, reserving and len(self._bidders) < len(self._asks))),
            reserve_share=setup.reserve_share,
            forecast=arrivals.forecast,
            peak_kw=peak_kw,
            base_error_share=setup.forecast.error_share if setup.forecast else 0.0,
            connections=world.connections,
        )

    def read(self, view: AllocatorView, answer: Any) -> Granted:
        """Raises `AnswerError` if it is unusable."""
        most_kw, plans = view.ceiling_kw, {}
        if isinstance(answer, Grants) and view.bids:
            kw, plans = numbers(answer.kw, view.floor_kw.shape), self._plans(view.bids, answer)
            # A claim with bids may be planned afresh, within its cars' ratings.
            rated_kw = np.bincount(view.bids.claim, view.bids.cars["max_kw"], len(self.rows))
            most_kw = np.maximum(most_kw, rated_kw[:, None])
        else:
            kw = numbers(answer, view.floor_kw.shape, infinite=True)
        granted_kw = np.zeros(self.booked_kw.shape)
        granted_kw[self.rows] = bounded_kw = np.minimum(positive(kw), most_kw)
        reasons = zip(view.aggregators, reasons_in(view, len(self.rows)) or (), strict=False)
        words = {name: text for name, text in reasons if text}
        return Granted(granted_kw, plans, float(np.abs(kw - bounded_kw).max()), words)

    def changed(self, granted_kw: Floats) -> Ints:
        """The nodes that get something else than is booked for them."""
        return self._books.sites[(np.abs(granted_kw - self.booked_kw) > SLIGHT_KW / 100).any(axis=1)]

    def _bids(self) -> Bids:
        """The devices of all the bidders, with hours from now."""
        count = sum(len(request.flexibility.devices) for request in self._bidders.values())
        cars, claim, planned_kw = np.empty(count, DEVICE), np.empty(count, np.int64), np.zeros((count, self.steps))
        waypoints, first = [], 0
        for name, request in self._bidders.items():
            assert request.planned_kw is not None
            devices, late_h = (
                request.flexibility.devices,
                (self._world.clock.now_us - self._asks[name].sent_us) / HOUR_US,
            )
            rows = slice(first, first + len(devices))
            cars[rows], claim[rows] = devices, self._nodes.searchsorted(request.nodes[devices["place"]])
            planned_kw[rows, : request.planned_kw.shape[1]] = request.planned_kw
            if late_h:
                cars["departure_h"][rows] = np.maximum(devices["departure_h"] - late_h, 1e-6)
            if len(request.waypoints):
                waypoints.append(own := request.waypoints.copy())
                own["device"] += first
                own["in_h"] -= late_h
            first = rows.stop
        every = np.concatenate(waypoints) if waypoints else NO_WAYPOINTS
        return Bids(frozen(claim), frozen(cars), frozen(planned_kw), self.opens_a_round, every)

    def _plans(self, bids: Bids, grants: Grants) -> dict[str, DevicePlan]:
        by_bid_kw = frozen(numbers(grants.by_bid_kw, bids.planned_kw.shape))
        sold_kw, price = np.zeros((2, *self.booked_kw.shape))
        if by_bid_kw.min(initial=0.0) < 0:
            np.subtract.at(sold_kw, self.rows[bids.claim], by_bid_kw)
        if grants.network_price is not None:
            price[self.rows] = numbers(grants.network_price, (len(self.rows), self.steps))
        plans, first = {}, 0
        for name, request in self._bidders.items():
            rows, sites = (
                slice(first, first + len(request.flexibility.devices)),
                self._books.sites.searchsorted(request.nodes),
            )
            own = (bids.cars["id"][rows], by_bid_kw[rows], positive(sold_kw[sites]), price[sites])
            plans[name], first = DevicePlan(*own, bool(grants.scarce)), rows.stop
        return plans

    def _reserve(self, arrivals: Arrivals, needed: bool) -> Floats:
        """(steps, limits) slack kept in later steps for cars still to come: what recent ones use, up to a share."""
        grid = self._world.grid
        arrivals.forget_old()
        if not (needed and self.steps > 1):
            return np.broadcast_to(0.0, (self.steps, len(grid.limits)))
        nodes, reserve = np.flatnonzero(arrivals.lately_kw > SLIGHT_KW), np.zeros((self.steps, len(grid.limits)))
        used = positive(grid.sensitivity(nodes) @ arrivals.lately_kw[nodes])
        later = positive(grid.base_room[self._step + 1 : self._step + self.steps])
        reserve[1:] = np.minimum(self._world.setup.reserve_share * later, used)
        return reserve
