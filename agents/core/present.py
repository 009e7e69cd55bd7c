"""Turns the first step of a plan into power that chargers can offer now, within shared limits.

A plan gives each step's mean. A car that finishes within the step need not trickle to its end, and a real charger
offers only steps of current and may not switch too often.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from ..physics.charger import offered_above, offered_below
from .devices import is_relaxed, laxity_h

SLIGHT_KW = 1e-6


class Present(NamedTuple):
    """The functions below change `kw` and `left_kw` in place."""

    devices: Records
    kw: Floats
    """(devices,)"""
    place: Ints
    """(devices,)"""
    weights: Floats
    """(places, limits)"""
    left_kw: Floats
    """(limits,) beside `kw`."""
    step_h: float
    """What is left of this step."""


@jit
def offered(kw: float, device: Records) -> float:
    """The nearest power towards 0 that can be drawn. In the taper that includes what the battery accepts."""
    if kw >= device.max_kw - SLIGHT_KW:
        return device.max_kw
    return np.sign(kw) * offered_below(abs(kw), device.min_kw, device.step_kw, device.one_phase_kw) + 0.0


@jit
def _move(present: Present, index: int, kw: float) -> None:
    weights = present.weights[present.place[index]]
    for limit in range(len(weights)):
        if weights[limit] > 0:
            present.left_kw[limit] -= weights[limit] * (kw - present.kw[index])
    present.kw[index] = kw


@jit
def _tightest(present: Present, index: int) -> tuple[float, int]:
    """How much more a device may draw, negative if it must draw less, and the limit that says so."""
    weights, more_kw, tightest = present.weights[present.place[index]], np.inf, 0
    for limit in range(len(weights)):
        if weights[limit] > 0 and present.left_kw[limit] < weights[limit] * more_kw:
            more_kw, tightest = present.left_kw[limit] / weights[limit], limit
    return more_kw, tightest


@jit
def _finishes(device: Records, kw: float, step_h: float) -> bool:
    return device.need_kwh > 0 and kw * min(device.departure_h, step_h) >= device.need_kwh - SLIGHT_KW


@jit
def speed_up(present: Present, may_borrow: bool) -> None:
    """Run the cars that finish in this step at full power where there is headroom, the nearest to full first.

    With `may_borrow`, one that minds waiting also takes the power of cars at its place that have more to do, and over
    half of their stay to spare. They get it back when it stops.
    """
    devices, kw = present.devices, present.kw
    order = np.argsort(devices.need_kwh, kind="mergesort")
    for index in order:
        device = devices[index]
        if not (0 < kw[index] < device.max_kw and _finishes(device, kw[index], present.step_h)):
            continue
        _move(present, index, min(kw[index] + max(_tightest(present, index)[0], 0.0), device.max_kw))
        for other in order[::-1] if may_borrow and device.wait_weight else order[:0]:
            if devices[other].need_kwh <= device.need_kwh or kw[index] >= device.max_kw:
                break
            relaxed = is_relaxed(devices[other]) and laxity_h(devices[other]) > 2 * present.step_h
            if relaxed and kw[other] > 0 and present.place[other] == present.place[index]:
                lent_kw = min(device.max_kw - kw[index], kw[other])
                kw[index] += lent_kw
                kw[other] -= lent_kw


@jit
def _least_on_kw(device: Records, kw: float) -> float:
    """The least that a charger which is on at this power, either way, can be turned down to."""
    return min(device.min_kw or device.step_kw or abs(kw), abs(kw))


@jit
def fit_to_chargers(present: Present) -> None:
    """Round each power down to one that its charger offers, and hand on what that frees, least laxity first.

    A car that rounding down would keep from finishing as planned is rounded up into the headroom. If it has no time to
    spare, the cars that can wait for it make way, the laxest first.
    """
    devices, kw, planned_kw = present.devices, present.kw, present.kw.copy()
    spare_h = laxity_h(devices)
    order = np.argsort(spare_h, kind="mergesort")
    for index, device in enumerate(devices):
        fitted_kw = offered(kw[index], device)
        if device.locked_h and fitted_kw * device.kw <= 0:
            fitted_kw = np.sign(device.kw) * _least_on_kw(device, device.kw)
        _move(present, index, device.fixed_kw or fitted_kw)

    for index in order[::-1]:  # A charger that must stay on takes its power from the laxest.
        device, more_kw = devices[index], _tightest(present, index)[0]
        if more_kw < -SLIGHT_KW and kw[index] > 0 and not device.fixed_kw:
            least_kw = min(device.min_kw or device.step_kw, kw[index]) if device.locked_h else 0.0
            _move(present, index, max(offered(max(kw[index] + more_kw, 0.0), device), least_kw))

    for index in order:
        device = devices[index]
        pressed = spare_h[index] < present.step_h * (1 - kw[index] / device.max_kw)
        finishes = planned_kw[index] * present.step_h >= device.need_kwh - SLIGHT_KW
        if _may_rise(device, planned_kw[index], kw[index]) and (pressed or finishes):
            up_kw = offered_above(planned_kw[index], device.min_kw, device.step_kw, device.one_phase_kw)
            up_kw = min(up_kw, device.max_kw)
            if pressed:
                held_h = min(max(spare_h[index], 0.0) + device.need_kwh / up_kw, present.step_h)
                _make_way(present, index, up_kw, order[spare_h[order] > held_h])
            if kw[index] < up_kw <= kw[index] + _tightest(present, index)[0] + SLIGHT_KW:
                _move(present, index, up_kw)

    freed_kw = (np.maximum(planned_kw, 0.0) - np.maximum(kw, 0.0)).sum()
    for index in order:
        if freed_kw > SLIGHT_KW and _may_rise(devices[index], planned_kw[index], kw[index]):
            up_kw = offered(kw[index] + max(min(freed_kw, _tightest(present, index)[0]), 0.0), devices[index])
            if up_kw > kw[index]:
                freed_kw -= up_kw - kw[index]
                _move(present, index, up_kw)


@jit
def _may_rise(device: Records, planned_kw: float, kw: float) -> bool:
    return planned_kw > 0 and kw >= 0 and not (device.locked_h and not device.kw)


@jit
def _make_way(present: Present, index: int, up_kw: float, by_laxity: Ints) -> None:
    """Turn these cars down, the last first, until the device can draw that much."""
    for other in by_laxity[::-1]:
        more_kw, limit = _tightest(present, index)
        lacking_kw = (up_kw - present.kw[index] - more_kw) * present.weights[present.place[index], limit]
        if lacking_kw <= SLIGHT_KW:
            return
        device, weight = present.devices[other], present.weights[present.place[other], limit]
        if weight > 0 and present.kw[other] > 0 and not device.fixed_kw:
            less_kw = offered(max(present.kw[other] - lacking_kw / weight, 0.0), device)
            if less_kw or not device.locked_h:
                _move(present, other, less_kw)
