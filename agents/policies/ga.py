"""The aggregator's stage of the two-stage method: a genetic algorithm chooses when each car charges, and how fast.

Amin et al., Sensors 23, 2925 (2023), Eq. 11-16 and Algorithm 2: minimise CCI + WTI by crossover, mutation and keeping
the best. The paper's genes are connection times and powers, most of which break a constraint. Ours are a priority for
each car, which `booking` decodes into a feasible plan, and a car may pause. Least laxity first, shortest need first
and the last winner seed the population. It evolves at the start of a step, and only when the cars' own best plans do
not fit; in between, the best of the seeds is taken. Cars that can discharge then `trade`, which the paper's do not.
"""

from typing import Any

import numpy as np
from deap import base, tools
from pydantic import Field, model_validator

from evcoord.network.arrays import Floats, Ints

from ..streams import SeededGlobals
from .parts.booking import Booking
from .parts.trading import trade
from .views import PolicySettings, Schedule, SchedulerView

_GAIN = 1e-6
_WORTH_A_SEARCH = 0.02


class _Fitness(base.Fitness):
    weights = (-1.0,)


class _Individual(list[float]):
    """A real class, since those of `deap.creator` are global and pickle badly."""

    def __init__(self, keys: Any) -> None:
        super().__init__(keys)
        self.fitness = _Fitness()


class Ga:
    heeds = ("objective", "prices", "later steps", "discharge")
    bids = True

    class Settings(PolicySettings):
        population: int = Field(default=16, ge=4, le=10_000, description="Individuals")
        generations: int = Field(default=20, ge=0, le=100_000, description="Most generations; 0 keeps the best seed")
        patience: int = Field(default=3, ge=1, description="The search ends after this many generations with no gain")
        every_minutes: float = Field(default=30, ge=0, description="Least time between two searches of an aggregator")
        elite: int = Field(default=2, ge=1, description="The best, kept unchanged")
        tournament: int = Field(default=3, ge=1, le=100, description="Individuals drawn to choose each parent")
        crossover_rate: float = Field(default=0.7, ge=0, le=1, description="Chance that two parents are crossed")
        mutation_rate: float = Field(default=0.15, ge=0, le=1, description="Chance that a gene mutates")

        @model_validator(mode="after")
        def _room_for_children(self) -> "Ga.Settings":
            if self.elite >= self.population:
                raise ValueError("elite must be smaller than population")
            return self

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._searched_s: dict[str, float] = {}
        self._winners: dict[str, dict[str, float]] = {}
        """The last winning keys, by aggregator and session."""

    def schedule(self, view: SchedulerView) -> Schedule:
        booking = Booking(view, view.cost_weight, view.wait_weight)
        plan_kw = self._contest(view, booking) if booking.contested else booking.alone_kw.copy()
        if view.discharge_kw.any():
            trade(view, plan_kw, booking.room_kw, booking.group)
        return booking.schedule(plan_kw)

    def _contest(self, view: SchedulerView, booking: Booking) -> Floats:
        if view.bus_allocation_kw is not None:
            # The DNO's plan fixes the power of each step, so an order can only change who waits. Where that plan
            # leaves a car short, the DNO has weighed who, or will mend it in the next round.
            cost, plan_kw = booking.kept()
            if (view.need_kwh - (plan_kw * view.hours).sum(axis=1)).max() > 1e-6 or view.scarce:
                return plan_kw
            searches = view.new_step and cost > booking.alone_cost + _WORTH_A_SEARCH * abs(booking.alone_cost)
            searches = searches and 0 < view.allocation_kw[0] < booking.alone_kw[:, 0].sum()
            searches = searches and np.bincount(booking.group, view.wait_weight > 0).max() > 1
            searches = searches and booking.book(_orders(self._seeds(view)))[0].min() < cost + 0.1 * abs(cost)
        else:
            searches = view.new_step
        seeds = self._seeds(view)
        if searches and len(view.sessions) > 1 and self.settings.generations and self._due(view):
            with SeededGlobals(view.rng):
                winner = self._evolve(view, booking, seeds)
            self._winners[view.aggregator] = dict(zip(view.sessions, winner, strict=True))
            seeds = np.array([winner])
        return booking.best_of(_orders(seeds))[1]

    def _due(self, view: SchedulerView) -> bool:
        now_s = view.time.timestamp()
        if 0 < now_s - self._searched_s.get(view.aggregator, now_s) < 60 * self.settings.every_minutes:
            return False
        self._searched_s[view.aggregator] = now_s
        return True

    def _seeds(self, view: SchedulerView) -> Floats:
        """(seeds, sessions) keys between 0 and 1; the lowest books first."""
        haste = view.need_kwh / (view.wait_weight + 1e-9)
        shortest, laxest = np.argsort(_orders(np.array([haste, view.laxity_h])), axis=1) / len(haste)
        known = self._winners.get(view.aggregator, {})
        return np.array([[known.get(*pair) for pair in zip(view.sessions, shortest, strict=True)], shortest, laxest])

    def _evolve(self, view: SchedulerView, booking: Booking, seeds: Floats) -> list[float]:
        settings = self.settings

        def evaluate(individuals: list[_Individual]) -> list[_Individual]:
            for individual, cost in zip(individuals, booking.book(_orders(individuals))[0].tolist(), strict=True):
                individual.fitness.values = (cost,)
            return individuals

        keys = seeds[np.arange(settings.population) % len(seeds)]
        keys[len(seeds) :] += view.rng.normal(0, 0.2, keys[len(seeds) :].shape)
        population = evaluate([_Individual(row) for row in keys.tolist()])
        first = best = min(individual.fitness.values[0] for individual in population[: len(seeds)])
        generation = idle = 0
        while generation < settings.generations and idle < settings.patience:
            parents = tools.selTournament(population, settings.population - settings.elite, settings.tournament)
            children = [_Individual(parent) for parent in parents]
            for one, other in zip(children[::2], children[1::2], strict=False):
                if view.rng.random() < settings.crossover_rate:
                    tools.cxTwoPoint(one, other)
            for child in children:
                tools.mutGaussian(child, 0.0, 0.3, settings.mutation_rate)
            population = tools.selBest(population, settings.elite) + evaluate(children)
            found = min(individual.fitness.values[0] for individual in population)
            idle, best, generation = (0 if found < best - _GAIN else idle + 1), found, generation + 1
        view.note_search("ga", generation, first, best, sessions=len(view.sessions))
        return list(tools.selBest(population, 1)[0])


def _orders(keys: Any) -> Ints:
    return np.argsort(keys, axis=1, kind="stable")
