"""A device's flexibility: for each step of its stay, the least and most power, and the least and most energy stored.

A plain car, a V2G car, a way-point, a driver who ignores set-points and a pool of expected cars differ only in these
numbers. Power is at the meter, and negative for discharge. A *level* is the energy stored since now, counted as
requests are: a kWh drawn adds 1, and a kWh given back takes off 1 / (both efficiencies).
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from ..physics.session import FULL_KWH
from .devices import NO_WAYPOINTS

SLOT = np.dtype(
    [
        ("device", np.int64),
        ("step", np.int64),
        ("start_h", float),  # from now
        ("hours", float),  # plugged in
        ("least_kw", float),  # while plugged in
        ("most_kw", float),
        ("least_kwh", float),  # the level at the slot's end, which the battery's reserve and top bound
        ("most_kwh", float),
        ("wanted_kwh", float),  # the least level that a way-point asks for then, or -inf
    ]
)
"""One device in one step of its stay."""
_INSTANT_H = 1e-12


class Flexibility(NamedTuple):
    """A *plan* is the power in each slot, as (slots,)."""

    devices: Records
    slots: Records
    """Each device's are together, in order of time."""
    first: Ints
    """(devices + 1,) where each device's slots begin."""
    due_kwh: Floats
    """(devices,) the level asked for at departure, as far as full power could reach it."""
    later_kwh: Floats
    """(devices,) the part of that which may be left until after the last step."""
    step_h: Floats
    """(steps,)"""

    @property
    def drain(self) -> Floats:
        """(devices,) the level lost for each kWh given back."""
        return 1 / (self.devices["efficiency"] * self.devices["discharge_efficiency"])

    @property
    def places(self) -> Ints:
        """(slots,)"""
        return self.devices["place"][self.slots["device"]]

    def gain_kwh(self, kw: Floats) -> Floats:
        """(slots,) what a plan adds to the level."""
        return kw * self.slots["hours"] * np.where(kw < 0, self.drain[self.slots["device"]], 1.0)

    def levels_kwh(self, gain_kwh: Floats) -> Floats:
        """(slots,) the level at the end of each, from what each adds."""
        running_kwh = np.append(0.0, gain_kwh.cumsum())
        return running_kwh[1:] - running_kwh[self.first[self.slots["device"]]]

    def by_device(self, values: Floats) -> Floats:
        """The sums of (slots,)."""
        return np.bincount(self.slots["device"], values, len(self.devices)).astype(float)

    def by_place(self, values: Floats, places: int) -> Floats:
        """The sums of (slots,), as (places, steps)."""
        steps = len(self.step_h)
        sums = np.bincount(self.places * steps + self.slots["step"], values, places * steps)
        return sums.astype(float).reshape(places, steps)

    def table(self, values: Floats) -> Floats:
        """(slots,) as (devices, steps), with 0 outside each stay."""
        table = np.zeros((len(self.devices), len(self.step_h)))
        table[self.slots["device"], self.slots["step"]] = values
        return table

    def in_slots(self, table: Floats) -> Floats:
        """(devices, steps) as (slots,)."""
        return table[self.slots["device"], self.slots["step"]]

    def with_sales(self, kw: Floats | float) -> "Flexibility":
        """Each device discharges just as in this plan, and is free only to charge."""
        if not self.devices["discharge_kw"].any():
            return self
        slots = self.slots.copy()
        sold_kw = np.clip(kw, np.minimum(slots["least_kw"], 0.0), 0.0)
        slots["least_kw"] = np.maximum(slots["least_kw"], sold_kw)
        slots["most_kw"] = np.where(sold_kw < 0, sold_kw, slots["most_kw"])
        return self._replace(slots=slots)

    def as_means(self) -> "Flexibility":
        """With each power as a mean over its whole step, so that cars which come and go within one can share it."""
        slots = self.slots.copy()
        step_h = self.step_h[slots["step"]]
        slots["least_kw"] *= slots["hours"] / step_h
        slots["most_kw"] *= slots["hours"] / step_h
        slots["hours"] = step_h
        return self._replace(slots=slots)


def flexibility_of(devices: Records, step_h: Floats, waypoints: Records = NO_WAYPOINTS) -> Flexibility:
    """Over these steps from now."""
    return _flexibility(devices, _edges_h(step_h), waypoints)


def flexibility_between(devices: Records, edges_h: Floats, waypoints: Records = NO_WAYPOINTS) -> Flexibility:
    """Over the steps between these hours."""
    return _flexibility(devices, edges_h, waypoints)


def joined(one: Flexibility, other: Flexibility) -> Flexibility:
    """The devices of both, over the same steps."""
    slots = np.concatenate([one.slots, other.slots])
    slots["device"][len(one.slots) :] += len(one.devices)
    return Flexibility(
        np.concatenate([one.devices, other.devices], dtype=one.devices.dtype),
        slots,
        np.append(one.first, other.first[1:] + len(one.slots)),
        np.append(one.due_kwh, other.due_kwh),
        np.append(one.later_kwh, other.later_kwh),
        one.step_h,
    )


def _edges_h(step_h: Floats) -> Floats:
    edges_h = np.zeros(len(step_h) + 1)
    step_h.cumsum(out=edges_h[1:])
    return edges_h


def _flexibility(devices: Records, edges_h: Floats, waypoints: Records) -> Flexibility:
    devices = devices if devices.flags.writeable else devices.copy()  # Numba would compile again for a read-only array.
    slots, first, due_kwh, later_kwh = _lay_out(devices, edges_h, waypoints)
    return Flexibility(devices, slots, first, due_kwh, later_kwh, edges_h[1:] - edges_h[:-1])


@jit
def level_at(device: Records, soc: float) -> float:
    return (soc - device.soc) * device.battery_kwh / device.efficiency


@jit
def _levels(device: Records) -> tuple[float, float, float]:
    """The least, the one asked for, and the most."""
    if not device.discharge_kw:
        return 0.0, device.need_kwh, device.need_kwh
    asked_kwh = device.need_kwh if device.need_kwh > 0 else min(level_at(device, device.soc_requested), 0.0)
    least_kwh = level_at(device, device.soc_min)
    # The engine holds a car that is this near its reserve to be there, and others must not count on what is left.
    least_kwh = least_kwh if least_kwh < -3 * FULL_KWH else 0.0
    return least_kwh, asked_kwh, max(level_at(device, device.soc_max), asked_kwh, 0.0)


@jit
def _leaves_h(device: Records) -> float:
    """When it has no more use for its charger."""
    if device.fixed_kw:
        return min(device.departure_h, device.need_kwh / device.fixed_kw)
    return device.departure_h if device.need_kwh > 0 or device.discharge_kw else 0.0


@jit
def _lay_out(devices: Records, edges_h: Floats, waypoints: Records) -> tuple[Records, Ints, Floats, Floats]:
    count, steps = len(devices), len(edges_h) - 1
    first, first_step = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
    for index in range(count):
        comes_h, leaves_h = max(devices[index].arrival_h, 0.0), _leaves_h(devices[index])
        first_step[index] = np.searchsorted(edges_h, comes_h + _INSTANT_H) - 1
        end_step = min(np.searchsorted(edges_h, leaves_h - _INSTANT_H), steps)
        stays = leaves_h > comes_h + _INSTANT_H
        first[index + 1] = first[index] + (max(end_step - first_step[index], 0) if stays else 0)

    slots, due_kwh, later_kwh = np.empty(first[count], SLOT), np.zeros(count), np.zeros(count)
    for index in range(count):
        device, own = devices[index], slots[first[index] : first[index + 1]]
        comes_h, leaves_h = max(device.arrival_h, 0.0), _leaves_h(device)
        least_kwh, asked_kwh, most_kwh = _levels(device)
        for turn in range(len(own)):
            slot = own[turn]
            slot.device, slot.step = index, first_step[index] + turn
            slot.start_h = max(edges_h[slot.step], comes_h)
            slot.hours = min(edges_h[slot.step + 1], leaves_h) - slot.start_h
            slot.least_kw = device.fixed_kw or -device.discharge_kw
            slot.most_kw = device.fixed_kw or device.max_kw
            slot.least_kwh, slot.most_kwh, slot.wanted_kwh = least_kwh, most_kwh, -np.inf
        if len(own) and device.least_kw and not device.fixed_kw:
            own[0].least_kw = min(device.least_kw, device.max_kw, most_kwh / own[0].hours)
        stay_h = max(leaves_h - comes_h, 0.0)
        due_kwh[index] = min(asked_kwh, (device.fixed_kw or device.max_kw) * stay_h)
        if stay_h and leaves_h > edges_h[steps] + _INSTANT_H:
            # A stay that outlasts the steps keeps pace.
            later_kwh[index] = max(due_kwh[index], 0.0) * min((leaves_h - edges_h[steps]) / stay_h, 1.0)
    for waypoint in waypoints:
        own = slots[first[waypoint.device] : first[waypoint.device + 1]]
        if len(own) and not devices[waypoint.device].fixed_kw:
            _ask_for(devices[waypoint.device], own, waypoint)
    return slots, first, due_kwh, later_kwh


@jit
def _ask_for(device: Records, slots: Records, waypoint: Records) -> None:
    """Power is constant within a step, so a way-point inside one bounds the level at both of its ends."""
    comes_h, last_h = slots[0].start_h, slots[-1].start_h + slots[-1].hours
    kwh = min(level_at(device, waypoint.soc), _levels(device)[2], device.max_kw * (waypoint.in_h - comes_h))
    turn = min(np.searchsorted(slots.start_h, waypoint.in_h - 1e-9) - 1, len(slots) - 1)
    if turn < 0:
        return
    slot = slots[turn]
    before_h = waypoint.in_h - slot.start_h
    if waypoint.in_h > last_h:
        kwh -= device.max_kw * (min(waypoint.in_h, max(device.departure_h, last_h)) - last_h)
    elif before_h < slot.hours - 1e-9:
        start_kwh = min(kwh, device.max_kw * (slot.start_h - comes_h))
        if turn:
            slots[turn - 1].wanted_kwh = max(slots[turn - 1].wanted_kwh, start_kwh)
        kwh = start_kwh + (kwh - start_kwh) * slot.hours / before_h
        # At that rate the car may be full before the step ends, and it then stops by itself.
        for later in slots[turn:]:
            later.most_kwh = max(later.most_kwh, kwh)
    slot.wanted_kwh = max(slot.wanted_kwh, kwh)
