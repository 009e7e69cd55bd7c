"""An aggregator that cannot count on being heard.

It has one request open at a time, and repeats it until it is answered. Meanwhile its cars go on as last planned, as far
as that is cleared. Once the answer is overdue, it plans with what it holds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evcoord.network.arrays import Records

from ..aggregator import Aggregator
from ..clock import Phase, Process
from ..messages import Allocation, Clearance, Curtail, LoadReport, PlugIn, Request
from ..planning import asking
from ..planning.outlook import Loading
from ..planning.tiers import Ask
from ..post import Letter
from ..world import World
from .steering import Steering


@dataclass
class _Open:
    """A request that has not been answered."""

    request: Request
    seq: int
    overdue: bool = False


class RemoteAggregator(Aggregator):
    def __init__(self, model: World, name: str, scheduler: Any) -> None:
        super().__init__(model, name, scheduler)
        self._steering = Steering(self._cars, model.links, model.setup.horizon_steps)
        self._open: _Open | None = None
        self._latest = -1
        """The latest allocation or cut that it has acted on."""
        for outage in model.links.outages:
            if outage.agent == name and outage.end_us < model.timeline.end_us:
                self.clock.at(outage.end_us, Phase.STEP, self._come_back)

    # What it hears

    def _begin_step(self, step: int) -> None:
        super()._begin_step(step)
        self._steering.next_step(self.model.fallback_ahead_kw(self._cars.nodes, step)[:, 0])
        self._open = None  # An answer about the last step is of no use.
        if self._round.looks_ahead:
            self._cars.roster.orders["kw"] = self._cars.roster.plan_kw[:, 0]
        self.clock.once(Phase.SETTLED, self._steer)

    def on_plug_in(self, message: PlugIn, letter: Letter) -> None:
        if message.session not in self._cars.roster:
            super().on_plug_in(message, letter)
        else:
            self._steering.unheard(message.session)
            self.clock.once(Phase.REPORT, self._steer)

    def on_allocation(self, message: Allocation, letter: Letter) -> None:
        if message.step == self._round.step and letter.seq > self._latest:
            assert message.cleared_kw is not None
            self._latest = letter.seq
            self._steering.take(message.cleared_kw, letter.seq)
            if self._open and message.answers is not None and message.answers >= self._open.seq:
                self._open = None
            self._round.stale = True
            super().on_allocation(message, letter)

    def on_clearance(self, message: Clearance, letter: Letter) -> None:
        if message.step == self._round.step:
            self._steering.take(message.cleared_kw, letter.seq)
            self._steer()
            self.clock.once(Phase.REPORT, self._report)

    def on_curtail(self, message: Curtail, letter: Letter) -> None:
        if letter.sent_us // self.model.timeline.step_us == self._round.step and letter.seq > self._latest:
            super().on_curtail(message, letter)

    def _come_back(self) -> None:
        self._open, self._round.wake_us = None, self.clock.now_us
        self._wake()

    # What it does

    def _request(self) -> None:
        if self._is_out:
            return
        if self._open is None:
            super()._request()
        elif self._open.overdue:
            self._plan_again()

    def _plan(self) -> None:
        if self._is_out or (self._open and not self._open.overdue):
            return
        roster, devices = self._cars.roster, self._cars.outlook().devices
        # The meter says that a car is full even if its message was lost.
        for row in np.flatnonzero((devices["need_kwh"] == 0) & (devices["discharge_kw"] == 0)).tolist():
            roster.remove(roster.sessions[row])
        super()._plan()

    def _command(self, orders: Records) -> None:
        self._cars.roster.orders = orders
        self._steer()

    def _steer(self) -> None:
        now_us, links = self.clock.now_us, self.model.links
        if self._is_out:
            return
        sent = list(self._steering.setpoints(now_us, unanswered=bool(self._open and self._open.overdue)))
        for row, order in sent:
            self._send_setpoint(row, order.kw, order.reason, order.limit, order.words)
        if sent:  # By then the meters show what has come free.
            self.clock.once(Phase.REQUEST, self._steer, not_before_us=now_us + links.flight_us + 1)
        if self._steering.astray:
            self.clock.once(Phase.REQUEST, self._steer, links.retry_us, not_before_us=now_us + 1)
        if self._open is None and self._steering.can_give_back(now_us):
            self.clock.once(Phase.REPORT, self._report)

    def _report(self) -> None:
        if self._open is None and not self._is_out:
            super()._report()
            self._request()  # for cars that came while it was waiting

    def _loading(self) -> Loading:
        """What it means to draw, since the cars may not have heard yet."""
        outlook, plan_kw = self._cars.outlook(), self._cars.roster.plan_kw
        plan_kw[:, 0] = np.minimum(plan_kw[:, 0], outlook.devices["max_kw"])
        return outlook.loading(len(self._cars.nodes))

    def _tell_dno(self, message: Request | LoadReport) -> int:
        standing = self._steering.standing(self.clock.now_us, isinstance(message, LoadReport))
        seq = super()._tell_dno(replace(message, standing=standing))
        if isinstance(message, Request) and self._open is None:
            self._open = _Open(message, seq)
            self.clock.start(self._insist(self._open))
        return seq

    def _insist(self, open_: _Open) -> Process:
        links, asked_us = self.model.links, self.clock.now_us
        yield self.clock.until(asked_us + 2 * links.flight_us + 1, Phase.REQUEST)
        while self._open is open_ and not self._is_out:
            self.cause = open_.seq
            self.cause = self.log("fallback", kw=round(float(self._steering.held_kw[0, :, 0].sum()), 3))
            if not open_.overdue:
                open_.overdue = True
                self._fall_back()
            yield self.clock.until(asked_us := asked_us + links.patience_us, Phase.REQUEST)
            if self._open is not open_ or self._is_out:
                return
            self._ask_again(open_.request)
            yield self.clock.until(asked_us + 2 * links.flight_us + 1, Phase.REQUEST)

    def _fall_back(self) -> None:
        """Plan with what is cleared now, and with at least the fallback level later."""
        granted_kw, usable_kw = self._grant.by_node_kw, self.model.fallback_ahead_kw(self._cars.nodes, self._round.step)
        usable_kw = np.maximum(granted_kw, usable_kw)
        usable_kw[:, 0] = self._steering.held_kw[0, :, 0]
        np.copyto(granted_kw, usable_kw, where=granted_kw >= 0)
        self._plan_again()

    def _ask_again(self, first: Request) -> None:
        roster, devices = self._cars.roster, first.flexibility.devices
        self._cars.outlook()
        roster.stays["new"] |= np.isin(roster.cars["id"], devices["id"][devices["new"]])
        ask, bids = Ask.ROUND if first.round else Ask.TOP_UP, first.planned_kw is not None
        self._tell_dno(asking.first_request(self._cars, self._grant, self._round, ask, bids))

    @property
    def _is_out(self) -> bool:
        return self.model.post.is_out(self.name) or self.clock.now_us >= self.model.timeline.end_us
