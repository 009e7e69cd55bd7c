"""The linear programme behind the optimum. It knows the grid only by the cuts that it is given.

Its columns are the power of each slot (one car in one interval), the load of each node in each interval, which keeps
cuts short, and each session's shortfall. The shortfall carries a penalty, which is raised until a solve for shortfall
alone does no better. A constraint on it would turn infeasible with each new cut; a penalty keeps every solve warm.

A car that can discharge has a second slot in each interval. Battery levels and way-points add columns of their own,
and a kWh missing at a way-point counts as one missing at departure does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from evcoord.network.arrays import Floats, Ints

from .effort import Effort, OptimumError, OutOfEffortError, barrier_work, pivot_work
from .layout import Layout

_PIVOTS_PER_ROW = 2
_SPARE_PIVOTS = 2_000
_BARRIER_STEPS = 30
_NO_LIMIT = 2**31 - 1
# Strategy 0 picks dual simplex after new cuts, and primal after new costs.
_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off", "simplex_strategy": 0}
_PENALTIES = (1e2, 1e4, 1e6, 1e8)  # for a kWh short, where the largest price is 1
_CLOSE_KWH = 1e-6
_CLOSE_SHARE = 1e-7


class Cut(NamedTuple):
    """In this interval, `weights @ kW[nodes] <= room_kw`."""

    interval: int
    nodes: Ints
    weights: Floats
    room_kw: float
    strict: bool = True
    """Whether it is sure to exclude no safe load."""


class Programme:
    def __init__(self, layout: Layout, price: Floats, effort: Effort) -> None:
        """`price` is (slots,), for each kWh at the meter, scaled so that none is beyond 1."""
        self._highs = highspy.Highs()
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._stopped = highspy.HighsModelStatus.kIterationLimit
        self._refused = highspy.HighsModelStatus.kNotset
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        slots, sessions = len(layout.session), len(layout.requested_kwh)

        places, place = np.unique(layout.interval * layout.nodes + layout.node, return_inverse=True)
        self._layout = layout
        self._load_column = np.full((len(layout.steps), layout.nodes), -1)
        self._load_column.flat[places] = slots + np.arange(len(places))
        storage, levels = layout.storage, len(layout.storage.level_kwh)
        self._short = slice(slots + len(places) + levels, None)
        self._doubtful: list[Cut] = []
        self._kw: Floats = np.zeros(slots)
        self._effort, self._cut_terms = effort, 0
        self._penalties = list(_PENALTIES)

        hours = layout.hours[layout.interval]
        self._days = max(layout.hours.sum() / max(np.bincount(layout.session, hours * (layout.sign > 0)).max(), 24), 1)
        possible_kwh = np.minimum(layout.requested_kwh, layout.gained_kwh(layout.max_kw * (layout.sign > 0)))
        self._possible_kwh = possible_kwh
        shorts = storage.waypoints + sessions
        upper = np.concatenate(
            [layout.max_kw, np.full(len(places), np.inf), storage.level_kwh[:, 1], np.full(shorts, np.inf)]
        )
        lower = np.concatenate(
            [np.zeros(slots), np.full(len(places), -np.inf), storage.level_kwh[:, 0], np.zeros(shorts)]
        )
        self._highs.addVars(len(upper), lower, upper)
        self._costs = np.zeros(len(upper))
        self._costs[:slots] = hours * layout.sign * price
        self._costs[self._short] = self._penalties.pop(0)
        self._set_costs(self._costs)

        energy = sparse.coo_array((layout.gain_kwh, (layout.session, np.arange(slots))), (sessions, slots))
        load = sparse.coo_array((layout.sign, (place, np.arange(slots))), (len(places), slots))
        rows = [
            [energy, None, None, sparse.eye_array(sessions)],
            [load, -sparse.eye_array(len(places)), None, None],
            [storage.matrix[:, :slots], None, storage.matrix[:, slots:], None],
        ]
        least = np.concatenate([possible_kwh, np.zeros(len(places)), storage.bounds[:, 0]])
        most = np.concatenate(
            [np.where(layout.two_way, np.inf, possible_kwh), np.zeros(len(places)), storage.bounds[:, 1]]
        )
        matrix = sparse.block_array(rows, format="csr")
        self._add_rows(least, most, matrix.indptr[:-1].astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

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
        load_kw = self._layout.load_kw(self._kw)
        return all(cut.weights @ load_kw[cut.interval, cut.nodes] < cut.room_kw - 1e-5 for cut in self._doubtful)

    def solve(self) -> Floats:
        """(slots,) kW"""
        self._kw = self._run()[: len(self._layout.max_kw)].clip(0.0, self._layout.max_kw)
        return self._kw

    def cap(self, most_kw: Floats) -> None:
        """Hold the slots to these powers. Drawing nothing stays possible, so there is still a solution."""
        slots = len(most_kw)
        self._highs.changeColsBounds(slots, np.arange(slots, dtype=np.int32), np.zeros(slots), most_kw)

    def short_kwh(self, kw: Floats) -> float:
        """What these slot powers miss, of what the chargers could deliver and at way-points."""
        short_kwh = np.maximum(self._possible_kwh - self._layout.gained_kwh(kw), 0.0).sum()
        return float(short_kwh) + self._layout.storage.waypoint_unmet_kwh(kw)

    def shortfall_is_least(self, kw: Floats) -> bool:
        """Whether these slot powers deliver all that the cuts allow, whatever the cost."""
        short_kwh = self.short_kwh(kw)
        if short_kwh <= _CLOSE_KWH:
            return True
        costs = np.zeros_like(self._costs)
        costs[self._short] = 1.0
        self._set_costs(costs)
        least_kwh = self._run()[self._short].sum()
        self._set_costs(self._costs)
        return bool(short_kwh <= least_kwh + _CLOSE_KWH + _CLOSE_SHARE * self._possible_kwh.sum())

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
