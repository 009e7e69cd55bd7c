"""The network operator: has its allocator share out the room on the feeder, and checks what is really drawn.

It books each aggregator's reported plan. After every change it sets its equipment and solves the feeder. It curtails if
a limit is still broken, and otherwise offers what has come free to the aggregator that has waited longest.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints, frozen

from .agent import Agent
from .clock import Bell, Phase, Process
from .errors import numbers
from .messages import DNO, NETWORK, Allocation, Control, Curtail, LoadReport, Request
from .operation.curtailment import curtailment
from .operation.offers import Waitlist
from .operation.room import LEAST_OFFER_KW, room_at
from .operation.voltage_control import safe_dispatch, switched
from .physics.timeline import HOUR_US
from .planning.outlook import SLIGHT_KW
from .policies.gridmodel import GridModel
from .policies.views import AllocatorView, Bids, Grants
from .post import Letter
from .streams import stream
from .world import World

_MOST_CUTS = 100
_ARRIVALS_US = HOUR_US
"""Cars that came this recently stand for those still to come."""


class _Ask(NamedTuple):
    nodes: Ints
    tiers_kw: Floats
    seq: int
    bids: Bids | None


class Dno(Agent):
    """The distribution network operator."""

    def __init__(self, model: World, allocator: Any) -> None:
        super().__init__(model, DNO, allocator)
        self._grid = model.grid
        self._rng = stream(model.setup.seed, DNO)
        self._coordinates = getattr(allocator, "uncoordinated", False) is not True
        model.takes_bids = getattr(allocator, "takes_bids", False) is True
        size = len(self._grid.feeder.buses)
        self._owner = {node: name for name, nodes in model.sites.items() for node in nodes.tolist()}
        self._sites = np.array(sorted(self._owner), np.int64)
        if self._grid.large:  # One batch of probes is far quicker than one for each new node.
            self._grid.use_by_node(self._sites)
        self._connections = tuple(self._grid.feeder.labels[node] for node in self._sites)
        self._step = 0
        self._booked_kw = np.zeros((size, model.setup.horizon_steps))
        """(nodes, steps from the current one) reported plans, or allocations not yet reported on."""
        self._drawn_kw, self._fixed_kw = np.zeros(size), np.zeros(size)
        self._cars = np.zeros(size)
        self._requests: dict[str, tuple[Request, int]] = {}
        self._waitlist = Waitlist(size, self._owner, model.setup.batch_us > 1)
        self._arrivals: deque[tuple[int, Ints, Floats]] = deque()
        self._arrived_kw = np.zeros(size)
        self._setting = self._grid.equipment.neutral
        self._proposed = self._grid.equipment.neutral.copy()
        """A setting that holds the dispatch which the aggregators propose."""
        self._may_relax = False
        self._cuts = (-1, 0)
        """An instant, and the number made in it."""
        self._asked, self._changed = Bell(self.clock), Bell(self.clock)
        model.wires.on_move = partial(self.clock.once, Phase.CHECK, self._changed.ring)
        for process in (self._keep_time, self._hold_rounds, self._watch_feeder):
            self.clock.start(process())

    def _keep_time(self) -> Process:
        for step in range(self.model.timeline.steps):
            yield self.clock.until(step * self.model.timeline.step_us, Phase.STEP)
            self._begin_step(step)

    def _hold_rounds(self) -> Process:
        """A round answers all the requests of an instant together."""
        while True:
            yield from self._asked.heard()
            if not self.model.post.is_out(self.name):
                self._answer_requests()

    def _watch_feeder(self) -> Process:
        while True:
            yield from self._changed.heard()
            if self.clock.now_us == self.model.timeline.end_us or self.model.post.is_out(self.name):
                continue
            equipped = len(self._setting) > 1 or len(self._grid.equipment.taps) > 1
            grid = self._operate(self._drawn_kw) if equipped else self._grid
            if not self._coordinates:
                continue
            slack = self._slack(grid, self._drawn_kw)
            if not (slack >= -5 * grid.noise).all():
                self._curtail(grid)
            elif self._waitlist.waiting:
                yield self.clock.until(self.clock.now_us, Phase.OFFER)
                at_rest = slack if grid is self._grid else self._slack(self._grid, self._drawn_kw)
                self._offer(at_rest + self._grid.planning_at(self._step))

    def _begin_step(self, step: int) -> None:
        if step:
            self._booked_kw[self._sites, :-1] = self._booked_kw[self._sites, 1:]
            self._booked_kw[:, -1] = 0.0
        self._step, self.cause, self._may_relax = step, None, True
        self.clock.once(Phase.CHECK, self._changed.ring)

    def on_request(self, message: Request, letter: Letter) -> None:
        self._take(message, letter)
        self.clock.once(Phase.REALLOCATE if message.again else Phase.ALLOCATE, self._asked.ring)

    def _take(self, message: Request, letter: Letter) -> None:
        self._requests[letter.sender] = (message, letter.seq)
        self._cars[message.nodes] = message.cars
        if message.arrived_kw.any():
            self._arrivals.append((self.clock.now_us, message.nodes, message.arrived_kw))
            self._arrived_kw[message.nodes] += message.arrived_kw

    def on_load_report(self, message: LoadReport, letter: Letter) -> None:
        self._booked_kw[message.nodes] = 0.0
        self._booked_kw[message.nodes, : message.plan_kw.shape[1]] = np.maximum(message.plan_kw, 0.0)
        if message.generators:
            kw, kvar = self._grid.equipment.dispatch(self._proposed)
            kw[list(message.generators)], kvar[list(message.generators)] = message.dispatch
        self._drawn_kw[message.nodes], self._fixed_kw[message.nodes] = message.plan_kw[:, 0], message.fixed_kw
        self._cars[message.nodes] = message.cars
        self._waitlist.note(letter.sender, message, letter.seq)
        self.clock.once(Phase.CHECK, self._changed.ring)

    def _answer_requests(self) -> None:
        requests, self._requests = self._requests, {}
        if requests:
            self._allocate(
                {name: _Ask(one.nodes, one.tiers_kw, seq, one.bids) for name, (one, seq) in requests.items()}
            )

    def _allocate(self, asks: Mapping[str, _Ask], always_answer: bool = True) -> bool:
        """Put the asks to the allocator beside everyone else's bookings. Says whether any allocation was sent."""
        steps, sites = max(ask.tiers_kw.shape[2] for ask in asks.values()), self._sites
        booked_kw = self._booked_kw[sites, :steps]
        all_kw = booked_kw[None].repeat(4, axis=0)
        for ask in asks.values():
            all_kw[:, sites.searchsorted(ask.nodes), : ask.tiers_kw.shape[2]] = ask.tiers_kw
        claims = np.nonzero(all_kw[3].any(axis=1))[0]
        granted_kw, plans = np.zeros(booked_kw.shape), {}
        if len(claims):
            bidders = {name: ask for name, ask in asks.items() if ask.bids and ask.bids.cars["need_kwh"].any()}
            bids = _pooled(list(bidders.values()), sites[claims], steps)
            granted_kw[claims], grants = self._decide(
                frozen(sites[claims]), frozen(all_kw.take(claims, 1)), bids, len(bidders) < len(asks)
            )
            if grants:
                ends = np.cumsum([len(ask.bids.claim) for ask in bidders.values() if ask.bids])
                parts = np.split(frozen(np.asarray(grants.by_bid_kw)), ends[:-1])
                plans = {name: replace(grants, by_bid_kw=part) for name, part in zip(bidders, parts, strict=True)}
        changed = sites[(np.abs(granted_kw - booked_kw) > SLIGHT_KW / 100).any(axis=1)]
        told = dict.fromkeys([*(asks if always_answer else ()), *(self._owner[node] for node in changed.tolist())])
        trigger, now_kw = self.cause, np.zeros((2, len(self._drawn_kw)))
        now_kw[:, sites] = granted_kw[:, 0], all_kw[3, :, 0]
        limits = self._binding(now_kw[0], now_kw[1], list(told))
        for name in told:
            self.cause = asks[name].seq if name in asks else trigger
            self._grant(name, granted_kw[sites.searchsorted(self.model.sites[name])], limits.get(name), plans.get(name))
        return bool(told)

    def _grant(self, name: str, kw: Floats, limit: Limit | None, plan: Grants | None) -> None:
        self._booked_kw[self.model.sites[name], : kw.shape[1]] = kw
        self.send(name, Allocation(self._step, kw.sum(axis=0), limit, kw, self.cause, plan))

    def _decide(
        self, nodes: Ints, tiers_kw: Floats, bids: Bids | None, reserving: bool
    ) -> tuple[Floats, Grants | None]:
        setup = self.model.setup
        steps, timeline, now_us = tiers_kw.shape[2], self.model.timeline, self.clock.now_us
        step_h = np.full(steps, timeline.step_h)
        step_h[0] = ((self._step + 1) * timeline.step_us - now_us) / HOUR_US
        view = AllocatorView(
            time=timeline.time(now_us),
            seed=self._rng,
            aggregators=tuple(map(self._owner.__getitem__, nodes.tolist())),
            buses=tuple(map(self._grid.feeder.labels.__getitem__, nodes.tolist())),
            floor_kw=tiers_kw[0],
            need_kw=tiers_kw[1],
            want_kw=tiers_kw[2],
            ceiling_kw=tiers_kw[3],
            step_h=frozen(step_h),
            price=self.model.tariff.price[self._step : self._step + steps],
            reserve=frozen(self._reserve(steps, reserving)),
            grid=GridModel(self._grid, nodes, self._step, steps),
            cars=frozen(self._cars[nodes]),
            connections=self._connections,
            bids=bids,
            reserve_share=setup.reserve_share,
            demand_charge_per_kw=setup.tariff.demand_charge_per_kw * setup.objective.weights("", 1.0)[0],
        )
        kw, grants = self.consult("allocate", view, partial(_read_allocation, view))
        most_kw = view.ceiling_kw
        if bids and grants:  # A claim with bids may be planned afresh, within its cars' ratings.
            rated_kw = np.bincount(bids.claim, bids.cars["max_kw"], len(nodes))
            most_kw = np.maximum(most_kw, rated_kw[:, None])
        bounded_kw = np.minimum(np.maximum(kw, 0.0), most_kw)
        if (excess_kw := np.abs(kw - bounded_kw).max()) > SLIGHT_KW:
            self.count_clip("request", excess_kw)
        return self._vetted(view, bounded_kw), grants

    def _vetted(self, view: AllocatorView, kw: Floats) -> Floats:
        """A grant may exceed the limits, since what is drawn is checked in the same instant."""
        return kw

    def _reserve(self, steps: int, needed: bool) -> Floats:
        """(steps, limits) slack kept in later steps for cars still to come: what recent ones use, up to a share."""
        reserve = np.broadcast_to(0.0, (steps, len(self._grid.limits)))
        while self._arrivals and self._arrivals[0][0] < self.clock.now_us - _ARRIVALS_US:
            _, nodes, kw = self._arrivals.popleft()
            self._arrived_kw[nodes] -= kw
        if needed and steps > 1 and self._arrivals and self._coordinates:
            reserve = np.zeros(reserve.shape)
            nodes = np.flatnonzero(self._arrived_kw > SLIGHT_KW)
            used = np.maximum(self._grid.sensitivity(nodes) @ self._arrived_kw[nodes], 0.0)
            later = np.maximum(self._grid.base_room[self._step + 1 : self._step + steps], 0.0)
            reserve[1:] = np.minimum(self.model.setup.reserve_share * later, used)
        return reserve

    def _binding(self, granted_kw: Floats, ceiling_kw: Floats, names: Sequence[str]) -> dict[str, Limit]:
        """For those held back in this step, the limit that stands in the way of more, if one does."""
        held_back = ceiling_kw > granted_kw + SLIGHT_KW
        if not held_back.any():
            return {}
        slack = self._slack(self._grid, granted_kw) + self._grid.planning_at(self._step)
        limits = {}
        for name in names:
            nodes = self.model.sites[name]
            nodes = nodes[held_back[nodes]]
            if len(nodes):
                room_kw, limit = room_at(self._grid, slack, nodes, 10 * LEAST_OFFER_KW)
                if room_kw.min() < 10 * LEAST_OFFER_KW:
                    limits[name] = self._grid.limits[limit[room_kw.argmin()]]
        return limits

    def _slack(self, grid: Grid, kw: Floats) -> Floats:
        return grid.rough_slack(kw, self._step)

    def _curtail(self, grid: Grid) -> None:
        flexible_kw = self._drawn_kw - self._fixed_kw
        kept_kw = np.zeros(len(flexible_kw))
        if promise := getattr(self.policy, "guaranteed_kw", None):
            kept_kw = np.clip(promise(self._cars) - self._fixed_kw, 0.0, np.maximum(flexible_kw, 0.0))
        keep, limit = curtailment(grid, self._step, self._drawn_kw, self._fixed_kw + kept_kw)
        if promise:
            keep += (1 - keep) * np.divide(kept_kw, flexible_kw, out=np.zeros(len(keep)), where=flexible_kw > 0)
            keep[keep > 1 - 1e-9] = 1.0
        self._cuts = (self.clock.now_us, self._cuts[1] + 1 if self._cuts[0] == self.clock.now_us else 1)
        # Cuts that do not close in must not stop the clock: everything goes, and what is then broken is counted.
        if self._cuts[1] > _MOST_CUTS + 1:
            return
        keep *= self._cuts[1] <= _MOST_CUTS
        cut_kw = np.abs(self._drawn_kw - self._fixed_kw) * (1 - keep)
        for name in dict.fromkeys(self._owner[node] for node in np.flatnonzero(cut_kw > 0).tolist()):
            nodes = self.model.sites[name]
            nodes = nodes[cut_kw[nodes] > 0]
            buses = tuple(grid.feeder.labels[node] for node in nodes)
            self._waitlist.note_cut(name, self.clock.now_us)
            self.send(name, Curtail(nodes, buses, keep[nodes], float(cut_kw[nodes].sum()), limit))

    def _operate(self, load_kw: Floats) -> Grid:
        """Set the capacitors, the tap and the generators, and return the grid as it then stands."""
        grid, switches = self._grid, self._grid.equipment.tap + 1
        setting = np.concatenate([self._setting[:switches], self._proposed[switches:]])
        if self._coordinates and len(grid.equipment.ladder) > 1:
            setting = switched(grid, self._step, load_kw, setting, self._may_relax)
        self._may_relax = False
        if self._coordinates and setting[switches:].any():
            slack = self._slack(grid.under(setting), load_kw)
            if not (slack >= -5 * grid.noise).all():
                setting = safe_dispatch(grid, self._step, self._fixed_kw, setting)
        if (setting != self._setting).any():
            self._setting = setting
            self.send(NETWORK, Control(grid.equipment, setting))
        return grid.under(setting)

    def _offer(self, slack: Floats) -> None:
        """Offer free room to one aggregator. Its report leads to the next check, and so to the next offer."""
        for offers in self._waitlist.offers(self._grid, slack, self.clock.now_us):
            asks = {}
            for name, offer in offers.items():
                tiers_kw = self._booked_kw[None, offer.nodes, :1].repeat(4, axis=0)
                tiers_kw[2:, :, 0] += offer.more_kw
                asks[name], self.cause = _Ask(offer.nodes, tiers_kw, offer.seq, None), offer.seq
            if self._allocate(asks, always_answer=False):
                return


def _pooled(asks: Sequence[_Ask], nodes: Ints, steps: int) -> Bids | None:
    """The bids of all these asks, with `claim` counted in `nodes`."""
    every = [(ask.nodes, ask.bids) for ask in asks if ask.bids]
    if not every:
        return None
    claim = nodes.searchsorted(np.concatenate([own[bids.claim] for own, bids in every]))
    planned_kw, cars, first = np.zeros((len(claim), steps)), np.empty(len(claim), every[0][1].cars.dtype), 0
    for _, bids in every:
        rows = slice(first, first := first + len(bids.claim))
        planned_kw[rows, : bids.planned_kw.shape[1]], cars[rows] = bids.planned_kw, bids.cars
    return Bids(frozen(claim), frozen(cars), frozen(planned_kw), any(bids.round for _, bids in every))


def _read_allocation(view: AllocatorView, answer: Any) -> tuple[Floats, Grants | None]:
    if isinstance(answer, Grants) and view.bids:
        by_bid_kw = numbers(answer.by_bid_kw, view.bids.planned_kw.shape)
        return numbers(answer.kw, view.floor_kw.shape), Grants((), by_bid_kw, bool(answer.scarce))
    return numbers(answer, view.floor_kw.shape, infinite=True), None
