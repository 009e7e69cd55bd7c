"""An aggregator's cars at one instant: what they need, when they can take it, and how their plan stands.

This runs at every event, on a few dozen cars, where NumPy's overhead would be most of a run's time. Hence the loops.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Records, frozen
from evcoord.network.jit import jit

from ..core.devices import is_relaxed
from ..core.flexibility import level_at
from ..core.present import SLIGHT_KW
from ..physics.charger import taper_time
from ..physics.meters import Meters
from ..physics.session import FULL_KWH
from ..physics.timeline import HOUR_US
from ..world import Setup
from .roster import Roster

_SLIGHT_KWH = 1e-4
_STEPPED_MARGIN_US = 480_000_000
"""A car that cannot get just the power that it wants, or just when, aims to be done this much sooner."""


class Timing(NamedTuple):
    """The times that shape an outlook, and that are the same throughout a run."""

    step_us: int
    end_us: int
    horizon_steps: int
    switch_us: int
    margin_us: int
    """Every car aims to be done this long before it leaves,"""
    lost_share: float
    """and sooner by this share of the rest of its stay, which goes by in waiting for messages."""

    @classmethod
    def of(cls, setup: Setup) -> "Timing":
        timeline, lost_us = setup.tariff.timeline, setup.links.lost_us if setup.links else 0
        margin_us = setup.early_margin_us + 2 * lost_us  # The last messages may have to be repeated.
        steps = (timeline.step_us, timeline.end_us, setup.horizon_steps)
        return cls(*steps, setup.min_switch_us, margin_us, lost_us / timeline.step_us)


class Loading(NamedTuple):
    """A plan by node."""

    plan_kw: Floats
    """(nodes, steps)"""
    fixed_kw: Floats
    """(nodes,) of the cars that ignore their set-points, now."""
    unused_kw: Floats
    """(nodes,) what the cars that need energy could draw besides."""
    cars: Floats
    """(nodes,) how many need energy."""
    short: Bools
    """(sessions,) those that the plan leaves short although more power would help."""


class Outlook:
    def __init__(self, roster: Roster, meters: Meters, timing: Timing, now_us: int, until_us: int):
        """The steps run to the last departure or `until_us`, within the horizon."""
        self._roster, self.time_us = roster, now_us
        self.devices, self.step_h, self._any_fixed = _look(
            (roster.cars, roster.stays, roster.orders), meters.readings, timing, now_us, until_us
        )
        """The end of the run is a deadline too, and an overdue car is given until the end of the step."""
        frozen(self.step_h)

    @property
    def waypoints(self) -> list[tuple[tuple[float, float], ...]]:
        """For each car, those ahead, with hours from now."""
        if not any(self._roster.waypoints):
            return [()] * len(self.devices)
        return [
            tuple(((time_us - self.time_us) / HOUR_US, soc) for time_us, soc in own if time_us > self.time_us)
            for own in self._roster.waypoints
        ]

    def fixed_kw(self) -> Floats | None:
        """(sessions, steps) of the cars that ignore their set-points; None if all obey."""
        if not self._any_fixed:
            return None
        fixed_kw = np.repeat(self.devices["fixed_kw"][:, None], len(self.step_h), axis=1)
        self.trim(fixed_kw)
        return fixed_kw

    def trim(self, plan_kw: Floats) -> None:
        """Take out of a plan the later power that a full car could not use, so that nobody hoards it."""
        _trim(self.devices, self.step_h, plan_kw)

    def loading(self, nodes: int) -> Loading:
        plan_kw = self._roster.plan_kw
        return Loading(*_by_node(self.devices, plan_kw, nodes), _short(self.devices, self.step_h, plan_kw))


@jit
def _look(
    roster: tuple[Records, Records, Records], readings: Records, timing: Timing, now_us: int, until_us: int
) -> tuple[Records, Floats, bool]:
    cars, stays, orders = roster
    step_end_us = min((now_us // timing.step_us + 1) * timing.step_us, timing.end_us)
    devices, last_us, any_fixed = cars.copy(), max(step_end_us, min(until_us, timing.end_us)), False
    spare_h = spare_time_h(cars, timing)
    for row, device in enumerate(devices):
        _read_meter(device, readings[device.id], timing, now_us)
        if device.kw > max(orders[row].kw, stays[row].allowed_kw) + SLIGHT_KW:
            device.fixed_kw, any_fixed = device.kw, True
        leaves_us = min(stays[row].departure_us if stays[row].departure_us > now_us else step_end_us, timing.end_us)
        last_us = max(last_us, leaves_us)
        left_h, busy_h = (leaves_us - now_us) / HOUR_US, device.need_kwh / device.max_kw
        early_h = spare_h[row] + timing.lost_share * left_h + _taper_h(cars[row], device)
        device.arrival_h = (stays[row].arrival_us - now_us) / HOUR_US
        device.departure_h = max(left_h - early_h, min(left_h, max(busy_h, 1e-6)))
    step_h = np.empty(min(1 - (step_end_us - last_us) // timing.step_us, timing.horizon_steps))
    for step in range(len(step_h)):
        step_h[step] = (timing.step_us if step else step_end_us - now_us) / HOUR_US
    return devices, step_h, any_fixed


@jit
def _read_meter(device: Records, reading: Records, timing: Timing, now_us: int) -> None:
    balance_kwh = reading.need_kwh - reading.gain_kw * ((now_us - reading.since_us) / HOUR_US)
    device.need_kwh = balance_kwh if balance_kwh > (FULL_KWH if device.discharge_kw else 0.0) else 0.0
    device.soc = device.soc_requested - balance_kwh * device.efficiency / device.battery_kwh
    device.max_kw, device.kw = reading.accepts_kw, reading.kw
    since_us = now_us - reading.switched_us
    if 0 < since_us < timing.switch_us:
        device.locked_h = (timing.switch_us - since_us) / HOUR_US
        device.least_kw = min(device.min_kw, max(device.kw, 0.0))
    if device.discharge_kw and max(level_at(device, device.soc_max), balance_kwh) <= 2 * FULL_KWH:
        device.stopped = 1.0
    elif device.discharge_kw and level_at(device, device.soc_min) >= -2 * FULL_KWH:
        device.stopped = -1.0


@jit
def spare_time_h(cars: Records, timing: Timing) -> Floats:
    """(cars,) how long before it leaves each aims to be done."""
    spare_us = np.full(len(cars), timing.margin_us)
    for row, car in enumerate(cars):
        if car.min_kw > 0 or car.step_kw > 0 or timing.switch_us > 0 or car.taper_soc < 1:
            spare_us[row] += max(_STEPPED_MARGIN_US, 2 * timing.switch_us)
    return spare_us / HOUR_US


@jit
def _taper_h(car: Records, device: Records) -> float:
    """How much longer the rest of its charge takes than it would at the power that the battery accepts now."""
    if car.taper_soc == 1:
        return 0.0
    full_h = car.battery_kwh / car.efficiency / car.max_kw
    return max(full_h * taper_time(device.soc, car.soc_requested, car.taper_soc) - device.need_kwh / device.max_kw, 0.0)


@jit
def _trim(devices: Records, step_h: Floats, plan_kw: Floats) -> None:
    for row, device in enumerate(devices):
        open_kwh, left_h = device.need_kwh, device.departure_h
        for step in range(0 if device.discharge_kw else plan_kw.shape[1]):
            hours = min(left_h, step_h[step])
            left_h -= hours
            if step:
                plan_kw[row, step] = min(plan_kw[row, step], max(open_kwh, 0.0) / hours) if hours > 1e-12 else 0.0
            open_kwh -= plan_kw[row, step] * hours


@jit
def _by_node(devices: Records, plan_kw: Floats, nodes: int) -> tuple[Floats, Floats, Floats, Floats]:
    by_node_kw = np.zeros((nodes, plan_kw.shape[1]))
    fixed_kw, unused_kw, cars = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    for row, device in enumerate(devices):
        for step in range(plan_kw.shape[1]):
            by_node_kw[device.place, step] += plan_kw[row, step]
        fixed_kw[device.place] += device.fixed_kw
        if device.need_kwh:
            unused_kw[device.place] += device.max_kw - plan_kw[row, 0]
            cars[device.place] += 1
    return by_node_kw, fixed_kw, unused_kw, cars


@jit
def _short(devices: Records, step_h: Floats, plan_kw: Floats) -> Bools:
    """Cars that finish early in this step leave their power to those with time to use it, who are then not short."""
    short, can_wait, spare_kwh = np.zeros(len(devices), np.bool_), np.zeros(len(devices), np.bool_), _SLIGHT_KWH
    for row, device in enumerate(devices):
        planned_kwh = planned_h = 0.0
        for step in range(min(plan_kw.shape[1], len(step_h))):
            hours = min(device.departure_h - planned_h, step_h[step])
            planned_kwh += plan_kw[row, step] * hours
            planned_h += hours
        balance_kwh = level_at(device, device.soc_requested) if device.discharge_kw else device.need_kwh
        due_kwh = min(balance_kwh - device.max_kw * (device.departure_h - planned_h), device.max_kw * planned_h)
        short[row] = due_kwh - planned_kwh > _SLIGHT_KWH and not device.fixed_kw
        relaxed = is_relaxed(device) and plan_kw[row, 0] < device.max_kw
        can_wait[row] = short[row] and relaxed
        spare_kwh += max(plan_kw[row, 0] * min(device.departure_h, step_h[0]) - device.need_kwh, 0.0)
        if can_wait[row]:
            spare_kwh -= due_kwh - planned_kwh
    return short & ~can_wait if spare_kwh >= 0 else short
