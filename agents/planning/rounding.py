"""Fits an aggregator's orders to chargers that offer steps of current, and may not switch too often."""

from collections.abc import Sequence

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from ..core.devices import laxity_h
from ..core.present import SLIGHT_KW, Present, fit_to_chargers
from .reasons import CHARGER, FULL, NETWORK, POLICY

RETRY_H = 2 / 60


def fitted_kw(devices: Records, kw: Floats, rooms: Sequence[tuple[Floats, Ints]], step_h: float) -> Floats:
    """(sessions,) within some rooms. Each is the kW of some groups, and each device's group or -1."""
    weights = np.hstack([group[:, None] == np.arange(len(room_kw)) for room_kw, group in rooms]).astype(float)
    left_kw = np.concatenate([room - np.bincount(group + 1, kw, len(room) + 1)[1:] for room, group in rooms])
    present = Present(devices, kw.copy(), np.arange(len(kw)), weights, left_kw, step_h)
    fit_to_chargers(present)
    return present.kw


@jit
def take_up(rows: Ints, devices: Records, kw: Floats, orders: Records) -> tuple[bool, float]:
    """Change the orders in these rows to the fitted powers.

    Says whether a car lost power by it, and after how many hours to ask again: when a charger may switch, or a car
    that is held back runs out of time.
    """
    lost, again_h = False, np.inf
    for index, row in enumerate(rows):
        order, device = orders[row], devices[row]
        planned_kw, order.kw = order.kw, kw[index]
        if order.kw >= device.max_kw - SLIGHT_KW:
            order.reason, order.limit = FULL, -1
        elif (order.kw == 0) != (planned_kw == 0) or order.reason == FULL:
            order.reason, order.limit = CHARGER, -1
        if order.reason == CHARGER and device.locked_h > 0:
            again_h = min(again_h, device.locked_h)
        elif order.reason == CHARGER and order.kw < planned_kw:
            lost = True
        slowed = 1 - max(order.kw, 0.0) / device.max_kw
        if slowed > 1e-6 and device.need_kwh > 0 and order.reason != POLICY and order.reason != NETWORK:
            again_h = min(again_h, max(laxity_h(device) / slowed, RETRY_H))
    return lost, again_h


def least_rise_kw(devices: Records, kw: Floats) -> float:
    """The least more that any of the chargers could take."""
    rise_kw = np.where(kw > 0, devices["step_kw"], devices["min_kw"])
    return float(rise_kw.min(where=kw < devices["max_kw"] - SLIGHT_KW, initial=rise_kw.max(initial=0.0)))
