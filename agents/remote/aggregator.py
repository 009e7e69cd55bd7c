"""An aggregator that cannot count on being heard.

It takes an allocation only in answer to its latest message, so that what it has given back stays given back, and it
sends the DNO nothing else while it waits. It always holds its fallback level. It raises a car only into room that the
meters show to be free, and that no set-point in flight could take.
"""

from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Records

from ..aggregator import Aggregator
from ..clock import Phase
from ..messages import DNO, Allocation, Charged, Curtail, PlugIn, Request
from ..planning.outlook import SLIGHT_KW, Ask, Outlook
from ..planning.reasons import ALLOCATION, POLICY, QUEUE, UNANSWERED
from ..planning.rounding import offered
from ..post import Letter
from ..world import World

_PAUSE_US = 180_000_000
"""Between requests for more of what has just been refused."""
_LEAST_RISE_KW = 0.01


class RemoteAggregator(Aggregator):
    def __init__(self, model: World, name: str, scheduler: Any) -> None:
        super().__init__(model, name, scheduler)
        self._links = model.links
        self._fallback_kw = model.fallback_kw[self._nodes]
        self._held_kw = np.zeros((len(self._nodes), model.setup.horizon_steps))
        """(nodes, steps from the current one)"""
        self._latest: int | None = None
        """Its last message to the DNO."""
        self._asked_us: int | None = None
        """When the request that it is waiting on was sent."""
        self._ask_at_us: int | None = None
        self._answered = self._fell_back = self._urgent = False
        self._sent: dict[str, list[tuple[int, float, int, int]]] = {}
        """By session, the time, kW, reason and limit of this step's set-points."""

    def on_plug_in(self, message: PlugIn, letter: Letter) -> None:
        if message.session not in self._roster:
            super().on_plug_in(message, letter)
        elif sent := self._sent.get(message.session):
            sent[-1] = (*sent[-1][:2], -1, -1)  # It has heard nothing, so the set-point goes again.
            self._poll_later()

    def on_charged(self, message: Charged, letter: Letter) -> None:
        roster = self._roster
        # The news may be older than a V2G car's set-point, so it says nothing about what the car draws now.
        two_way = (
            message.session in roster.sessions and roster.cars["discharge_kw"][roster.sessions.index(message.session)]
        )
        if two_way or message.at == "taper":
            self._plan_again(True)
        else:
            super().on_charged(message, letter)

    def on_allocation(self, message: Allocation, letter: Letter) -> None:
        if message.answers != self._latest or message.step != self._step:
            self.clock.once(Phase.REPORT, self._report)
            return
        self._held_kw[:, : message.by_node_kw.shape[1]] = message.by_node_kw
        self._hold(self._held_kw)
        self._asked_us, self._answered = None, True
        self._limit = self.model.limit_index.get(message.limit, -1)
        self._stale = True
        self.clock.once(Phase.PLAN, self._plan)

    def on_curtail(self, message: Curtail, letter: Letter) -> None:
        step_us = self.model.timeline.step_us
        if letter.sent_us // step_us == self.clock.now_us // step_us:
            super().on_curtail(message, letter)

    def _begin_step(self, step: int) -> None:
        super()._begin_step(step)
        self._hold(self._held_kw[:, 1:])
        # Set-points have expired, and an answer about the last step is of no use.
        self._roster.orders["kw"] = 0.0
        waiting = ((session, sent[-1]) for session, sent in self._sent.items() if session in self._roster)
        self._sent = {session: [last] for session, last in waiting if last[1] == 0}
        self._asked_us, self._answered, self._fell_back = None, False, False

    def _hold(self, kw: Floats) -> None:
        held_kw = np.zeros(self._held_kw.shape)
        held_kw[:, : kw.shape[1]] = kw
        fallback_kw = self._fallback_kw[:, self._step : self._step + held_kw.shape[1]]
        held_kw[:, : fallback_kw.shape[1]] = np.maximum(held_kw[:, : fallback_kw.shape[1]], fallback_kw)
        self._held_kw, self._allocation_kw = held_kw, held_kw.sum(axis=0)

    def _is_out(self) -> bool:
        return self.model.post.is_out(self.name)

    def _request(self) -> None:
        self._plan_again(True)
        self._ask_at_us = self.clock.now_us
        if self._is_out() or self._asked_us is not None:
            return self._poll_later()
        roster, outlook = self._roster, self._outlook()
        self._ask_at_us = None
        if not len(roster):
            return
        nodes, steps = len(self._nodes), len(outlook.step_h) if self._looks_ahead else 1
        newcomers, self._newcomers = self._newcomers, 0
        new = np.arange(len(roster)) >= len(roster) - newcomers
        roster.orders["firm"] = True
        self._declined &= not newcomers
        committed_kw, _, short = self._committed(outlook)
        tiers_kw = outlook.tiers_kw(Ask.ROUND, steps, nodes, new, self._declined)
        if self._urgent:
            tiers_kw[1] = np.maximum(tiers_kw[1], outlook.tiers_kw(Ask.SHORT, steps, nodes, short, self._declined)[1])
        tiers_kw[0, :, 0] = np.maximum(tiers_kw[0, :, 0], committed_kw[:, 0])
        self._hold(np.minimum(tiers_kw[0], self._held_kw[:, :steps]))
        tiers_kw[0] = np.maximum(tiers_kw[0], self._held_kw[:, :steps])
        request = Request(
            self._step, self._nodes, np.maximum.accumulate(tiers_kw), self._ratings_kw(new), False, self._cars()
        )
        self._latest, self._asked_us = self.send(DNO, request), self.clock.now_us
        self._poll_later()

    def _plan(self) -> None:
        if not self._is_out():
            roster, need_kwh = self._roster, self._outlook().now["need_kwh"]
            # The meter says that a car is full even if its message was lost.
            for row in np.flatnonzero((need_kwh == 0) & (roster.cars["discharge_kw"] == 0)).tolist():
                roster.remove(roster.sessions[row])
            super()._plan()

    def _node_room_kw(self) -> Floats:
        return self._held_kw

    def _fit_to_nodes(self, outlook: Outlook) -> None:
        """No check would come in time, so each node keeps to its own part, and discharge makes no room."""
        plan_kw, places = self._roster.plan_kw, self._places()
        free = (plan_kw > 0) & (outlook.now["fixed_kw"] == 0)[:, None]
        load_kw = np.zeros((2, len(self._nodes), plan_kw.shape[1]))
        np.add.at(load_kw[0], places, plan_kw * free)
        np.add.at(load_kw[1], places, np.maximum(plan_kw, 0.0) * ~free)
        room_kw = np.maximum(self._held_kw[:, : plan_kw.shape[1]] - load_kw[1], 0.0)
        plan_kw *= np.where(free, np.minimum(room_kw / np.maximum(load_kw[0], 1e-300), 1.0)[places], 1.0)

    def _command(self, orders: Records) -> None:
        if not self._answered:
            held_back = (orders["reason"] == QUEUE) | (orders["reason"] == ALLOCATION)
            orders["reason"][held_back], orders["limit"][held_back] = UNANSWERED, -1
            # Until an answer is overdue, a car that was held back already is so for the same reason.
            before = self._roster.orders
            still = held_back & np.isin(before["reason"], (QUEUE, ALLOCATION)) & (not self._fell_back)
            orders[still] = before[still]
        self._roster.orders["reason"], self._roster.orders["limit"] = orders["reason"], orders["limit"]
        self._steer()

    def _steer(self) -> None:
        """Move the cars towards the plan: down at once, up as room comes free, and again where nothing happened."""
        roster, outlook, now_us = self._roster, self._outlook(), self.clock.now_us
        drawn_kw, liable_kw = self._liable()
        places, fixed = self._places(), outlook.now["fixed_kw"] > 0
        free_kw = self._held_kw[:, 0] - np.bincount(places, liable_kw, len(self._nodes))
        for row, (session, place) in enumerate(zip(roster.sessions, places.tolist(), strict=True)):
            planned_kw = 0.0 if fixed[row] else float(min(roster.plan_kw[row, 0], outlook.now["max_kw"][row]))
            kw = min(planned_kw, liable_kw[row] + max(free_kw[place], 0.0))
            if kw < planned_kw - SLIGHT_KW:
                kw = liable_kw[row] if kw < liable_kw[row] + _LEAST_RISE_KW else kw
                self._poll_later()
            kw = offered(kw, roster.cars[row], outlook.now[row]) if self._stepped else kw
            _, reason, limit, _ = roster.orders.item(row)
            order = (float(kw), reason if reason >= 0 else POLICY, limit)
            sent = self._sent.setdefault(session, [])
            astray = not fixed[row] and abs(drawn_kw[row] - kw) > 1e-12
            if astray:
                self._poll_later()
            if not sent or sent[-1][1:] != order or (astray and now_us > sent[-1][0] + self._links.flight_us):
                free_kw[place] -= max(kw - liable_kw[row], 0.0)
                sent.append((now_us, *order))
                roster.orders["kw"][row] = max(roster.orders["kw"][row], kw)
                self._send_setpoint(row, *order)

    def _liable(self) -> tuple[Floats, Floats]:
        """(sessions,) what each car draws, and the most that it may come to draw with no further word."""
        drawn_kw = self.model.meters.readings["kw"][self._roster.cars["meter"]]
        since_us = self.clock.now_us - self._links.flight_us
        flying_kw = [
            max((kw for sent_us, kw, *_ in self._sent.get(session, ()) if sent_us >= since_us), default=0.0)
            for session in self._roster.sessions
        ]
        return drawn_kw, np.maximum(np.maximum(drawn_kw, flying_kw), 0.0)

    def _committed(self, outlook: Outlook) -> tuple[Floats, Floats, Bools]:
        """As `Outlook.loading`, but the current step is the most that the cars draw, may draw, or are meant to."""
        roster, nodes, places = self._roster, len(self._nodes), self._places()
        plan_kw, now_kw, short = outlook.loading(nodes, metered=False)
        liable_kw = np.bincount(places, self._liable()[1], nodes)
        meant_kw = np.bincount(places, np.maximum(roster.plan_kw[:, 0], 0.0), nodes)
        plan_kw[:, 0] = np.where(np.maximum(liable_kw, meant_kw) > 0, np.maximum(liable_kw, meant_kw), plan_kw[:, 0])
        return plan_kw, now_kw, short

    def _report(self) -> None:
        if self._asked_us is not None or self._is_out() or self.clock.now_us == self.model.timeline.end_us:
            return
        plan_kw, (fixed_kw, unused_kw), short = self._committed(self._outlook())
        self._hold(np.minimum(plan_kw, self._held_kw[:, : plan_kw.shape[1]]).clip(0.0))
        if self._answered:
            self._urgent = bool(short.any())
        self._latest = self._send_report(plan_kw, fixed_kw, unused_kw * self._wants_more, self._urgent)
        if (self._wants_more or self._urgent) and self._ask_at_us is None:
            self._ask_at_us = self.clock.now_us + _PAUSE_US
        if self._ask_at_us is not None:
            self._poll_later()

    def _poll_later(self) -> None:
        self.clock.once(Phase.REQUEST, self._poll, self._links.poll_us, not_before_us=self.clock.now_us + 1)

    def _poll(self) -> None:
        now_us = self.clock.now_us
        if now_us == self.model.timeline.end_us:
            return
        if self._is_out():
            self._ask_at_us, self._asked_us = now_us, None
            return self._poll_later()
        if self._asked_us is not None and now_us >= self._asked_us + self._links.patience_us:
            self.cause = self._latest
            self.cause = self.log("fallback", kw=round(float(self._allocation_kw[0]), 3))
            self._ask_at_us, self._asked_us, self._fell_back = now_us, None, True
        if self._asked_us is None and self._ask_at_us is not None and now_us >= self._ask_at_us:
            self._request()
        elif not self._stale:
            self._steer()
        if self._asked_us is not None or self._ask_at_us is not None:
            self._poll_later()
