"""Sets each car's rate for the most weighted gain in satisfaction, with a coordinated-aggregation particle swarm.

Hajforoosh et al., Electric Power Systems Research 141 (2016), Eq. 1-3 and 11-17. A particle is each car's share of
its rating. It looks no further than now, and uses neither discharge nor way-points. We depart from the paper thus:

- Its penalties (Eq. 18-21) let small violations through. Here every particle is repaired on a linear model of the
  limits, and AC power flows correct and confirm the winner.
- Greedy fillings and the rates in force seed the swarm.
- A car that is nearly full is not slowed to last the step (Eq. 14): it stops by itself, and the rest are set again.
"""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..streams import SeededGlobals
from .parts.swarm import Swarm, aggregated
from .views import PolicySettings, Schedule, SchedulerView

_LEVELS = np.linspace(0.0, 1.0, 21)[:, None]
"""Shares of the rating at which each battery's gain is tabulated."""
_WEAK = 0.05
"""A car that weighs on a limit this much less than the heaviest is background load to it, and not stopped by it."""
_CORRECTIONS = 8
_MARGIN_KW = 0.003
_SEARCHES = 3
_MISLED = 0.02
"""If AC flows take this share of the winner's objective, the search starts again on the corrected model."""
_WORTHWHILE = 1e-3
"""A move that adds less than this share to the objective counts as no gain."""


class Capso:
    heeds = ("bids",)

    class Settings(PolicySettings):
        rates: Literal["variable", "fixed"] = Field(
            default="variable", description="`variable`, or `fixed` for on or off at the rating"
        )
        # The paper prints no weights. A departure is the one thing that cannot be made up for later, so it leads.
        emptiness_weight: float = Field(default=0.1, ge=0, le=1e6, description="k1, for an empty battery; assumed")
        urgency_weight: float = Field(default=1, ge=0, le=1e6, description="k2, for a stay nearly over; assumed")
        bid_weight: float = Field(default=0.1, ge=0, le=1e6, description="k3, for a high bid; assumed")
        particles: int = Field(default=100, ge=4, le=10_000, description="Particles")
        iterations: int = Field(default=20, ge=0, le=100_000, description="Most moves of the swarm")
        patience: int = Field(default=5, ge=1, description="The search ends after this many moves with no gain")
        inertia: float = Field(default=0.73, ge=0, le=1.2, description="Share of its velocity that a particle keeps")
        cognitive: float = Field(default=2.05, ge=0, le=4, description="Pull towards a particle's own best")
        social: float = Field(default=2.05, ge=0, le=4, description="Pull towards the particles doing better")

        @model_validator(mode="after")
        def _something_counts(self) -> Self:
            if not (self.emptiness_weight or self.urgency_weight or self.bid_weight):
                raise ValueError("emptiness_weight, urgency_weight and bid_weight are all 0; raise at least one")
            return self

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()

    def schedule(self, view: SchedulerView) -> Schedule:
        wanted_kw = view.wanted_kw
        if not wanted_kw.any() or (wanted_kw.sum() <= view.allocation_kw[0] + 1e-9 and view.grid.holds(wanted_kw)):
            return Schedule(wanted_kw)
        room = _Room(view, self.gain(view, _LEVELS * wanted_kw), self.settings.rates == "fixed")
        shares = room.repair(np.ones((1, len(wanted_kw))))[0][0]
        room.correct(shares)
        if np.count_nonzero(wanted_kw) == 1 or not room.repair(shares[None])[0].any():
            return room.settle(shares)
        found = []
        for _ in range(_SEARCHES):
            with SeededGlobals(view.rng):
                shares, promised = self._search(view, room)
            schedule = room.settle(shares)
            found.append((self.gain(view, np.asarray(schedule.kw)).sum(), schedule))
            if found[-1][0] >= (1 - _MISLED) * promised:
                break
        return max(found, key=lambda one: one[0])[1]

    def gain(self, view: SchedulerView, kw: Floats) -> Floats:
        """Each car's term of Eq. 1 at this power, for each hour, as (..., sessions)."""
        settings = self.settings
        asked_kwh = np.maximum(np.maximum(view.requested_kwh, view.need_kwh), 1e-9)
        emptiness = 1 - view.soc / np.maximum(view.soc_requested, 1e-9)
        # A battery of unknown size is taken to have arrived empty.
        emptiness = np.where(np.isnan(emptiness), view.need_kwh / asked_kwh, emptiness)
        urgency = 1 - view.departure_h / np.maximum(view.departure_h - view.arrival_h, 1e-9)
        weight = settings.emptiness_weight * emptiness.clip(0, 1) + settings.urgency_weight * urgency.clip(0, 1)
        weight += settings.bid_weight * view.bid / max(view.bid.max(), 1e-9)
        return weight * view.stored_kw(kw) / (asked_kwh * view.efficiency)

    def _search(self, view: SchedulerView, room: "_Room") -> tuple[Floats, float]:
        settings, rng, cars = self.settings, view.rng, len(view.sessions)
        seeds = np.vstack([view.planned_kw[:, 0].clip(0) / view.max_kw, room.greedy()])
        seeds, gains, _ = room.repair(seeds)
        # From a couple of cars to all of them are drawn afresh; among many cars, only small changes are ever better.
        redrawn = rng.random((settings.particles, cars)) < np.geomspace(2 / cars, 1, settings.particles)[:, None]
        start = np.where(redrawn, rng.random(redrawn.shape), seeds[gains.argmax()])
        start[-len(seeds) :] = seeds
        first = best = gains.max()
        position, gains, _ = room.repair(start)
        swarm, idle, history = Swarm(position, -gains), 0, list[float]()
        while len(history) < settings.iterations and idle < settings.patience:
            attractor = aggregated(position, -gains, rng)
            moved = swarm.move(attractor, settings.inertia, settings.cognitive, settings.social, 1.0)
            position, gains, _ = room.repair(moved)
            swarm.score(position, -gains)
            found = -swarm.best_cost.min()
            idle, best = 0 if found > best * (1 + _WORTHWHILE) else idle + 1, found
            history.append(float(-best))
        # Like every search in the log, the objective is one to lower.
        view.note_search("capso", len(history), -first, swarm.best_cost.min(), history, cars=cars)
        return swarm.best_position[swarm.best_cost.argmin()], -swarm.best_cost.min()


class _Room:
    """A sparse linear model of the limits that can bind. The allocation is the last of them."""

    def __init__(self, view: SchedulerView, gain: Floats, fixed: bool) -> None:
        self._view, self._fixed, self._gain = view, fixed, np.ascontiguousarray(gain.T)
        self._worth = gain[-1] / view.max_kw
        self._order = np.argsort(-self._worth, kind="stable")
        sensitivity = view.grid.sensitivity
        idle = np.nan_to_num(view.grid.slack(np.zeros(len(view.sessions)))).clip(0)
        # Twice, because each kW uses more of a limit than the one before.
        near = np.flatnonzero(2 * np.einsum("lc,c->l", sensitivity, view.wanted_kw) > idle)
        kept, use = _tightest(np.ascontiguousarray(sensitivity[near]), idle[near], view.wanted_kw.copy())
        self._limits, self._use = near[kept], np.vstack([use[kept], np.ones(len(view.sessions))])
        self._room = np.append(idle[self._limits], view.allocation_kw[0])
        cars, rows = np.nonzero(self._use.T)
        starts = np.searchsorted(cars, np.arange(len(view.sessions) + 1))
        self._sparse = (starts, np.ascontiguousarray(rows), self._use[rows, cars])

    def repair(self, shares: Floats, order: Ints | None = None) -> tuple[Floats, Floats, Ints]:
        """The particles made to fit and to leave no room over, their gains, and what held each car in the last."""
        cars = (self._order if order is None else order, self._view.wanted_kw.copy(), self._gain)
        return _repair(shares, *cars, *self._sparse, self._room, self._fixed)

    def greedy(self) -> Floats:
        """(3, sessions) full power in turn, by gain for each kW, and by gain for the scarce room that it takes."""
        room, wanted_kw = np.maximum(self._room, 1e-9), self._view.wanted_kw
        taken = self._use / room[:, None] * (self._use @ wanted_kw > room)[:, None] + 1e-12
        orders = [np.argsort(-self._worth / scarce, kind="stable") for scarce in (1.0, taken.sum(0), taken.max(0))]
        return np.vstack([self.repair(np.ones((1, len(wanted_kw))), order)[0] for order in orders])

    def correct(self, shares: Floats) -> None:
        """Make the model exact at this point."""
        kw = shares * self._view.wanted_kw
        self._room[:-1] = self._room_at(kw, self._view.grid.slack(kw))

    def settle(self, shares: Floats) -> Schedule:
        """The nearest rates that an AC power flow confirms."""
        grid, wanted_kw = self._view.grid, self._view.wanted_kw
        self.correct(shares)
        margin = _MARGIN_KW * self._use[:-1].max(axis=1)
        for _ in range(_CORRECTIONS):
            self._room[:-1] -= margin
            repaired, _, held = self.repair(shares[None])
            kw, held_by = repaired[0] * wanted_kw, np.append(self._limits, -1)[held]
            slack = grid.slack(kw)
            if (slack >= -grid.noise).all():
                return Schedule(kw, held_by=held_by)
            self._room[:-1] = np.minimum(self._room[:-1], self._room_at(kw, slack))
            shares, margin = repaired[0], 2 * margin
        if self._fixed:
            on = self._order[kw[self._order] > 0]
            cases_kw = np.zeros((len(on) + 1, len(kw)))
            cases_kw[:, on] = np.tri(len(on) + 1, len(on), -1) * kw[on]
            safe_kw = cases_kw[np.flatnonzero(grid.holds(cases_kw)).max(initial=0)]
        else:
            safe_kw = kw * grid.reach(0.0, kw)
        broken = -1 if np.isnan(slack).any() else np.argmin(slack / grid.noise)
        return Schedule(safe_kw, held_by=np.where(safe_kw < kw, broken, held_by))

    def _room_at(self, kw: Floats, slack: Floats) -> Floats:
        used = self._use[:-1] @ kw
        return np.where(np.isnan(slack[self._limits]), used / 2, slack[self._limits] + used)


@jit
def _tightest(sensitivity: Floats, room: Floats, wanted_kw: Floats) -> tuple[Ints, Floats]:
    """The limits that no other always reaches first, and (limits, cars) the use of each without its weak cars."""
    limits, cars = sensitivity.shape
    use, heaviest, load = np.zeros((limits, cars)), np.zeros(limits, np.int64), np.zeros(limits)
    for limit in range(limits):
        heaviest[limit] = np.argmax(sensitivity[limit])
        least, background = _WEAK * sensitivity[limit, heaviest[limit]], 0.0
        for car in range(cars):
            if 0 < sensitivity[limit, car] < least:
                background += sensitivity[limit, car] * wanted_kw[car]
        for car in range(cars):
            # Weak cars that could fill the limit by themselves have to be stopped by it.
            if sensitivity[limit, car] >= (least if background < room[limit] else 0.0):
                use[limit, car] = sensitivity[limit, car]
                load[limit] += use[limit, car] * wanted_kw[car] / max(room[limit], 1e-12)
    kept, count = np.empty(limits, np.int64), 0
    for limit in np.argsort(-load, kind="mergesort"):
        covered = False
        for other in kept[:count]:
            covered = use[other, heaviest[limit]] > 0
            car = 0
            while covered and car < cars:
                covered = use[limit, car] * room[other] <= use[other, car] * room[limit]
                car += 1
            if covered:
                break
        if not covered:
            kept[count] = limit
            count += 1
    return kept[:count], use


@jit
def _repair(
    shares: Floats,
    order: Ints,
    wanted_kw: Floats,
    gain: Floats,
    starts: Ints,
    rows: Ints,
    use: Floats,
    room: Floats,
    fixed: bool,
) -> tuple[Floats, Floats, Ints]:
    """Each car in turn gets as much of its share as fits, and then of its rating. Particles are the inner loop."""
    particles, cars = shares.shape
    kw, rise_kw, held = np.zeros((cars, particles)), np.empty(particles), np.full(cars, -1)
    left = np.repeat(room, particles).reshape(len(room), particles)
    for topping_up in (False, True):
        for car in order:
            full_kw = wanted_kw[car]
            for one in range(particles):
                share = 1.0 if topping_up else np.rint(shares[one, car]) if fixed else shares[one, car]
                rise_kw[one] = share * full_kw - kw[car, one]
            for entry in range(starts[car], starts[car + 1]):
                row, kw_per_unit, before_kw = rows[entry], 1 / use[entry], rise_kw[-1]
                for one in range(particles):
                    rise_kw[one] = min(rise_kw[one], left[row, one] * kw_per_unit)
                if topping_up and rise_kw[-1] < before_kw:
                    held[car] = row
            for one in range(particles):
                if fixed:
                    rise_kw[one] = full_kw if rise_kw[one] > full_kw - 1e-9 else 0.0
                rise_kw[one] = max(rise_kw[one], 0.0)
                kw[car, one] += rise_kw[one]
            for entry in range(starts[car], starts[car + 1]):
                row, used = rows[entry], use[entry]
                for one in range(particles):
                    left[row, one] -= used * rise_kw[one]
    repaired, gains, top = np.zeros(shares.shape), np.zeros(particles), gain.shape[1] - 1
    for car in range(cars):
        for one in range(particles):
            if kw[car, one] > 0:
                share = repaired[one, car] = min(kw[car, one] / wanted_kw[car], 1.0)
                level = min(int(share * top), top - 1)
                gains[one] += gain[car, level] + (share * top - level) * (gain[car, level + 1] - gain[car, level])
    return repaired, gains, held
