"""The compiled loops that plan bids on a linear model of the limits.

A *problem* is (cars, hours, use, steps): a `CAR` for each bid; the hours that it is there as (bids, steps); its bus's
use of each limit as (buses, limits), where limit 0 is the peak; and a `STEP` for each step. A *plan* is (kw, left,
level): the power as (bids, steps); the room left as (limits, steps); and the load in each step as a share of the peak,
to which marginal losses are proportional.
"""

from typing import Any

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ...physics.charger import level_above, level_below

CAR = np.dtype(
    [(name, float) for name in ("need_kwh", "requested_kwh", "max_kw", "cost_weight", "wait_weight", "laxity_h")]
    + [(name, float) for name in ("loss", "lift", "worth", "marginal", "min_kw", "step_kw", "lost_kwh")]
    + [(name, np.int64) for name in ("row", "first", "end")]
)
"""`loss` is what a kW adds to the loss at the peak, and `lift` to the level. `worth` is that of a kWh left short, and
`marginal` what the last kWh cost. `lost_kwh` is what it will lack even at full power. It is there from step `first`
until `end`."""
STEP = np.dtype([(name, float) for name in ("start_h", "price", "loss_price")])
Arrays = tuple[Any, ...]
_TINY = 1e-9


@jit
def _set(car: int, new_kw: Floats, problem: Arrays, plan: Arrays) -> None:
    (cars, _, use, _), (kw, left, level) = problem, plan
    own = cars[car]
    for step in range(own.first, own.end):
        more_kw = new_kw[step] - kw[car, step]
        if more_kw != 0:
            kw[car, step] = new_kw[step]
            level[step] += own.lift * more_kw
            for limit in range(len(left)):
                left[limit, step] -= use[own.row, limit] * more_kw


@jit
def _fits(car: int, first_limit: int, problem: Arrays, plan: Arrays, most_kw: Floats) -> None:
    """The most that the car could draw in each step, beside everyone else."""
    (cars, _, use, _), (kw, left, _) = problem, plan
    own = cars[car]
    most_kw[own.first : own.end] = own.max_kw
    for limit in range(first_limit, len(left)):
        if use[own.row, limit] > 0:
            per_kw = 1 / use[own.row, limit]
            for step in range(own.first, own.end):
                most_kw[step] = min(most_kw[step], max(kw[car, step] + left[limit, step] * per_kw, 0.0))


@jit
def descend(problem: Arrays, plan: Arrays, prices: Floats, stiffness: Floats, peak: Floats, sweeps: int) -> None:
    """Let each car in turn answer the prices of the limits, and the prices follow the excess (augmented Lagrangian).

    Waiting is counted by the mean time of the energy, which is linear. `peak` is the charge for a kW of the peak, and
    how far the peak stands above its least.
    """
    (cars, hours, use, steps), (kw, left, level) = problem, plan
    slope, give, new_kw = np.empty(len(steps)), np.empty(len(steps)), np.empty(len(steps))
    for sweep in range(sweeps):
        for car in range(len(cars)):
            own = cars[car]
            for t in range(own.first, own.end):
                losing = own.cost_weight * steps[t].loss_price * own.loss * hours[car, t]
                waiting = own.wait_weight * (steps[t].start_h + hours[car, t] / 2) / own.need_kwh
                slope[t] = (own.cost_weight * steps[t].price + waiting) * hours[car, t] + losing * level[t]
                give[t] = losing * own.lift + 1e-3 * own.worth * hours[car, t] / own.max_kw
            for limit in range(len(left)):
                weight, stiff = use[own.row, limit], stiffness[limit]
                for t in range(own.first, own.end if weight > 0 else 0):
                    price = prices[limit, t] - stiff * left[limit, t]
                    slope[t] += weight * max(price, 0.0)
                    give[t] += stiff * weight * weight * (price + stiff * weight * (own.max_kw - kw[car, t]) > 0)
            for t in range(own.first, own.end):
                give[t] = 1 / give[t]
            _fill_up(own, hours[car], kw[car], slope, give, new_kw)
            _set(car, new_kw, problem, plan)
        if peak[0]:
            _move_peak(left[0], prices[0], stiffness[0], peak)
        worst = 0.0
        for limit in range(len(left)):
            for t in range(len(steps)):
                price = max(prices[limit, t] - 0.7 * stiffness[limit] * left[limit, t], 0.0)
                worst, prices[limit, t] = max(worst, abs(price - prices[limit, t])), price
        if (sweep > 5 or (sweep and not prices.any())) and worst < 1e-3 * peak[2]:
            return


@jit
def _fill_up(own: Any, hours: Floats, kw: Floats, slope: Floats, give: Floats, new_kw: Floats) -> None:
    """Find the price of a kWh at which the car takes what it wants. Beyond `worth` it wants less, in proportion."""
    low, high, price = -3 * own.worth, 3 * own.worth, own.marginal
    for _ in range(40):
        forgone_kwh = max((price / own.worth - 1) * own.requested_kwh / 2 - own.lost_kwh, 0.0)
        over_kwh, rate = forgone_kwh - own.need_kwh, 0.0
        for t in range(own.first, own.end):
            free_kw = kw[t] + (price * hours[t] - slope[t]) * give[t]
            new_kw[t] = min(max(free_kw, 0.0), own.max_kw)
            over_kwh += new_kw[t] * hours[t]
            rate += hours[t] * hours[t] * give[t] * (new_kw[t] == free_kw)
        if abs(over_kwh) < 1e-4 * own.need_kwh or high - low < 1e-6 * own.worth:
            break
        low, high = (low, price) if over_kwh > 0 else (price, high)
        price -= over_kwh / (rate + (forgone_kwh > 0) * own.requested_kwh / own.worth / 2 + 1e-300)
        price = price if low < price < high else (low + high) / 2
    own.marginal = price


@jit
def _move_peak(left: Floats, prices: Floats, stiffness: float, peak: Floats) -> None:
    """Raise or lower the peak until the prices of its steps add up to its charge."""
    low, high = -peak[1], max((prices / stiffness - left).max(), 0.0)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.maximum(prices - stiffness * (left + middle), 0.0).sum() > peak[0] else (low, middle)
        )
    left += high
    peak[1] += high


@jit
def admit(order: Ints, wanted_kw: Floats, problem: Arrays, plan: Arrays) -> None:
    """Give each car in turn what it wants, as far as there is room and it has need. The plan starts empty."""
    (cars, hours, _, _), new_kw = problem, np.empty(len(problem[3]))
    for car in order:
        own = cars[car]
        _fits(car, 0, problem, plan, new_kw)
        open_kwh = own.need_kwh
        for t in range(own.first, own.end):
            new_kw[t] = max(min(new_kw[t], wanted_kw[car, t], open_kwh / hours[car, t]), 0.0)
            open_kwh -= new_kw[t] * hours[car, t]
        _set(car, new_kw, problem, plan)


@jit
def _sort(steps: Ints, key: Floats) -> None:
    for count in range(1, len(steps)):
        at, step = count, steps[count]
        while at and key[steps[at - 1]] > key[step]:
            steps[at], at = steps[at - 1], at - 1
        steps[at] = step


@jit
def rebook(order: Ints, tilt: Floats, problem: Arrays, plan: Arrays) -> None:
    """Let each car in turn take its best plan in the room that the others leave, with waiting counted to its finish.

    `tilt` is added to the price of a kWh, as (buses or 1, steps). A car that would be short may raise the peak.
    """
    (cars, hours, _, steps), (kw, _, level) = problem, plan
    most_kw, unit, new_kw = np.empty(len(steps)), np.empty(len(steps)), np.empty(len(steps))
    by_price = np.empty(len(steps), np.int64)
    for car in order:
        own, count, possible_kwh = cars[car], 0, 0.0
        _fits(car, 0, problem, plan, most_kw)
        for t in range(own.first, own.end):
            possible_kwh += most_kw[t] * hours[car, t]
        if possible_kwh < own.need_kwh - 1e-7 and problem[2][own.row, 0]:
            _fits(car, 1, problem, plan, new_kw)
            for t in range(own.end - 1, own.first - (own.laxity_h < hours[car, 0]), -1):
                more_kw = max(min(new_kw[t] - most_kw[t], (own.need_kwh - possible_kwh) / hours[car, t]), 0.0)
                most_kw[t], possible_kwh = most_kw[t] + more_kw, possible_kwh + more_kw * hours[car, t]
        for t in range(own.first, own.end):
            new_kw[t] = 0.0
            if most_kw[t] > _TINY:
                losing = steps[t].loss_price * own.loss * (level[t] + own.lift * (own.max_kw / 2 - kw[car, t]))
                unit[t] = own.cost_weight * (steps[t].price + losing) + tilt[min(own.row, len(tilt) - 1), t]
                unit[t] += 3e-8 * own.worth * t
                by_price[count], count = t, count + 1
        _sort(by_price[:count], unit)
        last, open_kwh = _last_step(own, hours[car], most_kw, unit, by_price[:count], steps), own.need_kwh
        if own.wait_weight and last < own.end:  # The tilt says when to finish. Up to then, earlier is no worse.
            for t in by_price[:count]:
                unit[t] = own.cost_weight * steps[t].price + 1e-7 * own.worth * t
            _sort(by_price[:count], unit)
        for t in by_price[:count]:
            if t <= last and open_kwh > _TINY:
                new_kw[t] = min(most_kw[t], open_kwh / hours[car, t])
                open_kwh -= new_kw[t] * hours[car, t]
        _set(car, new_kw, problem, plan)


@jit
def _last_step(own: Any, hours: Floats, most_kw: Floats, unit: Floats, by_price: Ints, steps: Any) -> int:
    best, lowest, possible_kwh = own.end, np.inf, 0.0
    for last in range(own.first, own.end if own.wait_weight and len(by_price) else 0):
        total = own.wait_weight * steps[last].start_h
        if total + own.need_kwh * unit[by_price[0]] >= lowest:
            break
        possible_kwh += most_kw[last] * hours[last]
        if possible_kwh < own.need_kwh - 1e-7 or most_kw[last] <= _TINY:
            continue
        open_kwh = own.need_kwh
        for t in by_price:
            if t <= last:
                kwh = min(most_kw[t] * hours[t], open_kwh)
                total, open_kwh = total + kwh * (unit[t] + (t == last) * own.wait_weight / own.max_kw), open_kwh - kwh
                if open_kwh <= _TINY:
                    break
        if total < lowest:
            best, lowest = last, total
    return int(best)


@jit
def score(problem: Arrays, plan: Arrays) -> float:
    """The drivers' objective, with the energy left short and the cost of losses."""
    (cars, hours, _, steps), (kw, _, level), total = problem, plan, 0.0
    for car in range(len(cars)):
        own = cars[car]
        short_kwh, finish_h = own.need_kwh, 0.0
        for t in range(own.first, own.end):
            if kw[car, t] > _TINY:
                kwh = kw[car, t] * hours[car, t]
                total += own.cost_weight * kwh * (steps[t].price + steps[t].loss_price * own.loss * level[t])
                short_kwh, finish_h = short_kwh - kwh, steps[t].start_h + kwh / own.max_kw
        total += own.wait_weight * finish_h + 10 * own.worth * short_kwh * (
            1 + (short_kwh + 2 * own.lost_kwh) / own.requested_kwh
        )
    return total


@jit
def decode(position: Floats, order: Ints, tilt: Floats, problem: Arrays, empty: Arrays) -> tuple[Floats, Arrays]:
    """The score of each particle, and the best one's plan. Cars book at its prices, and then move into what is left."""
    (cars, _, _, steps), costs, best = problem, np.empty(len(position)), empty
    turn, flat = np.empty(len(order)), np.zeros((1, len(steps)))
    for index, particle in enumerate(position):
        for rank, car in enumerate(order):
            turn[rank] = rank * (1 + 0.2 * particle[len(steps) + cars[car].row])
        own, plan = order[np.argsort(turn)], (empty[0].copy(), empty[1].copy(), empty[2].copy())
        rebook(own, 2 * particle[: len(steps)] * tilt, problem, plan)
        rebook(own, flat, problem, plan)
        costs[index] = score(problem, plan)
        best = plan if costs[index] == costs[: index + 1].min() else best
    return costs, best


@jit
def hasten(order: Ints, problem: Arrays, plan: Arrays) -> None:
    """With the room left now, run the cars that finish in this step at full power, and bring the rest to a level."""
    (cars, hours, _, _), kw, new_kw = problem, plan[0], np.empty(len(problem[3]))
    for car in order:
        own, now_kw = cars[car], kw[car, 0]
        finishes = now_kw * hours[car, 0] >= own.need_kwh - 1e-7
        if _TINY < now_kw < own.max_kw and (finishes or own.min_kw or own.step_kw):
            _fits(car, 0, problem, plan, new_kw)
            top_kw = new_kw[0] if finishes else min(new_kw[0], level_above(now_kw, own.min_kw, own.step_kw))
            new_kw[:] = kw[car]
            new_kw[0] = max(now_kw, top_kw if top_kw == own.max_kw else level_below(top_kw, own.min_kw, own.step_kw))
            _set(car, new_kw, problem, plan)
