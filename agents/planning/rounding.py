"""Fits a plan made for continuous power to chargers that offer steps of current, and may not switch too often."""

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from ..physics.charger import level_above, level_below
from .outlook import SLIGHT_KW, Outlook
from .reasons import CHARGER, CURTAILED, FULL, NETWORK, POLICY
from .roster import Roster

RETRY_H = 2 / 60


def round_plan(
    roster: Roster, outlook: Outlook, rows: Ints, orders: Records, room_kw: float, by_node_kw: Floats | None
) -> tuple[bool, float]:
    """Fit these orders and the roster's plan, within the room of each node if they have their own.

    Says whether a car lost power by it, and after how many hours to ask again: when a charger may switch, or a car
    that is held back runs out of time.
    """
    now, places, parts = outlook.now, roster.cars["place"][rows], [(rows, room_kw)]
    if by_node_kw is not None:
        parts = [(rows[places == place], by_node_kw[place, 0]) for place in set(places.tolist())]
    for own, own_kw in parts:
        fit_to_chargers(own, roster.cars, now, orders, own_kw, outlook.step_h[0])
    return _taken_up(rows, now, orders, roster.plan_kw)


@jit
def _taken_up(rows: Ints, now: Records, orders: Records, plan_kw: Floats) -> tuple[bool, float]:
    lost, again_h = False, np.inf
    for row in range(len(orders)):
        order, state = orders[row], now[row]
        if order.reason == CHARGER and state.locked_h > 0:
            again_h = min(again_h, state.locked_h)
        elif order.reason == CHARGER and order.kw < plan_kw[row, 0]:
            lost = True
        slowed = 1 - max(order.kw, 0.0) / state.max_kw
        if slowed > 1e-6 and state.need_kwh > 0 and order.reason != POLICY and order.reason != NETWORK:
            again_h = min(again_h, max((state.departure_h - state.need_kwh / state.max_kw) / slowed, RETRY_H))
    for row in rows:
        plan_kw[row, 0] = orders[row].kw
    return lost, again_h


def round_cut(roster: Roster, now: Records, rows: Ints, orders: Records, limit: int) -> None:
    """Fit orders that the DNO has cut. Safety outranks the switching time."""
    now, places = now.copy(), roster.cars["place"][rows]
    now["locked_h"] = 0.0
    for own in (rows[places == place] for place in set(places.tolist())):
        fit_to_chargers(own, roster.cars, now, orders, orders["kw"][own].clip(0.0).sum(), 0.0)
    roster.plan_kw[rows, 0] = orders["kw"][rows]
    orders["reason"][rows], orders["limit"][rows] = CURTAILED, limit


def least_rise_kw(roster: Roster, now: Records) -> float:
    """The least more that any of the chargers could take."""
    kw = roster.plan_kw[:, 0]
    rise_kw = np.where(kw > 0, roster.cars["step_kw"], roster.cars["min_kw"])
    return rise_kw.min(where=kw < now["max_kw"] - SLIGHT_KW, initial=rise_kw.max(initial=0.0))


@jit
def offered(kw: float, car: Records, now: Records) -> float:
    """The nearest power towards 0 that can be drawn. In the taper that includes what the battery accepts."""
    return (
        now.max_kw
        if kw >= now.max_kw - SLIGHT_KW
        else np.sign(kw) * level_below(abs(kw), car.min_kw, car.step_kw) + 0.0
    )


@jit
def fit_to_chargers(rows: Ints, cars: Records, now: Records, orders: Records, room_kw: float, step_h: float) -> None:
    """Round these orders down, and hand on what that frees, least laxity first.

    A car that rounding down would keep from finishing as planned is rounded up into the spare allocation, or else at
    the expense of the laxest.
    """
    planned_kw, laxity_h, freed_kw = np.empty(len(rows)), np.empty(len(rows)), 0.0
    for index, row in enumerate(rows):
        state, planned_kw[index] = now[row], orders[row].kw
        laxity_h[index] = state.departure_h - state.need_kwh / state.max_kw
        kw = offered(planned_kw[index], cars[row], state)
        if state.locked_h and kw * state.kw <= 0:
            kw = np.sign(state.kw) * min(cars[row].min_kw or cars[row].step_kw or abs(state.kw), abs(state.kw))
        orders[row].kw, freed_kw, room_kw = kw, freed_kw + max(planned_kw[index], 0.0) - max(kw, 0.0), room_kw - kw
    by_laxity = np.argsort(laxity_h, kind="mergesort")
    for index in by_laxity[::-1]:  # A charger that must stay on takes its power from the laxest.
        row = rows[index]
        if room_kw < -SLIGHT_KW and orders[row].kw > 0:
            least_kw = min(cars[row].min_kw or cars[row].step_kw, orders[row].kw) if now[row].locked_h else 0.0
            less_kw = max(offered(max(orders[row].kw + room_kw, 0.0), cars[row], now[row]), least_kw)
            room_kw, orders[row].kw = room_kw + orders[row].kw - less_kw, less_kw
    for pressed_first in (True, False):
        for index in by_laxity:
            row = rows[index]
            state, kw = now[row], orders[row].kw
            if planned_kw[index] <= 0 or kw < 0 or (state.locked_h and not state.kw):
                continue
            up_kw = min(level_above(planned_kw[index], cars[row].min_kw, cars[row].step_kw), state.max_kw)
            pressed = laxity_h[index] < step_h * (1 - kw / state.max_kw)
            if not pressed_first:
                up_kw = offered(kw + max(min(freed_kw, room_kw), 0.0), cars[row], state)
            elif not (pressed or planned_kw[index] * step_h >= state.need_kwh - SLIGHT_KW):
                continue
            for other in by_laxity[::-1]:
                lacking_kw, lender = up_kw - kw - room_kw, rows[other]
                if not (pressed_first and pressed) or lacking_kw <= SLIGHT_KW or laxity_h[other] <= step_h:
                    break
                less_kw = offered(max(orders[lender].kw - lacking_kw, 0.0), cars[lender], now[lender])
                if orders[lender].kw > 0 and (less_kw or not now[lender].locked_h):
                    room_kw, freed_kw = room_kw + orders[lender].kw - less_kw, freed_kw + orders[lender].kw - less_kw
                    orders[lender].kw = less_kw
            if kw < up_kw <= kw + room_kw + SLIGHT_KW:
                orders[row].kw, freed_kw, room_kw = up_kw, freed_kw - (up_kw - kw), room_kw - (up_kw - kw)
    for index, row in enumerate(rows):
        if orders[row].kw >= now[row].max_kw - SLIGHT_KW:
            orders[row].reason, orders[row].limit = FULL, -1
        elif (orders[row].kw == 0) != (planned_kw[index] == 0) or orders[row].reason == FULL:
            orders[row].reason, orders[row].limit = CHARGER, -1
