"""Why a set-point is what it is. The reason goes into the log with it, so a wait never has to be guessed at."""

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records
from evcoord.network.jit import jit

from ..core.present import SLIGHT_KW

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
    "site",
)
"""Full power; waiting for a cheaper hour; other cars took the allocation; the allocation is too small even for this
car alone; the DNO cut it; the scheduler kept within a limit that it named; it chose so, and did not say why; the DNO
has not answered yet; the DNO has planned it for a later step that costs the driver no more; its charger cannot
offer the power that was planned, or may not switch yet; its site's limit leaves no more."""
FULL, PRICE, QUEUE, ALLOCATION, CURTAILED, NETWORK, POLICY, UNANSWERED, DEFERRED, CHARGER, SITE = range(len(REASONS))
BY_CHOICE = ("price", "policy", "deferred")
NOT_A_POLICYS = (FULL, CURTAILED, UNANSWERED, CHARGER, SITE)
"""Where one of these takes over, a policy's words no longer apply."""
_CLOSE_KW = 1e-3


class Phrases:
    """The reasons that policies have put in their own words, numbered so that an order can hold one. 0 is none."""

    def __init__(self) -> None:
        self._numbers = {"": 0}
        self.texts = [""]

    def number(self, text: str) -> int:
        if text not in self._numbers:
            self._numbers[text] = len(self.texts)
            self.texts.append(text)
        return self._numbers[text]


@jit
def explained(rows: Ints, devices: Records, said: Floats, room_kw: Floats, group: Ints, orders: Records) -> bool:
    """Give the orders in these rows their reasons. Says whether more power is wanted.

    `said` is the scheduler's `waits_for_price`, `held_by`, `content` and the number of its words. Each car shares the
    `room_kw` of its `group`. An order that the allocation holds back keeps the limit and the words that it has.
    """
    drawn_kw, wants_more = np.zeros(len(room_kw)), False
    for row in rows:
        drawn_kw[group[row]] += orders[row].kw
    for index, row in enumerate(rows):
        order, max_kw = orders[row], devices[row].max_kw
        total_kw, allocation_kw = drawn_kw[group[row]], room_kw[group[row]]
        could_use_more = order.kw > 0 or (order.kw == 0 and devices[row].need_kwh > 0)
        allocators_words, order.words = order.words, int(said[3, index])
        if order.kw >= max_kw - _CLOSE_KW:
            order.reason, order.limit, order.words = FULL, -1, 0
        elif said[0, index]:
            order.reason, order.limit = PRICE, -1
        elif said[2, index]:
            order.reason, order.limit = DEFERRED, -1
        elif said[1, index] >= 0:
            order.reason, order.limit = NETWORK, int(said[1, index])
        elif total_kw >= allocation_kw - _CLOSE_KW and could_use_more and not order.words:
            others_went_first = total_kw - order.kw > _CLOSE_KW and allocation_kw >= max_kw - _CLOSE_KW
            order.reason, wants_more = QUEUE if others_went_first else ALLOCATION, True
            order.words = allocators_words
        else:
            order.reason, order.limit = POLICY, -1
    return wants_more


@jit
def adopt(orders: Records, sent: Records) -> Ints:
    """Take over the orders that differ from those that were sent, in power or in reason, and return their rows."""
    rows, count = np.empty(len(sent), np.int64), 0
    for row in range(len(sent)):
        rise_kw = orders[row].kw - sent[row].kw
        same_cause = orders[row].reason == sent[row].reason and orders[row].limit == sent[row].limit
        same_cause &= orders[row].words == sent[row].words
        # A rise by a rounding error is not worth a message, and nor is a fall to what a tapering battery takes anyway.
        unchanged = same_cause and -1e-12 <= rise_kw <= SLIGHT_KW / 100
        if not unchanged and not (orders[row].reason == FULL and rise_kw < -SLIGHT_KW):
            sent[row] = orders[row]
            rows[count] = row
            count += 1
    return rows[:count]
