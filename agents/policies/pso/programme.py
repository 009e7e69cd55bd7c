"""The linear programme of a round: the cars that are here and those to come, within the limits.

It minimises the objective, plus the cost of losses and a price on energy that is not delivered.
`docs/reference/model.md` has it as equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

from ...core.flexibility import Flexibility
from ...core.highs import Status
from ...core.limits import SharedLimits
from ...core.meter import Meter, MeterColumns, Periods, keep_net_within
from ...core.objective import Costs
from ...core.programme import programme_for, solve
from .reserve import could_make_up_kwh

EXPECTED_SHARE, MARGIN_SHARE = 0.5, 0.02
"""What a kWh is worth to an expected car, and to the margin, as shares of one that a car which is here would lack."""
_SHORT_SHARES = np.array([0.0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0])
"""The shares of a request between which the rising price of a shortfall is taken as constant."""
_MOST_WEIGHT = 4.0
_LOSS_GROUPS, _LOSS_TIERS = 5, 4
_SLIGHT_KWH = 1e-6
_RELUCTANCE = 1e-7
"""A share of `Costs.unmet` on each kWh owed in each step, so that nothing is borrowed in vain."""


class Peak(NamedTuple):
    """The highest step mean of all load, which is paid for."""

    price_per_kw: float
    least_kw: float
    """What has been reached, or will be anyway."""
    others_kw: Floats
    """(steps,) all load but that of the devices."""
    usable_share: float
    """Of the room under it in later steps."""


class Losses(NamedTuple):
    """They grow with the square of the load, so one more kWh costs `price` x `weights` x the load in kW."""

    price: Floats
    """(steps,)"""
    weights: Floats
    """(places,)"""
    others_kw: Floats
    """(steps,)"""


class AtSites(NamedTuple):
    """What an aggregator adds when it plans its sites."""

    meters: Sequence[Meter]
    periods: Periods
    allocation_kw: Floats
    """(steps,) on the balance of the devices that are here."""


class Problem(NamedTuple):
    flexibility: Flexibility
    costs: Costs
    limits: SharedLimits
    """Without the reserve."""
    reserve_kw: Floats
    """(limits, steps) headroom that may fail. It can be planned on, if as much is left free in a later step."""
    worth: Floats
    """(devices,) the share of `costs.unmet` that a missing kWh costs."""
    doubtful: Bools
    """(devices,) those that may not come, and for which no higher peak is paid."""
    losses: Losses
    peak: Peak | None
    sites: AtSites | None = None


class Solution(NamedTuple):
    kw: Floats
    """(slots,)"""
    peak_kw: float
    loss_price: Floats
    """(places, steps) for a kWh."""
    congestion_price: Floats
    """(places, steps) what one more kWh there would cost the others, at the limits and the peak."""
    borrowed_kw: Floats
    """(limits, steps) from the reserve; negative where headroom is left free to make up for that."""
    at_sites: tuple[Floats, Floats] | None = None
    """What one more kWh would add to each bill, as (meters, steps), and what one more of allocation is worth."""


class NoPlanError(Exception):
    """HiGHS found no optimum."""


def best_plan(problem: Problem) -> Solution:
    return _Round(problem).solve()


class _Round:
    def __init__(self, problem: Problem) -> None:
        self._problem, flexibility, losses = problem, problem.flexibility, problem.losses
        self._base_loss_price = np.outer(losses.weights, losses.price * losses.others_kw)
        self._columns = programme_for(flexibility, problem.costs.plus(flexibility, self._base_loss_price))
        self._programme = self._columns.programme
        self._limit_rows = self._columns.keep_within(problem.limits)
        self._repaid = self._let_it_borrow() if problem.reserve_kw.any() else None
        self._loss_rows = self._add_losses()
        self._peak_rows = self._peak = np.zeros(0, np.int64)
        if problem.peak:
            self._add_peak(problem.peak)
        if problem.sites:
            self._add_sites(problem.sites)

    def solve(self) -> Solution:
        problem, programme = self._problem, self._programme
        if len(self._peak) and problem.doubtful.any():
            self._price_pools(problem.worth * ~problem.doubtful)
            programme.bound(self._peak, programme.least[self._peak], self._optimum()[self._peak])
        self._price_pools(problem.worth)
        solution = self._optimum()
        if solution[self._columns.missing].sum() > _SLIGHT_KWH:
            self._share_the_shortfall()
            solution = self._optimum()

        shadow = -np.append(programme.shadow_prices, 0.0)  # A row that was left out is number -1.
        step_h, limits = problem.flexibility.step_h, problem.limits
        congestion = limits.weights @ shadow[self._limit_rows] + (shadow[self._peak_rows] if problem.peak else 0.0)
        loss_price = self._base_loss_price + problem.losses.weights[:, None] * shadow[self._loss_rows] / step_h
        peak_kw = float(solution[self._peak][0]) if problem.peak else np.inf
        borrowed_kw = np.zeros(limits.headroom_kw.shape) if self._repaid is None else -solution[self._repaid]
        at_sites = (self._meters.prices(), shadow[self._allocation_rows] / step_h) if problem.sites else None
        return Solution(self._columns.kw(solution), peak_kw, loss_price, congestion / step_h, borrowed_kw, at_sites)

    def _add_sites(self, sites: AtSites) -> None:
        columns = self._columns
        self._meters = MeterColumns(columns, sites.meters, sites.periods, ~self._problem.doubtful)
        self._peak = self._meters.peaks
        pooled, no_limit_kw = columns.flexibility.devices["pooled"], np.full(len(sites.allocation_kw), np.inf)
        rows = np.where(pooled[columns.powers.device], -1, columns.powers.step)
        self._allocation_rows = keep_net_within(columns, rows, no_limit_kw, sites.allocation_kw)

    def _optimum(self) -> Floats:
        outcome = solve(self._columns)
        if outcome.status != Status.OPTIMAL:
            raise NoPlanError(f"HiGHS stopped: {outcome.words}")
        return self._programme.solution

    def _price_pools(self, worth: Floats) -> None:
        self._programme.price(self._columns.lost, self._problem.costs.unmet * worth[self._columns.lost_device])

    def _sums(self, weights: Floats, counted: Bools) -> tuple[Ints, Ints, Floats]:
        """For a row in each step: the weighted sum of these devices' power."""
        load, own = self._columns.load, counted[self._columns.powers.device]
        return load.step[own], load.columns[own], (weights[load.place] * load.kw)[own]

    def _add_peak(self, peak: Peak) -> None:
        self._peak = self._programme.columns([peak.price_per_kw], peak.least_kw)
        step, columns, kw = self._sums(np.ones(len(self._problem.limits.weights)), ~self._problem.doubtful)
        sums = step, columns, np.where((step > 0) & (kw > 0), kw / peak.usable_share, kw)
        each_step = np.arange(len(peak.others_kw)), self._peak, -1.0
        self._peak_rows = self._programme.rows(-np.inf, -peak.others_kw, sums, each_step)

    def _let_it_borrow(self) -> Ints:
        """Returns the column of the kW repaid, by limit and step.

        The debt is at most what the cars could make up, and headroom repays it only as far as they could use it.
        """
        problem, programme, rows = self._problem, self._programme, self._limit_rows.ravel()
        step_h, (limits, steps) = problem.flexibility.step_h, problem.reserve_kw.shape
        repaid, least_kw = np.empty(len(rows), np.int64), -problem.reserve_kw.ravel()
        repaid[rows >= 0] = programme.columns(0.0 * rows[rows >= 0], least_kw[rows >= 0], into=rows[rows >= 0])
        repaid[rows < 0] = programme.columns(0.0 * rows[rows < 0])
        most_kwh = np.tile(could_make_up_kwh(problem.flexibility), limits)
        debt = programme.columns(np.full(len(rows), _RELUCTANCE * problem.costs.unmet), 0.0, most_kwh)
        each = np.arange(len(rows))
        later = each[each % steps > 0]
        changes = (each, debt, 1.0), (later, debt[later - 1], -1.0), (each, repaid, np.tile(step_h, limits))
        programme.rows(np.zeros(len(rows)), 0.0, *changes)
        idle_kwh = self._add_idle_chargers()
        programme.rows(-np.inf, np.zeros(len(rows)), changes[2], (each, np.tile(idle_kwh, limits), -1.0))
        return repaid.reshape(limits, steps)

    def _add_idle_chargers(self) -> Ints:
        """Returns the column of the kWh that the cars which are here could take besides their plan, by step."""
        flexibility, powers = self._problem.flexibility, self._columns.powers
        own = (powers.rating_kw > 0) & ~flexibility.devices["pooled"][powers.device]
        span_kwh = flexibility.slots["most_kwh"] - flexibility.slots["least_kwh"]
        could_kwh = np.minimum(powers.gain_kwh, span_kwh[powers.slot])
        most_kwh = np.bincount(powers.step[own], could_kwh[own], len(flexibility.step_h))
        planned = powers.step[own], self._columns.shares[own], powers.gain_kwh[own]
        return self._programme.columns(0.0 * most_kwh, into=self._programme.rows(most_kwh, most_kwh, planned))

    def _add_losses(self) -> Ints:
        """The devices' own part of the square, as tiers of load with a rising price.

        Places that add about as much loss tend to share their lines. So each such group has its own square, as if the
        others' load were in step with its own. Returns the row of each place and step.
        """
        flexibility, losses = self._problem.flexibility, self._problem.losses
        devices, steps = flexibility.devices, len(flexibility.step_h)
        priced = (devices["cost_weight"] > 0) & (losses.weights[devices["place"]] > 0)
        kwh = np.bincount(devices["place"], flexibility.due_kwh.clip(0.0) * priced, len(losses.weights))
        if not (kwh.any() and losses.price.any()):
            return np.full((len(kwh), steps), -1)
        order, group = losses.weights.argsort(kind="stable"), np.zeros(len(kwh), np.int64)
        group[order] = (_LOSS_GROUPS * (kwh[order].cumsum() - kwh[order] / 2) / kwh.sum()).clip(max=_LOSS_GROUPS - 1)
        step, columns, kw = self._sums(losses.weights, priced)
        sums = group[self._columns.load.place[priced[self._columns.powers.device]]] * steps + step, columns, kw
        rows = self._programme.rows(-np.inf, np.zeros(_LOSS_GROUPS * steps), sums).reshape(_LOSS_GROUPS, steps)
        # The tiers span the load at which all the energy would take a third of the time.
        busy_h = flexibility.step_h[: flexibility.slots["step"].max() + 1].sum() / 3
        own, tier, step = np.indices((_LOSS_GROUPS, _LOSS_TIERS, steps)).reshape(3, -1)
        price = (losses.price * flexibility.step_h)[step] * (tier + 0.5) * kwh.sum() / busy_h / _LOSS_TIERS
        width = np.bincount(group, kwh * losses.weights, _LOSS_GROUPS) / busy_h / _LOSS_TIERS
        self._programme.columns(
            -price, -np.where(tier < _LOSS_TIERS - 1, width[own], np.inf), 0.0, into=rows[own, step]
        )
        return rows[group]

    def _share_the_shortfall(self) -> None:
        """Let the price of a missing kWh rise with the share of the request that is missing."""
        flexibility, columns = self._problem.flexibility, self._columns
        here = np.flatnonzero(~flexibility.devices["pooled"])
        devices = flexibility.devices[here]
        requested_kwh = np.maximum(devices["requested_kwh"], devices["need_kwh"]) + _SLIGHT_KWH
        beyond_kwh = np.maximum(devices["need_kwh"] - flexibility.due_kwh[here].clip(0.0), 0.0)
        edges_kwh = np.maximum(np.outer(requested_kwh, _SHORT_SHARES) - beyond_kwh[:, None], 0.0)
        # Least squares of the shares that are missing, so a small request lacks a smaller share than a large one.
        weight = np.minimum(requested_kwh.mean() / requested_kwh, _MOST_WEIGHT)
        prices = self._problem.costs.unmet * (1 + np.outer(weight, _SHORT_SHARES[1:] + _SHORT_SHARES[:-1]))
        device, tier = np.nonzero(np.diff(edges_kwh))
        self._programme.columns(
            prices[device, tier], 0.0, np.diff(edges_kwh)[device, tier], into=columns.request_rows[here[device]]
        )
        self._programme.price(columns.missing, (1 + 2 * _MOST_WEIGHT) * self._problem.costs.unmet)
