"""The cars to come, as a few pooled devices. A pool's bounds on power and energy are the sums of its cars' bounds.

Cars are pooled with those that weigh on the same limits and mind waiting about as much. The margin has pools of its
own, which only charge and have no price: headroom is held for them, but no real car pays for their energy.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records
from evcoord.network.jit import jit

from ...core.devices import devices_from
from ...core.flexibility import SLOT, Flexibility, flexibility_of
from ..views import CarsToCome

_FEW_CARS = 60
"""So few are planned one by one."""
_SLIGHT_CARS = 1e-4
"""Less of a car is rounding, and would only trouble the solver."""
_WEIGHS = 0.5
"""A bus is behind a limit if it has this much of the largest weight."""


class Pools(NamedTuple):
    flexibility: Flexibility
    """A pool's place is its own index."""
    spread: Floats
    """(pools, the forecast's buses) the share of each pool's load at each bus."""
    is_margin: Bools
    is_doubtful: Bools
    """Those of the margin, or all if the forecast rests on the last hour alone."""


def pools_of(to_come: CarsToCome, weights: Floats, step_h: Floats) -> Pools | None:
    """`weights` is (the forecast's buses, limits)."""
    cars = to_come.cars.copy()
    # Headroom that is held now for a car which is not here would only be lost.
    cars["arrival_h"] = np.maximum(cars["arrival_h"], step_h[0])
    each = flexibility_of(cars, step_h)
    behind = np.unique(np.abs(weights) >= _WEIGHS, axis=0, return_inverse=True)[1].ravel()[cars["place"]]
    if len(cars) <= _FEW_CARS:
        kind = margin_kind = np.arange(len(cars))
    else:
        haste = cars["wait_weight"] / (cars["need_kwh"] * cars["cost_weight"] + 1e-9)
        doublings = np.log2(haste + 1e-9).round().astype(np.int64).clip(-12, 12) + 12
        kind, margin_kind = (behind * 25 + doublings) * 2 + (cars["discharge_kw"] > 0), behind
    member = np.tile(np.arange(len(cars)), 2)
    count = np.append(to_come.stands_for, to_come.margin)
    wanted = (count > _SLIGHT_CARS) & (np.diff(each.first) > 0)[member]
    if not wanted.any():
        return None
    kinds, pool = np.unique(np.append(kind, -1 - margin_kind)[wanted], return_inverse=True)
    member, count, is_margin = member[wanted], count[wanted], kinds < 0

    def total(values: Floats) -> Floats:
        return np.bincount(pool, count * values[member], len(kinds)).astype(float)

    size_kwh = cars["need_kwh"] + 1e-3
    means = {name: total(cars[name] * size_kwh) / total(size_kwh) for name in _MEANS}
    sums = {name: total(cars[name]) for name in _SUMS}
    devices = devices_from(len(kinds), means | sums | {"place": np.arange(len(kinds)), "pooled": True})
    for name in ("cost_weight", "wait_weight", "discharge_kw"):
        devices[name][is_margin] = 0.0
    spread = np.zeros((len(kinds), len(weights)))
    np.add.at(spread, (pool, cars["place"][member]), count * size_kwh[member] / total(size_kwh)[pool])
    slots, first = _summed(each, (member, pool, count), devices)
    due_kwh = slots["wanted_kwh"][first[1:] - 1]
    flexibility = Flexibility(devices, slots, first, due_kwh, np.zeros(len(kinds)), each.step_h)
    return Pools(flexibility, spread, is_margin, is_margin | (not to_come.well_founded))


_SUMS = ("need_kwh", "requested_kwh", "max_kw", "discharge_kw", "wait_weight")
_MEANS = ("cost_weight", "efficiency", "discharge_efficiency", "departure_h")


@jit
def _summed(each: Flexibility, members: tuple[Ints, Ints, Floats], pools: Records) -> tuple[Records, Ints]:
    """The pools' slots, and where each pool's begin.

    A car counts by its mean power in the step of its arrival, and like one that is here in that of its departure.
    Its level is at most what full power from its arrival gives, and at least that from which it can still finish.
    """
    steps = len(each.step_h)
    table, starts_h = np.zeros((len(pools), steps), SLOT), np.cumsum(each.step_h) - each.step_h
    for car, pool, count in zip(*members):  # noqa: B905 (Numba has no `strict`)
        device, own = each.devices[car], each.slots[each.first[car] : each.first[car + 1]]
        gives = pools[pool].discharge_kw > 0
        due_kwh = each.due_kwh[car] - each.later_kwh[car]
        least_kwh, most_kwh = (own[0].least_kwh, own[0].most_kwh) if gives else (0.0, max(each.due_kwh[car], 0.0))
        due_kwh = max(due_kwh, least_kwh)
        reach_kwh, gained_kwh = device.max_kw * own.hours.sum(), 0.0
        for slot in own:
            total, before_h = table[pool, slot.step], slot.start_h - starts_h[slot.step]
            share = count * slot.hours / (before_h + slot.hours)
            gained_kwh += device.max_kw * slot.hours
            total.hours += count * slot.most_kw * slot.hours
            total.most_kw += share * slot.most_kw
            total.least_kw += share * slot.least_kw * gives
            total.most_kwh += count * min(gained_kwh, most_kwh)
            total.wanted_kwh += count * max(due_kwh - (reach_kwh - gained_kwh), least_kwh)
        for step in range(own[-1].step + 1, steps):
            table[pool, step].most_kwh += count * max(due_kwh, 0.0)
            table[pool, step].wanted_kwh += count * due_kwh

    slots, first = np.empty(table.size, SLOT), np.zeros(len(pools) + 1, np.int64)
    for pool in range(len(pools)):
        there = np.flatnonzero(table[pool].most_kw > 0)
        first[pool + 1] = first[pool] + there[-1] + 1 - there[0]
        for turn, step in enumerate(range(there[0], there[-1] + 1)):
            slots[first[pool] + turn] = table[pool, step]
            slot = slots[first[pool] + turn]
            slot.device, slot.step, slot.start_h = pool, step, starts_h[step]
            slot.hours = slot.hours / slot.most_kw if slot.most_kw else each.step_h[step]
            slot.least_kwh = slot.wanted_kwh
    return slots[: first[-1]], first
