"""The linear programme behind the optimum. It knows the grid only by the cuts that it is given.

Its columns are the power of each slot (one car in one interval), the load of each node in each interval, which keeps
cuts short, and each session's shortfall. The shortfall carries a penalty, which is raised until a solve for shortfall
alone does no better. A constraint on it would turn infeasible with each new cut; a penalty keeps every solve warm.

A car that can discharge has a second slot in each interval. Battery levels and way-points add columns of their own,
and a kWh missing at a way-point counts as one missing at departure does.

Each session's wait and wear, and the peak, are columns that rows hold up from below, so the value is a lower bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcoord.agents.physics.session import Session
from evcoord.network.arrays import Bools, Floats, Ints

from ..wear import wear_floors
from .effort import Effort, OptimumError, OutOfEffortError, barrier_work, pivot_work
from .goal import Goal
from .layout import Layout
from .waiting import Floors, Waiting

_PIVOTS_PER_ROW = 2
_SPARE_PIVOTS = 2_000
_BARRIER_STEPS = 30
_NO_LIMIT = 2**31 - 1
# Strategy 0 picks dual simplex after new cuts, and primal after new costs.
_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off", "simplex_strategy": 0}
_PENALTIES = (1e2, 1e4, 1e6, 1e8)  # for a kWh short, where the largest price is 1
_CLOSE_KWH = 1e-6
_CLOSE_SHARE = 1e-7
_TIGHTENINGS = 8
_WORTH_TIGHTENING = 5e-4  # of the value


class Cut(NamedTuple):
    """In this interval, `weights @ kW[nodes] <= room_kw`."""

    interval: int
    nodes: Ints
    weights: Floats
    room_kw: float
    strict: bool = True
    """Whether it is sure to exclude no safe load."""


class Case(NamedTuple):
    layout: Layout
    sessions: Sequence[Session]
    goal: Goal
    price: Floats
    """(slots,) for each kWh at the meter."""
    base_kw: Floats
    """(steps,)"""
    demand_charge_per_kw: float


class Programme:
    """A *solution* is a value for each column. Its first are the slots' kW."""

    def __init__(self, case: Case, effort: Effort) -> None:
        self._highs = highspy.Highs()
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._stopped = highspy.HighsModelStatus.kIterationLimit
        self._refused = highspy.HighsModelStatus.kNotset
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        layout, goal, storage = case.layout, case.goal, case.layout.storage
        slots, sessions = len(layout.session), len(layout.requested_kwh)
        self._case, self._layout, self._effort, self._cut_terms = case, layout, effort, 0
        self._doubtful: list[Cut] = []
        self._penalties, self._tightenings = list(_PENALTIES), _TIGHTENINGS
        hours = layout.hours[layout.interval]
        self._days = max(layout.hours.sum() / max(np.bincount(layout.session, hours * (layout.sign > 0)).max(), 24), 1)

        price = case.price * goal.cost_weight[layout.session]
        waiting_price = np.mean(goal.wait_weight / [car.max_kw or np.inf for car in case.sessions])
        self.dearest = float(max(np.abs(price).max(), waiting_price))
        """About the most that a kWh adds to the goal."""
        self._scale, self._costs = self.dearest or 1.0, np.zeros(0)
        self._waiting = Waiting(layout, case.sessions, goal.wait_weight / self._scale)
        places, place = np.unique(layout.interval * layout.nodes + layout.node, return_inverse=True)
        self._load_column = np.full((len(layout.steps), layout.nodes), -1)
        self._columns(hours * layout.sign * price, 0.0, layout.max_kw)
        self._load_column.flat[places] = self._columns(np.zeros(len(places)), -np.inf)
        self._levels = self._columns(np.zeros(len(storage.level_kwh)), *storage.level_kwh.T)
        self._short = self._columns(np.full(storage.waypoints + sessions, self._penalties.pop(0) * self._scale))
        self._missing = self._short[storage.waypoints :]

        energy = sparse.coo_array((layout.gain_kwh, (layout.session, np.arange(slots))), (sessions, slots))
        load = sparse.coo_array((layout.sign, (place, np.arange(slots))), (len(places), slots))
        rows = [
            [energy, None, None, sparse.eye_array(sessions)],
            [load, -sparse.eye_array(len(places)), None, None],
            [storage.matrix[:, :slots], None, storage.matrix[:, slots:], None],
        ]
        least = np.concatenate([layout.possible_kwh, np.zeros(len(places)), storage.bounds[:, 0]])
        most = np.concatenate(
            [np.where(layout.two_way, np.inf, layout.possible_kwh), np.zeros(len(places)), storage.bounds[:, 1]]
        )
        self._matrix = matrix = sparse.block_array(rows, format="csr")
        self._add_rows(least, most, matrix.indptr[:-1].astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

        self._wait = self._wear = np.zeros(0, np.int64)
        if self._waiting.counts.any():
            self._wait = self._columns(goal.wait_weight, self._waiting.least_h)
            self._hold_up(self._waiting.by_mean_time(), self._waiting.counts)
        if wearing := goal.wearing(case.sessions):
            self._wear = self._columns(goal.cost_weight)
            for session in wearing:
                self._wear_rows(session)
        if peak_price := goal.demand_weight * case.demand_charge_per_kw:
            self._peak_rows(peak_price)
        self._x: Floats = np.zeros(len(self._costs))

    def _columns(self, costs: Floats, least: Floats | float = 0.0, most: Floats | float = np.inf) -> Ints:
        count, columns = len(costs), len(self._costs) + np.arange(len(costs))
        self._highs.addVars(count, np.full(count, least), np.full(count, most))
        self._highs.changeColsCost(count, columns.astype(np.int32), costs / self._scale)
        self._costs = np.append(self._costs, costs / self._scale)
        return columns

    def _at_least(self, least: Floats, *terms: tuple[ArrayLike, ArrayLike]) -> None:
        """A row for each of `least`. Each term is a column and its factor, for each row or the same in all."""
        columns, values = (np.column_stack([np.full(len(least), term[n]) for term in terms]) for n in (0, 1))
        starts = np.arange(len(least)) * len(terms)
        self._add_rows(least, np.full(len(least), np.inf), starts, columns.ravel(), values.ravel())

    def _wear_rows(self, session: int) -> None:
        car, levels = self._case.sessions[session], self._levels[self._layout.storage.session == session]
        if not len(levels):
            return
        below, above = self._columns(np.zeros(2))
        self._at_least(np.zeros(len(levels)), (below, 1.0), (levels, 1.0))
        self._at_least(np.zeros(len(levels) - 1), (above, 1.0), (levels[:-1], -1.0), (levels[-1], 1.0))
        asked = min(self._layout.possible_kwh[session] * car.efficiency / car.battery_kwh, 1.0)
        at_0, slope = np.array(wear_floors(asked, self._case.goal.wear)).T
        per_kwh, missing = slope * car.efficiency, self._missing[session]
        terms = (self._wear[session], 1.0), (below, -per_kwh), (above, -per_kwh), (missing, per_kwh.max())
        self._at_least(at_0 * car.battery_kwh, *terms)

    def _peak_rows(self, price_per_kw: float) -> None:
        """The peak is of step means. A run of equal steps has the mean of their means."""
        layout, (peak,) = self._layout, self._columns(np.array([price_per_kw]))
        steps, row = np.unique(layout.steps, return_inverse=True)
        share = layout.hours / np.bincount(row, layout.hours)[row]
        intervals, nodes = np.nonzero(self._load_column >= 0)
        rows = np.append(row[intervals], np.arange(len(steps)))
        columns = np.append(self._load_column[intervals, nodes], np.full(len(steps), peak))
        matrix = sparse.csr_array((np.append(-share[intervals], np.ones(len(steps))), (rows, columns)))
        self._add_matrix(self._case.base_kw[steps], matrix)

    def _hold_up(self, floors: Floors, chosen: Bools) -> None:
        matrix, own = floors.slots.tocoo(), np.arange(len(chosen))
        places = np.concatenate([matrix.row, own, own]), np.concatenate([matrix.col, self._missing, self._wait])
        values = np.concatenate([matrix.data, floors.short, np.ones(len(own))])
        self._add_matrix(floors.least_h[chosen], sparse.csr_array((values, places))[chosen])

    def _add_matrix(self, least: Floats, matrix: sparse.csr_array) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int64), matrix.indices.astype(np.int64)
        self._add_rows(least, np.full(len(least), np.inf), starts, columns, matrix.data)

    def tighten(self) -> bool:
        """Raise the floors under the last solution's waits, if that is worth another solve."""
        if not len(self._wait) or not self._tightenings:
            return False
        x, (rows, columns), slots = self._x, self._matrix.shape, len(self._layout.max_kw)
        prices = self._costs[:columns] - self._matrix.T @ np.array(self._highs.getSolution().row_dual[:rows])
        floors = self._waiting.at_prices(prices[:slots], prices[self._missing], x[:slots])
        more_h = floors.least_h - floors.slots @ x[:slots] - floors.short * x[self._missing] - x[self._wait]
        chosen = self._waiting.counts & (more_h > 1e-4)
        worth = self._case.goal.wait_weight[chosen] @ more_h[chosen] > _WORTH_TIGHTENING * abs(self.value(x))
        self._tightenings = self._tightenings - 1 if worth else 0
        if worth:
            self._hold_up(floors, chosen)
        return bool(worth)

    def value(self, x: Floats) -> float:
        """Of the goal, without the penalty on shortfall."""
        return float(np.delete(self._costs * x, self._short).sum() * self._scale)

    def kw(self, x: Floats) -> Floats:
        """(slots,)"""
        return x[: len(self._layout.max_kw)].clip(0.0, self._layout.max_kw)

    def wait_h(self, x: Floats) -> Floats:
        """(sessions,), or nothing where no wait counts."""
        return x[self._wait]

    def add(self, cuts: Sequence[Cut]) -> None:
        self._doubtful += [cut for cut in cuts if not cut.strict]
        self._cut_terms += sum(len(cut.nodes) for cut in cuts)
        if cuts:
            self._add_rows(
                np.full(len(cuts), -np.inf),
                np.array([cut.room_kw for cut in cuts]),
                np.cumsum([0, *(len(cut.nodes) for cut in cuts[:-1])]),
                np.concatenate([self._load_column[cut.interval, cut.nodes] for cut in cuts]),
                np.concatenate([cut.weights for cut in cuts]),
            )

    @property
    def strict(self) -> bool:
        """Whether the last solution leans on no cut that may exclude safe loads."""
        load_kw = self._layout.load_kw(self.kw(self._x))
        return all(cut.weights @ load_kw[cut.interval, cut.nodes] < cut.room_kw - 1e-5 for cut in self._doubtful)

    def solve(self) -> Floats:
        self._x = self._run()
        return self._x

    def cap(self, most_kw: Floats) -> None:
        """Hold the slots to these powers. Drawing nothing stays possible, so there is still a solution."""
        slots = len(most_kw)
        self._highs.changeColsBounds(slots, np.arange(slots, dtype=np.int32), np.zeros(slots), most_kw)

    def short_kwh(self, x: Floats) -> float:
        """What a solution misses, of what the chargers could deliver and at way-points."""
        layout, kw = self._layout, self.kw(x)
        short_kwh = np.maximum(layout.possible_kwh - layout.gained_kwh(kw), 0.0).sum()
        return float(short_kwh) + layout.storage.waypoint_unmet_kwh(kw)

    def shortfall_is_least(self, x: Floats) -> bool:
        """Whether a solution delivers all that the cuts allow, whatever the cost."""
        short_kwh = self.short_kwh(x)
        if short_kwh <= _CLOSE_KWH:
            return True
        costs = np.zeros_like(self._costs)
        costs[self._short] = 1.0
        self._set_costs(costs)
        least_kwh = self._run()[self._short].sum()
        self._set_costs(self._costs)
        return bool(short_kwh <= least_kwh + _CLOSE_KWH + _CLOSE_SHARE * self._layout.possible_kwh.sum())

    def raise_penalty(self) -> bool:
        """False if it can go no higher."""
        if not self._penalties:
            return False
        self._costs[self._short] = self._penalties.pop(0)
        self._set_costs(self._costs)
        return True

    def _set_costs(self, costs: Floats) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def _add_rows(self, lower: Floats, upper: Floats, starts: Ints, columns: Ints, values: Floats) -> None:
        self._highs.addRows(len(upper), lower, upper, len(values), starts, columns, values)

    def _run(self) -> Floats:
        highs, effort = self._highs, self._effort
        pivot = pivot_work(highs.getNumRow(), highs.getNumCol() / self._days, self._cut_terms)
        step = barrier_work(highs.getNumNz())
        # Simplex is the quicker unless a large fleet is congested. Then it takes minutes from cold, so it gives way to
        # interior point, if there is the effort for that.
        cold_pivots = _SPARE_PIVOTS + _PIVOTS_PER_ROW * highs.getNumRow()
        may_switch = effort.left > pivot * cold_pivots + step * _BARRIER_STEPS
        pivots = cold_pivots if may_switch and not highs.getBasis().valid else min(effort.left // pivot, _NO_LIMIT)
        highs.setOptionValue("simplex_iteration_limit", int(pivots))
        highs.setOptionValue("solver", "simplex")
        highs.run()
        effort.spend(pivot * max(highs.getInfo().simplex_iteration_count, 0))
        refused = highs.getModelStatus() == self._refused
        if refused:
            highs.setOptionValue("threads", 0)  # a process keeps the thread count of its first solve
        if highs.getModelStatus() != self._optimal and (refused or effort.left > step * _BARRIER_STEPS):
            highs.setOptionValue("simplex_iteration_limit", int(min(effort.left // pivot, _NO_LIMIT)))
            highs.setOptionValue("ipm_iteration_limit", int(min(effort.left // step, _NO_LIMIT)))
            highs.setOptionValue("solver", "simplex" if refused else "ipm")
            highs.clearSolver()
            highs.run()
            done = highs.getInfo()
            work = step * max(done.ipm_iteration_count, 0) + pivot * max(done.simplex_iteration_count, 0)
            effort.spend(min(work, effort.left))
        if (status := highs.getModelStatus()) == self._stopped:
            raise OutOfEffortError
        if status != self._optimal:
            raise OptimumError(f"HiGHS found no optimum: {highs.modelStatusToString(status)}")
        return np.array(highs.getSolution().col_value)
