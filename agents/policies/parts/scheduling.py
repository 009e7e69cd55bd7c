"""Books the cars of a scheduler's view within its allocation. A scheduler only chooses the order.

Charging is booked first, so that no sale takes headroom that another car needs. Where the DNO has planned the cars,
their sales stay as it planned them, since it alone knows the peak, the limits on export and the cars to come.
"""

from functools import cached_property

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records
from evcoord.network.jit import jit

from ...core import programme
from ...core.booking import Booking, by_haste, by_laxity
from ...core.limits import SharedLimits
from ...core.objective import costs_of
from ...core.one_device import SLIGHT_KWH
from ...core.present import Present, speed_up
from ..views import Schedule, SchedulerView

_CLOSE_KW = 1e-3
_TIE = 1e-7
"""A share of `Costs.unmet`. It is added to the price now, so that a car does not want what gains it nothing."""


class Scheduling:
    """A *plan* is the power in each slot of the view's flexibility."""

    def __init__(self, view: SchedulerView) -> None:
        self._view, flexibility = view, view.flexibility
        self.follows_dno = view.bus_allocation_kw is not None
        self._in_force_kw = flexibility.in_slots(view.planned_kw)
        costs = costs_of(flexibility, view.price, view.export_price, view.wear_per_kwh)
        if view.network_price is not None:
            costs = costs.plus(flexibility, view.network_price)
        room_kw = view.allocation_kw[None] if view.bus_allocation_kw is None else view.bus_allocation_kw
        sales_kw = self._in_force_kw.clip(max=0.0) if self.follows_dno and view.discharge_kw.any() else 0.0
        if np.any(sales_kw):  # Within a bus, what one car gives is headroom for another.
            room_kw = room_kw - flexibility.by_place(np.asarray(sales_kw), len(room_kw))
        self.booking = Booking(flexibility.with_sales(sales_kw), costs, SharedLimits.on_each(room_kw))

    @cached_property
    def alone_kw(self) -> Floats:
        """The best plan if the allocation were no limit."""
        costs, slots = self.booking.costs, self.booking.flexibility.slots
        if self.follows_dno:
            costs = costs._replace(buy=costs.buy + _TIE * costs.unmet * (slots["step"] == 0))
        return self.booking._replace(costs=costs).alone()

    @cached_property
    def contested(self) -> bool:
        return bool(self.booking.holding(self.alone_kw).left_kw.min(initial=0.0) < -1e-9)

    @cached_property
    def kept_kw(self) -> Floats:
        """The plan in force. Cars that it no longer suits, or that would rather have more now, book again."""
        booking, flexibility = self.booking, self.booking.flexibility
        order = by_laxity(flexibility.devices)
        plan = booking.keep(self._in_force_kw, order)
        booking.rebook(plan, order[booking.astray(plan.kw)[order]])
        if plan.left_kw[:, 0].max() > _CLOSE_KW:
            eager = flexibility.table(self.alone_kw - plan.kw)[:, 0] > _CLOSE_KW
            order = order if self._view.scarce else by_haste(flexibility.devices)
            booking.rebook(plan, order[eager[order]])
        return plan.kw

    def best_of(self, orders: Ints) -> Floats:
        """The best among these orders and the plan in force, which wins a tie so that cars are left in peace."""
        booking, kw = self.booking, self.kept_kw
        scores = booking.scores(np.ascontiguousarray(orders))
        if scores.min() < booking.score(kw) - 1e-7:
            kw = booking.afresh(orders[scores.argmin()].copy()).kw
        return kw if self.follows_dno else self._mended(kw)

    def with_trade(self, kw: Floats) -> Floats:
        """Each V2G car also sells what it can buy back for less in the headroom that is left."""
        flexibility = self._view.flexibility
        if self.follows_dno or not self._view.discharge_kw.any():
            return kw
        booking = self.booking._replace(flexibility=flexibility)
        traders = np.flatnonzero((self._view.discharge_kw > 0) & (self._view.cost_weight > 0))
        return booking.rebook(booking.holding(kw), traders).kw

    def schedule(self, kw: Floats) -> Schedule:
        """The plan, with the cars that finish in this step sped up, and with the reason for each wait."""
        view, booking, flexibility = self._view, self.booking, self.booking.flexibility
        plan_kw, places = flexibility.table(kw), flexibility.devices["place"].copy()
        weights, left_kw = booking.limits.weights, booking.holding(kw).left_kw[:, 0].copy()
        now = Present(flexibility.devices, plan_kw[:, 0].copy(), places, weights, left_kw, view.step_h[0])
        served = booking.missing_kwh(kw) < 10 * SLIGHT_KWH
        waits, content = _speed_up_and_explain(
            now, flexibility.slots, (kw, self.alone_kw), view.price, served, view.scarce
        )
        plan_kw[:, 0] = now.kw
        return Schedule(plan_kw, waits, content=content if self.follows_dno else None)

    def _mended(self, kw: Floats) -> Floats:
        """Booking in turn can leave a car short although others could make way. A linear programme then finds how."""
        booking, slots = self.booking, self.booking.flexibility.slots
        if booking.missing_kwh(kw).max(initial=0.0) < 10 * SLIGHT_KWH:
            return kw
        spare = booking.holding(kw).left_kw[0, slots["step"]] > _CLOSE_KW
        if not (spare & (kw < slots["most_kw"] - _CLOSE_KW)).any():
            return kw
        order = by_haste(booking.flexibility.devices)
        mended_kw = booking.rebook(booking.keep(programme.least_cost(booking), order), order).kw
        return mended_kw if booking.score(mended_kw) < booking.score(kw) else kw


@jit
def _speed_up_and_explain(
    now: Present, slots: Records, plans_kw: tuple[Floats, Floats], price: Floats, served: Bools, scarce: bool
) -> tuple[Bools, Bools]:
    """Says which cars wait for a cheaper step, and which would gain nothing from more now.

    `plans_kw` are the plan, and the best one if the allocation were no limit.
    """
    (kw, alone_kw), planned_kw = plans_kw, now.kw.copy()
    eager, waits = np.zeros(len(served), np.bool_), np.zeros(len(served), np.bool_)
    for index, slot in enumerate(slots):
        eager[slot.device] |= slot.step == 0 and alone_kw[index] > kw[index] + 1e-6
        waits[slot.device] |= kw[index] > 1e-9 and price[slot.step] < price[0]
    for car in range(len(served)):
        waits[car] &= now.left_kw[now.place[car]] > _CLOSE_KW or (served[car] and not eager[car])
    speed_up(now, not scarce)
    content = served.copy()
    for car, device in enumerate(now.devices):
        finishes = device.need_kwh > 0 and now.kw[car] * now.step_h >= device.need_kwh - 1e-6
        content[car] &= not (eager[car] or now.kw[car] < planned_kw[car] or (finishes and device.wait_weight > 0))
    return waits, content
