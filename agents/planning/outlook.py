"""An aggregator's cars at one instant: what they need, when they can take it, and what to ask and tell the DNO.

This runs at every event, on a few dozen cars, where NumPy's overhead would be most of a run's time. Hence the loops.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Records, frozen
from evcoord.network.jit import jit

from ..physics.charger import level_above, taper_time
from ..physics.meters import Meters
from ..physics.session import FULL_KWH
from ..physics.timeline import HOUR_US
from ..world import Setup
from .roster import Roster

SLIGHT_KW = 1e-6
_SLIGHT_KWH = 1e-4
_NOW = np.dtype(
    [(name, float) for name in ("need_kwh", "balance_kwh", "max_kw", "arrival_h", "departure_h", "soc", "fixed_kw")]
    + [(name, float) for name in ("stopped", "locked_h", "kw")]
)
"""A row of `Outlook.now`. The balance is the need, but negative for a V2G car beyond its request. Hours are from
now; the end of the run is a deadline too, and an overdue car is given until the end of the step. Fixed is what a car
draws if that is over its set-point. Stopped is 1 for a V2G car that can take no more, and -1 for one at its reserve.
Locked is how long its charger must still stay on or off, and `kw` what it draws."""
_STEPPED_MARGIN_US = 480_000_000
"""A car that cannot get just the power that it wants, or just when, aims to be done this much sooner."""


class Ask(IntEnum):
    TOP_UP = 0
    """Everything for now, and later steps for the newcomers."""
    ROUND = 1
    """Everything. What was booked between rounds is shared out again, unless the car is pressed."""
    SHORT = 2
    """Only for the cars that the plan leaves short."""
    HUNGRY = 3
    """For those, and for the steps in which the last allocation was used up."""


class Outlook:
    def __init__(self, roster: Roster, meters: Meters, setup: Setup, now_us: int, until_us: int):
        """The steps run to the last departure or `until_us`, within the horizon."""
        self._roster, self._meters, self.time_us, timeline = roster, meters, now_us, setup.tariff.timeline
        times_us = (now_us, timeline.step_us, timeline.end_us, until_us, setup.early_margin_us, setup.min_switch_us)
        self.now, self.step_h, self.any_fixed = _look(
            roster.cars, roster.orders, meters.readings, times_us, setup.horizon_steps
        )
        frozen(self.now)
        frozen(self.step_h)

    def tiers_kw(self, ask: Ask, steps: int, nodes: int, flagged: Bools, declined: Bools) -> Floats:
        """(4, nodes, steps) floor, need, want and ceiling. `flagged` marks the newcomers, or those left short."""
        roster, tiers_kw = self._roster, np.zeros((4, nodes, steps))
        _tiers(
            int(ask), (roster.cars, roster.orders, self.now, self.step_h, roster.plan_kw), flagged, declined, tiers_kw
        )
        return tiers_kw

    def trim(self, plan_kw: Floats) -> None:
        """Take out of a plan the later power that a full car could not use, so that nobody hoards it."""
        _trim(self._roster.cars, self.now, self.step_h, plan_kw)

    def loading(self, nodes: int, metered: bool = True) -> tuple[Floats, Floats, Bools]:
        """The plan as (nodes, steps), whose first step becomes what the meters read if `metered`; fixed and unused kW
        as (2, nodes); and who is left short although more power would help."""
        roster = self._roster
        plan_kw, now_kw = np.zeros((nodes, roster.plan_kw.shape[1])), np.zeros((2, nodes))
        short = np.zeros(len(roster), bool)
        if metered:
            roster.plan_kw[:, 0] = self._meters.readings["kw"][roster.cars["meter"]]
        _load(roster.cars, self.now, self.step_h, roster.plan_kw, plan_kw, now_kw, short)
        return plan_kw, now_kw, short


@jit
def _look(
    cars: Records, orders: Records, readings: Records, times_us: tuple[int, ...], horizon: int
) -> tuple[Records, Floats, bool]:
    now_us, step_us, end_us, until_us, margin_us, switch_us = times_us
    step_end_us = min((now_us // step_us + 1) * step_us, end_us)
    now, last_us, any_fixed = np.empty(len(cars), _NOW), max(step_end_us, min(until_us, end_us)), False
    for car in range(len(cars)):
        meter, two_way = cars[car].meter, cars[car].discharge_kw > 0
        balance = readings[meter].need_kwh - readings[meter].gain_kw * ((now_us - readings[meter].since_us) / HOUR_US)
        leaves_us = min(cars[car].departure_us if cars[car].departure_us > now_us else step_end_us, end_us)
        last_us = max(last_us, leaves_us)
        fixed = readings[meter].kw > max(orders[car].kw, 0.0) + SLIGHT_KW
        any_fixed |= fixed
        now[car].need_kwh = balance if balance > (FULL_KWH if two_way else 0.0) else 0.0
        now[car].balance_kwh = balance
        now[car].arrival_h = (cars[car].arrival_us - now_us) / HOUR_US
        now[car].soc = cars[car].soc_requested - balance * cars[car].efficiency / cars[car].battery_kwh
        now[car].max_kw, now[car].kw = readings[meter].accepts_kw, readings[meter].kw
        since_us = now_us - readings[meter].switched_us
        now[car].locked_h = (switch_us - since_us) / HOUR_US if 0 < since_us < switch_us else 0.0
        stepped = cars[car].min_kw > 0 or cars[car].step_kw > 0 or switch_us > 0 or cars[car].taper_soc < 1
        early_h = (margin_us + stepped * max(_STEPPED_MARGIN_US, 2 * switch_us)) / HOUR_US
        left_h, busy_h = (leaves_us - now_us) / HOUR_US, now[car].need_kwh / now[car].max_kw
        if cars[car].taper_soc < 1:
            full_h = cars[car].battery_kwh / cars[car].efficiency / cars[car].max_kw
            early_h += max(
                full_h * taper_time(now[car].soc, cars[car].soc_requested, cars[car].taper_soc) - busy_h, 0.0
            )
        now[car].departure_h = max(left_h - early_h, min(left_h, max(busy_h, 1e-6)))
        now[car].fixed_kw = readings[meter].kw if fixed else 0.0
        full = two_way and balance <= cars[car].least_kwh + 2 * FULL_KWH
        now[car].stopped = 1.0 if full else -1.0 if balance >= cars[car].most_kwh - 2 * FULL_KWH else 0.0
    step_h = np.empty(min(1 - (step_end_us - last_us) // step_us, horizon))
    for step in range(len(step_h)):
        step_h[step] = (step_us if step else step_end_us - now_us) / HOUR_US
    return now, step_h, any_fixed


@jit
def _tiers(ask: int, state: tuple[Any, ...], flagged: Bools, declined: Bools, tiers_kw: Floats) -> None:
    cars, orders, now, step_h, plan_kw = state
    for car in range(len(cars)):
        place, max_kw, need_kwh, left_h = cars[car].place, now[car].max_kw, now[car].need_kwh, now[car].departure_h
        reopened = (
            ask == Ask.ROUND and not orders[car].firm and not now[car].fixed_kw and 2 * need_kwh < max_kw * left_h
        )
        for step in range(tiers_kw.shape[2]):
            hours = min(left_h, step_h[step])
            left_h -= hours
            if hours <= 1e-12:
                break
            floor = plan_kw[car, step] if step < plan_kw.shape[1] and not reopened else 0.0
            # A car stops when it is full, so it can use its rating now. Later steps are booked at their mean.
            ceiling = max_kw if step == 0 or cars[car].discharge_kw else min(max_kw, need_kwh / hours)
            need = floor
            if ask >= Ask.SHORT:
                need = ceiling if flagged[car] else floor
                ceiling = need if ask == Ask.SHORT or declined[step] else ceiling
            elif step == 0:
                floor = now[car].fixed_kw or floor
                need = max(floor, min((need_kwh - max_kw * left_h) / hours, max_kw), 0.0)
                if cars[car].min_kw or cars[car].step_kw:
                    need = max(need, cars[car].min_kw if now[car].locked_h and now[car].kw > 0 else 0.0)
                    need = min(level_above(need, cars[car].min_kw, cars[car].step_kw), max_kw)
            elif ask == Ask.TOP_UP and not flagged[car]:
                ceiling = floor
            tiers_kw[0, place, step] += floor
            tiers_kw[1, place, step] += need
            tiers_kw[2, place, step] += floor if ask == Ask.ROUND and declined[step] else ceiling
            tiers_kw[3, place, step] += ceiling
    for place in range(tiers_kw.shape[1]):
        for step in range(tiers_kw.shape[2]):
            least = 0.0
            for tier in range(4):
                least = tiers_kw[tier, place, step] = max(tiers_kw[tier, place, step], least)


@jit
def _trim(cars: Records, now: Records, step_h: Floats, plan_kw: Floats) -> None:
    for car in range(len(cars)):
        open_kwh, left_h = now[car].need_kwh, now[car].departure_h
        for step in range(0 if cars[car].discharge_kw else plan_kw.shape[1]):
            hours = min(left_h, step_h[step])
            left_h -= hours
            if step:
                plan_kw[car, step] = min(plan_kw[car, step], max(open_kwh, 0.0) / hours) if hours > 1e-12 else 0.0
            open_kwh -= plan_kw[car, step] * hours


@jit
def _load(
    cars: Records, now: Records, step_h: Floats, plan_kw: Floats, by_node_kw: Floats, now_kw: Floats, short: Bools
) -> None:
    # Cars that finish early in this step leave their room to those with time to use it.
    spare_kwh, can_wait = _SLIGHT_KWH, np.empty(len(cars), np.bool_)
    for car in range(len(cars)):
        place, max_kw, need_kwh, left_h = cars[car].place, now[car].max_kw, now[car].need_kwh, now[car].departure_h
        drawn_kw = plan_kw[car, 0]
        now_kw[0, place] += now[car].fixed_kw
        now_kw[1, place] += max_kw - drawn_kw if need_kwh else 0.0
        spare_kwh += max(drawn_kw * min(left_h, step_h[0]) - need_kwh, 0.0)
        relaxed, planned_kwh, planned_h = 2 * need_kwh < max_kw * left_h and drawn_kw < max_kw, 0.0, 0.0
        for step in range(plan_kw.shape[1]):
            by_node_kw[place, step] += plan_kw[car, step]
            hours = min(left_h - planned_h, step_h[step]) if step < len(step_h) else 0.0
            planned_kwh, planned_h = planned_kwh + plan_kw[car, step] * hours, planned_h + hours
        missing_kwh = min(now[car].balance_kwh - max_kw * (left_h - planned_h), max_kw * planned_h) - planned_kwh
        short[car] = missing_kwh > _SLIGHT_KWH and not now[car].fixed_kw
        can_wait[car] = short[car] and relaxed
        spare_kwh -= missing_kwh if can_wait[car] else 0.0
    for car in range(len(cars) if spare_kwh >= 0 else 0):
        short[car] = short[car] and not can_wait[car]
