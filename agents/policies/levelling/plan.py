"""The load to be levelled, what each car may do, and a plan that is kept within both."""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ...core.flexibility import Flexibility
from ...core.limits import SharedLimits
from ...core.tangents import touching
from ..views import SchedulerView

SLIGHT = 1e-7
"""In kW or kWh; well under what the engine calls full."""
_LEAST, _MOST, _FLOOR, _CEILING, _HOURS, _DRAIN_H = range(6)
_REORDERINGS = 3


class Envelope(NamedTuple):
    """A `Flexibility` as the tables that a swarm works on: (..., steps), with the level at the end of each step."""

    least_kw: Floats
    most_kw: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats
    hours: Floats
    drain_h: Floats
    """The energy lost for each kW of discharge: the hours, over both efficiencies."""

    def gained_kwh(self, kw: Floats) -> Floats:
        return (kw * np.where(kw > 0, self.hours, self.drain_h)).cumsum(axis=-1)


class Plan:
    def __init__(self, view: SchedulerView, scope: str) -> None:
        self.step_h, self.kw = view.step_h, np.array(view.planned_kw)
        self.bounds = np.stack(_envelopes(view.flexibility), axis=1)
        """(cars, the fields of `Envelope`, steps)"""
        self.present = view.hours / view.step_h
        buses, self.place = np.unique(view.buses, return_inverse=True)
        grid = view.grid.at(buses.tolist())
        if scope == "area":
            areas, area = np.unique(grid.classes, return_inverse=True)
            self.group, self.base_kw = area[self.place], np.array([grid.class_kw(name) for name in areas])
        elif scope == "bus":
            self.group, self.base_kw = self.place, grid.bus_kw
        else:
            self.group, self.base_kw = np.zeros(len(self.kw), np.int64), grid.base_kw[None]

        # The limits are tangents to the AC flow at the plan in force. Most cannot bind, and are left out.
        use, bus_kw, steps = grid.sensitivity, self._by_bus(self.kw), np.arange(len(self.step_h))
        room = touching(use.T, grid.slack(bus_kw.T, steps), bus_kw.T)
        if np.isnan(room).any():
            room = np.where(np.isnan(room), np.nan_to_num(grid.slack(0 * bus_kw.T, steps).T), room)
        most_kw, least_kw = self._by_bus(self.bounds[:, _MOST]), self._by_bus(self.bounds[:, _LEAST])
        binds = (np.maximum(use, 0) @ most_kw + np.minimum(use, 0) @ least_kw > np.maximum(room, 0)).any(axis=1)
        scale = np.abs(use[binds]).max(axis=1, keepdims=True)
        feeder = SharedLimits.of((use[binds] / scale).T, np.maximum(room[binds], 0) / scale)
        self.limits = feeder.with_limit(1.0, view.allocation_kw)
        """With the buses as places."""

    def _by_bus(self, kw: Floats) -> Floats:
        return _sums(kw, self.place, self.place.max() + 1)

    def load_kw(self, without: Ints | None = None) -> Floats:
        """(groups, steps) step means."""
        return self.base_kw + _sums(self._others(without) * self.present, self.group, len(self.base_kw))

    def left_kw(self, without: Ints | None = None) -> Floats:
        """(limits, steps) of the headroom. One car's discharge makes room for another."""
        return self.limits.headroom_kw - self.limits.weights.T @ self._by_bus(self._others(without))

    def _others(self, cars: Ints | None) -> Floats:
        kw = self.kw.copy()
        if cars is not None:
            kw[cars] = 0.0
        return kw

    def squares(self) -> float:
        """The objective, in MW squared x hours."""
        return float(((self.load_kw() / 1000) ** 2 @ self.step_h).sum())

    def short_kwh(self) -> Floats:
        """(cars,) the most by which each falls below its floor."""
        cars = Envelope(*self.bounds.swapaxes(0, 1))
        return np.maximum(cars.floor_kwh - cars.gained_kwh(self.kw), 0.0).max(axis=1)

    def pools(self, cars: Ints) -> list[Ints]:
        """Cars that are alike at one bus. Giving them one schedule loses nothing, since the problem is convex."""
        pools: dict[tuple[int, bytes], list[int]] = {}
        for car in cars.tolist():
            pools.setdefault((self.place[car], self.bounds[car].round(9).tobytes()), []).append(car)
        return [np.array(pool) for pool in pools.values()]

    def corridor(self, pool: Ints) -> Floats:
        """The fields of an `Envelope` for each car of a pool, beside the other cars' plans. It can be kept."""
        weights = len(pool) * self.limits.weights[self.place[pool[0]]]
        return _corridor(self.bounds[pool[0]], weights, self.left_kw(pool))

    def mend(self, laxity_h: Floats) -> None:
        """Move the plan as little as will fit the cars and the room. Those who would be short choose first."""
        order, (weights, headroom_kw, *_) = np.argsort(laxity_h, kind="stable"), self.limits
        _fit_in_turn(self.kw, order[::-1].copy(), self.bounds, self.place, weights, self.left_kw(), True)
        if (self.left_kw() < -10 * SLIGHT).any():  # a car no longer gives what others were counting on
            _fit_in_turn(self.kw, order, self.bounds, self.place, weights, headroom_kw.copy(), False)
        short_kwh = self.short_kwh()
        for _ in range(_REORDERINGS):
            if short_kwh.max() <= 10 * SLIGHT:
                return
            order, before_kw = order[np.argsort(short_kwh[order] <= 10 * SLIGHT, kind="stable")], self.kw.copy()
            _fit_in_turn(self.kw, order, self.bounds, self.place, weights, headroom_kw.copy(), False)
            before_kwh, short_kwh = short_kwh, self.short_kwh()
            if short_kwh.sum() > before_kwh.sum() - 10 * SLIGHT:
                self.kw = before_kw
                return


def _envelopes(flexibility: Flexibility) -> Envelope:
    slots, table = flexibility.slots, flexibility.table
    hours, reserve_kwh = table(slots["hours"]), table(slots["least_kwh"])[:, :1]
    floor_kwh = np.where(hours > 0, table(np.maximum(slots["least_kwh"], slots["wanted_kwh"])), reserve_kwh)
    floor_kwh[:, -1] = np.maximum(floor_kwh[:, -1], flexibility.due_kwh - flexibility.later_kwh)
    ceiling_kwh = np.maximum.accumulate(table(slots["most_kwh"]), axis=1)
    powers_kw = table(slots["least_kw"]), table(slots["most_kw"])
    return Envelope(*powers_kw, floor_kwh, ceiling_kwh, hours, hours * flexibility.drain[:, None])


@jit
def _sums(kw: Floats, group: Ints, groups: int) -> Floats:
    sums = np.zeros((groups, kw.shape[1]))
    for car in range(len(kw)):
        for step in range(kw.shape[1]):
            sums[group[car], step] += kw[car, step]
    return sums


@jit
def _corridor(bounds: Floats, use: Floats, left_kw: Floats) -> Floats:
    """Narrow the power to the room, and the energy to that from which every floor in reach can still be met."""
    own, reached_kwh = bounds.copy(), 0.0
    for step in range(own.shape[1]):
        for limit in range(len(use)):
            if use[limit] > 0:
                own[_MOST, step] = min(own[_MOST, step], max(left_kw[limit, step], 0.0) / use[limit])
            elif use[limit] < 0:
                own[_LEAST, step] = max(own[_LEAST, step], max(left_kw[limit, step], 0.0) / use[limit])
        reached_kwh = min(reached_kwh + own[_MOST, step] * own[_HOURS, step], own[_CEILING, step])
        own[_FLOOR, step] = min(own[_FLOOR, step], reached_kwh)
    for step in range(own.shape[1] - 1, 0, -1):
        own[_FLOOR, step - 1] = max(own[_FLOOR, step - 1], own[_FLOOR, step] - own[_MOST, step] * own[_HOURS, step])
    return own


@jit
def repair(kw: Floats, corridor: Floats) -> None:
    """Bring each row of `kw` into the corridor. It knows nothing of the load, so it cannot level it."""
    least, most, hours, drain_h = corridor[_LEAST], corridor[_MOST], corridor[_HOURS], corridor[_DRAIN_H]
    for row in kw:
        gained_kwh = rise_kwh = fall_kwh = 0.0
        for step in range(len(row)):
            row[step] = min(max(row[step], least[step]), most[step])
            gained_kwh += row[step] * (hours[step] if row[step] > 0 else drain_h[step])
            rise_kwh += (most[step] - row[step]) * hours[step]
            fall_kwh += (row[step] - least[step]) * drain_h[step]
        # What is wrong at the end is spread over the stay, or the last steps would bear it all.
        rise = min(max(corridor[_FLOOR, -1] - gained_kwh, 0.0) / max(rise_kwh, SLIGHT), 1.0)
        fall = min(max(gained_kwh - corridor[_CEILING, -1], 0.0) / max(fall_kwh, SLIGHT), 1.0)
        rise, gained_kwh = rise if rise * rise_kwh > SLIGHT else 0.0, 0.0
        for step in range(len(row)):
            if hours[step] > 0:
                power = row[step] + rise * (most[step] - row[step]) - fall * (row[step] - least[step])
                kwh = power * (hours[step] if power > 0 else drain_h[step])
                kwh = min(max(kwh, corridor[_FLOOR, step] - gained_kwh), corridor[_CEILING, step] - gained_kwh)
                row[step] = min(max(kwh / (hours[step] if kwh > 0 else drain_h[step]), least[step]), most[step])
                gained_kwh += kwh


@jit
def _fit_in_turn(
    kw: Floats, order: Ints, bounds: Floats, place: Ints, use: Floats, left_kw: Floats, booked: bool
) -> None:
    """Repair each car's plan within what is left. If `booked`, all plans have been taken from that already."""
    for car in order:
        own = use[place[car]]
        for step in range(kw.shape[1] if booked else 0):
            for limit in range(len(own)):
                left_kw[limit, step] += kw[car, step] * own[limit]
        repair(kw[car : car + 1], _corridor(bounds[car], own, left_kw))
        for step in range(kw.shape[1]):
            for limit in range(len(own)):
                left_kw[limit, step] -= kw[car, step] * own[limit]
