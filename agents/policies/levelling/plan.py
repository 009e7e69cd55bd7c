"""The load to be levelled, what each car may do, and a plan that is kept within both."""

from typing import NamedTuple

import numpy as np

from evcoord.agents.physics.session import FULL_KWH
from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..views import SchedulerView

SLIGHT = 1e-7
"""In kW or kWh; well under what the engine calls full."""
_LEAST, _MOST, _FLOOR, _CEILING, _HOURS, _DRAIN_H = range(6)
_REORDERINGS = 3


class Envelope(NamedTuple):
    """Arrays are (..., steps). Energy is that gained from now to the end of a step, counted as requests are."""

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
        self.bounds = np.stack(_envelopes(view), axis=1)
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
        room = grid.slack(bus_kw.T, steps).T + use @ bus_kw
        if np.isnan(room).any():
            room = np.where(np.isnan(room), np.nan_to_num(grid.slack(0 * bus_kw.T, steps).T), room)
        most_kw, least_kw = self._by_bus(self.bounds[:, _MOST]), self._by_bus(self.bounds[:, _LEAST])
        binds = (np.maximum(use, 0) @ most_kw + np.minimum(use, 0) @ least_kw > np.maximum(room, 0)).any(axis=1)
        scale = np.abs(use[binds]).max(axis=1, keepdims=True)
        self.use = np.vstack([np.ones(len(buses)), use[binds] / scale]).T.copy()
        """(buses, limits) of the room, for each kW. The first limit is the allocation."""
        self.room_kw = np.vstack([view.allocation_kw, np.maximum(room[binds], 0) / scale]).T.copy()
        """(steps, limits)"""

    def _by_bus(self, kw: Floats) -> Floats:
        return _sums(kw, self.place, self.place.max() + 1)

    def load_kw(self, without: Ints | None = None) -> Floats:
        """(groups, steps) step means."""
        return self.base_kw + _sums(self._others(without) * self.present, self.group, len(self.base_kw))

    def left_kw(self, without: Ints | None = None) -> Floats:
        """(steps, limits) of the room."""
        return self.room_kw - self._by_bus(self._others(without)).T @ self.use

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
        return _corridor(self.bounds[pool[0]], len(pool) * self.use[self.place[pool[0]]], self.left_kw(pool))

    def mend(self, laxity_h: Floats) -> None:
        """Move the plan as little as will fit the cars and the room. Those who would be short choose first."""
        order = np.argsort(laxity_h, kind="stable")
        _fit_in_turn(self.kw, order[::-1].copy(), self.bounds, self.place, self.use, self.left_kw(), True)
        if (self.left_kw() < -10 * SLIGHT).any():  # a car no longer gives what others were counting on
            _fit_in_turn(self.kw, order, self.bounds, self.place, self.use, self.room_kw.copy(), False)
        short_kwh = self.short_kwh()
        for _ in range(_REORDERINGS):
            if short_kwh.max() <= 10 * SLIGHT:
                return
            order, before_kw = order[np.argsort(short_kwh[order] <= 10 * SLIGHT, kind="stable")], self.kw.copy()
            _fit_in_turn(self.kw, order, self.bounds, self.place, self.use, self.room_kw.copy(), False)
            before_kwh, short_kwh = short_kwh, self.short_kwh()
            if short_kwh.sum() > before_kwh.sum() - 10 * SLIGHT:
                self.kw = before_kw
                return


def _envelopes(view: SchedulerView) -> Envelope:
    gives, hours, ends_h = view.discharge_kw > 0, view.hours, view.step_h.cumsum()
    per_soc_kwh = view.battery_kwh / view.efficiency
    need_kwh = np.where(gives, (view.soc_requested - view.soc) * per_soc_kwh, view.need_kwh)
    top_kwh = np.where(gives, np.maximum((view.soc_max - view.soc) * per_soc_kwh, 0.0), need_kwh)
    reserve_kwh = np.where(gives, np.minimum((view.soc_min - view.soc) * per_soc_kwh, 0.0), 0.0)
    # The engine holds a car that is this near its reserve to be there, and others must not count on what is left.
    reserve_kwh[reserve_kwh > -3 * FULL_KWH] = 0.0
    floor_kwh, ceiling_kwh = (np.repeat(kwh[:, None], len(ends_h), axis=1) for kwh in (reserve_kwh, top_kwh))
    # A stay that outlasts the horizon does its share within it.
    floor_kwh[:, -1] = np.maximum(reserve_kwh, need_kwh * np.minimum(ends_h[-1] / view.departure_h, 1.0))
    for car, waypoints in enumerate(view.waypoints if any(view.waypoints) else ()):
        for in_h, soc in waypoints:
            kwh = min((soc - view.soc[car]) * per_soc_kwh[car], top_kwh[car])
            kwh -= max(in_h - ends_h[-1], 0.0) * view.max_kw[car]
            step = min(int(np.searchsorted(ends_h, in_h - 1e-9)), len(ends_h) - 1)
            early_h = min(ends_h[step], view.departure_h[car]) - in_h
            if early_h > 1e-9 and step:  # power is constant in a step, so both of its ends must be high enough
                reached_kwh = view.max_kw[car] * ends_h[step - 1]
                floor_kwh[car, step - 1] = max(floor_kwh[car, step - 1], min(kwh, reached_kwh))
            elif early_h > 1e-9:  # the rate that arrives in time; at its top the car stops by itself
                kwh = min(kwh / in_h, view.max_kw[car]) * hours[car, 0]
                ceiling_kwh[car] = np.maximum(ceiling_kwh[car], kwh)
            floor_kwh[car, step] = max(floor_kwh[car, step], kwh)
    drain = 1 / (view.efficiency * view.discharge_efficiency)
    least_kw, most_kw = (kw[:, None] * (hours > 0) for kw in (-view.discharge_kw, view.max_kw))
    return Envelope(least_kw, most_kw, floor_kwh, ceiling_kwh, hours, hours * drain[:, None])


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
                own[_MOST, step] = min(own[_MOST, step], max(left_kw[step, limit], 0.0) / use[limit])
            elif use[limit] < 0:
                own[_LEAST, step] = max(own[_LEAST, step], max(left_kw[step, limit], 0.0) / use[limit])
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
        for step in range(len(left_kw) if booked else 0):
            for limit in range(len(own)):
                left_kw[step, limit] += kw[car, step] * own[limit]
        repair(kw[car : car + 1], _corridor(bounds[car], own, left_kw))
        for step in range(len(left_kw)):
            for limit in range(len(own)):
                left_kw[step, limit] -= kw[car, step] * own[limit]
