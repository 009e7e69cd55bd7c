"""One device's best plan, within a least and a most power for each slot.

It is exact. Going through its slots in order of time, it keeps a list of the ways to raise its level,
cheapest first: to charge in a slot, or to forgo a sale. It takes the cheapest where the level must rise, and drops the
dearest where the battery would be too full. Waiting counts to the finish, so each slot is tried as the last.
"""

import numpy as np

from evcoord.network.arrays import Floats, Records
from evcoord.network.jit import jit, jit_in_place

from .flexibility import Flexibility
from .objective import Costs

SLIGHT_KWH = 1e-7
TINY = 1e-9
_WAY = np.dtype([("price", float), ("kwh", float), ("slot", np.int64)])
_SCRATCH = np.dtype([("least_kw", float), ("most_kw", float), ("gain_kwh", float)])


@jit_in_place
def gain_in(device: Records, slot: Records, kw: float) -> float:
    """The kWh that this power adds to the level."""
    return kw * slot.hours if kw >= 0 else kw * slot.hours / (device.efficiency * device.discharge_efficiency)


@jit_in_place
def power_for(device: Records, slot: Records, gain_kwh: float) -> float:
    return gain_kwh / slot.hours if gain_kwh >= 0 else gain_kwh / -gain_in(device, slot, -1.0)


@jit
def scratch(flexibility: Flexibility) -> tuple[Records, Records]:
    steps = len(flexibility.step_h)
    return np.empty(steps, _SCRATCH), np.empty(2 * steps, _WAY)


@jit_in_place
def best_plan(flexibility: Flexibility, costs: Costs, index: int, own: Records, ways: Records, kw: Floats) -> None:
    """Write a device's best plan within the powers in `own` into its part of `kw`."""
    device, slots = (
        flexibility.devices[index],
        flexibility.slots[flexibility.first[index] : flexibility.first[index + 1]],
    )
    minds = device.wait_weight > 0 and device.requested_kwh > 0
    count = _plan_until(flexibility, costs, index, len(slots), own, ways, True) if minds else len(slots)
    _plan_until(flexibility, costs, index, count, own, ways, False)
    for turn in range(len(slots)):
        gain_kwh = own[turn].gain_kwh
        kw[turn] = power_for(device, slots[turn], gain_kwh) if abs(gain_kwh) > TINY else 0.0


@jit_in_place
def _plan_until(
    flexibility: Flexibility, costs: Costs, index: int, count: int, own: Records, ways: Records, try_each: bool
) -> int:
    """Write a device's best gains into `own`, given that it is done within its first `count` slots.

    With `try_each`, returns instead the number of slots after which it does best to stop.
    """
    device, start = flexibility.devices[index], flexibility.first[index]
    slots = flexibility.slots[start : flexibility.first[index + 1]]
    due_kwh, later_kwh = flexibility.due_kwh[index], flexibility.later_kwh[index]
    least_count, stop_kwh = 0, due_kwh
    for turn in range(len(slots)):
        own[turn].gain_kwh = 0.0
        stop_kwh = max(stop_kwh, slots[turn].wanted_kwh)
        if slots[turn].least_kw > 0 or slots[turn].most_kw < 0:
            least_count = turn + 1
    best_count, lowest = (0, 0.0) if stop_kwh <= SLIGHT_KWH and not least_count else (count, np.inf)

    least_cost = -np.inf
    if try_each and len(slots) and not device.discharge_kw:
        cheapest = min(costs.buy[start : start + len(slots)])
        least_cost = cheapest * (stop_kwh if cheapest > 0 else slots[-1].most_kwh)

    first = end = 0
    level_kwh = open_kwh = cost = 0.0
    dearest = np.inf
    waiting = device.wait_weight / device.max_kw if device.requested_kwh > 0 else 0.0
    for turn in range(count):
        slot, buy, sell = slots[turn], costs.buy[start + turn], costs.sell[start + turn]
        if try_each and least_cost + device.wait_weight * slot.start_h >= lowest:
            break
        if turn == count - 1 and not try_each:
            buy += waiting
        low_kwh, high_kwh = gain_in(device, slot, own[turn].least_kw), gain_in(device, slot, own[turn].most_kw)
        own[turn].gain_kwh = low_kwh
        level_kwh += low_kwh
        open_kwh += high_kwh - low_kwh
        cost += low_kwh * (sell if low_kwh < 0 else buy)
        # A sale that gains nothing is forgone.
        end = _add_way(ways, first, end, sell - TINY, min(high_kwh, 0.0) - low_kwh, turn)
        end = _add_way(ways, first, end, buy, high_kwh - max(low_kwh, 0.0), turn)
        first, taken_kwh, paid = _take_cheapest(ways, first, end, max(slot.least_kwh, slot.wanted_kwh) - level_kwh, own)
        level_kwh += taken_kwh
        open_kwh -= taken_kwh
        cost += paid
        while end > first and level_kwh + open_kwh > slot.most_kwh + TINY:
            dropped_kwh = min(ways[end - 1].kwh, level_kwh + open_kwh - slot.most_kwh)
            ways[end - 1].kwh -= dropped_kwh
            open_kwh -= dropped_kwh
            if ways[end - 1].kwh <= TINY:
                end -= 1
        offers_more = buy < dearest or low_kwh != 0
        if try_each and offers_more and turn + 1 >= least_count and level_kwh + open_kwh >= stop_kwh - SLIGHT_KWH:
            rest, last_kwh, dearest = _finishing(ways[first:end], stop_kwh - level_kwh, turn, buy, waiting)
            finish_h = slot.start_h + abs(own[turn].gain_kwh + last_kwh) / device.max_kw
            if cost + rest + device.wait_weight * finish_h < lowest - TINY:
                best_count, lowest = turn + 1, cost + rest + device.wait_weight * finish_h

    if try_each:
        return best_count

    # What may wait until after the last step does so only if the car does not mind.
    if count == len(slots) and not device.wait_weight:
        due_kwh -= later_kwh
    first, taken_kwh, _ = _take_cheapest(ways, first, end, max(due_kwh, stop_kwh - later_kwh) - level_kwh, own)
    level_kwh += taken_kwh
    while first < end and ways[first].price < max(costs.later[index], 0.0) and level_kwh < stop_kwh - TINY:
        first, taken_kwh, _ = _take_cheapest(ways, first, first + 1, stop_kwh - level_kwh, own)
        level_kwh += taken_kwh
    while first < end and ways[first].price < 0:
        first, _, _ = _take_cheapest(ways, first, first + 1, np.inf, own)
    return count


@jit_in_place
def _add_way(ways: Records, first: int, end: int, price: float, kwh: float, slot: int) -> int:
    """Keep the list in order of price; of equal prices the earlier slot comes first. Returns its new end."""
    if kwh <= TINY:
        return end
    at = end
    while at > first and ways[at - 1].price > price:
        ways[at] = ways[at - 1]
        at -= 1
    ways[at].price, ways[at].kwh, ways[at].slot = price, kwh, slot
    return end + 1


@jit_in_place
def _take_cheapest(ways: Records, first: int, end: int, kwh: float, own: Records) -> tuple[int, float, float]:
    """Raise the level by up to this much. Returns the list's new start, the energy taken, and its cost."""
    taken_kwh = cost = 0.0
    while first < end and taken_kwh < kwh - TINY:
        way = ways[first]
        more_kwh = min(way.kwh, kwh - taken_kwh)
        own[way.slot].gain_kwh += more_kwh
        way.kwh -= more_kwh
        taken_kwh += more_kwh
        cost += more_kwh * way.price
        if way.kwh <= TINY:
            first += 1
    return first, taken_kwh, cost


@jit_in_place
def _finishing(ways: Records, kwh: float, last: int, buy: float, waiting: float) -> tuple[float, float, float]:
    """To raise the level by this much and stop: the cost, what the last slot adds, and a price that none would pay.

    To charge in that slot, at `buy`, also puts off the finish. So other ways go first unless they cost `waiting` more.
    """
    cost = last_kwh = held_kwh = dearest = 0.0
    for way in ways:
        if way.slot == last and way.price == buy:
            held_kwh = way.kwh
            continue
        if held_kwh and way.price > buy + waiting:
            more_kwh, held_kwh = _worth_taking(buy + waiting, held_kwh, kwh), 0.0
            kwh, cost, last_kwh = kwh - more_kwh, cost + more_kwh * buy, last_kwh + more_kwh
        more_kwh = _worth_taking(way.price, way.kwh, kwh)
        if not more_kwh:
            break
        kwh, cost, dearest = kwh - more_kwh, cost + more_kwh * way.price, max(dearest, way.price)
        if way.slot == last:
            last_kwh += more_kwh
    more_kwh = _worth_taking(buy + waiting, held_kwh, kwh)
    if kwh - more_kwh > SLIGHT_KWH:
        return np.inf, 0.0, np.inf
    return cost + more_kwh * buy, last_kwh + more_kwh, max(dearest, buy if last_kwh + more_kwh else 0.0)


@jit_in_place
def _worth_taking(price: float, kwh: float, lacking_kwh: float) -> float:
    return kwh if price < 0 else min(kwh, max(lacking_kwh, 0.0))
