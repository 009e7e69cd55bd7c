"""The linear programme behind the optimum. It knows the grid only by the shared limits that it is given.

The shortfall carries a penalty, which is raised until a solve for shortfall alone does no better. A constraint on it
would turn infeasible with each new cut; a penalty keeps every solve warm. A kWh missing at a way-point counts as one
missing at departure does.

Each session's wait and wear, and the peak, are columns that rows hold up from below, so the value is a lower bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcoord.agents.core import highs
from evcoord.agents.core.columns import DeviceColumns, needs_levels
from evcoord.agents.core.highs import NO_LIMIT, Status
from evcoord.agents.core.limits import SharedLimits
from evcoord.agents.core.meter import MeterColumns, Periods, behind_meters, dearest_per_kwh
from evcoord.agents.core.objective import costs_of
from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.network.arrays import Bools, Floats

from ..wear import wear_floors
from . import taper
from .effort import Effort, OptimumError, OutOfEffortError, barrier_work, pivot_work
from .goal import Goal
from .layout import Layout
from .meters import meters_of, own_energy_cost
from .waiting import Floors, Waiting

_PIVOTS_PER_ROW = 2
_SPARE_PIVOTS = 2_000
_BARRIER_STEPS = 30
# Strategy 0 picks dual simplex after new cuts, and primal after new costs.
_OPTIONS = {"simplex_strategy": 0}
_PENALTIES = (1e2, 1e4, 1e6, 1e8)  # for a kWh short, where the largest price is 1
_CLOSE_KWH = 1e-6
_CLOSE_SHARE = 1e-7
_TIGHTENINGS = 8
_WORTH_TIGHTENING = 5e-4  # of the value


class Case(NamedTuple):
    layout: Layout
    sessions: Sequence[Session]
    goal: Goal
    tariff: Tariff
    base_kw: Floats
    """(steps,)"""


class Programme:
    """A *solution* is a value for each column."""

    def __init__(self, case: Case, effort: Effort) -> None:
        layout, goal, flexibility = case.layout, case.goal, case.layout.flexibility
        self._case, self._layout, self._effort, self._cut_terms = case, layout, effort, 0
        self._penalties, self._tightenings = list(_PENALTIES), _TIGHTENINGS
        self._days = max(layout.hours.sum() / max(flexibility.by_device(flexibility.slots["hours"]).max(), 24), 1)

        prices = goal.objective.prices(case.tariff)
        costs = costs_of(
            flexibility, prices.price[layout.steps], prices.paid_for_export[layout.steps], 0.0, in_turn=True
        )
        meters, self._own_cost = meters_of(goal, layout), own_energy_cost(goal)
        at_meters = 0.0
        if meters:
            costs = behind_meters(costs, flexibility, meters, np.zeros(len(case.sessions)))
            at_meters = dearest_per_kwh(meters, 1.0)[0]
        waiting_price = np.mean(goal.wait_weight / [car.max_kw or np.inf for car in case.sessions])
        sold = costs.sell[flexibility.slots["least_kw"] < 0]
        self.dearest = float(max(np.abs(costs.buy).max(), np.abs(sold).max(initial=0.0), waiting_price, at_meters))
        """About the most that a kWh adds to the goal."""
        self._lp = highs.Programme(self.dearest or 1.0, _OPTIONS)
        levelled = needs_levels(flexibility) | taper.tapering(case.sessions)
        self._columns = columns = DeviceColumns(self._lp, flexibility, costs, levelled)
        self._short = np.append(columns.missed, columns.missing)
        self.raise_penalty()
        taper.add_rows(columns, case.sessions)
        self._take_turns()
        columns.sum_by_place()
        self._own_rows = self._lp.matrix(self._lp.size[0])
        """The rows that concern one car each, and the sums of load."""
        if meters:
            _, row = np.unique(layout.steps, return_inverse=True)
            periods = Periods(row, np.bincount(row, layout.hours).astype(float))
            MeterColumns(columns, meters, periods, np.ones(len(case.sessions), bool))

        self._waiting = Waiting(layout, case.sessions, goal.wait_weight)
        self._wait = np.zeros(0, np.int64)
        if self._waiting.counts.any():
            self._wait = self._lp.columns(goal.wait_weight, self._waiting.least_h)
            self._hold_up(self._waiting.by_mean_time(), self._waiting.counts)
        for session in goal.wearing(case.sessions):
            self._add_wear(session)
        if peak_price := goal.peak_price(case.tariff):
            self._add_peak(peak_price)
        self._x: Floats = np.zeros(len(self._lp.costs))

    def _take_turns(self) -> None:
        """A car may both charge and discharge in one interval, but only in turn."""
        powers = self._layout.powers
        both = powers.slot[powers.rating_kw < 0]
        own = np.flatnonzero(np.isin(powers.slot, both))
        self._lp.rows(
            -np.inf, np.ones(len(both)), (both.searchsorted(powers.slot[own]), self._columns.shares[own], 1.0)
        )

    def _add_wear(self, session: int) -> None:
        """It follows from how far the level strays below its start, and above its end."""
        car, goal, columns = self._case.sessions[session], self._case.goal, self._columns
        levels = columns.levels[self._layout.flexibility.slots["device"][columns.levelled] == session]
        if not len(levels):
            return
        wear, below, above = self._lp.columns([goal.cost_weight[session] * goal.objective.wear_weight, 0.0, 0.0])
        rows = np.arange(len(levels))
        self._lp.rows(np.zeros(len(rows)), np.inf, (rows, below, 1.0), (rows, levels, 1.0))
        if not car.surplus_kwh:  # A car that may end below its start would have one fall counted twice.
            rows = rows[:-1]
            self._lp.rows(0 * rows, np.inf, (rows, above, 1.0), (rows, levels[:-1], -1.0), (rows, levels[-1], 1.0))
        asked = np.clip(self._layout.possible_kwh[session] * car.efficiency / car.battery_kwh, 0.0, 1.0)
        at_0, slope = np.array(wear_floors(asked, goal.wear)).T
        rows, per_kwh = np.arange(len(slope)), slope * car.efficiency
        depth = (rows, below, -per_kwh), (rows, above, -per_kwh), (rows, columns.missing[session], per_kwh.max())
        self._lp.rows(at_0 * car.battery_kwh, np.inf, (rows, wear, 1.0), *depth)

    def _add_peak(self, price_per_kw: float) -> None:
        """The peak is of step means. A run of equal steps has the mean of their means."""
        layout, load, starts = self._layout, self._columns.load, np.array(self._case.tariff.period_starts)
        peaks = self._lp.columns(np.full(len(starts), price_per_kw))
        steps, row = np.unique(layout.steps, return_inverse=True)
        share = layout.hours / np.bincount(row, layout.hours)[row]
        means = row[load.step], load.columns, -share[load.step] * load.kw
        peak = peaks[starts.searchsorted(steps, "right") - 1]
        self._lp.rows(self._case.base_kw[steps], np.inf, means, (np.arange(len(steps)), peak, 1.0))

    def _hold_up(self, floors: Floors, chosen: Bools) -> None:
        row, device = chosen.cumsum() - 1, self._layout.powers.device
        own, rows = chosen[device], row[chosen]
        shares = row[device[own]], self._columns.shares[own], floors.shares[own]
        missing = rows, self._columns.missing[chosen], floors.short[chosen]
        self._lp.rows(floors.least_h[chosen], np.inf, shares, missing, (rows, self._wait[chosen], 1.0))

    def tighten(self) -> bool:
        """Raise the floors under the last solution's waits, if that is worth another solve."""
        if not len(self._wait) or not self._tightenings:
            return False
        x, (rows, count), columns = self._x, self._own_rows.shape, self._columns
        prices = self._lp.costs[:count] - self._own_rows.T @ self._lp.shadow_prices[:rows]
        shares = x[columns.shares]
        floors = self._waiting.at_prices(prices[columns.shares], prices[columns.missing], shares)
        by_shares = np.bincount(self._layout.powers.device, floors.shares * shares, len(self._wait))
        more_h = floors.least_h - by_shares - floors.short * x[columns.missing] - x[self._wait]
        chosen = self._waiting.counts & (more_h > 1e-4)
        worth = self._case.goal.wait_weight[chosen] @ more_h[chosen] > _WORTH_TIGHTENING * abs(self.value(x))
        self._tightenings = self._tightenings - 1 if worth else 0
        if worth:
            self._hold_up(floors, chosen)
        return bool(worth)

    def value(self, x: Floats) -> float:
        """Of the goal, without the penalty on shortfall."""
        return float(np.delete(self._lp.costs * x, self._short).sum()) - self._own_cost

    def shares(self, x: Floats) -> Floats:
        """(powers,) of their ratings."""
        return x[self._columns.shares].clip(0.0, 1.0)

    def wait_h(self, x: Floats) -> Floats:
        """(sessions,), or nothing where no wait counts."""
        return x[self._wait]

    def add(self, cuts: Sequence[SharedLimits]) -> None:
        if cuts:
            entries = self._columns.use(cuts)
            self._cut_terms += np.size(entries[0])
            self._lp.rows(-np.inf, np.concatenate([cut.headroom_kw.ravel() for cut in cuts]), entries)

    def solve(self) -> Floats:
        self._x = self._run()
        return self._x

    def cap(self, shares: Floats | float) -> None:
        """Hold the powers to these shares. Drawing nothing stays possible, so there is still a solution."""
        self._lp.bound(self._columns.shares, 0.0, shares)

    def short_kwh(self, x: Floats) -> float:
        """What a solution misses, of what the chargers could deliver, at departures and at way-points."""
        layout, shares, asking = self._layout, self.shares(x), self._columns.missed_slot
        short_kwh = np.maximum(layout.possible_kwh - layout.gained_kwh(shares), 0.0).sum()
        if len(asking):
            wanted_kwh = layout.flexibility.slots["wanted_kwh"][asking]
            short_kwh += np.maximum(wanted_kwh - layout.levels_kwh(shares)[asking], 0.0).sum()
        return float(short_kwh)

    def shortfall_is_least(self, x: Floats) -> bool:
        """Whether a solution delivers all that the cuts allow, whatever the cost."""
        short_kwh = self.short_kwh(x)
        if short_kwh <= _CLOSE_KWH:
            return True
        costs, every = self._lp.costs.copy(), np.arange(len(self._lp.costs))
        self._lp.price(every, self._lp.scale * np.isin(every, self._short))
        least_kwh = self._run()[self._short].sum()
        self._lp.price(every, costs)
        return bool(short_kwh <= least_kwh + _CLOSE_KWH + _CLOSE_SHARE * np.abs(self._layout.possible_kwh).sum())

    def raise_penalty(self) -> bool:
        """False if it can go no higher."""
        if not self._penalties:
            return False
        self._lp.price(self._short, self._penalties.pop(0) * self._lp.scale)
        return True

    def _run(self) -> Floats:
        lp, effort, (rows, columns, entries) = self._lp, self._effort, self._lp.size
        pivot, step = pivot_work(rows, columns / self._days, self._cut_terms), barrier_work(entries)

        def affordable(work: float) -> int:
            return int(min(effort.left // work, NO_LIMIT))

        # Simplex is the quicker unless a large fleet is congested. Then it takes minutes from cold, so it gives way to
        # interior point, if there is the effort for that.
        cold_pivots = _SPARE_PIVOTS + _PIVOTS_PER_ROW * rows
        may_switch = effort.left > pivot * cold_pivots + step * _BARRIER_STEPS
        outcome = lp.simplex(cold_pivots if may_switch and not lp.is_warm else affordable(pivot))
        effort.spend(pivot * outcome.pivots)
        if outcome.status != Status.OPTIMAL and effort.left > step * _BARRIER_STEPS:
            outcome = lp.barrier(affordable(step), affordable(pivot))
            effort.spend(min(step * outcome.barrier_steps + pivot * outcome.pivots, effort.left))
        if outcome.status == Status.OUT_OF_ITERATIONS:
            raise OutOfEffortError
        if outcome.status != Status.OPTIMAL:
            raise OptimumError(f"HiGHS found no optimum: {outcome.words}")
        return lp.solution
