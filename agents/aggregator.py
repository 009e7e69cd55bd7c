"""The aggregator: requests power from the DNO, has its scheduler share it out, and reports what is drawn.

It requests when a step begins or a car arrives, and plans when it has an allocation or a car finishes or leaves. What
it has planned inside an allocation is its floor in the next; the rest goes back to the DNO with the report.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records, frozen

from .agent import Agent
from .clock import Phase, Process
from .messages import DNO, Allocation, Charged, Curtail, LoadReport, PlugIn, Request, Setpoint, Unplug
from .operation.arrivals import Arrivals
from .physics.timeline import HOUR_US
from .planning import asking
from .planning.answers import Answer, read_schedule, within_ratings
from .planning.cars import Cars
from .planning.grant import Grant, Share
from .planning.orders import Decision, Orders
from .planning.outlook import Loading, Outlook
from .planning.reasons import NOT_A_POLICYS, REASONS, Phrases, adopt
from .planning.round import Round
from .planning.stating import read_request
from .planning.withheld import Withheld
from .policies.views import CarsToCome, PowerRequest, SchedulerView
from .post import Letter
from .streams import stream
from .world import World

_SOONEST_US = 1_000_000


class Aggregator(Agent):
    """Serves the cars at a set of buses."""

    def __init__(self, model: World, name: str, scheduler: Any) -> None:
        super().__init__(model, name, scheduler)
        self._cars = Cars(model, model.sites[name], self._consult_on_request if self._declared.request else None)
        self._grant = Grant(len(model.sites[name]), model.setup.horizon_steps)
        self._round = Round()
        self._orders = Orders(self._cars.roster, self._grant, model.setup, self.count_clip)
        self._arrivals = Arrivals(model, self._cars.nodes) if self._cars.site_meters else None
        self._phrases, self._withheld = Phrases(), Withheld()
        self._rng = stream(model.setup.seed, name)
        self.clock.start(self._keep_time())

    @property
    def kw(self) -> float:
        """What its cars draw now."""
        return self._cars.kw

    @property
    def surveyed(self) -> bool:
        """Whether its scheduler also serves other aggregators, and surveys them all as each step begins."""
        return self._declared.surveys

    def curtailed_kwh(self) -> float:
        """What the DNO's cuts have kept from its cars, once the run is over."""
        self._withheld.end(self.clock.now_us)
        return self._withheld.kwh

    def overview(self) -> SchedulerView:
        """All its cars, and the steps up to the horizon, before anything is allocated."""
        outlook = self._cars.outlook(until_us=self.model.timeline.end_us)
        none_kw, rows = frozen(np.zeros(len(outlook.step_h))), np.arange(len(outlook.devices))
        return self._view(outlook, rows, Share(none_kw, none_kw[None], 0 * rows), planned=False)

    # What it hears

    def _keep_time(self) -> Process:
        for step in range(self.model.timeline.steps):
            yield self.clock.until(step * self.model.timeline.step_us, Phase.STEP)
            self._begin_step(step)

    def _begin_step(self, step: int) -> None:
        if step:
            self._cars.roster.next_step()
            self._grant.next_step()
        if not self._round.stale:
            self.cause = None
        self._round.begin(step)
        self.clock.once(Phase.REQUEST, self._request)

    def on_plug_in(self, message: PlugIn, letter: Letter) -> None:
        self._cars.plug_in(message, letter.sender)
        self.clock.once(Phase.REQUEST, self._request, self.model.setup.batch_us)

    def on_charged(self, message: Charged, letter: Letter) -> None:
        self._end_sale(message.session)
        if self._cars.roster.stop(message.session):
            self._plan_again()

    def on_unplug(self, message: Unplug, letter: Letter) -> None:
        self._end_sale(message.session)
        if self._cars.roster.remove(message.session):
            self._plan_again()

    def on_allocation(self, message: Allocation, letter: Letter) -> None:
        if not message.plan and self._grant.loses_later_power(message):
            self._round.note_loss(self.model.setup.rounds)
        self._round.stale |= self._grant.take(message, self.model.limit_index.get(message.limit, -1))
        self._grant.words = self._phrases.number(message.words)
        if message.plan:
            steps = len(self._cars.outlook().step_h)
            self._cars.roster.follow(message.plan.ids, message.plan.kw[:, :steps])
        self.clock.once(Phase.PLAN, self._plan)

    def on_curtail(self, message: Curtail, letter: Letter) -> None:
        if self.surveyed:
            self.policy.curtailed(self.name, self.model.timeline.time(self.clock.now_us), message.cut_kw)
        self._grant.limit = self.model.limit_index.get(message.limit, -1)
        self._round.wants_more = False
        outlook, roster = self._cars.outlook(), self._cars.roster
        before_kw = roster.plan_kw[:, 0].copy()
        decision = self._orders.from_cut(message, outlook, self._cars.nodes)
        self._withheld.cut(outlook.devices, before_kw, roster.plan_kw[:, 0], self.clock.now_us)
        self._carry_out(decision)

    def _decide_again(self) -> None:
        if len(self._cars.outlook().devices) or self._dispatches:
            self._plan_again()

    # What it does

    def _request(self) -> None:
        round_, setup = self._round, self.model.setup
        cars, woken = len(self._cars.outlook().devices), 0 <= round_.wake_us <= self.clock.now_us
        if woken:
            round_.wake_us = -1
        if cars and (round_.is_new or woken or self._cars.roster.stays["new"].any()):
            ask = round_.first_ask(round_.step % setup.round_steps == 0, setup.rounds)
            # The DNO cannot plan the cars of a site, whose load and tariff it does not know.
            bids = self.model.takes_bids and self._declared.bids and not self._cars.site_meters
            request = asking.first_request(self._cars, self._grant, round_, ask, bids)
            if self._arrivals:
                self._arrivals.note(request.flexibility.devices, request.nodes, self.clock.now_us)
            self._tell_dno(request)
        elif round_.is_new and self._dispatches:
            self._plan_again()
        else:
            round_.is_new = False

    def _plan(self) -> None:
        round_, roster = self._round, self._cars.roster
        if not round_.stale or self.clock.now_us == self.model.timeline.end_us:
            round_.asks_left = 0
            return
        self._withheld.end(self.clock.now_us)
        outlook = self._cars.outlook()
        fixed_kw, rows, share = self._controllable(outlook)
        answer = self._consult_scheduler(outlook, rows, share)

        steps = len(outlook.step_h) if round_.looks_ahead else 1
        roster.plan_kw = np.zeros((len(roster), steps)) if fixed_kw is None else fixed_kw[:, :steps].copy()
        decision = self._orders.from_answer(answer, outlook, rows, share) if answer else Decision(roster.orders)
        if round_.looks_ahead:
            outlook.trim(roster.plan_kw)
            self._grant.note_use(roster.plan_kw)
        self._grant.declined[0] = not decision.wants_more
        round_.decided(decision.wants_more)
        self._carry_out(decision)

    def _controllable(self, outlook: Outlook) -> tuple[Floats | None, Ints, Share]:
        """A car that ignores its set-points is load to be planned around. Gives that, the others, and their share."""
        fixed_kw, rows = outlook.fixed_kw(), np.flatnonzero(outlook.devices["fixed_kw"] == 0)
        return fixed_kw, rows, self._grant.share(outlook.devices, len(outlook.step_h), fixed_kw)

    def _consult_on_request(self, truthful: PowerRequest, bids: bool) -> PowerRequest:
        outlook = self._cars.outlook()
        rows, share = np.arange(len(outlook.devices)), self._grant.share(outlook.devices, len(outlook.step_h))
        view = self._view(outlook, rows, share, self._grant.planned)
        return self.consult("request", view, partial(read_request, truthful, bids), truthful)

    def _consult_scheduler(self, outlook: Outlook, rows: Ints, share: Share) -> Answer | None:
        if not (len(rows) or self._dispatches or self.surveyed):
            self._cars.dispatch = np.zeros(self._cars.dispatch.shape)
            return None
        view = self._view(outlook, rows, share, self._grant.planned)
        answer = self.consult("schedule", view, partial(read_schedule, view, self._phrases))
        self._round.looks_ahead = answer.looks_ahead
        if view.generators:
            self._cars.dispatch = within_ratings(answer.dispatch, view.generators, self.count_clip)
        return answer

    def _carry_out(self, decision: Decision) -> None:
        self._wake_in(decision.again_h)
        self._command(decision.orders)
        self.clock.once(Phase.REPORT, self._report)

    def _command(self, orders: Records) -> None:
        if self._cars.site_meters:  # A site may have turned a charger down, which then needs its order again.
            sent, drawn_kw = self._cars.roster.orders, self._cars.read_meters()
            lower = np.abs(drawn_kw) < np.abs(np.minimum(sent["kw"], self._cars.outlook().devices["max_kw"])) - 1e-6
            sent["kw"][lower] = drawn_kw[lower]
        for row in adopt(orders, self._cars.roster.orders).tolist():
            self._send_setpoint(row, *orders.item(row))

    def _report(self) -> None:
        cars, grant, round_ = self._cars, self._grant, self._round
        loading = self._loading()
        grant.keep(loading.plan_kw)
        self._tell_dno(asking.report(cars, grant, round_, loading, self.model.setup.stepped))
        # Where the DNO has planned the devices it has weighed who goes short, and a second request would add nothing.
        if round_.may_ask_again() and len(cars.roster) and not grant.planned:
            request = asking.second_request(cars, grant, round_.step, loading.short, round_.shares_later_steps)
            if request:
                self._tell_dno(request)

    def _loading(self) -> Loading:
        outlook = self._cars.outlook()
        self._cars.roster.plan_kw[:, 0] = self._cars.read_meters()
        return outlook.loading(len(self._cars.nodes))

    def _end_sale(self, session: str) -> None:
        """A grant is net of sales. But the DNO's plan does not count on them, so the others keep their power."""
        if self._grant.planned:
            place, kw = self._cars.roster.withdraw_sale(session)
            self._grant.by_node_kw[place, 0] += kw

    def _plan_again(self) -> None:
        self._round.stale = True
        self.clock.once(Phase.PLAN, self._plan, self.model.setup.batch_us)

    def _wake_in(self, hours: float) -> None:
        """Request again after this long, unless a step begins or another wake-up comes first."""
        if hours == math.inf:
            return
        now_us, round_ = self.clock.now_us, self._round
        wake_us = now_us + max(math.ceil(hours * HOUR_US), _SOONEST_US)
        if wake_us < (round_.step + 1) * self.model.timeline.step_us and not now_us < round_.wake_us <= wake_us:
            round_.wake_us = wake_us
            self.clock.at(wake_us, Phase.STEP, self._wake)

    def _wake(self) -> None:
        if self._round.wake_us == self.clock.now_us:
            self.cause = None
            self.clock.once(Phase.REQUEST, self._request)

    # What it sends and shows

    def _tell_dno(self, message: Request | LoadReport) -> int:
        return self.send(DNO, message)

    def _send_setpoint(self, row: int, kw: float, reason: int, limit: int, words: int) -> None:
        roster, named = self._cars.roster, self.model.grid.limit_at(limit, self._round.step) if limit >= 0 else None
        text = "" if reason in NOT_A_POLICYS else self._phrases.texts[words]
        self.send(roster.evs[row], Setpoint(roster.sessions[row], kw, REASONS[reason], named, text))

    def _view_now(self) -> SchedulerView:
        outlook = self._cars.outlook()
        _, rows, share = self._controllable(outlook)
        return self._view(outlook, rows, share, self._grant.planned)

    def _view(self, outlook: Outlook, rows: Ints, share: Share, planned: bool) -> SchedulerView:
        fields = self._cars.in_view(outlook, rows, self._round.step) | self.model.in_every_view(self.name)
        if self._arrivals and self.model.setup.reserve_share:
            fields["forecast"] = self._forecast
        if planned:
            fields["bus_allocation_kw"], fields["bus_index"] = share.by_group_kw, frozen(share.group[rows])
            fields["network_price"] = frozen(self._grant.network_price[:, : len(outlook.step_h)].copy())
            fields["scarce"] = self._grant.scarce
        return SchedulerView(
            seed=self._rng, aggregator=self.name, new_step=self._round.is_new, allocation_kw=share.total_kw, **fields
        )

    def _forecast(self) -> CarsToCome | None:
        assert self._arrivals
        self._arrivals.forget_old()
        if to_come := self._arrivals.forecast():
            to_come.cars["site_index"] = self._cars.site_meters.index(to_come.cars)
        return to_come

    @property
    def _dispatches(self) -> bool:
        return bool(self._cars.generators) and self._declared.dispatches
