"""The aggregator: asks the DNO for power, has its scheduler share it out, and reports what is drawn.

At the start of a step it asks for everything that its cars could use, and asks again, for a few rounds, where it was
held back. In between it asks when a car arrives, and plans again when one finishes or leaves. What it has planned
inside an allocation is its floor in the next; the rest goes back to the DNO with the report.
"""

from collections.abc import Set
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from evcoord.network import Limit
from evcoord.network.arrays import Bools, Floats, Ints, frozen

from .agent import DNO, Agent
from .answers import read_schedule, within_bounds, within_ratings
from .clock import Phase
from .messages import Allocation, Charged, Curtail, LoadReport, PlugIn, Request, Setpoint, Unplug
from .outlook import SLIGHT_KW, Outlook
from .policies.gridmodel import GridModel
from .policies.views import SchedulerView, stream
from .post import Letter
from .reasons import ALLOCATION, CURTAILED, NETWORK, QUEUE, REASONS, reasons_for
from .roster import Roster
from .session import FULL_KWH
from .viewing import cars_in_view, expected_in_view

if TYPE_CHECKING:
    from .model import Simulation

_UNUSED_KW = 0.01


class Aggregator(Agent):
    def __init__(self, model: "Simulation", name: str, scheduler: Any, nodes: Set[int]) -> None:
        super().__init__(model, name, scheduler)
        self._nodes = frozen(np.array(sorted(nodes), np.int64))
        self._buses = tuple(model.grid.feeder.labels[node] for node in self._nodes)
        generators = model.grid.equipment.generators
        self._generators = tuple(index for index, unit in enumerate(generators) if unit.nodes[0] in nodes)
        self._dispatch = np.zeros((2, len(self._generators)))
        self._dispatches = bool(self._generators and getattr(scheduler, "dispatches", False))
        """Whether the scheduler is asked even when no car is there."""
        self._expected = {session.id: session for session in model.setup.expected if session.node in nodes}
        self._rng = stream(model.setup.seed, name)
        self._roster = Roster(model.setup.objective)
        self._outlook_us, self._cached_outlook = -1, self._look()
        self._step = 0
        self._allocation_kw = np.zeros(model.setup.horizon_steps)
        """From the current step on, as are the other arrays over steps."""
        self._declined = np.zeros(model.setup.horizon_steps, bool)
        """Steps in which the scheduler left power unused, and no car has arrived since."""
        self._limit: Limit | None = None
        self._looks_ahead = True
        """Whether the scheduler last planned beyond the current step. If not, later steps are not asked for."""
        self._newcomers = 0
        self._rounds_left = 0
        self._step_is_new = self._stale = self._wants_more = False

    def on_plug_in(self, message: PlugIn, letter: Letter) -> None:
        self._roster.add(message, letter.sender, self.clock.now_us)
        self._expected.pop(message.session, None)
        self.clock.once(Phase.REQUEST, self._request)

    def on_charged(self, message: Charged, letter: Letter) -> None:
        self._plan_again(self._roster.stop(message.session))

    def on_unplug(self, message: Unplug, letter: Letter) -> None:
        self._plan_again(self._roster.remove(message.session))

    def on_allocation(self, message: Allocation, letter: Letter) -> None:
        steps = len(message.kw)
        self._stale |= bool((np.abs(self._allocation_kw[:steps] - message.kw) > SLIGHT_KW / 100).any())
        self._allocation_kw[:steps], self._limit = message.kw, message.limit
        self.clock.once(Phase.PLAN, self._plan)

    def on_curtail(self, message: Curtail, letter: Letter) -> None:
        roster = self._roster
        keep = np.ones(len(self._nodes))
        keep[np.searchsorted(self._nodes, message.nodes)] = message.keep
        keep = keep[self._places()]
        cut = (keep < 1) & (roster.plan_kw[:, 0] != 0) & (self._outlook().fixed_kw == 0)
        roster.plan_kw[cut, 0] *= keep[cut]
        self._wants_more, self._limit = False, message.limit
        self._command(np.flatnonzero(cut), np.full(len(roster), CURTAILED), np.full(len(roster), -1))
        self.clock.once(Phase.REPORT, self._report)

    def begin_step(self, step: int) -> None:
        if step:
            self._roster.next_step()
            self._allocation_kw = np.append(self._allocation_kw[1:], 0.0)
            self._declined = np.append(self._declined[1:], False)
        self._step = step
        self._step_is_new = True
        if not self._stale:
            self.cause = None
        self.clock.once(Phase.REQUEST, self._request)

    def _plan_again(self, needed: bool) -> None:
        if needed:
            self._stale = True
            self.clock.once(Phase.PLAN, self._plan)

    def _request(self) -> None:
        roster, outlook = self._roster, self._outlook()
        newcomers, self._newcomers = self._newcomers, 0
        if not len(roster) or not (newcomers or self._step_is_new):
            self._plan_again(self._step_is_new and self._dispatches)
            self._step_is_new &= self._dispatches
            return
        new = np.arange(len(roster)) >= len(roster) - newcomers
        steps = len(outlook.step_h) if self._looks_ahead else 1
        ceiling_kw = outlook.ceiling_kw()[:, :steps]
        floor_kw = roster.planned_kw(steps)
        floor_kw[:, 0] = np.where(outlook.fixed_kw > 0, outlook.fixed_kw, floor_kw[:, 0])
        if self._step_is_new:
            # A booking made between steps is shared out again with everyone else's, unless the car is pressed.
            open_again = ~roster.state["firm"] & (2 * outlook.need_kwh < outlook.max_kw * outlook.departure_h)
            floor_kw[open_again & (outlook.fixed_kw == 0)] = 0.0
            roster.state["firm"] = True
            self._rounds_left = self.model.setup.rounds - 1
            self._declined &= not (newcomers or open_again.any())
            want_kw = np.where(self._declined[:steps], floor_kw, ceiling_kw)
        else:
            self._rounds_left = 1
            want_kw = ceiling_kw = np.where(new[:, None] | (np.arange(steps) == 0), ceiling_kw, floor_kw)
        need_kw = floor_kw.copy()
        need_kw[:, 0] = np.maximum(floor_kw[:, 0], outlook.must_run_kw())
        self._stale = True
        self._ask([floor_kw, need_kw, want_kw, ceiling_kw], outlook.max_kw * new, again=False)

    def _ask_again(self, outlook: Outlook, short: Bools) -> None:
        """Ask for the cars that the plan leaves short, and at the start of a step for what others gave back."""
        floor_kw = self._roster.plan_kw
        steps = floor_kw.shape[1]
        ceiling_kw = outlook.ceiling_kw()[:, :steps]
        need_kw = np.where(short[:, None], ceiling_kw, floor_kw)
        want_kw = need_kw
        if self.clock.now_us == self._step * self.model.timeline.step_us:
            want_kw = np.where(self._declined[:steps], need_kw, ceiling_kw)
        if (want_kw.sum(axis=0) > floor_kw.sum(axis=0) + _UNUSED_KW).any() or short.any():
            self._roster.state["firm"] |= short
            self._ask([floor_kw, need_kw, want_kw, want_kw], np.zeros(len(short)), again=True)

    def _ask(self, tiers_kw: list[Floats], arrived_kw: Floats, again: bool) -> None:
        by_node_kw = np.maximum.accumulate([self._by_node(kw) for kw in tiers_kw]).clip(0.0)
        self.send(DNO, Request(self._step, self._nodes, by_node_kw, self._by_node(arrived_kw), again))

    def _plan(self) -> None:
        if not self._stale or self.clock.now_us == self.model.timeline.end_us:
            self._rounds_left = 0
            return
        roster, outlook = self._roster, self._outlook()
        steps = len(outlook.step_h)
        # A car that ignores its set-point is load to be planned around, until it is full.
        fixed_kw = outlook.trimmed(outlook.fixed_kw[:, None] * (outlook.hours > 0)) if outlook.fixed_kw.any() else None
        rows = np.flatnonzero(outlook.fixed_kw == 0)
        room_kw = self._allocation_kw[:steps].copy()
        if fixed_kw is not None:
            room_kw = np.maximum(room_kw - fixed_kw.sum(axis=0), 0.0)
        reasons, held_by = roster.state["reason"].copy(), np.full(len(roster), -1)
        plan_kw = np.zeros((len(roster), steps)) if fixed_kw is None else fixed_kw
        self._wants_more, self._dispatch = False, np.zeros(self._dispatch.shape)
        if len(rows) or self._dispatches:
            view = self._view(outlook, rows, room_kw)
            answer = self.consult("schedule", view, partial(read_schedule, view))
            self._looks_ahead = answer.looks_ahead
            kw = within_bounds(answer.kw, view, self._stopped(outlook)[rows], self.count_clip)
            self._dispatch = within_ratings(answer.dispatch, view.generators, self.count_clip)
            plan_kw[rows, : kw.shape[1]] = kw
            reasons[rows], held_by[rows] = reasons_for(kw[:, 0], view, answer), answer.held_by
            self._wants_more = bool(((reasons[rows] == QUEUE) | (reasons[rows] == ALLOCATION)).any())
        roster.plan_kw = outlook.trimmed(plan_kw) if self._looks_ahead else plan_kw[:, :1]
        if self._looks_ahead:
            self._declined[:steps] |= roster.plan_kw.sum(axis=0) < self._allocation_kw[:steps] - _UNUSED_KW
        self._declined[0] = not self._wants_more
        self._step_is_new = self._stale = False
        self._command(rows, reasons, held_by)
        self.clock.once(Phase.REPORT, self._report)

    def _stopped(self, outlook: Outlook) -> Ints:
        """(sessions,) 1 for a V2G car that can take no more, -1 for one at its reserve."""
        facts, balance_kwh = self._roster.facts, outlook.balance_kwh
        full, empty = balance_kwh <= facts["least_kwh"] + 2 * FULL_KWH, balance_kwh >= facts["most_kwh"] - 2 * FULL_KWH
        return np.where(full & outlook.two_way, 1, -empty.astype(np.int64))

    def _command(self, rows: Ints, reasons: Ints, held_by: Ints) -> None:
        """Send the set-points that differ from the last, in power or in reason."""
        roster, state, kw = self._roster, self._roster.state, self._roster.plan_kw[:, 0]
        by_dno = np.where((reasons >= QUEUE) & (reasons <= CURTAILED), self.model.limit_index.get(self._limit, -1), -1)
        limits = np.where(reasons == NETWORK, held_by, by_dno)
        # A rise by a rounding error is not worth a message.
        moved = (kw < state["setpoint_kw"] - 1e-12) | (kw > state["setpoint_kw"] + SLIGHT_KW / 100)
        rows = rows[(moved | (reasons != state["reason"]) | (limits != state["limit"]))[rows]]
        state["setpoint_kw"][rows], state["reason"][rows], state["limit"][rows] = kw[rows], reasons[rows], limits[rows]
        for row in rows.tolist():
            plug_in, ev, _ = roster.cars[row]
            limit = self.model.grid.limits[limits[row]] if limits[row] >= 0 else None
            self.send(ev, Setpoint(plug_in.session, float(kw[row]), REASONS[reasons[row]], limit))

    def _report(self) -> None:
        roster, outlook = self._roster, self._outlook()
        drawn_kw = self.model.meters.kw[roster.facts["meter"]]
        roster.plan_kw[:, 0] = drawn_kw
        plan_kw = self._by_node(roster.plan_kw)
        self._allocation_kw[:] = 0.0
        self._allocation_kw[: plan_kw.shape[1]] = plan_kw.clip(0.0).sum(axis=0)
        short = outlook.short(roster.plan_kw) & (outlook.fixed_kw == 0)
        wanted_kw = self._by_node((outlook.max_kw - drawn_kw) * (self._wants_more & (outlook.need_kwh > 0)))
        fixed_kw = self._by_node(outlook.fixed_kw)
        load = (self._nodes, self._buses, plan_kw, fixed_kw, wanted_kw)
        self.send(DNO, LoadReport(self._step, *load, bool(short.any()), self._generators, self._dispatch))
        if self._rounds_left and self._looks_ahead and len(roster):
            self._rounds_left -= 1
            self._ask_again(outlook, short)
        else:
            self._rounds_left = 0

    def _outlook(self) -> Outlook:
        before = self._roster.sessions
        self._newcomers += self._roster.update()
        if self._outlook_us != self.clock.now_us or before is not self._roster.sessions:
            self._outlook_us, self._cached_outlook = self.clock.now_us, self._look()
        return self._cached_outlook

    def _look(self) -> Outlook:
        model, now_us = self.model, self.clock.now_us
        self._expected = {name: session for name, session in self._expected.items() if session.arrival_us > now_us}
        until_us = max((session.stated_departure_us for session in self._expected.values()), default=0)
        return Outlook.of(self._roster, model.meters, model.timeline, now_us, model.setup.horizon_steps, until_us)

    def _places(self) -> Ints:
        """(sessions,) positions in `_nodes`."""
        return np.searchsorted(self._nodes, self._roster.facts["node"])

    def _by_node(self, kw: Floats) -> Floats:
        if len(self._nodes) == 1:
            return kw.sum(axis=0, keepdims=True)
        by_node_kw = np.zeros((len(self._nodes), *kw.shape[1:]))
        np.add.at(by_node_kw, self._places(), kw)
        return by_node_kw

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
            price=setup.tariff.price[steps],
            export_price=setup.tariff.paid_for_export[steps],
            demand_charge_per_kw=setup.tariff.demand_charge_per_kw,
            allocation_kw=frozen(room_kw),
            grid=GridModel(
                grid, self._roster.facts["node"][rows], self._step, len(room_kw), generators=self._generators
            ),
            generators=tuple(grid.equipment.generators[index] for index in self._generators),
            expected=expected_in_view(expected, grid.feeder.labels, now_us, self.model.timeline.end_us),
            circuit=setup.circuit,
            **cars_in_view(self._roster, outlook, rows, now_us),
        )
