"""Turns an order of cars into a plan: each in turn books the steps that suit it best, in the room that is left.

A car that finds too little room moves others to steps that they can also use (augmenting paths), so the order decides
who gets the good steps but hardly who is served. Energy for way-points is booked first, and gives way only to a car
that would otherwise leave short.
"""

from typing import NamedTuple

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
    """(4, sessions) need, rating, and the weights of cost and of waiting."""
    hours: Floats
    price: Floats
    by_price: Ints
    starts_h: Floats
    shortfall: float
    dues: Floats


class Booking:
    def __init__(self, view: SchedulerView, cost_weight: Floats, wait_weight: Floats) -> None:
        self._view, self._minds_waiting = view, wait_weight > 0
        price = np.array(view.price)
        self._problem = _Problem(
            np.array([view.need_kwh, view.max_kw, cost_weight, wait_weight]),
            np.array(view.hours),
            price,
            np.argsort(price, kind="stable"),
            np.cumsum(view.step_h) - view.step_h,
            _SHORTFALL * (1 + np.abs(price).max() * cost_weight.max() + wait_weight.max()),
            _dues(view),
        )
        self._nothing = np.zeros(view.hours.shape)
        everyone = np.arange(len(view.sessions))[None]
        self.alone_kw = _book(everyone, self._nothing, np.full(len(price), np.inf), self._problem)[1]
        """(sessions, steps) what each car would book with no limit on the total."""

    @property
    def contested(self) -> bool:
        return bool((self.alone_kw.sum(axis=0) > self._view.allocation_kw + _TINY).any())

    def book(self, orders: Ints, start_kw: Floats | None = None) -> tuple[Floats, Floats]:
        """The objective of each order in (orders, sessions), and the best one's plan. `start_kw` is booked first."""
        start_kw = self._nothing if start_kw is None else np.array(start_kw)
        return _book(np.ascontiguousarray(orders), start_kw, np.array(self._view.allocation_kw), self._problem)

    def best_of(self, orders: Ints) -> tuple[float, Floats]:
        """The best plan among these orders and the plan in force, which wins a tie so that cars are left in peace."""
        costs, plan_kw = self.book(orders)
        kept, kept_kw = self.book(orders[:1], self._view.planned_kw)
        return (kept[0], kept_kw) if kept[0] <= costs.min() + 1e-7 else (costs.min(), plan_kw)

    def schedule(self, plan_kw: Floats) -> Schedule:
        view = self._view
        spare_kw = view.allocation_kw[0] - plan_kw[:, 0].sum()
        cheaper_later = (plan_kw[:, view.price < view.price[0]] > _TINY).any(axis=1)
        by_choice = (spare_kw > 1e-3) | (self.alone_kw[:, 0] <= plan_kw[:, 0] + _TINY)
        self._sprint(plan_kw[:, 0], spare_kw)
        return Schedule(plan_kw, cheaper_later & by_choice)

    def _sprint(self, kw: Floats, spare_kw: float) -> None:
        """Speed up the cars that finish in this step, in place, so that they do not trickle to its end.

        They take spare room, and if they mind waiting they borrow from cars with far more to do and time to do it.
        The lenders get the room back when the sprinter stops.
        """
        view, need_kwh = self._view, self._view.need_kwh
        finishing = kw * view.hours[:, 0] >= need_kwh - 1e-7
        order = np.argsort(need_kwh, kind="stable")
        relaxed = view.laxity_h > np.maximum(view.departure_h / 2, 2 * view.step_h.max())
        lenders = order[(relaxed & (kw > 0))[order]].tolist()
        for car in order[(finishing & (kw < view.wanted_kw))[order]].tolist():
            extra_kw = max(min(view.max_kw[car] - kw[car], spare_kw), 0.0)
            kw[car] += extra_kw
            spare_kw -= extra_kw
            while self._minds_waiting[car] and lenders and need_kwh[lenders[-1]] > need_kwh[car]:
                lent_kw = min(view.max_kw[car] - kw[car], kw[lenders[-1]])
                kw[car] += lent_kw
                kw[lenders[-1]] -= lent_kw
                if kw[lenders[-1]] > 0:
                    break
                lenders.pop()


def _dues(view: SchedulerView) -> Floats:
    """(sessions, way-points, 2) hours from now, and the kWh to draw by then, which is at most the need."""
    dues = np.zeros((len(view.sessions), max(map(len, view.waypoints), default=0), 2))
    for car, waypoints in enumerate(view.waypoints if dues.size else ()):
        for index, (in_h, soc) in enumerate(waypoints):
            kwh = (soc - view.soc[car]) * view.battery_kwh[car] / view.efficiency[car]
            dues[car, index] = in_h, min(kwh, view.need_kwh[car])
    return dues


@jit
def _book(orders: Ints, start_kw: Floats, allocation_kw: Floats, problem: _Problem) -> tuple[Floats, Floats]:
    cars, hours, price, by_price, starts_h, shortfall, dues = problem
    sessions, steps = hours.shape
    costs, lowest = np.empty(len(orders)), np.inf
    kw, best_kw = np.empty((sessions, steps)), np.zeros((sessions, steps))
    room, missing = np.empty(steps), np.empty(sessions)
    for index in range(len(orders)):
        for step in range(steps):
            room[step] = allocation_kw[step]
        for car in orders[index]:
            missing[car] = cars[0, car]
            for step in range(steps):
                kw[car, step] = 0.0
                if start_kw[car, step] > 0 and hours[car, step] > 0:
                    _take(car, step, start_kw[car, step], kw, room, missing, hours)
        for car in orders[index]:
            for due in range(dues.shape[1]):
                _meet(car, due, kw, room, missing, problem)
        for car in orders[index]:
            if missing[car] > _TINY:
                last = _last_step(car, kw, room, missing[car], problem)
                for rank in range(steps):
                    step = by_price[rank] if cars[2, car] > 0 else rank
                    if step <= last and hours[car, step] > 0 and missing[car] > _TINY:
                        _take(car, step, cars[1, car] - kw[car, step], kw, room, missing, hours)
        for car in orders[index]:
            for _ in range(4 * steps):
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
            total += cars[3, car] * finish_h + shortfall * max(missing[car] - 10 * _TINY, 0.0)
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
    cars, hours, _, by_price, starts_h, _, dues = problem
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
    (cars, hours, price, by_price, starts_h, _, _), steps = problem, len(room)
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
    cars, hours, _, by_price, starts_h, _, dues = problem
    sessions, steps = hours.shape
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
                    if source[other] == -2 and kw[other, step] > _TINY:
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
