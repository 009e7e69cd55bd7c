"""Adds discharge to a plan: a car sells in dear steps what it can buy back in cheap ones, if that pays for its wear.

The plan's own charging is the start. The best exchange between two steps is made again and again, which for one battery
is the successive shortest paths of a least-cost flow, and so ends at its optimum.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..views import SchedulerView

_TINY = 1e-7


def trade(view: SchedulerView, plan_kw: Floats, room_kw: Floats, group: Ints) -> None:
    """Change `plan_kw` in place, within `room_kw` as (groups, steps)."""
    spare_kw, ends_h = room_kw.copy(), view.step_h.cumsum()
    np.subtract.at(spare_kw, group, plan_kw)
    for car in np.flatnonzero((view.discharge_kw > 0) & (view.cost_weight > 0)).tolist():
        hours, kw, per_soc_kwh = view.hours[car], plan_kw[car].copy(), view.battery_kwh[car] / view.efficiency[car]
        count = int(np.count_nonzero(hours))
        least_soc = np.full(count, min(view.soc_min[car], view.soc[car]))
        least_soc[count - 1 :] = view.soc_requested[car]
        for in_h, soc in view.waypoints[car]:
            due = int(np.searchsorted(ends_h, in_h - 1e-9))
            least_soc[max(due - 1, 0) : due + 1] = np.maximum(least_soc[max(due - 1, 0) : due + 1], soc)
        round_trip = view.efficiency[car] * view.discharge_efficiency[car]
        sells = np.minimum(
            view.export_price * round_trip - view.wear_per_kwh * view.efficiency[car], view.price - _TINY
        )
        most_kw = np.minimum(kw + np.maximum(spare_kw[group[car]], 0.0), view.max_kw[car])
        kwh = (kw * hours)[:count]
        limits_kwh = np.array([-view.discharge_kw[car] * hours / round_trip, most_kw * hours])[:, :count].copy()
        band_kwh = (np.array([least_soc, np.full(count, view.soc_max[car])]) - view.soc[car]) * per_soc_kwh
        gain = _exchange(kwh, limits_kwh, band_kwh, np.array([sells, view.price])[:, :count].copy())
        kw[:count] = np.where(kwh < 0, kwh * round_trip, kwh) / hours[:count]
        later_h = ends_h[np.flatnonzero(kw)].max(initial=0.0) - ends_h[np.flatnonzero(plan_kw[car])].max(initial=0.0)
        if view.cost_weight[car] * gain > view.wait_weight[car] * max(later_h, 0.0) + _TINY:
            spare_kw[group[car]] += plan_kw[car] - np.maximum(kw, 0.0)
            plan_kw[car] = kw


@jit
def _exchange(kwh: Floats, limits_kwh: Floats, band_kwh: Floats, prices: Floats) -> float:
    """Improve the energy that the battery gains in each step, in place, and return the money saved.

    The rows are the least and the most: of that energy, of its running sum, and its price below and above zero.
    """
    steps, saved = len(kwh), 0.0
    # The place after the last step stands for the level at departure, which is free to move inside its band.
    saves, costs, less, more = np.zeros((4, steps + 1))
    less[steps] = more[steps] = np.inf
    for _ in range(8 * steps):
        level = np.cumsum(kwh)
        for t in range(steps):
            charges, gives = kwh[t] > _TINY, kwh[t] < -_TINY
            saves[t], less[t] = (prices[1, t], kwh[t]) if charges else (prices[0, t], kwh[t] - limits_kwh[0, t])
            costs[t], more[t] = (prices[0, t], -kwh[t]) if gives else (prices[1, t], limits_kwh[1, t] - kwh[t])
        best, down, up, amount = _TINY, -1, -1, 0.0
        for one in range(steps + 1):
            for way in (1, -1):
                free, other = less[one], one + way
                while free > _TINY and 0 <= other <= steps:
                    free = min(
                        free,
                        level[other - 1] - band_kwh[0, other - 1] if way > 0 else band_kwh[1, other] - level[other],
                    )
                    # Of equal exchanges, sell late and buy early, so that the battery is low for the least time.
                    gain = saves[one] - costs[other] + 1e-10 * (one - other)
                    if free > _TINY and more[other] > _TINY and gain > best:
                        best, down, up, amount = gain, one, other, min(free, more[other])
                    other += way
        if down < 0:
            break
        saved += best * amount
        for t, change in ((down, -amount), (up, amount)):
            if t < steps:
                kwh[t] += change
    return saved
