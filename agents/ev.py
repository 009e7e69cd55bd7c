"""The car and its driver: queues for a plug if need be, plugs in, follows set-points, stops when full, leaves.

On unreliable links it repeats itself until it is heard, and a set-point expires with its step. It then draws nothing.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import simpy

from evcoord.network import Limit
from evcoord.network.arrays import frozen

from .agent import Agent
from .clock import Phase, Process
from .errors import AnswerError, numbers
from .messages import Charged, PlugIn, Setpoint, Unplug
from .physics.battery import stored_kw
from .physics.charger import offered_below, taper_band
from .physics.session import FULL_KWH, PREFERENCES, Session
from .physics.timeline import HOUR_US
from .physics.trips import after_trip
from .planning.reasons import BY_CHOICE
from .policies.views import Behaviour, DriverView
from .post import Letter
from .sites.premises import Charger, Premises
from .world import World


@dataclass(slots=True)
class Visit:
    """How a session goes."""

    session: Session
    """With `carry_over`, as the car really arrives for it."""
    meter: int
    aggregator: str
    departure_us: int
    need_kwh: float
    """Still missing at `since_us`, at the meter."""
    since_us: int = 0
    kw: float = 0.0
    gain_kw: float = 0.0
    """The rate at which the need falls."""
    obeys: bool = True
    preference: str = ""
    done: bool = False
    """It takes no more set-points."""
    heard: bool = False
    """A set-point has reached it over unreliable links."""
    put_off: bool = False
    """Its scheduler has at some time held it back, or had it discharge, by choice."""
    held_by: Limit | None = None
    """The last limit that kept it below full power."""
    plugged_us: int | None = None
    """When it got a plug, if it did."""
    left_us: int | None = None
    """When it left, which at a site may be before its departure."""
    trip_unmet_kwh: float = 0.0
    """What its battery lacked for the trip before this stay."""

    def need_at(self, now_us: int) -> float:
        return self.need_kwh - self.gain_kw * (now_us - self.since_us) / HOUR_US


class Ev(Agent):
    """One car, through all its sessions."""

    def __init__(self, model: World, name: str, driver: Any, visits: Sequence[Visit]) -> None:
        super().__init__(model, name, driver)
        self._visits = visits
        self._visit: Visit | None = None
        self._changes = 0
        self._met: simpy.Event | None = None
        """What a driver waits for who leaves when charged."""
        self._newest = self._expires_us = -1
        self.clock.start(self._drive())

    @property
    def plugged_in(self) -> bool:
        return self._visit is not None

    @property
    def kw(self) -> float:
        """What it draws now; negative for discharge."""
        return self._visit.kw if self._visit else 0.0

    @property
    def need_kwh(self) -> float:
        """Still missing now, at the meter; 0 while it is away."""
        return max(self._visit.need_at(self.clock.now_us), 0.0) if self._visit else 0.0

    @property
    def waiting(self) -> bool:
        """Whether it is plugged in and wants energy, but draws none."""
        return self.need_kwh > FULL_KWH and self.kw <= 0

    def _drive(self) -> Process:
        for before, visit in pairwise([None, *self._visits]):
            assert visit
            yield self.clock.until(visit.session.arrival_us, Phase.ARRIVE)
            if before and self.model.setup.carry_over:
                visit.session, visit.trip_unmet_kwh = after_trip(before.session, before.need_kwh, visit.session)
                visit.need_kwh = visit.session.balance_kwh
            self.cause = None
            if not visit.session.stationary:
                self._ask_driver(visit)
            premises = self._premises(visit)
            if premises and premises.plugs and not visit.session.stationary:
                with premises.plugs.request() as plug:
                    if (yield from self._queue(visit, premises, plug)):
                        yield from self._stay(visit)
            else:
                yield from self._stay(visit)

    def _queue(self, visit: Visit, premises: Premises, plug: simpy.Event) -> Generator[simpy.Event, Any, bool]:
        """Says whether it got the plug, before its patience or its stay ended."""
        site, about = premises.site, {"session": visit.session.id, "site": premises.site.name}
        until_us = visit.departure_us
        if site.patience_us is not None:
            until_us = min(until_us, self.clock.now_us + site.patience_us)
        if not plug.triggered and until_us > self.clock.now_us:
            assert premises.plugs
            self.cause = self.log("queue", **about, ahead=len(premises.plugs.queue) - 1)
            # A plug that comes free at the last instant is still taken.
            yield plug | self.clock.until(until_us, Phase.ARRIVE if until_us < visit.departure_us else Phase.FULL)
        if plug.triggered:
            return True
        visit.left_us = self.clock.now_us
        self.log("turned_away", **about, why="patience" if until_us < visit.departure_us else "stay")
        return False

    def _stay(self, visit: Visit) -> Process:
        session, premises = visit.session, self._premises(visit)
        self._visit, visit.plugged_us, visit.since_us = visit, self.clock.now_us, self.clock.now_us
        leaves = self.clock.until(visit.departure_us, Phase.LEAVE)
        if premises:
            premises.chargers[visit.meter] = Charger(visit.obeys, partial(self._hold, visit))
        if self._is_passing(visit):
            self._met = self.clock.event()
            leaves |= self._met
        plug_in = self._plug_in(visit)
        self.cause = plugged_in = self.send(visit.aggregator, plug_in)
        if self.model.setup.links:
            self.clock.start(self._insist(visit, plug_in, plugged_in))
        if not visit.obeys:
            self.log("ignoring", session=session.id, kw=session.max_kw)
        elif self.model.setup.links:
            self.log("applied", session=session.id, kw=0.0, reason="unheard")
        self._draw(visit, 0.0 if visit.obeys or session.energy_kwh <= FULL_KWH else session.max_kw)

        yield leaves
        self._met = None
        self._draw(visit, 0.0)
        if premises:
            del premises.chargers[visit.meter]
        self._visit, self.cause, visit.left_us = None, plugged_in, self.clock.now_us
        self.send(visit.aggregator, Unplug(session.id, max(visit.need_kwh, 0.0)))

    def _premises(self, visit: Visit) -> Premises | None:
        return self.model.premises[visit.session.site_index] if visit.session.site_index >= 0 else None

    def _is_passing(self, visit: Visit) -> bool:
        """Whether its driver leaves as soon as it is charged."""
        premises = self._premises(visit)
        return bool(premises and premises.site.leave_when_charged and not visit.session.stationary)

    def _hold(self, visit: Visit, kw: float) -> None:
        """As its site's load management says."""
        before_kw = visit.kw
        self._draw(visit, kw)
        if visit.kw != before_kw:
            self.log("limited", session=visit.session.id, kw=round(visit.kw, 4), reason="site")

    def on_setpoint(self, message: Setpoint, letter: Letter) -> None:
        visit = self._visit
        if self.model.setup.links and not self._in_force(message, letter):
            return
        if visit and visit.session.id == message.session and visit.obeys and not visit.done:
            visit.put_off |= message.reason in BY_CHOICE or message.kw < 0
            visit.held_by = message.limit or visit.held_by
            self._draw(visit, min(max(message.kw, -visit.session.discharge_kw), visit.session.max_kw))

    def end_of_run(self) -> None:
        if self._visit:
            self._draw(self._visit, 0.0)

    def _insist(self, visit: Visit, plug_in: PlugIn, first: int) -> Process:
        while True:
            yield self.clock.until(self.clock.now_us + self.model.links.patience_us, Phase.ARRIVE)
            if visit is not self._visit or visit.heard or visit.done:
                return
            self.cause = first
            self.send(visit.aggregator, plug_in)

    def _in_force(self, message: Setpoint, letter: Letter) -> bool:
        """Whether a set-point that may be late is to be followed. If the aggregator has missed news, it is repeated."""
        visit = next(visit for visit in self._visits if visit.session.id == message.session)
        visit.heard, step_us = True, self.model.timeline.step_us
        expires_us = (letter.sent_us // step_us + 1) * step_us
        if visit is not self._visit:
            self.send(letter.sender, Unplug(message.session, max(visit.need_kwh, 0.0)))
        elif visit.done:
            self.send(letter.sender, Charged(message.session))
        elif visit.obeys and letter.seq > self._newest and self.clock.now_us < expires_us:
            self._newest = letter.seq
            self.log("applied", **message.detail())
            if message.kw and expires_us != self._expires_us:
                self._expires_us = expires_us
                self.clock.at(expires_us, Phase.LEAVE, self._expire)
            return True
        return False

    def _expire(self) -> None:
        visit = self._visit
        if visit and visit.obeys and visit.kw:
            self.log("applied", session=visit.session.id, kw=0.0, reason="expired")
            self._draw(visit, 0.0)
            self.model.meters.forget_switching(visit.meter)  # or the next set-point would have to wait for it

    def _plug_in(self, visit: Visit) -> PlugIn:
        """The session as the driver states it: the real departure is the driver's secret."""
        session = visit.session
        leaves_us = session.stated_departure_us
        if self._is_passing(visit):
            leaves_us = min(leaves_us, self.clock.now_us + math.ceil(session.energy_kwh / session.max_kw * HOUR_US))
            visit.preference = visit.preference or "wait"
        stated = replace(session, departure_us=leaves_us, preference=visit.preference)
        bus = self.model.grid.feeder.labels[session.node]
        return PlugIn(session.id, stated, visit.meter, bus, self.model.timeline.time(stated.departure_us).isoformat())

    def _draw(self, visit: Visit, kw: float, reached_kwh: float | None = None) -> None:
        """Settle the energy up to now, and go on at `kw`; or stop, having reached that need."""
        now_us, session = self.clock.now_us, visit.session
        least_kwh, most_kwh = session.balance_range_kwh
        visit.need_kwh = visit.need_at(now_us)
        if not session.discharge_kw and not visit.done and visit.need_kwh <= FULL_KWH:
            reached_kwh = 0.0
        if reached_kwh is not None:
            at = "soc_min" if visit.kw < 0 else "soc_max" if reached_kwh else "request"
            visit.need_kwh, visit.done, kw = reached_kwh, not session.discharge_kw, 0.0
            self.send(visit.aggregator, Charged(session.id, at))
        elif (kw > 0 and visit.need_kwh <= least_kwh + FULL_KWH) or (kw < 0 and visit.need_kwh >= most_kwh - FULL_KWH):
            kw = 0.0
        accepts_kw, band_kwh = _accepted(session, visit.need_kwh)
        if kw >= accepts_kw - 1e-9:
            kw = accepts_kw
        elif kw and (session.min_kw or session.step_kw):
            offered_kw = offered_below(abs(kw), session.min_kw, session.step_kw, session.one_phase_kw)
            kw = math.copysign(offered_kw, kw) + 0.0
        if kw != visit.kw and session.site_index >= 0:
            self.model.premises[session.site_index].check_soon()
        if self._met and visit.need_kwh <= FULL_KWH and not self._met.triggered:
            self._met.succeed()
        visit.kw, visit.gain_kw, visit.since_us = kw, self._gain_kw(session, kw), now_us
        self.model.meters.switch(visit.meter, now_us, kw, visit.need_kwh, visit.gain_kw, accepts_kw)
        self._changes += 1
        if visit.gain_kw:
            stop_kwh = most_kwh if kw < 0 else 0.0 if visit.need_kwh > FULL_KWH else least_kwh
            tapers = kw > 0 and band_kwh > stop_kwh + FULL_KWH
            stop_kwh = band_kwh if tapers else stop_kwh
            length_us = (visit.need_kwh - stop_kwh) / visit.gain_kw * HOUR_US
            if length_us < visit.departure_us - now_us:
                stop_us = self._snapped(now_us + round(length_us))
                self.clock.at(
                    stop_us, Phase.FULL, self._taper if tapers else self._stop, visit, self._changes, stop_kwh
                )

    def _gain_kw(self, session: Session, kw: float) -> float:
        circuit = self.model.setup.circuit
        if kw == 0 or (kw > 0 and circuit is None):
            return kw
        battery = (session.efficiency, session.discharge_efficiency, session.battery_kwh, circuit)
        return float(stored_kw(kw, *battery)) / session.efficiency

    def _snapped(self, time_us: int) -> int:
        """A charge planned to end with its step should not miss that instant by a rounding error."""
        step_us = self.model.timeline.step_us
        edge_us = round(time_us / step_us) * step_us
        return edge_us if abs(edge_us - time_us) <= 2 and edge_us > self.clock.now_us else time_us

    def _stop(self, visit: Visit, changes: int, reached_kwh: float) -> None:
        if changes == self._changes:
            self._draw(visit, 0.0, reached_kwh)

    def _taper(self, visit: Visit, changes: int, need_kwh: float) -> None:
        if changes == self._changes:
            before_kw, visit.need_kwh, visit.since_us = visit.kw, need_kwh, self.clock.now_us
            self._draw(visit, before_kw)
            if visit.kw < before_kw:
                self.model.meters.on_taper(visit.session.node, before_kw - visit.kw, not visit.obeys)

    def _ask_driver(self, visit: Visit) -> None:
        session = visit.session
        view = self._view([visit], session.energy_kwh, (self.model.setup.seed, self.name, session.id))
        stay_h = view.stay_h.item()
        preference, early_h, visit.obeys = self.consult("decide", view, _read_behaviour)
        visit.preference = session.preference if preference is None else preference
        if early_h > 0:
            leaves_us = session.stated_departure_us - round(min(early_h, stay_h) * HOUR_US)
            visit.departure_us = min(visit.departure_us, leaves_us)

    def _view_now(self) -> DriverView:
        seed = (self.model.setup.seed, self.name, "message", self.cause)
        return self._view([self._visit] if self._visit else [], self.need_kwh, seed)

    def _read_again(self, answer: Any) -> bool:
        if super()._read_again(answer):
            raise AnswerError("asked to decide again, but a driver decides only on arrival; return nothing")
        return False

    def _view(self, visits: Sequence[Visit], need_kwh: float, seed: tuple[object, ...]) -> DriverView:
        cars = [visit.session for visit in visits]
        facts = [((car.stated_departure_us - car.arrival_us) / HOUR_US, need_kwh, car.max_kw) for car in cars]
        stay_h, needs_kwh, max_kw = frozen(np.array(facts, float).reshape(-1, 3).T)
        return DriverView(
            **self.model.in_every_view(self.name),
            seed=seed,
            evs=(self.name,) * len(cars),
            sessions=tuple(car.id for car in cars),
            buses=tuple(self.model.grid.feeder.labels[car.node] for car in cars),
            preference=tuple(visit.preference or visit.session.preference for visit in visits),
            aggregators=tuple(visit.aggregator for visit in visits),
            stay_h=stay_h,
            need_kwh=needs_kwh,
            max_kw=max_kw,
        )


def _accepted(session: Session, need_kwh: float) -> tuple[float, float]:
    """The most that the battery takes now, and the need at which that next falls."""
    if session.taper_soc == 1:
        return session.max_kw, -math.inf
    per_soc_kwh, requested = session.battery_kwh / session.efficiency, session.soc_requested
    share, until = taper_band(requested - need_kwh / per_soc_kwh, session.taper_soc, session.soc_arrival, requested)
    return share * session.max_kw, (requested - until) * per_soc_kwh


def _read_behaviour(answer: Any) -> tuple[str | None, float, bool]:
    if not isinstance(answer, Behaviour):
        raise AnswerError(f"returned {answer!r:.60}, not a Behaviour")
    preference = None
    if answer.preference is not None:
        chosen = np.ravel(answer.preference).tolist()
        if len(chosen) != 1 or chosen[0] not in ("", *PREFERENCES):
            raise AnswerError(f"returned the preferences {chosen}, not one of {', '.join(PREFERENCES)} a session")
        preference = chosen[0]
    if type(answer.early_h) is float and answer.early_h == 0 and type(answer.obeys) is bool:
        return preference, 0.0, answer.obeys
    early_h = numbers(answer.early_h, (), (1,)).item()
    if early_h < 0:
        raise AnswerError(f"returned early_h = {early_h:g}, which is negative")
    return preference, early_h, bool(numbers(answer.obeys, (), (1,)).item())
