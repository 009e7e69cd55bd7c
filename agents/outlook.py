"""An aggregator's cars at one instant: what they need, when they can take it, and what to ask the DNO for."""

from dataclasses import dataclass

import numpy as np

from evcoord.network.arrays import Bools, Floats, frozen

from .meters import Meters
from .roster import Roster
from .session import FULL_KWH
from .timeline import HOUR_US, Timeline

SLIGHT_KW = 1e-6
_SLIGHT_KWH = 1e-4


@dataclass(frozen=True)
class Outlook:
    need_kwh: Floats
    """(sessions,)"""
    balance_kwh: Floats
    """The need, but negative for a V2G car that is beyond its request."""
    two_way: Bools
    max_kw: Floats
    departure_h: Floats
    """Hours from now. The end of the run is a deadline too; an overdue car is given until the end of the step."""
    step_h: Floats
    """(steps,) the first is what is left of the current step."""
    hours: Floats
    """(sessions, steps) plugged in during each step."""
    fixed_kw: Floats
    """(sessions,) drawn by the cars that take more than their set-point; 0 for the rest."""

    @classmethod
    def of(
        cls, roster: Roster, meters: Meters, timeline: Timeline, now_us: int, horizon: int, until_us: int
    ) -> "Outlook":
        """The steps run to the last departure or `until_us`, within the horizon."""
        meter = roster.facts["meter"]
        step_end_us = (timeline.step_of(now_us) + 1) * timeline.step_us
        stated_us = roster.facts["departure_us"]
        departure_us = np.minimum(np.where(stated_us > now_us, stated_us, step_end_us), timeline.end_us)
        later = -(
            -(int(departure_us.max(initial=max(step_end_us, min(until_us, timeline.end_us)))) - step_end_us)
            // timeline.step_us
        )
        edges_h = (step_end_us - now_us + np.arange(-1, min(later + 1, horizon)) * timeline.step_us) / HOUR_US
        edges_h[0] = 0.0
        departure_h = (departure_us - now_us) / HOUR_US
        hours = np.maximum(np.minimum(departure_h[:, None], edges_h[1:]) - edges_h[:-1], 0.0)
        drawn_kw, balance_kwh = meters.kw[meter], meters.need_kwh(meter, now_us)
        two_way = roster.facts["discharge_kw"] > 0
        return cls(
            frozen(np.where(two_way & (balance_kwh <= FULL_KWH), 0.0, np.maximum(balance_kwh, 0.0))),
            balance_kwh,
            two_way,
            frozen(roster.facts["max_kw"].copy()),
            frozen(departure_h),
            frozen(edges_h[1:] - edges_h[:-1]),
            frozen(hours),
            drawn_kw * (drawn_kw > np.maximum(roster.state["setpoint_kw"], 0.0) + SLIGHT_KW),
        )

    def ceiling_kw(self) -> Floats:
        """(sessions, steps): the rating now, since a car stops when it is full; later, what it could use on average."""
        ceiling_kw = np.minimum(self.max_kw[:, None], self.need_kwh[:, None] / np.maximum(self.hours, 1e-12))
        ceiling_kw[:, 0], ceiling_kw[self.two_way] = self.max_kw, self.max_kw[self.two_way, None]
        return ceiling_kw * (self.hours > 0)

    def must_run_kw(self) -> Floats:
        """(sessions,) the least power now with which a car can still finish at full power."""
        now_h = self.hours[:, 0]
        return np.clip((self.need_kwh - self.max_kw * (self.departure_h - now_h)) / now_h, 0.0, self.max_kw)

    def short(self, plan_kw: Floats) -> Bools:
        """(sessions,) whom the plan leaves short, although full power after it and more power in it would help."""
        steps = plan_kw.shape[1]
        planned_h = self.hours[:, :steps].sum(axis=1)
        due_kwh = np.minimum(self.balance_kwh - self.max_kw * (self.departure_h - planned_h), self.max_kw * planned_h)
        missing_kwh = due_kwh - (plan_kw * self.hours[:, :steps]).sum(axis=1)
        short = missing_kwh > _SLIGHT_KWH
        # Cars that finish early in this step leave their room to those with time to use it.
        freed_kwh = np.maximum(plan_kw[:, 0] * self.hours[:, 0] - self.need_kwh, 0.0).sum()
        can_wait = short & (2 * self.need_kwh < self.max_kw * self.departure_h) & (plan_kw[:, 0] < self.max_kw)
        return short & ~can_wait if missing_kwh[can_wait].sum() <= freed_kwh + _SLIGHT_KWH else short

    def trimmed(self, plan_kw: Floats) -> Floats:
        """The plan without the later power that a full car could not take, so that nobody hoards it."""
        hours = self.hours[:, : plan_kw.shape[1]]
        energy_kwh = plan_kw * hours
        open_kwh = np.maximum(self.need_kwh[:, None] - (np.cumsum(energy_kwh, axis=1) - energy_kwh), 0.0)
        trimmed_kw = np.minimum(plan_kw, open_kwh / np.maximum(hours, 1e-12))
        trimmed_kw[:, 0], trimmed_kw[self.two_way] = plan_kw[:, 0], plan_kw[self.two_way]
        return trimmed_kw
