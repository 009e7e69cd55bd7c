"""Turns an order of cars into a plan: each in turn books the steps that suit it best, in the room that is left.

A car that finds too little room moves others to steps that they can also use (augmenting paths), so the order decides
who gets the good steps but hardly who is served. Energy for way-points is booked first, and gives way only to a car
that would otherwise leave short.
"""

from typing import Any, NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..views import Schedule, SchedulerView

_SHORTFALL = 1e4
"""Cost of a missing kWh, as a multiple of the dearest kWh or hour."""
_WAYPOINT_SHARE = 0.1
"""A kWh missing at a way-point, as a share of that."""
_TINY = 1e-9


class _Problem(NamedTuple):
    cars: Floats
    """(5, sessions) need, rating, the weights of cost and of waiting, and the request."""
    hours: Floats
    price: Floats
    by_price: Ints
    starts_h: Floats
    shortfall: float
    dues: Floats
    group: Ints
    """(sessions,) cars share the room of their group: their bus, or all of them."""


class Booking:
    def __init__(self, view: SchedulerView, cost_weight: Floats, wait_weight: Floats) -> None:
        self._view, by_bus = view, view.bus_allocation_kw
        self.room_kw = np.array(view.allocation_kw[None] if by_bus is None else by_bus)
        """(groups, steps)"""
        self.group = np.zeros(len(view.sessions), np.int64) if by_bus is None else np.array(view.bus_index)
        cars = np.array([view.need_kwh, view.max_kw, cost_weight, wait_weight, view.requested_kwh])
        self._problem = (
            cars,
            np.array(view.departure_h),
            np.array(view.step_h),
            np.array(view.price),
            _dues(view),
            self.group,
        )
        self.alone_cost, self.alone_kw, self.contested = _alone(self.room_kw, self._problem)
        """The objective and the (sessions, steps) plan with no limit on the total, and whether that does not fit."""

    def book(self, orders: Ints) -> tuple[Floats, Floats]:
        """The objective of each order in (orders, sessions), and the best one's plan."""
        return _book_afresh(np.ascontiguousarray(orders), self.room_kw, self._problem)

    def best_of(self, orders: Ints) -> tuple[float, Floats]:
        """The best plan among these orders and the plan in force, which wins a tie so that cars are left in peace."""
        return _best_of(np.ascontiguousarray(orders), np.array(self._view.planned_kw), self.room_kw, self._problem)

    def kept(self) -> tuple[float, Floats]:
        """The plan in force, with what it lacks booked in the room that is left, least laxity first."""
        return _kept(np.array(self._view.planned_kw), self.room_kw, self._problem)

    def schedule(self, plan_kw: Floats) -> Schedule:
        planned = self._view.bus_allocation_kw is not None
        said = _finish(plan_kw, self.alone_kw, self.room_kw, self._problem, planned, self._view.scarce)
        return Schedule(plan_kw, said[0], content=said[1] if planned else None)


def _dues(view: SchedulerView) -> Floats:
    """(sessions, way-points, 2) hours from now, and the kWh to draw by then, which is at most the need."""
    dues = np.zeros((len(view.sessions), max(map(len, view.waypoints)) if any(view.waypoints) else 0, 2))
    for car, waypoints in enumerate(view.waypoints if dues.size else ()):
        for index, (in_h, soc) in enumerate(waypoints):
            kwh = (soc - view.soc[car]) * view.battery_kwh[car] / view.efficiency[car]
            dues[car, index] = in_h, min(kwh, view.need_kwh[car])
    return dues


@jit
def _book(orders: Ints, start_kw: Floats, allocation_kw: Floats, problem: _Problem) -> tuple[Floats, Floats]:
    cars, hours, price, by_price, starts_h, shortfall, dues, group = problem
    sessions, steps = hours.shape
    costs, lowest = np.empty(len(orders)), np.inf
    kw, best_kw = np.empty((sessions, steps)), np.zeros((sessions, steps))
    missing = np.empty(sessions)
    for index in range(len(orders)):
        rooms = allocation_kw.copy()
        for car in orders[index]:
            missing[car], kw[car] = cars[0, car], 0.0
            for step in range(steps if len(start_kw) else 0):
                if start_kw[car, step] > 0 and hours[car, step] > 0:
                    _take(car, step, min(start_kw[car, step], cars[1, car]), kw, rooms[group[car]], missing, hours)
        for car in orders[index]:
            for due in range(dues.shape[1]):
                _meet(car, due, kw, rooms[group[car]], missing, problem)
        for car in orders[index]:
            if missing[car] > _TINY:
                room = rooms[group[car]]
                last = _last_step(car, kw, room, missing[car], problem)
                for rank in range(steps):
                    step = by_price[rank] if cars[2, car] > 0 else rank
                    if step <= last and hours[car, step] > 0 and missing[car] > _TINY:
                        _take(car, step, cars[1, car] - kw[car, step], kw, room, missing, hours)
        for car in orders[index]:
            for _ in range(4 * steps):
                room = rooms[group[car]]
                if missing[car] <= _TINY or not (
                    _make_room(car, np.inf, kw, room, missing, problem, dues.shape[1])
                    or (dues.size and _make_room(car, np.inf, kw, room, missing, problem, 0))
                ):
                    break
        total = 0.0
        for car in range(sessions):
            finish_h = 0.0
            for step in range(steps):
                if kw[car, step] > _TINY:
                    total += cars[2, car] * price[step] * kw[car, step] * hours[car, step]
                    finish_h = starts_h[step] + kw[car, step] * hours[car, step] / cars[1, car]
            # It rises faster than the energy, so that a shortfall is shared.
            short_kwh = max(missing[car] - 1e-6, 0.0)
            total += cars[3, car] * finish_h + shortfall * short_kwh * (1 + short_kwh / max(cars[4, car], 1e-3))
            for due in range(dues.shape[1]):
                total += _WAYPOINT_SHARE * shortfall * max(_lacking(car, due, kw, hours, starts_h, dues) - 1e-7, 0.0)
        costs[index] = total
        if total < lowest:
            lowest = total
            kw, best_kw = best_kw, kw
    return costs, best_kw


@jit
def _take(car: int, step: int, most_kw: float, kw: Floats, room: Floats, missing: Floats, hours: Floats) -> None:
    taken = max(min(most_kw, room[step], missing[car] / hours[car, step]), 0.0)
    kw[car, step] += taken
    room[step] -= taken
    missing[car] -= taken * hours[car, step]


@jit
def _lacking(car: int, due: int, kw: Floats, hours: Floats, starts_h: Floats, dues: Floats) -> float:
    kwh: float = dues[car, due, 1]
    for step in range(len(starts_h)):
        kwh -= kw[car, step] * max(min(hours[car, step], dues[car, due, 0] - starts_h[step]), 0.0)
    return kwh


@jit
def _meet(car: int, due: int, kw: Floats, room: Floats, missing: Floats, problem: _Problem) -> None:
    """Book what a way-point lacks: in whole steps before it, then in its own step, and then by moving others."""
    cars, hours, _, by_price, starts_h, _, dues, _ = problem
    due_h, lacking = dues[car, due, 0], _lacking(car, due, kw, hours, starts_h, dues)
    if lacking <= _TINY or missing[car] <= _TINY:
        return
    last = _last_step(car, kw, room, missing[car], problem)
    for whole in (True, False):
        for rank in range(len(room)):
            step = by_price[rank] if cars[2, car] > 0 else rank
            before_h = min(hours[car, step], due_h - starts_h[step])
            if before_h > _TINY and (not whole or (step <= last and before_h > hours[car, step] - _TINY)):
                taken = max(min(cars[1, car] - kw[car, step], room[step], lacking / before_h), 0.0)
                kw[car, step] += taken
                room[step] -= taken
                missing[car] -= taken * hours[car, step]
                lacking -= taken * before_h
    rest_kwh, missing[car] = missing[car] - lacking, lacking
    for _ in range(4 * len(room)):
        if missing[car] <= _TINY or not _make_room(car, due_h, kw, room, missing, problem, dues.shape[1]):
            break
    missing[car] += rest_kwh


@jit
def _last_step(car: int, kw: Floats, room: Floats, need_kwh: float, problem: _Problem) -> int:
    """The step to finish by that gives the car its best sum of cost and waiting."""
    (cars, hours, price, by_price, starts_h, _, _, _), steps = problem, len(room)
    best, lowest, possible_kwh = steps, np.inf, 0.0
    if cars[2, car] == 0 or cars[3, car] == 0:
        return best
    least_cost = cars[2, car] * need_kwh * price[by_price[0]]
    for last in range(steps):
        if hours[car, last] == 0 or least_cost + cars[3, car] * starts_h[last] >= lowest:
            break
        possible_kwh += max(min(cars[1, car] - kw[car, last], room[last]), 0.0) * hours[car, last]
        if possible_kwh < need_kwh - _TINY:
            continue
        left_kwh, total = need_kwh, cars[3, car] * starts_h[last]
        for step in by_price:
            if step <= last:
                kwh = min(max(min(cars[1, car] - kw[car, step], room[step]), 0.0) * hours[car, step], left_kwh)
                total += cars[2, car] * price[step] * kwh + (cars[3, car] * kwh / cars[1, car] if step == last else 0.0)
                left_kwh -= kwh
                if left_kwh <= _TINY:
                    break
        if total < lowest:
            best, lowest = last, total
    return best


@jit
def _make_room(car: int, by_h: float, kw: Floats, room: Floats, missing: Floats, problem: _Problem, kept: int) -> bool:
    """Give the car more by shifting a chain of others to a step with room. False if there is no such chain.

    The car gains by `by_h`, and nobody's energy moves past one of their first `kept` way-points.
    """
    cars, hours, _, by_price, starts_h, _, dues, group = problem
    sessions, steps = hours.shape
    if room.max() <= _TINY:
        return False
    mover, source, queue = np.full(steps, -1), np.full(sessions, -2), np.empty(sessions, np.int64)
    source[car], queue[0], head, tail = -1, car, 0, 1
    while head < tail:
        current = queue[head]
        head += 1
        until_h = by_h if current == car else np.inf
        for due in range(0 if current == car else kept):
            if dues[current, due, 1] > _TINY and starts_h[source[current]] < dues[current, due, 0] - _TINY:
                until_h = min(until_h, dues[current, due, 0])
        for step in range(steps):
            if starts_h[step] + hours[current, step] > until_h + _TINY:
                break
            if mover[step] < 0 and hours[current, step] > 0 and kw[current, step] < cars[1, current] - _TINY:
                mover[step] = current
                for other in range(sessions):
                    if source[other] == -2 and kw[other, step] > _TINY and group[other] == group[car]:
                        source[other], queue[tail] = step, other
                        tail += 1
    end = -1
    for rank in range(steps):
        step = by_price[rank] if cars[2, car] > 0 else rank
        if end < 0 and mover[step] >= 0 and room[step] > _TINY:
            end = step
    if end < 0:
        return False
    # Walk back from the free step. `ratio` is the kW moved at each link for one kW taken there.
    amount, ratio, step = room[end], 1.0, end
    while step >= 0:
        current = mover[step]
        amount = min(amount, (cars[1, current] - kw[current, step]) / ratio)
        ratio *= hours[current, step]
        step = source[current]
        if step >= 0:
            ratio /= hours[current, step]
        amount = min(amount, (kw[current, step] if step >= 0 else missing[car]) / ratio)
    room[end] -= amount
    step = end
    while step >= 0:
        current = mover[step]
        kw[current, step] += amount
        amount *= hours[current, step]
        step = source[current]
        if step >= 0:
            amount /= hours[current, step]
            kw[current, step] = max(kw[current, step] - amount, 0.0)
    missing[car] -= amount
    return True


@jit
def _laid_out(given: tuple[Any, ...]) -> _Problem:
    cars, departure_h, step_h, price, dues, group = given
    starts_h, hours = np.cumsum(step_h) - step_h, np.zeros((len(group), len(step_h)))
    for car in range(len(group)):
        for step in range(len(step_h)):
            there_h = min(departure_h[car] - starts_h[step], step_h[step])
            hours[car, step] = there_h if there_h > 1e-12 else 0.0
    shortfall = _SHORTFALL * (1 + np.abs(price).max() * cars[2].max() + cars[3].max())
    return _Problem(cars, hours, price, np.argsort(price, kind="mergesort"), starts_h, shortfall, dues, group)


@jit
def _book_afresh(orders: Ints, room_kw: Floats, given: tuple[Any, ...]) -> tuple[Floats, Floats]:
    return _book(orders, np.zeros((0, 0)), room_kw, _laid_out(given))


@jit
def _alone(room_kw: Floats, given: tuple[Any, ...]) -> tuple[float, Floats, bool]:
    group, left_kw = given[-1], room_kw.copy()
    costs, kw = _book_afresh(np.arange(len(group)).reshape(1, -1), np.full(room_kw.shape, np.inf), given)
    for car in range(len(group)):
        left_kw[group[car]] -= kw[car]
    return costs[0], kw, left_kw.min() < -_TINY


@jit
def _best_of(orders: Ints, planned_kw: Floats, room_kw: Floats, given: tuple[Any, ...]) -> tuple[float, Floats]:
    problem = _laid_out(given)
    costs, plan_kw = _book(orders, np.zeros((0, 0)), room_kw, problem)
    kept, kept_kw = _book(orders[:1], planned_kw, room_kw, problem)
    return (kept[0], kept_kw) if kept[0] <= costs.min() + 1e-7 else (costs.min(), plan_kw)


@jit
def _kept(planned_kw: Floats, room_kw: Floats, given: tuple[Any, ...]) -> tuple[float, Floats]:
    laxity_h = given[1] - given[0][0] / given[0][1]
    costs, kw = _book(np.argsort(laxity_h, kind="mergesort").reshape(1, -1), planned_kw, room_kw, _laid_out(given))
    return costs[0], kw


@jit
def _finish(
    plan_kw: Floats, alone_kw: Floats, room_kw: Floats, given: tuple[Any, ...], in_turn: bool, scarce: bool
) -> Floats:
    """Speed up the cars that finish in this step, in place, so that they do not trickle to its end.

    They take spare room, and if they mind waiting they borrow from cars with far more to do and time to do it. The
    lenders get the room back when the sprinter stops. What is then left goes to those who mind waiting. Returns,
    as (2, sessions), who waits for a cheaper hour, and
    who would gain nothing by more power now.
    """
    cars, departure_h, step_h, price, _, group = given
    need_kwh, max_kw, kw = cars[0], cars[1], plan_kw[:, 0]
    said, spare_kw = np.zeros((2, len(kw))), room_kw[:, 0].copy()
    for car in range(len(kw)):
        spare_kw[group[car]] -= kw[car]
    for car in range(len(kw)):
        cheaper = dearer = False
        open_kwh, left_h = need_kwh[car], departure_h[car]
        for step in range(len(price)):
            open_kwh, left_h = (
                open_kwh - plan_kw[car, step] * max(min(left_h, step_h[step]), 0.0),
                left_h - step_h[step],
            )
            if plan_kw[car, step] > _TINY:
                cheaper, dearer = cheaper or price[step] < price[0], dearer or price[step] > price[0]
        served = open_kwh < 1e-6
        said[0, car] = cheaper and (spare_kw[group[car]] > 1e-3 or (served and alone_kw[car, 0] <= kw[car] + _TINY))
        said[1, car] = served and not dearer and cars[3, car] == 0
    relaxed = departure_h - need_kwh / max_kw > np.maximum(departure_h / 2, 2 * step_h.max())
    relaxed &= not scarce
    order = np.argsort(need_kwh, kind="mergesort")
    for car in order:
        if 0 < kw[car] < max_kw[car] and kw[car] * min(departure_h[car], step_h[0]) >= need_kwh[car] - 1e-7 > 0:
            extra_kw = max(min(max_kw[car] - kw[car], spare_kw[group[car]]), 0.0)
            kw[car], spare_kw[group[car]] = kw[car] + extra_kw, spare_kw[group[car]] - extra_kw
            for lender in order[::-1]:
                if not cars[3, car] or need_kwh[lender] <= need_kwh[car] or kw[car] >= max_kw[car]:
                    break
                if relaxed[lender] and kw[lender] > 0 and group[lender] == group[car]:
                    lent_kw = min(max_kw[car] - kw[car], kw[lender])
                    kw[car], kw[lender] = kw[car] + lent_kw, kw[lender] - lent_kw
    due = (cars[3] > 0) & (kw >= 0) & (alone_kw[:, 0] > kw)
    for car in range(len(kw) if in_turn else 0):
        if cars[3, car] and kw[car] > 0 and need_kwh[car] and relaxed[car]:
            due[car], spare_kw[group[car]], kw[car] = True, spare_kw[group[car]] + kw[car], 0.0
    for car in np.argsort(departure_h if scarce else need_kwh / (cars[3] + 1e-9), kind="mergesort"):
        if due[car]:
            extra_kw = max(min(max_kw[car] - kw[car], spare_kw[group[car]]), 0.0)
            kw[car], spare_kw[group[car]] = kw[car] + extra_kw, spare_kw[group[car]] - extra_kw
    return said
