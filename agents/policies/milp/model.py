"""The MILP: the cars' flexibility and the feeder's limits, with the paper's rules and its generators.

The column of a car's power in a step is 1 or 0, or a share of its rating in the relaxed steps. Beside those there are
each generator's kW and kvar in each step, and the share of each step's spare headroom that is used.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

from ...core.columns import DeviceColumns, Load
from ...core.flexibility import Flexibility
from ...core.limits import SharedLimits
from ...core.objective import Costs, costs_of
from ..views import SchedulerView
from .cars import SLIGHT, Cars
from .solver import Solver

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
    """Its first columns are the cars' powers, and `car`, `step`, `gives` and `binary` describe those."""

    def __init__(self, view: SchedulerView, cars: Cars, supply: Floats, terms: Terms) -> None:
        """`supply` is (steps, size of a point): the kW bought at the substation for one more of each."""
        self._view, self.cars, (self.steps, self._size) = view, cars, supply.shape
        self._whole, flexibility = terms.binary_steps > 0, _under_the_rules(view, cars.flexibility, terms)
        costs = _costs(view, flexibility, supply[:, : len(cars.buses)], terms)
        self.solver = Solver(_typical_cost(flexibility, costs), terms.iterations, once=not self._whole)
        self._programme = self.solver.programme
        self._columns = columns = DeviceColumns(self._programme, flexibility, costs)
        self._programme.price(columns.missed, costs.unmet)
        self.car, self.step = columns.powers.device, columns.powers.step
        self.gives: Bools = columns.powers.rating_kw < 0
        self.binary: Bools = (self.step < terms.binary_steps) & (self.car < cars.present)
        self._booked_kw = self._booked()
        if self._whole:
            self._count_whole_steps()
        else:  # Where cuts are many, a column for each bus's load keeps them short. Rounding is quicker without.
            columns.sum_by_place()
        if terms.discharge_first and self.gives.any():
            self._discharge_first()
        self.rationed = self._keep_to_the_allocation()
        """(steps,) those in which it could bind."""
        self._units = self._add_generators(supply[:, len(cars.buses) :])
        self._load = columns.load.joined(self._units)

        # Headroom goes before any car is left short, but costs more than cheap energy saves.
        self._headroom = terms.headroom * (np.arange(self.steps) > 0)
        rated_kwh = np.bincount(self.step, columns.powers.gain_kwh.clip(0.0), self.steps)
        per_kwh = np.ptp(view.price) + np.abs(view.price).max() / 10
        self._headroom_used = self._programme.columns(per_kwh * self._headroom * rated_kwh, 0.0, 1.0)

    def add(self, cuts: list[SharedLimits]) -> None:
        if cuts:
            step = np.concatenate([cut.steps.repeat(len(cut.names)) for cut in cuts])
            most_kw = np.concatenate([cut.headroom_kw[:, 0] for cut in cuts])
            kept_kw = self._headroom[step] * most_kw
            used = np.arange(len(step)), self._headroom_used[step], -kept_kw
            self._programme.rows(-np.inf, most_kw - kept_kw, self._columns.use(cuts, self._load), used)

    def kept(self, x: Floats) -> Floats:
        """(steps,) the share of the feeder's room that stays free."""
        return self._headroom * (1 - x[self._headroom_used])

    def points(self, x: Floats) -> Floats:
        """(steps, size) as in `network`."""
        points, load = np.zeros((self.steps, self._size)), self._load
        np.add.at(points, (load.step, load.place), x[load.columns] * load.kw)
        return points

    def plan_kw(self, x: Floats) -> Floats:
        """(sessions of the view, steps)"""
        kw, shares = np.zeros((len(self._columns.missing), self.steps)), x[self._columns.shares].clip(0.0, 1.0)
        np.add.at(kw, (self.car, self.step), np.where(self.binary, shares.round(), shares) * self._booked_kw)
        return kw[: self.cars.present]

    def short_kwh(self, x: Floats) -> Floats:
        """(cars,) the most by which its request or a way-point is missed."""
        columns, flexibility = self._columns, self.cars.flexibility
        gained_kwh = np.bincount(self.car, x[columns.shares] * columns.powers.gain_kwh, len(columns.missing))
        need_kwh = flexibility.devices["need_kwh"]
        asked_kwh = np.where(need_kwh > 0, need_kwh, flexibility.due_kwh)
        short_kwh = np.maximum(asked_kwh - flexibility.later_kwh - gained_kwh, 0.0)
        np.maximum.at(short_kwh, flexibility.slots["device"][columns.missed_slot], x[columns.missed])
        return short_kwh

    def overloaded(self, x: Floats) -> bool:
        """Whether the feeder or the allocation withholds a real share of what the chargers could deliver."""
        devices = self.cars.flexibility.devices
        little_kwh = max(_OVERLOAD_SHARE * devices["need_kwh"].sum(), 2 * devices["max_kw"].max(initial=0))
        return bool(x[self._columns.missing].sum() > little_kwh)

    def held(self, cars: Bools) -> Ints:
        """The columns of these cars' powers."""
        return self._columns.shares[cars[self.car]]

    def split(self, x: Floats) -> Bools:
        """(cars,) those that have a share of a step anywhere."""
        shares = x[self._columns.shares]
        return np.bincount(self.car, np.abs(shares - shares.round()) > SLIGHT, len(self._columns.missing)) > 0

    def costs_by_car(self, x: Floats) -> Floats:
        """(cars,) energy and shortfall."""
        columns, costs = self._columns, self._programme.costs * x
        owners = np.append(self.car, self.cars.flexibility.slots["device"][columns.missed_slot])
        own = costs[np.append(columns.shares, columns.missed)]
        return costs[columns.missing] + np.bincount(owners, own, len(columns.missing))

    def turnover(self, x: Floats) -> float:
        """All that is bought and sold. The gap allowed is a share of this, since the net cost can be nothing."""
        return float(np.abs(self._programme.costs * x)[np.append(self._columns.shares, self._units.columns)].sum())

    def _booked(self) -> Floats:
        """Later steps are allocated by their mean, so a car that needs less than a step books less than its rating."""
        powers, flexibility = self._columns.powers, self.cars.flexibility
        slots = flexibility.slots[powers.slot]
        at_mean = self._whole & (self.step > 0) & (flexibility.devices["discharge_kw"][self.car] == 0)
        return np.where(at_mean, np.minimum(powers.rating_kw, slots["most_kwh"] / slots["hours"]), powers.rating_kw)

    def _count_whole_steps(self) -> None:
        """A car takes room on the feeder for a whole number of steps, and the relaxed steps must know it.

        Otherwise they promise more than the binary ones can give. This is the mixed-integer rounding of its request.
        """
        columns, flexibility = self._columns, self.cars.flexibility
        need_kwh = flexibility.due_kwh - flexibility.later_kwh
        step_kwh = flexibility.devices["max_kw"] * flexibility.step_h.max()
        whole = np.ceil((need_kwh - SLIGHT) / step_kwh).clip(0.0)
        last_kwh = np.maximum(need_kwh - (whole - 1) * step_kwh, _LEAST_LAST_STEP * step_kwh)
        taken = self.car[~self.gives], columns.shares[~self.gives], 1.0
        self._programme.rows(whole, np.inf, taken, (np.arange(len(whole)), columns.missing, 1 / last_kwh))

    def _discharge_first(self) -> None:
        powers, out = self._columns.powers, np.flatnonzero(self.gives)
        # The reserve bounds the sum of all discharge: to whole steps, where the steps are alike.
        givers, first, row = np.unique(self.car[out], return_index=True, return_inverse=True)
        drain_kwh = -powers.gain_kwh[out]
        spare_kwh = SLIGHT - self.cars.flexibility.slots["least_kwh"][powers.slot[out[first]]]
        least_kwh, most_kwh = np.minimum.reduceat(drain_kwh, first), np.maximum.reduceat(drain_kwh, first)
        most_steps = np.minimum(np.floor(spare_kwh / least_kwh), np.bincount(row))
        self._programme.rows(-np.inf, np.minimum(spare_kwh, most_steps * most_kwh), (row, out, drain_kwh))
        # To charge in a binary step rules out discharge from then on.
        starts = np.flatnonzero(self.binary & ~self.gives & np.isin(self.car, givers))
        same_car = self.car[starts, None] == self.car[out]
        rows, later = np.nonzero(same_car & (self.step[starts, None] <= self.step[out]))
        big = most_steps[givers.searchsorted(self.car[starts])]
        self._programme.rows(-np.inf, big, (rows, out[later], 1.0), (np.arange(len(starts)), starts, big))

    def _keep_to_the_allocation(self) -> Bools:
        own, allocation_kw = np.flatnonzero(self.car < self.cars.present), self._view.allocation_kw
        rationed = np.bincount(self.step[own], self._booked_kw[own].clip(0.0), self.steps) > allocation_kw + SLIGHT
        own = own[rationed[self.step[own]]]
        self._programme.rows(-np.inf, allocation_kw, (self.step[own], own, self._booked_kw[own]))
        return rationed

    def _add_generators(self, supply: Floats) -> Load:
        view, units = self._view, self._view.generators
        own_price = np.array([unit.price_per_kwh for unit in units] + [0.0] * len(units))
        cost = (view.price[:, None] * supply + own_price) * view.step_h[:, None]
        most = np.tile([unit.max_kw for unit in units] + [unit.max_kvar for unit in units], self.steps)
        least = np.tile([0.0] * len(units) + [-unit.max_kvar for unit in units], self.steps)
        columns = self._programme.columns(cost.ravel(), least, most)
        kw, kvar = (half.ravel() for half in np.split(columns.reshape(cost.shape), 2, axis=1))
        rows, kvar_per_kw = np.arange(len(kw)), np.tile([unit.kvar_per_kw for unit in units], self.steps)
        for sign in (1.0, -1.0):
            self._programme.rows(-np.inf, np.zeros(len(kw)), (rows, kvar, sign), (rows, kw, -kvar_per_kw))
        step, unit = np.indices(cost.shape).reshape(2, -1)
        return Load(columns, step, len(self.cars.buses) + unit, np.ones(len(columns)))


def _costs(view: SchedulerView, flexibility: Flexibility, supply: Floats, terms: Terms) -> Costs:
    dearest = float(np.abs(view.price).max())
    paid = view.export_price - _RELUCTANCE * dearest
    costs = costs_of(flexibility, view.price, paid, wear_per_kwh=0.0, in_turn=terms.binary_steps > 0)
    costs = costs.plus(flexibility, (view.price[:, None] * (supply - 1)).T)
    return costs._replace(unmet=max(terms.shortfall_price_per_kwh, _LEAST_SHORT_PRICE * dearest))


def _typical_cost(flexibility: Flexibility, costs: Costs) -> float:
    """Of a step's charge."""
    each = np.abs(costs.buy * flexibility.slots["most_kw"] * flexibility.slots["hours"])
    return float(np.median(each[each > 0])) if each.any() else 1.0


def _under_the_rules(view: SchedulerView, flexibility: Flexibility, terms: Terms) -> Flexibility:
    slots = flexibility.slots.copy()
    if terms.discharge_first:
        slots["least_kw"] *= _may_discharge(view, flexibility, terms.binary_steps)
    if terms.binary_steps:  # The last step counts whole, although the car stops when it is full.
        slots["most_kwh"] += slots["most_kw"] * view.step_h.max() * (1 - 1e-4)
    slots["least_kwh"] -= SLIGHT * terms.discharge_first
    slots["wanted_kwh"] -= SLIGHT / 2
    return flexibility._replace(slots=slots, due_kwh=flexibility.due_kwh - SLIGHT / 2)


def _may_discharge(view: SchedulerView, flexibility: Flexibility, binary_steps: int) -> Bools:
    """(slots,) where a whole step leaves the reserve.

    In a relaxed step the energy must also be beyond the request, or be sold before the car's cheapest step and for more
    than it costs then.
    """
    slots = flexibility.slots
    car, step, rated_kwh = slots["device"], slots["step"], slots["most_kw"] * slots["hours"]
    drained_kwh = -flexibility.gain_kwh(slots["least_kw"])
    fits = (slots["least_kwh"] < 0) & (drained_kwh <= SLIGHT - slots["least_kwh"])
    # A sliver of shortfall costs less than the gap that a solve allows, so only this stops a sale that causes one.
    need_kwh = (flexibility.due_kwh - flexibility.later_kwh)[car]
    short_kwh = need_kwh + drained_kwh - (flexibility.by_device(rated_kwh)[car] - flexibility.levels_kwh(rated_kwh))
    fits &= (short_kwh <= SLIGHT) | (short_kwh >= _LEAST_LAST_STEP * slots["most_kw"] * view.step_h.max())
    prices = np.where(flexibility.table(slots["hours"]) > 0, view.price, view.price.max() + 1)
    pays = view.export_price[step] > (prices.min(axis=1) * flexibility.drain)[car]
    return fits & ((step < binary_steps) | (pays & (step < prices.argmin(axis=1)[car])) | (need_kwh < -SLIGHT))
