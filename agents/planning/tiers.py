"""Sums a request's flexibility up as four tiers of power, for allocators that do not plan each device."""

from enum import IntEnum

import numpy as np

from evcoord.network.arrays import Bools, Floats, Records
from evcoord.network.jit import jit

from ..core.devices import is_relaxed
from ..core.flexibility import Flexibility
from ..physics.charger import offered_above

FLOOR, NEED, WANT, CEILING = range(4)


class Ask(IntEnum):
    """What a request is for."""

    TOP_UP = 0
    """Everything for now, and later steps for the newcomers."""
    ROUND = 1
    """Everything. What was booked between rounds is shared out again, unless the car is pressed."""
    SHORTFALL = 2
    """A second request, only for the cars that the plan leaves short."""
    LEFTOVER = 3
    """A second request for those, and for what others gave back in the steps in which the allocation was used up."""


def tiers_of(flexibility: Flexibility, plan_kw: Floats, ask: Ask, marked: Bools, declined: Bools, nodes: int) -> Floats:
    """(4, nodes, steps). `marked` is, by the ask: the newcomers, the cars whose booking is firm, or those left short.

    `declined` marks the steps in which the scheduler has left power unused.
    """
    tiers_kw = np.zeros((4, nodes, len(flexibility.step_h)))
    _add_up(flexibility.devices, flexibility.slots, plan_kw, int(ask), (marked, declined), tiers_kw)
    return tiers_kw


@jit
def _add_up(
    devices: Records, slots: Records, plan_kw: Floats, ask: int, marks: tuple[Bools, Bools], tiers_kw: Floats
) -> None:
    marked, declined = marks
    for slot in slots:
        device, step = devices[slot.device], slot.step
        relaxed = is_relaxed(device) and not device.fixed_kw
        reopened = ask == Ask.ROUND and relaxed and not marked[slot.device]
        floor = plan_kw[slot.device, step] if step < plan_kw.shape[1] and not reopened else 0.0
        # A car stops when it is full, so it can use its rating now. Later steps are booked at their mean.
        ceiling = slot.most_kw if step == 0 or device.discharge_kw else min(slot.most_kw, device.need_kwh / slot.hours)
        need = floor
        if ask == Ask.SHORTFALL or ask == Ask.LEFTOVER:
            need = ceiling if marked[slot.device] else floor
            ceiling = need if ask == Ask.SHORTFALL or declined[step] else ceiling
        elif step == 0:
            floor = device.fixed_kw or floor
            need = _need_now_kw(device, slot, floor)
        elif ask == Ask.TOP_UP and not marked[slot.device]:
            ceiling = floor
        tiers_kw[FLOOR, device.place, step] += floor
        tiers_kw[NEED, device.place, step] += need
        tiers_kw[WANT, device.place, step] += floor if ask == Ask.ROUND and declined[step] else ceiling
        tiers_kw[CEILING, device.place, step] += ceiling
    for tier in range(1, 4):
        for place in range(tiers_kw.shape[1]):
            for step in range(tiers_kw.shape[2]):
                tiers_kw[tier, place, step] = max(tiers_kw[tier, place, step], tiers_kw[tier - 1, place, step])


@jit
def _need_now_kw(device: Records, slot: Records, floor_kw: float) -> float:
    """The floor, or more if the car could not finish otherwise, even at full power from the next step on."""
    later_kwh = device.max_kw * (device.departure_h - slot.hours)
    kw = max(floor_kw, min((device.need_kwh - later_kwh) / slot.hours, device.max_kw), 0.0)
    if device.min_kw or device.step_kw:
        kw = offered_above(max(kw, device.least_kw), device.min_kw, device.step_kw, device.one_phase_kw)
        return min(kw, device.max_kw)
    return kw
