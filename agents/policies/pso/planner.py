"""Plans the devices of the bidding aggregators together, over buses and steps.

In a round, a linear programme shares out the steps among the cars that are here and those to come, and puts a price on
congestion. Its plan seeds the swarm. Between rounds, newcomers book at those prices in the headroom that is left.
"""

import numpy as np

from evcoord.network.arrays import Floats

from ...core.booking import Booking, by_haste, by_laxity
from ...core.devices import is_relaxed, laxity_h
from ...core.limits import SharedLimits
from ...core.present import Present, fit_to_chargers, speed_up
from ..views import AllocatorView, Bids, CarsToCome, Grants
from .case import Case
from .pools import pools_of
from .prices import NetworkPrices
from .programme import NoPlanError, Solution, best_plan
from .reserve import Reserve
from .search import Search
from .settings import Settings
from .watch import Watch

_ATTEMPTS = 4
_CLOSE_SHARE = 1e-3
"""A plan of which less than this share is over the limits is cut to fit, and not made again."""
_WHOLE_FORECAST = 0.15
"""The `policy.reserve_share`, its default, at which headroom is held for the whole forecast."""
_SHORT_KWH = 1e-3
_MERE_TIE = 1e-6
"""A share of `Costs.unmet`. A price of congestion below it only says which of equal steps is the earlier."""


class Planner:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._watch, self._prices = settings, Watch(), NetworkPrices()
        self._reserve = Reserve(self._watch)
        self.peak_kw = np.inf
        """What the last round chose to keep all load under."""
        self._scarce = False
        """Whether the last round left some car that could otherwise wait no later step to fall back on."""
        self._round_step = self._checked_step = -1

    @property
    def has_planned(self) -> bool:
        return self._round_step >= 0

    def plan(self, view: AllocatorView, bids: Bids, held_kw: Floats) -> Grants:
        """`held_kw` is (claims, steps), the allocations of the claims with no bids."""
        if not len(bids.cars):  # A request was repeated after its last car had gone.
            return Grants(held_kw, bids.planned_kw)
        self._watch.move_to(view.grid.step, len(view.step_h))
        self._prices.move_to(view.grid.step, len(view.step_h))
        self._reserve.note(view)
        case = Case(view, bids, held_kw)
        kw = case.flexibility.in_slots(bids.planned_kw)
        if not bids.round:
            kw = self._admit(case, kw)
        if bids.round or self._needs_a_round(case, kw):
            kw = self._hold_a_round(case)
        by_bid_kw = case.flexibility.table(kw)
        by_bid_kw[:, 0] = self._settle(case, by_bid_kw[:, 0].copy())
        by_claim_kw = np.zeros(held_kw.shape)
        np.add.at(by_claim_kw, bids.claim, by_bid_kw)
        return Grants(held_kw + by_claim_kw.clip(0.0), by_bid_kw, self._scarce, self._prices.at(view))

    def _limits(self, case: Case, steps: int) -> SharedLimits:
        limits = self._watch.limits(case.view.grid, steps).beside(case.others_kw[:, :steps])
        return self._reserve.taken_from(limits, case.view.grid, case.usable_share)

    def _admit(self, case: Case, planned_kw: Floats) -> Floats:
        """The plan in force stands, unless booking afresh does better. A car that cannot wait goes ahead of it.

        No newcomer waits just to save losses, since only a round can tell whether there is room for that.
        """
        view, devices, slots = case.view, case.devices, case.flexibility.slots
        limits, price = self._limits(case, len(view.step_h)), self._prices.at(view, with_losses=False)
        limits = limits.beside(case.freed_kw) if case.freed_kw.any() else limits
        booking = case.booking(limits, price, self.peak_kw, planned_kw)
        # What was granted is firm, even where a later correction has taken off a little headroom.
        headroom_kw = booking.limits.headroom_kw
        headroom_kw -= booking.holding(planned_kw).left_kw.clip(max=0.0)
        order = by_laxity(devices)
        pressed = laxity_h(devices) < view.step_h[0]
        goes_ahead = (pressed & devices["new"])[slots["device"]]
        plan = booking.keep(np.where(goes_ahead, slots["most_kw"], planned_kw), order)
        open_ = devices["new"] | booking.astray(plan.kw)
        kw = booking.rebook(plan, order[open_[order]]).kw
        now = slots["step"] == 0
        impatient = (devices["new"] & (devices["wait_weight"] > 0))[slots["device"]] & now
        if impatient.any() and (kw < booking.alone() - 1e-6).any(where=impatient):
            # The cars to come were planned to have later steps, so no power may be given up now.
            afresh_kw = booking.afresh(by_haste(devices)).kw
            if booking.score(afresh_kw) < booking.score(kw) and afresh_kw[now].sum() > kw[now].sum() - 1e-6:
                kw = afresh_kw
        if self.peak_kw < np.inf and (short := pressed & (booking.missing_kwh(kw) > 0)).any():
            over_the_peak = booking._replace(limits=limits)
            kw = over_the_peak.rebook(over_the_peak.holding(kw), order[short[order]]).kw
        return kw

    def _needs_a_round(self, case: Case, kw: Floats) -> bool:
        """Before the first round, or as a step begins between two if a car that has come since could be left short."""
        view, step_h = case.view, case.view.step_h.max()
        if not self.has_planned:
            return True
        if view.grid.step == self._checked_step:
            return False
        since_h = (view.grid.step - self._round_step) * step_h
        missing_kwh = Booking(case.flexibility, case.costs, self._limits(case, len(view.step_h))).missing_kwh(kw)
        devices = case.devices
        return bool(((missing_kwh > _SHORT_KWH) & ~is_relaxed(devices) & (devices["arrival_h"] > -since_h)).any())

    def _hold_a_round(self, case: Case) -> Floats:
        view, devices, self._round_step = case.view, case.devices, case.view.grid.step
        claims, steps = case.others_kw.shape
        try:
            solution, pools_kw = self._solve(case)
        except NoPlanError as error:
            view.notes.append(("no_plan", {"fallback": "the cars book in turn", "problem": str(error)}))
            self._reserve.lend(np.zeros((0, 0)))
            booking = Booking(case.flexibility, case.costs, self._limits(case, steps))
            return booking.afresh(by_laxity(devices)).kw
        self._reserve.lend(solution.borrowed_kw)
        self.peak_kw, kw = solution.peak_kw, solution.kw[: len(case.flexibility.slots)]
        booking = case.booking(self._limits(case, steps), solution.loss_price[:claims], self.peak_kw, kw)
        # The cars to come keep their headroom, except where a correction leaves too little for those that are here.
        spare_kw = booking.holding(kw).left_kw.clip(0.0)
        booking.limits.headroom_kw[:] -= np.minimum(spare_kw, pools_kw[: len(spare_kw)])

        order = by_laxity(devices)
        plan = booking.keep(kw, order)
        kw = booking.rebook(plan, order[booking.missing_kwh(plan.kw)[order] > 0]).kw
        whole_kw = self._in_whole_charges(case, booking, solution.congestion_price[:claims], kw)
        # Whole charges crowd together, and may run into a limit that the programme's even plan stayed clear of.
        if np.array_equal(whole_kw, kw) or self._fits(case, whole_kw):
            kw = whole_kw
        relaxed = 2 * devices["need_kwh"] < devices["max_kw"] * (devices["departure_h"] - 2 * view.step_h.max())
        self._scarce = bool((booking.spare_h(booking.holding(kw)) < view.step_h.max()).any(where=relaxed))
        return kw

    def _in_whole_charges(self, case: Case, booking: Booking, congestion_price: Floats, kw: Floats) -> Floats:
        """The programme's plan, improved for the cars that mind waiting, and then by the swarm."""
        order, waits = by_haste(case.devices), case.devices["wait_weight"] > 0
        search = Search(
            booking, case.costs, congestion_price, booking.rebook(booking.holding(kw), order[waits[order]]).kw
        )
        if congestion_price[:, : None if waits.any() else 1].max() > _MERE_TIE * case.costs.unmet:
            search.fly(self._settings, case.view)
        return search.best_kw

    def _fits(self, case: Case, kw: Floats) -> bool:
        load_kw = case.others_kw + case.flexibility.by_place(kw, len(case.others_kw))
        check = self._watch.check(case.view.grid, load_kw, np.flatnonzero(load_kw.any(axis=0)))
        return check.excess_share < _CLOSE_SHARE

    def _solve(self, case: Case) -> tuple[Solution, Floats]:
        """The programme's solution, and what its pools use of each watched limit and of the peak, as (.., steps).

        It is solved again for as long as the AC flow finds its plan well outside a limit.
        """
        view, (claims, steps) = case.view, case.others_kw.shape
        to_come = _forecast(view)
        # While cars arrive that were not foreseen, none waits just to save losses.
        loss_weight = 0.0 if to_come and not to_come.well_founded else self._settings.loss_weight
        buses = (*view.buses, *to_come.buses) if to_come else view.buses
        grid = view.grid.at(buses) if to_come else view.grid
        others_kw = np.pad(case.others_kw, ((0, len(to_come.buses) if to_come else 0), (0, 0)))
        for _ in range(_ATTEMPTS):
            limits = self._watch.limits(grid, steps).beside(others_kw)
            pools = pools_of(to_come, limits.weights[claims:], view.step_h) if to_come else None
            reserve_kw = self._reserve.whole_kw(limits, view.grid, case.usable_share)
            problem = case.problem(limits, reserve_kw, grid.loss_share, pools, loss_weight)
            solution = best_plan(problem)
            by_place_kw = problem.flexibility.by_place(solution.kw, len(problem.limits.weights))
            load_kw, sure_kw = others_kw.copy(), np.zeros(steps)
            load_kw[:claims] += by_place_kw[:claims]
            if pools:
                load_kw[claims:] = pools.spread.T @ by_place_kw[len(load_kw) :]
                sure_kw = ~pools.is_doubtful @ by_place_kw[len(load_kw) :]
            if self._watch.check(grid, load_kw, np.flatnonzero(load_kw.any(axis=0))).excess_share < _CLOSE_SHARE:
                break
        self._prices.learn(buses, solution)
        limits, load_kw[:claims] = self._watch.limits(grid, steps), 0.0
        return solution, np.vstack([limits.headroom_kw - limits.beside(load_kw).headroom_kw, sure_kw])

    def _settle(self, case: Case, kw: Floats) -> Floats:
        """(devices,) the present step as the chargers can take it, confirmed by AC power flow."""
        view, devices, others_kw = case.view, case.devices, case.others_kw[:, 0]
        freed_kw = case.freed_kw[:, 0]
        place, stepped = devices["place"].copy(), devices["min_kw"].any() or devices["step_kw"].any()
        for attempt in range(_ATTEMPTS):
            limits = self._limits(case, 1)
            limits = limits.beside(freed_kw[:, None]) if freed_kw.any() else limits
            left_kw = limits.headroom_kw[:, 0] - kw.clip(0.0) @ limits.weights[place].clip(0.0)
            now = Present(devices, kw, place, limits.weights, left_kw, view.step_h[0])
            if self.peak_kw == np.inf and not attempt:  # Under a peak, the power that they free would go to others.
                speed_up(now, False)
            if stepped or left_kw.min(initial=0.0) < 0:
                fit_to_chargers(now)
            load_kw = others_kw + np.bincount(place, kw, len(others_kw))
            known = self._checked_step == view.grid.step and (load_kw == view.floor_kw[:, 0]).all()
            loads_kw = [load_kw]
            if freed_kw.any() or kw.min() < 0:  # A sale may stop within the step, so the rest must fit without it.
                loads_kw.append(others_kw.clip(0.0) + freed_kw + np.bincount(place, kw.clip(0.0), len(others_kw)))
            if known or all(
                self._watch.check(view.grid, own[:, None], np.zeros(1, np.int64)).holds for own in loads_kw
            ):
                break
        else:
            fixed_kw = np.minimum(devices["fixed_kw"], kw.clip(0.0))
            share = view.grid.reach(others_kw + np.bincount(place, fixed_kw, len(others_kw)), load_kw)
            kw = fixed_kw + share * (kw - fixed_kw)
        self._checked_step = view.grid.step
        return kw


def _forecast(view: AllocatorView) -> CarsToCome | None:
    to_come = view.forecast() if view.reserve_share and len(view.step_h) > 1 else None
    if to_come is None:
        return None
    share = view.reserve_share / _WHOLE_FORECAST
    return to_come._replace(stands_for=share * to_come.stands_for, margin=share * to_come.margin)
