"""Why a set-point is what it is. The reason goes into the log with it, so a wait never has to be guessed at."""

from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from .outlook import SLIGHT_KW

REASONS = (
    "full",
    "price",
    "queue",
    "allocation",
    "curtailed",
    "network",
    "policy",
    "unanswered",
    "deferred",
    "charger",
)
"""Full power; waiting for a cheaper hour; other cars took the allocation; the allocation is too small even for this
car alone; the DNO cut it; the scheduler kept within a limit that it named; it chose so, and did not say why; the DNO
has not answered yet; the DNO has planned it for a later step that costs the driver no more; its charger cannot
offer the power that was planned, or may not switch yet."""
FULL, PRICE, QUEUE, ALLOCATION, CURTAILED, NETWORK, POLICY, UNANSWERED, DEFERRED, CHARGER = range(len(REASONS))
_CLOSE_KW = 1e-3


@jit
def explained(rows: Ints, plan_kw: Floats, now: Records, said: Floats, rooms: tuple[Any, ...], orders: Records) -> bool:
    """Write the order for each of these rows. Says whether more is wanted.

    `said` is the scheduler's `waits_for_price`, `held_by` and `content`. `rooms` is the allocation of each group of
    cars, the group of each row, and the limit that bound the allocation.
    """
    (allocation_kw, group, limit), wants_more = rooms, False
    drawn_kw = np.zeros(len(allocation_kw))
    for row in rows:
        drawn_kw[group[row]] += plan_kw[row, 0]
    for index in range(len(rows)):
        row = rows[index]
        total_kw, room_kw = drawn_kw[group[row]], allocation_kw[group[row]]
        kw, max_kw, reason, bound_by = plan_kw[row, 0], now[row].max_kw, POLICY, -1
        if kw >= max_kw - _CLOSE_KW:
            reason = FULL
        elif said[0, index]:
            reason = PRICE
        elif said[2, index]:
            reason = DEFERRED
        elif said[1, index] >= 0:
            reason, bound_by = NETWORK, int(said[1, index])
        elif total_kw >= room_kw - _CLOSE_KW and (kw > 0 or (kw == 0 and now[row].need_kwh > 0)):
            reason = QUEUE if total_kw - kw > _CLOSE_KW and room_kw >= max_kw - _CLOSE_KW else ALLOCATION
            bound_by, wants_more = limit, True
        orders[row].kw, orders[row].reason, orders[row].limit = kw, reason, bound_by
    return wants_more


@jit
def adopt(orders: Records, sent: Records) -> Ints:
    """Take over the orders that differ from those that were sent, in power or in reason, and return their rows."""
    rows, count = np.empty(len(sent), np.int64), 0
    for row in range(len(sent)):
        rise_kw = orders[row].kw - sent[row].kw
        same_cause = orders[row].reason == sent[row].reason and orders[row].limit == sent[row].limit
        # A rise by a rounding error is not worth a message.
        if not (same_cause and -1e-12 <= rise_kw <= SLIGHT_KW / 100):
            sent[row] = orders[row]
            rows[count] = row
            count += 1
    return rows[:count]
