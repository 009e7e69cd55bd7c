"""The aggregator: asks the DNO for power, has its scheduler share it out, and reports what is drawn.

At the start of a round it asks for everything that its cars could use, and asks again, a few times, where it was held
back. In between it asks when a car arrives or a step begins, and plans again when a car finishes or leaves. What it
has planned inside an allocation is its floor in the next; the rest goes back to the DNO with the report.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records, frozen

from .agent import Agent
from .clock import Phase, Process
from .messages import DNO, Allocation, Charged, Curtail, LoadReport, PlugIn, Request, Setpoint, Unplug
from .physics.timeline import HOUR_US
from .planning.answers import read_schedule, within_bounds, within_ratings
from .planning.outlook import SLIGHT_KW, Ask, Outlook
from .planning.reasons import ALLOCATION, CURTAILED, QUEUE, REASONS, adopt, explained
from .planning.roster import Roster
from .planning.rounding import RETRY_H, least_rise_kw, round_cut, round_plan
from .planning.viewing import bids_of, cars_in_view, expected_in_view
from .policies.gridmodel import GridModel
from .policies.views import Bids, SchedulerView
from .post import Letter
from .streams import stream
from .world import World

_UNUSED_KW = 0.01
_SOONEST_US = 1_000_000


class Aggregator(Agent):
    """Serves the cars at a set of buses."""

    def __init__(self, model: World, name: str, scheduler: Any) -> None:
        super().__init__(model, name, scheduler)
        self._nodes = model.sites[name]
        nodes = set(self._nodes.tolist())
        self._buses = tuple(model.grid.feeder.labels[node] for node in self._nodes)
        generators = model.grid.equipment.generators
        self._generators = tuple(index for index, unit in enumerate(generators) if unit.nodes[0] in nodes)
        self._dispatch = np.zeros((2, len(self._generators)))
        self._dispatches = bool(self._generators and getattr(scheduler, "dispatches", False))
        """Whether the scheduler is asked even when no car is there."""
        self.surveyed = getattr(scheduler, "surveys", False) is True
        self._expected = {session.id: session for session in model.setup.expected if session.node in nodes}
        self._rng = stream(model.setup.seed, name)
        self._roster = Roster(model.setup.objective, self._nodes)
        self._last_outlook = self._look()
        self._step = 0
        self._allocation_kw = np.zeros(model.setup.horizon_steps)
        """From the current step on, as are the other arrays over steps."""
        self._declined = np.zeros(model.setup.horizon_steps, bool)
        """Steps in which the scheduler left power unused, and no car has arrived since."""
        self._limit = -1
        """The index of the limit that bound the last allocation."""
        self._looks_ahead = True
        """Whether the scheduler last planned beyond the current step. If not, later steps are not asked for."""
        self._newcomers = 0
        self._rounds_left = 0
        self._step_is_new = self._stale = self._wants_more = self._woken = self._scarce = False
        self._bids = model.takes_bids and getattr(scheduler, "bids", False) is True and not model.setup.links
        self._by_node_kw: Floats | None = None
        """(nodes, steps) the allocation, while the DNO plans its bids."""
        self._unserved = np.zeros(0, bool)
        """The cars whose bids the DNO could not meet in its last plan."""
        self._stepped = bool(model.setup.min_switch_us) or any(
            car.min_kw or car.step_kw for car in model.setup.sessions
        )
        self._wake_us = -1
        self.clock.start(self._keep_time())

    @property
    def kw(self) -> float:
        """What its cars draw now."""
        return float(self.model.meters.readings["kw"][self._roster.meters].sum())

    def overview(self) -> SchedulerView:
        """All its cars, and the steps up to the horizon, before anything is allocated."""
        if self._roster.outdated:
            self._outlook()
        model, rows = self.model, np.arange(len(self._roster))
        outlook = Outlook(self._roster, model.meters, model.setup, self.clock.now_us, model.timeline.end_us)
        return self._view(outlook, rows, frozen(np.zeros(len(outlook.step_h))))

    def _keep_time(self) -> Process:
        for step in range(self.model.timeline.steps):
            yield self.clock.until(step * self.model.timeline.step_us, Phase.STEP)
            self._begin_step(step)

    def _begin_step(self, step: int) -> None:
        if step:
            self._roster.next_step()
            for over_steps in (self._allocation_kw, self._declined):
                over_steps[:-1], over_steps[-1] = over_steps[1:], 0
            if self._by_node_kw is not None:
                self._by_node_kw = np.roll(self._by_node_kw, -1, axis=1)
                self._by_node_kw[:, -1] = 0.0
        self._step = step
        self._step_is_new = True
        if not self._stale:
            self.cause = None
        self.clock.once(Phase.REQUEST, self._request)

    def on_plug_in(self, message: PlugIn, letter: Letter) -> None:
        self._roster.add(message, letter.sender, self.clock.now_us)
        self._expected.pop(message.session, None)
        self.clock.once(Phase.REQUEST, self._request, self.model.setup.batch_us)

    def on_charged(self, message: Charged, letter: Letter) -> None:
        if message.at != "taper":
            self._plan_again(self._roster.stop(message.session))
        elif self._wants_more:
            self._plan_again(True)
        elif message.session in self._roster:
            self.clock.once(Phase.REPORT, self._report)

    def on_unplug(self, message: Unplug, letter: Letter) -> None:
        self._plan_again(self._roster.remove(message.session))

    def on_allocation(self, message: Allocation, letter: Letter) -> None:
        held_kw = self._allocation_kw[: len(message.kw)]
        self._stale = self._stale or np.abs(held_kw - message.kw).max() > SLIGHT_KW / 100
        held_kw[:], self._limit = message.kw, self.model.limit_index.get(message.limit, -1)
        if message.plan:
            outlook, self._stale, self._scarce = self._outlook(), True, message.plan.scarce
            self._roster.plan_kw = np.asarray(message.plan.by_bid_kw)[:, : len(outlook.step_h)].copy()
            self._by_node_kw = np.zeros((len(self._nodes), len(self._allocation_kw)))
            self._unserved = outlook.loading(len(self._nodes), metered=False)[2]
        if self._by_node_kw is not None:
            self._by_node_kw[:, : len(message.kw)] = message.by_node_kw
        self.clock.once(Phase.PLAN, self._plan)

    def on_curtail(self, message: Curtail, letter: Letter) -> None:
        roster, fixed_kw = self._roster, self._outlook().now["fixed_kw"]
        if self.surveyed:
            self.policy.curtailed(self.name, self.model.timeline.time(self.clock.now_us), message.cut_kw)
        keep = np.ones(len(self._nodes))
        keep[np.searchsorted(self._nodes, message.nodes)] = message.keep
        keep = keep[self._places()]
        cut = (keep < 1) & (roster.plan_kw[:, 0] != 0) & (fixed_kw == 0)
        roster.plan_kw[cut, 0] *= keep[cut]
        self._wants_more, self._limit = False, self.model.limit_index.get(message.limit, -1)
        orders = roster.orders.copy()
        orders["kw"][cut], orders["reason"][cut], orders["limit"][cut] = roster.plan_kw[cut, 0], CURTAILED, self._limit
        if self._stepped and cut.any():
            round_cut(roster, self._outlook().now, np.flatnonzero(cut), orders, self._limit)
            self._wake_in(RETRY_H)  # Rounding cuts more than was asked.
        self._command(orders)
        self.clock.once(Phase.REPORT, self._report)

    def _plan_again(self, needed: bool) -> None:
        if needed:
            self._stale = True
            self.clock.once(Phase.PLAN, self._plan, self.model.setup.batch_us)

    def _request(self) -> None:
        roster, outlook = self._roster, self._outlook()
        newcomers, self._newcomers = self._newcomers, 0
        woken, self._woken = self._woken, False
        if not len(roster) or not (newcomers or self._step_is_new or woken):
            self._plan_again(self._step_is_new and self._dispatches)
            self._step_is_new &= self._dispatches
            return
        new = np.arange(len(roster)) >= len(roster) - newcomers
        ask = Ask.ROUND if self._step_is_new and (self._at_round() or not self._looks_ahead) else Ask.TOP_UP
        steps = len(outlook.step_h) if self._looks_ahead and (newcomers or ask == Ask.ROUND) else 1
        if ask == Ask.ROUND and self._looks_ahead:
            relaxed = 2 * outlook.now["need_kwh"] < outlook.now["max_kw"] * outlook.now["departure_h"]
            self._declined &= not (newcomers or (relaxed & ~roster.orders["firm"]).any())
        self._rounds_left = self.model.setup.rounds - 1 if ask == Ask.ROUND else 1
        self._stale = True
        bids = bids_of(roster, outlook, new, ask == Ask.ROUND) if self._bids and self._looks_ahead else None
        self._by_node_kw, self._unserved = None, new[:0]
        tiers_kw = outlook.tiers_kw(ask, len(outlook.step_h) if bids else steps, len(self._nodes), new, self._declined)
        if ask == Ask.ROUND:
            roster.orders["firm"] = True
        self._ask(tiers_kw, self._ratings_kw(new), False, bids)

    def _ratings_kw(self, cars: Bools) -> Floats:
        """(nodes,) of these cars."""
        return np.bincount(self._places(), self._roster.cars["max_kw"] * cars, len(self._nodes)).astype(float)

    def _at_round(self) -> bool:
        return self.clock.now_us % (self.model.setup.round_steps * self.model.timeline.step_us) == 0

    def _ask_again(self, outlook: Outlook, short: Bools) -> None:
        """Ask for the cars that the plan leaves short, and at the start of a round for what others gave back."""
        planned = len(self._unserved) == len(short)
        short = short & ~self._unserved if planned else short
        ask, nodes = Ask.HUNGRY if self._at_round() and not planned else Ask.SHORT, len(self._nodes)
        if ask == Ask.HUNGRY or short.any():
            tiers_kw = outlook.tiers_kw(ask, len(outlook.step_h), nodes, short, self._declined)
            if short.any() or ((tiers_kw[3] - tiers_kw[0]).sum(axis=0) > _UNUSED_KW).any():
                self._roster.orders["firm"][short] = True
                self._ask(tiers_kw, np.zeros(nodes), True)

    def _ask(self, tiers_kw: Floats, arrived_kw: Floats, again: bool, bids: Bids | None = None) -> None:
        self.send(DNO, Request(self._step, self._nodes, tiers_kw, arrived_kw, again, self._cars(), bids))

    def _cars(self) -> Floats:
        return np.bincount(self._places(), self._outlook().now["need_kwh"] > 0, len(self._nodes)).astype(float)

    def _wake_in(self, hours: float) -> None:
        if hours == math.inf:
            return
        wake_us = self.clock.now_us + max(math.ceil(hours * HOUR_US), _SOONEST_US)
        if (
            wake_us < (self._step + 1) * self.model.timeline.step_us
            and not self.clock.now_us < self._wake_us <= wake_us
        ):
            self._wake_us = wake_us
            self.clock.at(wake_us, Phase.STEP, self._wake)

    def _wake(self) -> None:
        self._woken, self.cause = True, None
        self.clock.once(Phase.REQUEST, self._request)

    def _plan(self) -> None:
        if not self._stale or self.clock.now_us == self.model.timeline.end_us:
            self._rounds_left = 0
            return
        roster, outlook = self._roster, self._outlook()
        steps, orders = len(outlook.step_h), roster.orders.copy()
        rows, room_kw, fixed_kw = np.arange(len(roster)), self._allocation_kw[:steps].copy(), None
        if outlook.any_fixed:
            # A car that ignores its set-point is load to be planned around, until it is full.
            fixed_kw = np.repeat(outlook.now["fixed_kw"][:, None], steps, axis=1)
            outlook.trim(fixed_kw)
            self._by_node_kw = None
            rows, room_kw = rows[fixed_kw[:, 0] == 0], np.maximum(room_kw - fixed_kw.sum(axis=0), 0.0)
        answer = None
        if len(rows) or self._dispatches or self.surveyed:
            view = self._view(outlook, rows, frozen(room_kw))
            answer = self.consult("schedule", view, partial(read_schedule, view))
            self._looks_ahead = answer.looks_ahead
        steps = steps if self._looks_ahead else 1
        roster.plan_kw = np.zeros((len(roster), steps)) if fixed_kw is None else fixed_kw[:, :steps].copy()
        self._wants_more = False
        if self._generators:
            self._dispatch = (
                within_ratings(answer.dispatch, view.generators, self.count_clip) if answer else 0 * self._dispatch
            )
        if answer:
            over_kw = within_bounds(answer.kw, rows, roster.cars, outlook.now, outlook.step_h, room_kw, roster.plan_kw)
            for what, excess_kw in zip(("rating", "allocation"), over_kw, strict=True):
                if excess_kw > SLIGHT_KW:
                    self.count_clip(what, excess_kw)
            self._fit_to_nodes(outlook)
            rooms = (room_kw[:1].copy(), np.zeros(len(roster), np.int64), self._limit)
            if self._by_node_kw is not None:
                rooms = (self._by_node_kw[:, 0].copy(), self._places().copy(), self._limit)
            self._wants_more = explained(rows, roster.plan_kw, outlook.now, answer.said, rooms, orders)
            if self._stepped:
                by_node_kw = self._node_room_kw() if len(self._nodes) > 1 else None
                rounded_down, again_h = round_plan(roster, outlook, rows, orders, room_kw[0], by_node_kw)
                self._wants_more |= rounded_down
                self._wake_in(again_h)
            if self.model.setup.early_margin_us and (giving := roster.plan_kw[:, 0] < 0).any():
                self._wake_in(outlook.now["departure_h"][giving].min())
            self._wake_in(answer.again_h)
        if self._looks_ahead:
            outlook.trim(roster.plan_kw)
            self._declined[:steps] |= roster.plan_kw.sum(axis=0) < self._allocation_kw[:steps] - _UNUSED_KW
        self._declined[0] = not self._wants_more
        self._step_is_new = self._stale = False
        self._command(orders)
        self.clock.once(Phase.REPORT, self._report)

    def _node_room_kw(self) -> Floats | None:
        """(nodes, steps) where each node must keep to its own part."""
        return self._by_node_kw

    def _fit_to_nodes(self, outlook: Outlook) -> None:
        """Power may move freely between the aggregator's nodes, since the DNO checks the result in the same instant."""

    def _command(self, orders: Records) -> None:
        for row in adopt(orders, self._roster.orders).tolist():
            self._send_setpoint(row, *orders.item(row)[:3])

    def _send_setpoint(self, row: int, kw: float, reason: int, limit: int) -> None:
        named = self.model.grid.limits[limit] if limit >= 0 else None
        self.send(self._roster.evs[row], Setpoint(self._roster.sessions[row], kw, REASONS[reason], named))

    def _report(self) -> None:
        outlook = self._outlook()
        plan_kw, (fixed_kw, unused_kw), short = outlook.loading(len(self._nodes))
        self._allocation_kw[:] = 0.0
        self._allocation_kw[: plan_kw.shape[1]] = np.maximum(plan_kw, 0.0).sum(axis=0)
        if self._by_node_kw is not None:
            self._by_node_kw[:] = 0.0
            self._by_node_kw[:, : plan_kw.shape[1]] = np.maximum(plan_kw, 0.0)
        self._send_report(plan_kw, fixed_kw, unused_kw * self._wants_more, bool(short.any()))
        if self._rounds_left and self._looks_ahead and len(short):
            self._rounds_left -= 1
            self._ask_again(outlook, short)
        else:
            self._rounds_left = 0

    def _send_report(self, plan_kw: Floats, fixed_kw: Floats, wanted_kw: Floats, urgent: bool) -> int:
        load = (self._nodes, self._buses, plan_kw, fixed_kw, wanted_kw)
        least_kw = worth = 0.0
        if self._by_node_kw is not None and self._wants_more:
            reason, need_kwh = self._roster.orders["reason"], self._outlook().now["need_kwh"]
            held = (reason == QUEUE) | (reason == ALLOCATION)
            worth = (held * self._roster.cars["wait_weight"] / (need_kwh + 1e-3)).max(initial=0.0)
        if self._stepped and self._wants_more:
            least_kw = least_rise_kw(self._roster, self._outlook().now)
        wishes = (self._cars(), least_kw, self._by_node_kw is not None, worth)
        return self.send(DNO, LoadReport(self._step, *load, urgent, self._generators, self._dispatch, *wishes))

    def _outlook(self) -> Outlook:
        if self._roster.outdated or self._last_outlook.time_us != self.clock.now_us:
            self._newcomers += self._roster.update()
            self._last_outlook = self._look()
        return self._last_outlook

    def _look(self) -> Outlook:
        model, now_us, until_us = self.model, self.clock.now_us, 0
        if self._expected:
            self._expected = {name: session for name, session in self._expected.items() if session.arrival_us > now_us}
            until_us = max((session.stated_departure_us for session in self._expected.values()), default=0)
        return Outlook(self._roster, model.meters, model.setup, now_us, until_us)

    def _places(self) -> Ints:
        """(sessions,) positions in `_nodes`."""
        return self._roster.cars["place"]

    def _view(self, outlook: Outlook, rows: Ints, room_kw: Floats) -> SchedulerView:
        grid, setup, now_us = self.model.grid, self.model.setup, self.clock.now_us
        steps = slice(self._step, self._step + len(room_kw))
        expected = list(self._expected.values())
        return SchedulerView(
            time=self.model.timeline.time(now_us),
            seed=self._rng,
            aggregator=self.name,
            new_step=self._step_is_new,
            step_h=outlook.step_h,
            price=self.model.tariff.price[steps],
            export_price=self.model.tariff.paid_for_export[steps],
            demand_charge_per_kw=setup.tariff.demand_charge_per_kw,
            allocation_kw=room_kw,
            grid=GridModel(
                grid, self._nodes[self._places()[rows]], self._step, len(room_kw), generators=self._generators
            ),
            generators=tuple(grid.equipment.generators[index] for index in self._generators),
            expected=expected_in_view(expected, grid.feeder.labels, now_us, self.model.timeline.end_us),
            circuit=setup.circuit,
            scarce=self._scarce and self._by_node_kw is not None,
            wear_per_kwh=setup.wear_per_kwh,
            bus_allocation_kw=None if self._by_node_kw is None else frozen(self._by_node_kw[:, : len(room_kw)].copy()),
            bus_index=None if self._by_node_kw is None else frozen(self._places()[rows]),
            **cars_in_view(self._roster, outlook, rows),
        )
