"""The network operator: has its allocator share out the headroom on the feeder, and checks what is really drawn.

It books each aggregator's reported plan. After every change it sets its equipment and solves the feeder. It curtails if
a limit is still broken, and otherwise offers what has come free to the aggregator that has waited longest.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats

from .agent import Agent
from .clock import Bell, Phase, Process
from .core.present import SLIGHT_KW
from .messages import DNO, NETWORK, Allocation, Control, Curtail, LoadReport, Request
from .operation.arrivals import Arrivals
from .operation.books import Books, PeakMeter, positive
from .operation.claims import Asked, Claims, Granted
from .operation.curtailment import Curtailer
from .operation.offers import Waitlist
from .operation.requests import Requests
from .operation.room import binding_limit
from .operation.voltage_control import Switchgear, holds
from .planning.tiers import CEILING, WANT
from .policies.views import AllocatorView
from .post import Letter
from .streams import stream
from .world import World


class Dno(Agent):
    """The distribution network operator."""

    def __init__(self, model: World, allocator: Any) -> None:
        super().__init__(model, DNO, allocator)
        model.takes_bids = self._declared.takes_bids
        nodes, sites = len(model.grid.feeder.buses), np.array(sorted(model.owner), np.int64)
        if model.grid.large:  # One batch of probes is far quicker than one for each new node.
            model.grid.use_by_node(sites)
        self._step = 0
        self._books = Books(nodes, sites, model.setup.horizon_steps)
        self._requests = Requests(self._books, kept=bool(self._declared.on_message))
        self.curtailments = 0
        self._peak = PeakMeter(model.timeline.step_us)
        self._arrivals = Arrivals(model)
        self._waitlist = Waitlist(nodes, model.owner, model.setup.batch_us > 1, model.exchange_us)
        self._switchgear = Switchgear(model.grid.equipment)
        self._curtailer = Curtailer(self._declared.guaranteed_kw)
        self._rng = stream(model.setup.seed, DNO)
        self._asked, self._changed = Bell(self.clock), Bell(self.clock)
        model.wires.on_move = self._check_soon
        model.meters.on_taper = self._see_taper
        for process in (self._keep_time, self._hold_rounds, self._watch_feeder):
            self.clock.start(process())

    # What it waits for

    def _keep_time(self) -> Process:
        for step in range(self.model.timeline.steps):
            yield self.clock.until(step * self.model.timeline.step_us, Phase.STEP)
            self._begin_step(step)

    def _hold_rounds(self) -> Process:
        """All the requests of an instant are answered together."""
        while True:
            yield from self._asked.heard()
            if not self.model.post.is_out(self.name) and (asks := self._requests.take()):
                self._allocate(asks)

    def _watch_feeder(self) -> Process:
        books = self._books
        while True:
            yield from self._changed.heard()
            if self.clock.now_us == self.model.timeline.end_us or self.model.post.is_out(self.name):
                continue
            if self.model.tariff.demand_charge_per_kw:
                self._peak.read(self.clock.now_us, books.drawn_kw.sum())
            grid = self._operate(books.drawn_kw) if self._switchgear.exists else self._grid
            if self._declared.uncoordinated:
                continue
            books.slack = grid.rough_slack(books.drawn_kw, self._step)
            if not holds(grid, books.slack):
                if self.model.setup.curtails:
                    self._curtail(grid)
            elif self._waitlist.waiting:
                yield self.clock.until(self.clock.now_us, Phase.OFFER)
                self._offer(books.slack if grid is self._grid and not books.idle_kw.any() else None)

    # What it hears

    def _begin_step(self, step: int) -> None:
        if step:
            self._books.next_step()
            self._peak.close_step(self.clock.now_us, self.model.grid.base_total_kw[step - 1])
            if self.model.tariff.period_of(step).start == step:
                self._peak.peak_kw = 0.0
        self._switchgear.next_step()
        self._requests.next_step()
        self._step, self.cause = step, None
        self._check_soon()

    def on_request(self, message: Request, letter: Letter) -> None:
        devices, nodes = message.flexibility.devices, message.nodes
        self._requests.add(letter.sender, Asked(nodes, message.tiers_kw, letter.seq, message, letter.sent_us))
        self._books.cars[nodes] = np.bincount(devices["place"], devices["need_kwh"] > 0, len(nodes))
        self._arrivals.note(devices, nodes, letter.sent_us)
        self._allocate_soon(Phase.REALLOCATE if message.again else Phase.ALLOCATE)

    def on_load_report(self, message: LoadReport, letter: Letter) -> None:
        self._books.enter(message)
        self._requests.note_report(letter.sender)
        if message.generators:
            self._switchgear.propose(message.generators, message.dispatch)
        self._waitlist.note(letter.sender, message, letter.seq)
        self._check_soon()

    def _see_taper(self, node: int, less_kw: float, fixed: bool) -> None:
        """Nobody sends word of a battery that slows down. It needs a check only where that load was easing a limit."""
        self._books.enter_taper(node, less_kw, fixed)
        if self._books.leans_on(self._grid, node) or self.model.tariff.demand_charge_per_kw:
            self._check_soon()

    def _decide_again(self) -> None:
        self._requests.reopen()
        self._allocate_soon(Phase.ALLOCATE)

    def _allocate_soon(self, phase: Phase) -> None:
        """The requests that open a step are answered together, or the first to arrive would take everything."""
        gathered_us = self._step * self.model.timeline.step_us + self.model.links.flight_us
        self.clock.once(phase, self._asked.ring, not_before_us=gathered_us)

    def _check_soon(self) -> None:
        self.clock.once(Phase.CHECK, self._changed.ring)

    # What it does

    def _allocate(self, asks: Mapping[str, Asked]) -> bool:
        """Answer each request, and tell everyone whose allocation changes. Says whether any allocation was sent."""
        books, claims = self._books, Claims(self.model, self._books, asks, self._step)
        granted = self._consult_allocator(claims) if len(claims.rows) else Granted(0 * claims.booked_kw, {})
        books.round_step = self._step if claims.opens_a_round else books.round_step
        requested = {name: ask.seq for name, ask in asks.items() if ask.request}
        told = dict.fromkeys([*requested, *(self.model.owner[node] for node in claims.changed(granted.kw).tolist())])
        limits, trigger = self._binding(granted.kw[:, 0], claims.tiers_kw[CEILING, :, 0], told), self.cause
        for name in told:
            kw, ask = granted.kw[books.sites.searchsorted(self.model.sites[name])], asks.get(name)
            if ask and ask.answered and self._requests.is_repeat(name, kw):
                continue
            self.cause = ask.seq if ask and not ask.answered else trigger
            plan, each_kw = granted.plans.get(name), self._declared.guaranteed_each_kw
            allocation = Allocation(self._step, kw, limits.get(name), requested.get(name), plan, each_kw)
            self._requests.note_allocation(name, allocation)
            self._grant(name, replace(allocation, words=granted.words[name]) if name in granted.words else allocation)
        return bool(told)

    def _consult_allocator(self, claims: Claims) -> Granted:
        view = self._view(claims)
        granted = self.consult("allocate", view, partial(claims.read, view))
        if granted.excess_kw > SLIGHT_KW:
            self.count_clip("request", granted.excess_kw)
        return granted

    def _view_now(self) -> AllocatorView:
        return self._view(Claims(self.model, self._books, self._requests.standing(), self._step))

    def _view(self, claims: Claims) -> AllocatorView:
        reserving = not self._declared.uncoordinated
        return claims.view(self._grid, self._arrivals, self._rng, self._peak.peak_kw, reserving)

    def _grant(self, name: str, allocation: Allocation) -> None:
        """It may exceed the limits, since what is drawn is checked in the same instant."""
        self._books.promise(self.model.sites[name], allocation)
        self.send(name, allocation)

    def _binding(self, granted_kw: Floats, ceiling_kw: Floats, names: Iterable[str]) -> dict[str, Limit | None]:
        """For those held back in this step, the limit that stands in the way of more. The arrays are (sites,)."""
        held_back, load_kw = np.zeros(len(self._books.cars), bool), np.zeros(len(self._books.cars))
        held_back[self._books.sites], load_kw[self._books.sites] = ceiling_kw > granted_kw + SLIGHT_KW, granted_kw
        nodes = {name: own[held_back[own]] for name in names if held_back[own := self.model.sites[name]].any()}
        if not nodes:
            return {}
        slack = self._grid.rough_slack(load_kw, self._step) + self._grid.planning_at(self._step)
        return {name: binding_limit(self._grid, slack, own, self._step) for name, own in nodes.items()}

    def _operate(self, load_kw: Floats) -> Grid:
        """Set the equipment, and return the grid as it then stands."""
        gear = self._switchgear
        if gear.adjust(self._grid, self._step, load_kw, self._books.fixed_kw, not self._declared.uncoordinated):
            self.send(NETWORK, Control(self._grid.equipment, gear.setting))
        return self._grid.under(gear.setting)

    def _curtail(self, grid: Grid) -> None:
        flexible_kw = self._books.drawn_kw - self._books.fixed_kw
        keep, limit = self._curtailer.cut(grid, self._step, self._books, self.clock.now_us)
        cut = np.abs(flexible_kw) * (1 - keep) > 0
        for name in dict.fromkeys(self.model.owner[node] for node in np.flatnonzero(cut).tolist()):
            nodes = self.model.sites[name][cut[self.model.sites[name]]]
            buses = tuple(grid.feeder.labels[node] for node in nodes)
            self.curtailments += 1
            self._waitlist.note_cut(name, self.clock.now_us)
            self._cut(name, Curtail(nodes, buses, flexible_kw[nodes], keep[nodes], limit))

    def _cut(self, name: str, curtail: Curtail) -> None:
        self.send(name, curtail)

    def _offer(self, slack: Floats | None) -> None:
        """Offer free headroom to one aggregator. Its report leads to the next check, and so to the next offer.

        `slack` is that beside all that is held, with the equipment at rest, if it is known.
        """
        books, grid = self._books, self._grid
        slack = grid.rough_slack(books.drawn_kw + books.idle_kw, self._step) if slack is None else slack
        for offers in self._waitlist.offers(grid, slack + grid.planning_at(self._step), self.clock.now_us):
            asks = {}
            for name, offer in offers.items():
                tiers_kw = positive(books.plan_kw[None, offer.nodes, :1]).repeat(4, axis=0)
                tiers_kw[WANT:, :, 0] += offer.more_kw
                asks[name], self.cause = Asked(offer.nodes, tiers_kw, offer.seq, offer=True), offer.seq
            if self._allocate(asks):
                return

    @property
    def _grid(self) -> Grid:
        """As it plans on it."""
        return self.model.grid
