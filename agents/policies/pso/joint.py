"""Plans the cars' bids together, over buses and steps.

In a round, prices on the limits share out the steps among the cars that are there and those that are expected, and each
car then takes its best plan in the room that is left. That seeds a swarm, whose particles tilt the price of each step
and the turn of each bus, to find the exchanges that no car would make alone. Between rounds only the newcomers book.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ...streams import SeededGlobals
from ..parts.swarm import Swarm
from ..views import AllocatorView, Bids, Grants
from . import kernels
from .arrivals import Arrivals
from .case import Case
from .kernels import Arrays
from .settings import Settings
from .watch import Watch

_SWEEPS = (12, 100, 1200)
"""The least and the most sweeps, and the bookings that they may come to. Few cars move the prices slowly."""
_CORRECTIONS = 4
_CRUMB_KW = 0.05
_SCARCE = 7.0
"""Room worth this many of the dearest kWh is more than guessed cars would pay, so one that is here may go short."""
_ROUNDING = 0.04
"""The share of the room that chargers with steps of current are taken to leave unused."""
_SHARED_KW = 50.0
"""A limit with less room than this belongs to a few houses, whose next car cannot be guessed from their last."""
_SOON_H = 3.0
_SOFTNESS = 0.3
"""An excess of this share of a limit's room raises its price by that of the dearest kWh."""


class Planner:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._watch, self._arrivals = settings, Watch(), Arrivals()
        self._base_peak_kw = self._peak_kw = -np.inf
        """The peak that plans keep under. It never falls below what has been granted."""
        self._reached_kw, self._checked, self._scarce = -np.inf, -1, False
        self._early = True
        """Whether more energy is expected soon than has been asked for."""

    def offer(self, view: AllocatorView) -> Floats:
        """As much of the room that has come free as is asked for."""
        floor_kw, more_kw = view.floor_kw[:, 0], (view.ceiling_kw - view.floor_kw)[:, 0]
        if view.demand_charge_per_kw and more_kw.any():
            more_kw = more_kw * np.clip((self._peak_kw - view.grid.base_kw[0] - floor_kw.sum()) / more_kw.sum(), 0, 1)
        # The DNO has sized the offer on a linear model, which is seldom out by much.
        share = next((share for share in (1.0, 0.9, 0.5) if view.grid.holds(floor_kw + share * more_kw)), 0.0)
        return (floor_kw + share * more_kw * (share == 1 or share * more_kw.sum() > _CRUMB_KW))[:, None]

    def plan(self, view: AllocatorView, bids: Bids, held_kw: Floats) -> Grants:
        """`held_kw` is (claims, steps), that of the claims with no bids."""
        watch, now_h, grid = self._watch, view.time.timestamp() / 3600, view.grid
        watch.move_to(grid.step, len(view.step_h))
        new = bids.cars["new"]
        self._arrivals.note(now_h, [view.buses[claim] for claim in bids.claim[new].tolist()], bids.cars[new])
        if bids.round or self._peak_kw == -np.inf:
            self._base_peak_kw = grid.base_peak_kw
            self._peak_kw = max(self._peak_kw, self._base_peak_kw)
        case = Case(view, bids, self._settings, self._base_peak_kw, self._arrivals if bids.round else None)
        if bids.round:
            soon = case.steps["start_h"][case.cars["first"][len(new) :]] < _SOON_H
            self._early = case.cars["need_kwh"][len(new) :] @ soon > case.cars["need_kwh"][: len(new)].sum()
        rush = self._early and self._arrivals.busy(now_h)
        if rush:  # Room that goes unused now is lost, and it may be missed far more than a little loss.
            case.steps["loss_price"] = 0.0
        wanted_kw, fresh, least_kw = case.start_kw, bids.round, bids.cars["least_kw"]
        taken_kw = held_kw.copy()
        if fresh:
            taken_kw[:, 0] += np.bincount(bids.claim, least_kw, len(held_kw))
        for attempt in range(_CORRECTIONS):
            plan = self._book(case, taken_kw, wanted_kw, fresh, not attempt)
            if bids.round and rush and not attempt and self._meets_new_limit(case, plan[0], held_kw):
                plan = self._book(case, taken_kw, plan[0], fresh, True)
            kernels.hasten(case.by_need, case.problem, plan)
            plan[0][: len(least_kw), 0] = np.maximum(plan[0][: len(least_kw), 0], least_kw)
            kw = _by_claim(plan[0], bids.claim, held_kw)
            moved = (kw[:, 0] != view.floor_kw[:, 0]).any() or self._checked != grid.step
            steps = np.flatnonzero(kw.any(axis=0)) if bids.round else np.arange(int(moved and kw[:, 0].any()))
            holds, more_limits = watch.correct(grid, kw, steps) if len(steps) else (True, False)
            if holds:
                break
            wanted_kw, fresh = plan[0], bids.round and more_limits
        by_bid_kw, self._checked = plan[0][: len(bids.claim)], grid.step
        if not holds:
            by_bid_kw[:, steps] *= grid.reach(held_kw.T[steps], kw.T[steps], steps)
            kw = _by_claim(by_bid_kw, bids.claim, held_kw)
        if view.demand_charge_per_kw:
            self._reached_kw = max(self._reached_kw, min(grid.base_kw[0] + kw[:, 0].sum(), self._peak_kw))
        if bids.round:
            self._scarce = bool(watch.prices[1:, 0].max(initial=0.0) > _SCARCE * case.dearest * view.step_h.max())
            need_kwh = case.cars["need_kwh"][: len(new)].sum()
            self._arrivals.note_shortage(now_h, 1 - (by_bid_kw * case.hours[: len(new)]).sum() / need_kwh)
        return Grants(kw, by_bid_kw, self._scarce)

    def _meets_new_limit(self, case: Case, by_car_kw: Floats, held_kw: Floats) -> bool:
        """With the expected cars in the plan, which show the limits that will be worth a price."""
        kw = _by_claim(by_car_kw, case.cars["row"], np.pad(held_kw, ((0, case.extra_rows), (0, 0))))
        return self._watch.correct(case.grid, kw, np.flatnonzero(kw.any(axis=0)))[1]

    def _book(self, case: Case, held_kw: Floats, wanted_kw: Floats, fresh: bool, search: bool) -> Arrays:
        """A plan inside the linear model. If `fresh`, the steps are shared out again; otherwise `wanted_kw` stands."""
        view, charge = case.view, case.view.demand_charge_per_kw
        use, room = self._watch.model(
            case.grid, np.pad(held_kw, ((0, case.extra_rows), (0, 0))) if case.extra_rows else held_kw
        )
        peak_room = np.maximum(self._peak_kw - case.base_kw - held_kw.sum(axis=0), 0.0) if charge else 0 * case.base_kw
        use, room = np.column_stack([np.full(len(use), float(charge > 0)), use]), np.vstack([peak_room, room])
        if case.bids.round and (case.cars["min_kw"].any() or case.cars["step_kw"].any()):
            room[:, 1:] *= 1 - _ROUNDING
        if case.extra_rows:
            use[-case.extra_rows :] *= room.max(axis=1) > _SHARED_KW * (np.arange(len(room)) > 0) - 1e-9
        case.problem = problem = (case.cars, case.hours, use, case.steps)
        level = (case.base_kw + held_kw.sum(axis=0)) / max(self._base_peak_kw, 1.0)
        prices = self._watch.prices[:, : len(level)]
        if fresh:
            plan = _with(wanted_kw, problem, room, level)
            size_kw = np.minimum(np.maximum(room.max(axis=1), 20.0), case.cars["max_kw"] @ use[case.cars["row"]] + 20.0)
            least_kw = max(self._base_peak_kw, self._reached_kw)
            peak = np.array([charge, self._peak_kw - least_kw, case.dearest * view.step_h.max()])
            own = np.ascontiguousarray(prices)
            sweeps = int(np.clip(_SWEEPS[2] / len(case.cars), *_SWEEPS[:2]))
            kernels.descend(problem, plan, own, peak[2] / (_SOFTNESS * size_kw), peak, sweeps)
            room[0] += (least_kw + peak[1] - self._peak_kw) * (charge > 0)
            prices[:], wanted_kw, self._peak_kw = own, plan[0], least_kw + peak[1]
        empty, tilt = (np.zeros(wanted_kw.shape), np.maximum(room, 0.0), level), use @ prices / view.step_h.max()
        if not case.bids.round and not case.cars["wait_weight"].any():
            # Of equally dear steps a later one is better, since the next round may find a cheap one instead.
            tilt[:, 0] += 0.02 * (view.price[0] - view.price.min()) * case.cars["cost_weight"].max()
        plan = tuple(part.copy() for part in empty)
        kernels.admit(case.by_laxity, wanted_kw, problem, plan)
        lacking = (plan[0] * case.hours).sum(axis=1) < case.cars["need_kwh"] - 1e-7
        kernels.rebook(case.by_laxity[lacking[case.by_laxity]], case.flat if case.bids.round else tilt, problem, plan)
        if not fresh:
            return plan
        kernels.rebook(case.by_haste, case.flat, problem, plan)
        plan = self._search(case, empty, tilt, plan, search) if tilt.any() else plan
        real = len(case.bids.claim)
        lacking = (plan[0] * case.hours).sum(axis=1) < case.cars["need_kwh"] - 1e-7
        if lacking[:real].any():  # A car that is here comes before any that is guessed.
            plan[1][:] += use[case.cars["row"][real:]].T @ plan[0][real:]
            plan[0][real:], lacking[real:] = 0.0, False
            kernels.rebook(case.by_laxity[lacking[case.by_laxity]], case.flat, problem, plan)
        return plan

    def _search(self, case: Case, empty: Arrays, tilt: Floats, seed: Arrays, with_swarm: bool) -> Arrays:
        """The seed counts waiting by mean time, and so splits charges. Here cars book whole ones, at its prices.

        A particle scales the price of each step, and moves the turn of each bus. The middle one is a second seed.
        """
        settings, view, steps = self._settings, case.view, tilt.shape[1]
        best, lowest = seed, kernels.score(case.problem, seed)

        def judge(position: Floats) -> Floats:
            nonlocal best, lowest
            costs, plan = kernels.decode(position, case.by_haste, tilt, case.problem, empty)
            best, lowest = (plan, costs.min()) if costs.min() < lowest else (best, lowest)
            return costs

        start = np.full((settings.particles, steps + len(tilt)), 0.5)
        middle = judge(start[:1])
        # Later steps will be planned again, and where booking in turn is far behind it cannot catch up.
        if with_swarm and settings.iterations and tilt[:, 0].any() and middle[0] < lowest + 0.05 * abs(lowest):
            first, moves, idle = lowest, 0, 0
            start[1:] = (
                view.rng.normal(0.5, 0.1, start[1:].shape) + view.rng.normal(0, 0.15, (len(start) - 1, 1))
            ).clip(0, 1)
            with SeededGlobals(view.rng):
                swarm = Swarm(start, np.append(middle, judge(start[1:])))
                while moves < settings.iterations and idle < settings.patience:
                    before, leader = lowest, swarm.best_position[swarm.best_cost.argmin()]
                    position = swarm.move(leader, settings.inertia, settings.cognitive, settings.social, 0.5)
                    swarm.score(position, judge(position))
                    moves, idle = moves + 1, 0 if lowest < before - 1e-3 * abs(before) else idle + 1
            view.note_search("pso", moves, first, lowest, steps=steps, bids=len(case.bids.claim))
        return best


def _with(kw: Floats, problem: Arrays, room: Floats, level: Floats) -> Arrays:
    """A plan that holds this power, whether or not it fits."""
    cars, _, use, _ = problem
    kw = np.minimum(kw, cars["max_kw"][:, None])
    return kw, room - use[cars["row"]].T @ kw, level + cars["lift"] @ kw


@jit
def _by_claim(by_bid_kw: Floats, claim: Ints, held_kw: Floats) -> Floats:
    kw = held_kw.copy()
    for bid in range(len(claim)):
        kw[claim[bid]] += by_bid_kw[bid]
    return kw
