"""Fits a plan made for continuous power to chargers that offer steps of current, and may not switch too often."""

import numpy as np

from evcoord.network.arrays import Ints, Records
from evcoord.network.jit import jit

from ..physics.charger import level_above, level_below
from .outlook import SLIGHT_KW
from .reasons import CHARGER, FULL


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
