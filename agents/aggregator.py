"""The aggregator: asks the DNO for power, has its scheduler share it out, and reports what is drawn.

At the start of a step it asks for everything that its cars could use, and asks again, for a few rounds, where it was
held back. In between it asks when a car arrives, and plans again when one finishes or leaves. What it has planned
inside an allocation is its floor in the next; the rest goes back to the DNO with the report.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from evcoord.network import Limit
from evcoord.network.arrays import Bools, Floats, Ints, frozen

from .agent import DNO, Agent
from .clock import Phase
from .errors import numbers
from .messages import Allocation, Charged, Curtail, LoadReport, PlugIn, Request, Setpoint, Unplug
from .outlook import SLIGHT_KW, Outlook
from .policies.gridmodel import GridModel
from .policies.views import Schedule, SchedulerView, stream
from .post import Letter
from .reasons import ALLOCATION, CURTAILED, QUEUE, REASONS, reasons_for
from .roster import Roster
from .timeline import HOUR_US

if TYPE_CHECKING:
    from .model import Simulation

_UNUSED_KW = 0.01


class Aggregator(Agent):
    def __init__(self, model: "Simulation", name: str, scheduler: Any, nodes: Sequence[int]) -> None:
        super().__init__(model, name, scheduler)
        self._nodes = frozen(np.array(sorted(nodes), np.int64))
        self._buses = tuple(model.grid.feeder.buses[node] for node in self._nodes)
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
        self.clock.once(Phase.REQUEST, self._request)

    def on_charged(self, message: Charged | Unplug, letter: Letter) -> None:
        if self._roster.remove(message.session):
            self._stale = True
            self.clock.once(Phase.PLAN, self._plan)

    on_unplug = on_charged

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
        cut = (keep < 1) & (roster.plan_kw[:, 0] > 0) & (self._outlook().fixed_kw == 0)
        roster.plan_kw[cut, 0] *= keep[cut]
        self._wants_more, self._limit = False, message.limit
        self._command(np.flatnonzero(cut), np.full(len(roster), CURTAILED))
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

    def _request(self) -> None:
        roster, outlook = self._roster, self._outlook()
        newcomers, self._newcomers = self._newcomers, 0
        if not len(roster) or not (newcomers or self._step_is_new):
            self._step_is_new = False
            return
        new = np.arange(len(roster)) >= len(roster) - newcomers
        steps = len(outlook.step_h) if self._looks_ahead else 1
        ceiling_kw = outlook.ceiling_kw()[:, :steps]
        floor_kw = roster.planned_kw(steps)
        floor_kw[:, 0] = np.maximum(floor_kw[:, 0], outlook.fixed_kw)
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
        by_node_kw = np.maximum.accumulate([self._by_node(kw) for kw in tiers_kw])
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
        reasons = roster.state["reason"].copy()
        plan_kw = np.zeros((len(roster), steps)) if fixed_kw is None else fixed_kw
        self._wants_more = False
        if len(rows):
            view = self._view(outlook, rows, room_kw)
            kw, waits_for_price = self.consult("schedule", view, partial(_read_schedule, len(rows), steps))
            self._looks_ahead = kw.ndim == 2
            kw = self._within_bounds(kw.reshape(len(rows), -1), view)
            plan_kw[rows, : kw.shape[1]] = kw
            reasons[rows] = reasons_for(kw[:, 0], view.max_kw, waits_for_price, room_kw[0])
            self._wants_more = bool(((reasons[rows] == QUEUE) | (reasons[rows] == ALLOCATION)).any())
        roster.plan_kw = outlook.trimmed(plan_kw) if self._looks_ahead else plan_kw[:, :1]
        if self._looks_ahead:
            self._declined[:steps] |= roster.plan_kw.sum(axis=0) < self._allocation_kw[:steps] - _UNUSED_KW
        self._declined[0] = not self._wants_more
        self._step_is_new = self._stale = False
        self._command(rows, reasons)
        self.clock.once(Phase.REPORT, self._report)

    def _within_bounds(self, kw: Floats, view: SchedulerView) -> Floats:
        steps = kw.shape[1]
        bounded_kw = np.clip(kw, 0.0, view.max_kw[:, None] * (view.hours[:, :steps] > 0))
        if (excess_kw := np.abs(kw - bounded_kw).max()) > SLIGHT_KW:
            self.count_clip("rating", excess_kw)
        total_kw, room_kw = bounded_kw.sum(axis=0), view.allocation_kw[:steps]
        over = total_kw > room_kw
        if over.any():
            if (excess_kw := (total_kw - room_kw).max()) > SLIGHT_KW:
                self.count_clip("allocation", excess_kw)
            bounded_kw[:, over] *= room_kw[over] / total_kw[over]
        bounded_kw[bounded_kw < SLIGHT_KW / 100] = 0.0
        return bounded_kw

    def _command(self, rows: Ints, reasons: Ints) -> None:
        """Send the set-points that differ from the last, in power or in reason."""
        roster, state = self._roster, self._roster.state
        kw, limited = roster.plan_kw[:, 0], (reasons >= QUEUE) & (reasons <= CURTAILED)
        limits = np.where(limited, self.model.limit_index.get(self._limit, -1), -1)
        # A rise by a rounding error is not worth a message.
        moved = (kw < state["setpoint_kw"] - 1e-12) | (kw > state["setpoint_kw"] + SLIGHT_KW / 100)
        rows = rows[(moved | (reasons != state["reason"]) | (limits != state["limit"]))[rows]]
        state["setpoint_kw"][rows], state["reason"][rows], state["limit"][rows] = kw[rows], reasons[rows], limits[rows]
        for row in rows.tolist():
            plug_in, ev, _ = roster.cars[row]
            limit = self._limit if limited[row] else None
            self.send(ev, Setpoint(plug_in.session, float(kw[row]), REASONS[reasons[row]], limit))

    def _report(self) -> None:
        roster, outlook = self._roster, self._outlook()
        drawn_kw = self.model.meters.kw[roster.facts["meter"]]
        roster.plan_kw[:, 0] = drawn_kw
        plan_kw = self._by_node(roster.plan_kw)
        self._allocation_kw[:] = 0.0
        self._allocation_kw[: plan_kw.shape[1]] = plan_kw.sum(axis=0)
        short = outlook.short(roster.plan_kw) & (outlook.fixed_kw == 0)
        wanted_kw = self._by_node((outlook.max_kw - drawn_kw) * self._wants_more)
        fixed_kw = self._by_node(outlook.fixed_kw)
        self.send(
            DNO, LoadReport(self._step, self._nodes, self._buses, plan_kw, fixed_kw, wanted_kw, bool(short.any()))
        )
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
        model = self.model
        return Outlook.of(self._roster, model.meters, model.timeline, self.clock.now_us, model.setup.horizon_steps)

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
        roster, steps, now_us = self._roster, len(room_kw), self.clock.now_us
        everyone = len(rows) == len(roster)

        def own(array: Any) -> Any:
            return frozen(array if everyone else array[rows])

        cars = roster.cars if everyone else [roster.cars[row] for row in rows]
        facts, need_kwh = own(roster.facts), own(outlook.need_kwh)
        stored_kwh = (facts["requested_kwh"] - need_kwh) * facts["efficiency"]
        return SchedulerView(
            time=self.model.timeline.time(now_us),
            seed=self._rng,
            aggregator=self.name,
            new_step=self._step_is_new,
            sessions=roster.sessions if everyone else tuple(car[0].session for car in cars),
            buses=tuple(car[0].bus for car in cars),
            preference=tuple(car[0].preference for car in cars),
            need_kwh=need_kwh,
            requested_kwh=facts["requested_kwh"],
            max_kw=own(outlook.max_kw),
            arrival_h=frozen((facts["arrival_us"] - now_us) / HOUR_US),
            departure_h=own(outlook.departure_h),
            battery_kwh=facts["battery_kwh"],
            soc=frozen(facts["soc_arrival"] + stored_kwh / facts["battery_kwh"]),
            efficiency=facts["efficiency"],
            cost_weight=facts["cost_weight"],
            wait_weight=facts["wait_weight"],
            step_h=outlook.step_h,
            price=self.model.setup.tariff.price[self._step : self._step + steps],
            allocation_kw=frozen(room_kw),
            hours=own(outlook.hours),
            planned_kw=own(roster.planned_kw(steps)),
            grid=GridModel(self.model.grid, facts["node"], self._step, steps),
        )


def _read_schedule(sessions: int, steps: int, answer: Any) -> tuple[Floats, Bools]:
    schedule = answer if isinstance(answer, Schedule) else Schedule(answer)
    kw = numbers(schedule.kw, (sessions,), (sessions, steps))
    if schedule.waits_for_price is None:
        return kw, np.zeros(sessions, bool)
    return kw, numbers(schedule.waits_for_price, (sessions,)) != 0
