"""Plans an aggregator's sites for the least bill, with the programme that the DNO uses for the feeder.

The DNO does not know a site's load or tariff, so the site plans for itself, within its allocation. The plan then stands
where the DNO's would: the scheduler books its cars within each site's part of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ...core.booking import Booking
from ...core.flexibility import Flexibility, joined
from ...core.limits import SharedLimits
from ...core.meter import Meter, Periods, behind_meters, dearest_per_kwh
from ...core.objective import OUTWEIGHS, Costs, costs_of
from ...core.present import Present, speed_up
from ..pso.pools import Pools, pools_of
from ..pso.programme import EXPECTED_SHARE, MARGIN_SHARE, AtSites, Losses, NoPlanError, Problem, best_plan
from ..pso.reserve import usable_share
from ..views import Schedule, SchedulerView

_SLIGHT_KW = 1e-4
_SHORT_KWH = 1e-3
_FRESH_SHARE = 1 / 6
"""Of its horizon, for which a plan stands. Its far end knows nothing of what comes after."""
_MERE_TIE = 1e-6
"""A share of `Costs.unmet`. A price on the allocation below it only says which of equal steps is the earlier."""


@dataclass
class _Solved:
    view: SchedulerView
    price: Floats
    """(places, steps) of a kWh at each site."""
    confined: bool
    """Whether more from the DNO would have been worth having."""
    wants_more_now: bool
    sure: bool = False
    """Whether it counts on no cars to come."""

    def steps_since(self, view: SchedulerView) -> int:
        step_h = view.whole_step_h
        return round(
            ((view.time - self.view.time).total_seconds() / 3600 + view.step_h[0] - self.view.step_h[0]) / step_h
        )

    def still_holds(self, view: SchedulerView) -> bool:
        """Whether nothing has been learned since: no car has come or left early, and all is as was forecast."""
        since, old = self.steps_since(view), self.view
        gone = ~np.isin(old.sessions, view.sessions)
        hours = (view.time - old.time).total_seconds() / 3600
        if not set(view.sessions) <= set(old.sessions) or (old.departure_h[gone] > hours + 1e-6).any():
            return False
        if not since:
            return len(old.step_h) == len(view.step_h)
        if not self.sure or since > _FRESH_SHARE * len(old.step_h):
            return False
        steps = min(len(old.step_h) - since, len(view.step_h))
        return all(
            np.array_equal(before[since : since + steps], now[:steps])
            for meters in zip(old.sites, view.sites, strict=True)
            for before, now in zip(*((one.own_kw, one.price, one.export_price) for one in meters), strict=True)
        )


class SitePlanner:
    """One aggregator's. A *place* is one of its sites, and the last holds the cars at none."""

    def __init__(self) -> None:
        self._last: _Solved | None = None

    def plan(self, view: SchedulerView) -> SchedulerView:
        """The view with the plan in force, and with each site's part of it as its allocation."""
        assert view.site_index is not None
        place = view.site_index % (len(view.sites) + 1)
        view = replace(
            view, bus_index=place, cost_weight=np.where(view.site_index >= 0, view.site_weight, view.cost_weight)
        )
        kw = view.flexibility.in_slots(view.planned_kw)
        if self._is_due(view, kw):
            kw = self._solve(view)
        assert self._last
        plan_kw = view.flexibility.table(kw)
        plan_kw[:, 0] = _hastened(view, place, plan_kw[:, 0].copy())
        part_kw = np.zeros((len(view.sites) + 1, len(view.step_h)))
        np.add.at(part_kw, place, plan_kw)
        added, known = (
            np.zeros(part_kw.shape),
            self._last.price[:, self._last.steps_since(view) :][:, : len(view.price)],
        )
        added[:, : known.shape[1]] = known - view.site_weight * view.price[: known.shape[1]]
        added[-1] = 0.0
        return replace(view, planned_kw=plan_kw, bus_allocation_kw=part_kw, network_price=added)

    def explained(self, view: SchedulerView, schedule: Schedule) -> Schedule:
        """The reasons that the scheduler gave are those of a plan by the DNO."""
        assert self._last and view.site_index is not None
        if self._last.wants_more_now:
            return Schedule(schedule.kw)
        view.give_reason("its site's plan keeps the site's limit, and lowers its bill", view.site_index >= 0)
        apart = view.site_index < 0
        return Schedule(schedule.kw, np.asarray(schedule.waits_for_price, bool) & apart, content=apart)

    def _is_due(self, view: SchedulerView, kw: Floats) -> bool:
        last, flexibility = self._last, view.flexibility
        if last is None or not last.still_holds(view):
            return True
        by_place_kw = flexibility.by_place(kw, len(view.sites) + 1)
        room_kw = [meter.import_room_kw for meter in view.sites]
        over = (by_place_kw.sum(axis=0) > view.allocation_kw + _SLIGHT_KW).any() or (
            by_place_kw[:-1] > np.add(room_kw, _SLIGHT_KW)
        ).any()
        booking = Booking(flexibility, _costs(view, flexibility), SharedLimits.on_each(by_place_kw))
        levels_kwh, slots = flexibility.levels_kwh(flexibility.gain_kwh(kw)), flexibility.slots
        astray = (levels_kwh < slots["least_kwh"] - _SHORT_KWH).any() or (booking.missing_kwh(kw) > _SHORT_KWH).any()
        more = last.confined and (
            last.steps_since(view) or (view.allocation_kw > last.view.allocation_kw + _SLIGHT_KW).any()
        )
        return bool(over or astray or more)

    def _solve(self, view: SchedulerView) -> Floats:
        here, places = view.flexibility, len(view.sites) + 1
        pools = _pools(view)
        problem = _problem(view, pools)
        try:
            solution = best_plan(problem)
        except NoPlanError as error:
            view.notes.append(("no_plan", {"fallback": "the cars charge by laxity", "problem": str(error)}))
            price = np.tile(view.site_weight * view.price, (places, 1))
            self._last = _Solved(view, price, True, True)
            return np.where(here.slots["step"] == 0, view.fill(view.laxity_h)[here.slots["device"]], 0.0)
        assert solution.at_sites
        price, worth = solution.at_sites
        binds = worth > _MERE_TIE * problem.costs.unmet
        self._last = _Solved(view, np.vstack([price, view.price]), bool(binds.any()), binds[0], pools is None)
        return solution.kw[: len(here.slots)]


def _pools(view: SchedulerView) -> Pools | None:
    """The cars to come at each site."""
    to_come = view.forecast() if len(view.step_h) > 1 else None
    if to_come is None or not (at_site := to_come.cars["site_index"] >= 0).any():
        return None
    cars = to_come.cars[at_site]
    cars["place"] = cars["site_index"]
    own = to_come._replace(cars=cars, stands_for=to_come.stands_for[at_site], margin=to_come.margin[at_site])
    pools = pools_of(own, np.eye(len(view.sites)), view.step_h)
    if pools:
        devices = pools.flexibility.devices
        devices["place"] = devices["site_index"] = pools.spread.argmax(axis=1)
    return pools


def _costs(view: SchedulerView, flexibility: Flexibility) -> Costs:
    assert view.stationary is not None
    wear_per_kwh = np.full(len(flexibility.devices), view.wear_per_kwh)
    wear_per_kwh[: len(view.stationary)] *= ~view.stationary
    costs = costs_of(flexibility, view.price, view.export_price, view.wear_per_kwh)
    energy, peaks = dearest_per_kwh(view.sites, view.step_h.max())
    unmet = max(costs.unmet, OUTWEIGHS * energy) + peaks / MARGIN_SHARE / 2
    return behind_meters(costs, flexibility, view.sites, wear_per_kwh)._replace(unmet=unmet)


def _problem(view: SchedulerView, pools: Pools | None) -> Problem:
    flexibility, places, steps = view.flexibility, len(view.sites) + 1, len(view.step_h)
    worth, doubtful = np.ones(len(view.sessions)), np.zeros(len(view.sessions), bool)
    if pools:
        flexibility = joined(flexibility, pools.flexibility)
        worth = np.append(worth, np.where(pools.is_margin, MARGIN_SHARE, EXPECTED_SHARE))
        doubtful = np.append(doubtful, pools.is_doubtful)
    usable = usable_share(view.flexibility.devices[view.need_kwh > 0], view.step_h.max())
    periods = Periods(np.arange(steps), np.full(steps, view.whole_step_h or view.step_h.max()))
    sites = AtSites([_as_usable(meter, usable) for meter in view.sites], periods, view.allocation_kw)
    no_limits = SharedLimits.of(np.zeros((places, 0)), np.zeros((0, steps)))
    no_losses = Losses(np.zeros(steps), np.zeros(places), np.zeros(steps))
    costs = _costs(view, flexibility)
    return Problem(flexibility, costs, no_limits, no_limits.headroom_kw, worth, doubtful, no_losses, None, sites)


def _as_usable(meter: Meter, usable: float) -> Meter:
    """Real chargers leave some of a later step's headroom unused."""
    if usable == 1:
        return meter
    limit_kw = meter.limit_kw.copy()
    finite = np.isfinite(limit_kw) & (np.arange(len(limit_kw)) > 0)
    limit_kw[finite] -= (1 - usable) * np.minimum(meter.import_room_kw, limit_kw)[finite]
    return meter._replace(limit_kw=limit_kw)


def _hastened(view: SchedulerView, place: Ints, kw: Floats) -> Floats:
    """A plan gives each step's mean. A car that minds waiting, and finishes within the step, need not trickle."""
    devices = view.flexibility.devices.copy()
    if not (devices["wait_weight"] > 0).any(where=devices["need_kwh"] > 0):
        return kw
    devices["need_kwh"] *= devices["wait_weight"] > 0
    places = len(view.sites) + 1
    weights = np.column_stack([np.eye(places), np.ones(places)])
    room_kw = [*(meter.import_room_kw[0] for meter in view.sites), np.inf, view.allocation_kw[0]]
    speed_up(Present(devices, kw, place.copy(), weights, room_kw - kw @ weights[place], view.step_h[0]), False)
    return kw
