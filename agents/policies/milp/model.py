"""The columns, rows and costs of the MILP.

A *slot* is one car charging, or discharging, at its rating through one step; its column is 1 or 0, or a share in the
relaxed steps. Then come each generator's kW and kvar in each step, the buses' loads and the batteries' levels
where they are needed, the share of each step's headroom that is used, and the kWh by which each target is missed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcoord.network.arrays import Bools, Floats, Ints

from ..views import SchedulerView
from .cars import SLIGHT, Cars
from .network import Cut
from .solver import Solver

_NEGLIGIBLE = 1e-7
_RELUCTANCE = 1e-4
"""Of the dearest price, on each kWh discharged, so that a battery is not cycled for nothing."""
_LEAST_SHORT_PRICE = 20
"""Times the dearest price, so that no currency makes it pay to leave a car short."""
_OVERLOAD_SHARE = 0.01
_LEAST_LAST_STEP = 0.25
"""A last step is paid for whole, so to skip it must cost at least this share of a step's shortfall."""


class Terms(NamedTuple):
    binary_steps: int
    """With none, any share of a step can be bought."""
    discharge_first: bool
    shortfall_price_per_kwh: float
    headroom: float
    iterations: int


class Model:
    def __init__(self, view: SchedulerView, cars: Cars, supply: Floats, terms: Terms) -> None:
        """`supply` is (steps, size of a point): the kW bought at the substation for one more of each."""
        binary_steps, dearest = terms.binary_steps, float(np.abs(view.price).max())
        self._headroom = terms.headroom * (np.arange(len(supply)) > 0)
        self._view, self.cars, (self.steps, self._size) = view, cars, supply.shape
        charges = (cars.hours > 0) & ((cars.room_kwh > SLIGHT) | (cars.spare_kwh > 0))[:, None]
        cycles = (cars.hours > 0) & (cars.discharge_kw > 0)[:, None] & (not terms.discharge_first)
        may_give = _may_discharge(view, cars, binary_steps) if terms.discharge_first else cycles
        gives, self.car, self.step = np.nonzero([charges | cycles, may_give])
        self._whole = binary_steps > 0
        self.gives: Bools = gives > 0
        self.binary: Bools = (self.step < binary_steps) & (self.car < cars.present)
        hours, slots, steps = cars.hours[self.car, self.step], len(self.car), len(view.step_h)
        self._kw = np.where(self.gives, -cars.discharge_kw[self.car], cars.max_kw[self.car])
        self._gain_kw = np.where(self.gives, -cars.drain_kw[self.car], self._kw)
        self._gain_kwh = self._gain_kw * hours
        # Later steps are allocated by their mean, so a car that needs less than a step books less than its rating.
        at_mean = self._whole & (self.step > 0) & (cars.discharge_kw[self.car] == 0)
        self._booked_kw = np.where(at_mean, np.minimum(self._kw, cars.room_kwh[self.car] / hours), self._kw)

        units, buses = view.generators, len(cars.buses)
        price, paid = view.price[self.step], view.export_price[self.step]
        if not self._whole:  # It must not seem to pay to charge and discharge at once.
            paid = np.minimum(paid, price * self._gain_kw / self._kw)
        price = np.where(self.gives, paid - _RELUCTANCE * dearest, price)
        slot_cost = self._kw * hours * price * supply[self.step, cars.place[self.car]]
        own_price = np.array([unit.price_per_kwh for unit in units] + [0.0] * len(units))
        unit_cost = (view.price[:, None] * supply[:, buses:] + own_price) * view.step_h[:, None]
        unit_most = np.tile([unit.max_kw for unit in units] + [unit.max_kvar for unit in units], steps)
        unit_least = np.tile([0.0] * len(units) + [-unit.max_kvar for unit in units], steps)
        self._unit_columns = slots + np.arange(unit_cost.size).reshape(unit_cost.shape)
        levelled = np.nonzero(cycles)[0]
        # Where cuts are many, a column for each bus's load keeps them short. Rounding is quicker without.
        loads = 0 if self._whole else steps * buses
        self._load_columns = (slots + unit_cost.size + np.arange(loads)).reshape(steps, loads // steps)
        self._first_kept = slots + unit_cost.size + loads + len(levelled)
        targets = len(cars.sessions) + len(cars.waypoints)
        self._first_short = self._first_kept + steps
        # Headroom goes before any car is left short, but costs more than cheap energy saves.
        kept_cost = (np.ptp(view.price) + dearest / 10) * self._headroom * (cars.max_kw @ cars.hours)
        short_price = max(terms.shortfall_price_per_kwh, _LEAST_SHORT_PRICE * dearest)
        room_kwh, unbounded = np.maximum(cars.room_kwh, 0.0), np.full(loads, np.inf)
        self.solver = Solver(
            np.concatenate(
                [
                    slot_cost,
                    unit_cost.ravel(),
                    np.zeros(loads + len(levelled)),
                    kept_cost,
                    np.full(targets, short_price),
                ]
            ),
            np.concatenate(
                [np.zeros(slots), unit_least, -unbounded, -cars.spare_kwh[levelled], np.zeros(steps + targets)]
            ),
            np.concatenate(
                [np.ones(slots), unit_most, unbounded, room_kwh[levelled], np.ones(steps), np.full(targets, np.inf)]
            ),
            terms.iterations,
            once=not self._whole,
        )
        self._of_step = [np.flatnonzero(self.step == step) for step in range(steps)]
        if loads:
            drawn = (self.step * buses + cars.place[self.car], np.arange(slots), self._kw)
            self._rows(0.0, 0.0, loads, drawn, (np.arange(loads), self._load_columns.ravel(), -1.0))
        self._energy_rows()
        self._waypoint_rows()
        if terms.discharge_first:
            self._discharge_rows()
        else:
            self._level_rows()
        self._allocation_rows()
        self._power_factor_rows()

    def add(self, cuts: list[Cut]) -> None:
        rows, columns, values, most_kw = [], [], [], []
        for row, cut in enumerate(cuts):
            slots = self._of_step[cut.step] if self._whole else self._load_columns[cut.step]
            weights = cut.weights * (np.abs(cut.weights) > _NEGLIGIBLE)
            kept_kw = min(self._headroom[cut.step] * cut.free_kw, cut.most_kw)
            columns += [slots, self._unit_columns[cut.step], np.array([self._first_kept + cut.step])]
            by_bus, by_unit = np.split(weights, [len(self.cars.buses)])
            own = by_bus[self.cars.place[self.car[slots]]] * self._kw[slots] if self._whole else by_bus
            values += [own, by_unit, np.array([-kept_kw])]
            rows.append(np.full(len(slots) + self._unit_columns.shape[1] + 1, row))
            most_kw.append(cut.most_kw - kept_kw)
        if cuts:
            entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
            self._rows(-np.inf, most_kw, len(cuts), entries)

    def kept(self, x: Floats) -> Floats:
        """(steps,) the share of the feeder's room that stays free."""
        return self._headroom * (1 - x[self._first_kept : self._first_short])

    def points(self, x: Floats) -> Floats:
        """(steps, size) as in `milp_network`."""
        points = np.zeros((len(self._of_step), self._size))
        np.add.at(points, (self.step, self.cars.place[self.car]), x[: len(self.car)] * self._kw)
        points[:, len(self.cars.buses) :] = x[self._unit_columns]
        return points

    def plan_kw(self, x: Floats) -> Floats:
        """(sessions of the view, steps)"""
        kw, shares = np.zeros(self.cars.hours.shape), x[: len(self.car)].clip(0.0, 1.0)
        np.add.at(kw, (self.car, self.step), np.where(self.binary, shares.round(), shares) * self._booked_kw)
        return kw[: self.cars.present]

    def short_kwh(self, x: Floats) -> Floats:
        """(cars,) the most by which its request or a way-point is missed."""
        count, gained_kwh = len(self.cars.sessions), x[: len(self.car)] * self._gain_kwh
        short_kwh = np.maximum(self.cars.need_kwh - np.bincount(self.car, gained_kwh, count), 0.0)
        np.maximum.at(short_kwh, [car for car, _, _ in self.cars.waypoints], x[self._first_short + count :])
        return short_kwh

    def overloaded(self, x: Floats) -> bool:
        """Whether the feeder or the allocation withholds a real share of what the chargers could deliver."""
        cars = self.cars
        unavoidable_kwh = np.maximum(cars.need_kwh - cars.max_kw * cars.hours.sum(axis=1), 0.0)
        withheld_kwh = x[self._first_short :][: len(cars.sessions)].sum() - unavoidable_kwh.sum()
        return bool(withheld_kwh > max(_OVERLOAD_SHARE * cars.need_kwh.clip(0.0).sum(), 2 * cars.max_kw.max(initial=0)))

    def split(self, x: Floats) -> Bools:
        """(slots,) of the cars that have a share of a slot anywhere."""
        shares = x[: len(self.car)]
        return np.isin(self.car, self.car[np.abs(shares - shares.round()) > SLIGHT])

    def costs_by_car(self, x: Floats) -> Floats:
        """(cars,) energy and shortfall."""
        costs, count = self.solver.costs * x, len(self.cars.sessions)
        owners = np.array([*range(count), *(car for car, _, _ in self.cars.waypoints)], np.int64)
        bought = np.bincount(self.car, costs[: len(self.car)], count)
        return (bought + np.bincount(owners, costs[self._first_short :], count)).astype(float)

    def turnover(self, x: Floats) -> float:
        """All that is bought and sold. The gap allowed is a share of this, since the net cost can be nothing."""
        return float(np.abs(self.solver.costs * x)[: self._first_kept].sum())

    def _rows(self, least: ArrayLike, most: ArrayLike, count: int, *parts: tuple[ArrayLike, ...]) -> None:
        """Each part is rows, columns and values."""
        rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (count, len(self.solver.costs)))
        self.solver.add_rows(least, most, matrix)

    def _energy_rows(self) -> None:
        cars, slots = self.cars, np.arange(len(self.car))
        every, step_kwh = np.arange(len(cars.sessions)), cars.max_kw * self._view.step_h.max()
        # The last step counts whole, although the car stops when it is full.
        most_kwh = np.maximum(cars.room_kwh, 0.0) + step_kwh * (1 - 1e-4) * self._whole
        gains, short = (self.car, slots, self._gain_kwh), self._first_short + every
        self._rows(cars.need_kwh - SLIGHT / 2, most_kwh, len(every), gains, (every, short, 1.0))
        if not self._whole:
            return
        # So it takes room on the feeder for a whole number of steps. Unless the relaxed steps know this, they promise
        # more than the binary ones can give. This is the mixed-integer rounding of the row above.
        whole = np.ceil((cars.need_kwh - SLIGHT) / step_kwh).clip(0.0)
        last_kwh = np.maximum(cars.need_kwh - (whole - 1) * step_kwh, _LEAST_LAST_STEP * step_kwh)
        taken = (self.car[~self.gives], slots[~self.gives], 1.0)
        self._rows(whole, np.inf, len(every), taken, (every, short, 1 / last_kwh))

    def _waypoint_rows(self) -> None:
        cars, starts_h = self.cars, self._view.step_h.cumsum() - self._view.step_h
        parts: list[tuple[ArrayLike, ...]] = []
        least_kwh = []
        for row, (car, in_h, gain_kwh) in enumerate(cars.waypoints):
            slots = np.flatnonzero(self.car == car)
            hours = np.clip(in_h - starts_h[self.step[slots]], 0.0, cars.hours[car, self.step[slots]])
            parts += [
                (row, slots, self._gain_kw[slots] * hours),
                (row, [self._first_short + len(cars.sessions) + row], 1),
            ]
            least_kwh.append(gain_kwh - cars.max_kw[car] * max(in_h - self._view.step_h.sum(), 0.0) - SLIGHT / 2)
        if parts:
            self._rows(least_kwh, np.inf, len(least_kwh), *parts)

    def _level_rows(self) -> None:
        """Each discharging slot has a charging one, and a level: the energy gained by the end of that step."""
        out = np.flatnonzero(self.gives)
        into, rows = np.flatnonzero(~self.gives & (self.cars.discharge_kw[self.car] > 0)), np.arange(len(out))
        levels, later = self._first_kept - len(out) + rows, rows[1:][np.diff(self.car[out]) == 0]
        gains = (rows, into, self._gain_kwh[into]), (rows, out, self._gain_kwh[out])
        self._rows(0.0, 0.0, len(out), *gains, (rows, levels, -1.0), (later, levels[later - 1], 1.0))

    def _discharge_rows(self) -> None:
        cars, out = self.cars, np.flatnonzero(self.gives)
        if not len(out):
            return
        # All discharge comes first, so the reserve bounds its sum: to whole steps, where the steps are alike.
        givers, row = np.unique(self.car[out], return_inverse=True)
        drain_kwh, spare_kwh = -self._gain_kwh[out], cars.spare_kwh[givers] + SLIGHT
        least_kwh, most_kwh = np.full(len(givers), np.inf), np.zeros(len(givers))
        np.minimum.at(least_kwh, row, drain_kwh)
        np.maximum.at(most_kwh, row, drain_kwh)
        most_slots = np.minimum(np.floor(spare_kwh / least_kwh), np.bincount(row))
        self._rows(-np.inf, np.minimum(spare_kwh, most_slots * most_kwh), len(givers), (row, out, drain_kwh))
        # To charge in a binary step rules out discharge from then on.
        starts = np.flatnonzero(self.binary & ~self.gives & np.isin(self.car, givers))
        rows, later = np.nonzero(
            (self.car[starts, None] == self.car[out]) & (self.step[starts, None] <= self.step[out])
        )
        big = most_slots[np.searchsorted(givers, self.car[starts])]
        self._rows(-np.inf, big, len(starts), (rows, out[later], 1.0), (np.arange(len(starts)), starts, big))

    def _allocation_rows(self) -> None:
        own, steps = np.flatnonzero(self.car < self.cars.present), len(self._of_step)
        most_kw = np.bincount(self.step[own], np.maximum(self._booked_kw[own], 0.0), steps)
        self.rationed: Bools = most_kw > self._view.allocation_kw + SLIGHT
        own = own[self.rationed[self.step[own]]]
        self._rows(-np.inf, self._view.allocation_kw, steps, (self.step[own], own, self._booked_kw[own]))

    def _power_factor_rows(self) -> None:
        kw, kvar = (half.ravel() for half in np.split(self._unit_columns, 2, axis=1))
        rows: Ints = np.arange(len(kw))
        kvar_per_kw = np.tile([unit.kvar_per_kw for unit in self._view.generators], len(self._of_step))
        for sign in (1.0, -1.0) if len(kw) else ():
            self._rows(-np.inf, 0.0, len(kw), (rows, kvar, sign), (rows, kw, -kvar_per_kw))


def _may_discharge(view: SchedulerView, cars: Cars, binary_steps: int) -> Bools:
    """(cars, steps) where a whole step leaves the reserve. In a relaxed step the energy must also be beyond the
    request, or be sold before the car's cheapest step and for more than it costs then."""
    steps, plugged = np.arange(len(view.step_h)), cars.hours > 0
    fits = (
        plugged
        & (cars.spare_kwh[:, None] > 0)
        & (cars.drain_kw[:, None] * cars.hours <= cars.spare_kwh[:, None] + SLIGHT)
    )
    # A sliver of shortfall costs less than the gap that a solve allows, so only this stops a sale that causes one.
    later_kwh = cars.max_kw[:, None] * (cars.hours.sum(axis=1, keepdims=True) - cars.hours.cumsum(axis=1))
    short_kwh = cars.need_kwh[:, None] + cars.drain_kw[:, None] * cars.hours - later_kwh
    fits &= (short_kwh <= SLIGHT) | (short_kwh >= _LEAST_LAST_STEP * cars.max_kw[:, None] * view.step_h.max())
    prices = np.where(plugged, view.price, view.price.max() + 1)
    pays = view.export_price * cars.discharge_kw[:, None] > (prices.min(axis=1) * cars.drain_kw)[:, None]
    early = steps < prices.argmin(axis=1)[:, None]
    return fits & ((steps < binary_steps) | (pays & early) | (cars.need_kwh < -SLIGHT)[:, None])
