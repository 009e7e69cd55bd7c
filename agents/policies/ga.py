"""The aggregator's stage of the two-stage method: a genetic algorithm chooses when each car charges, and how fast.

Amin et al., Sensors 23, 2925 (2023), Eq. 11-16 and Algorithm 2: minimise CCI + WTI by crossover, mutation and keeping
the best. The paper's genes are connection times and powers, most of which break a constraint. Ours are a priority for
each car, which the booking kernel decodes into a feasible plan, and a car may pause. Least laxity first, shortest need
first and the last winner seed the population. It evolves at the start of a step, and only when the cars' own best plans
do not fit; in between, the best of the seeds is taken. Cars that can discharge then trade, which the paper's do not.
"""

from typing import Any, NamedTuple

import numpy as np
from deap import base, tools
from pydantic import Field, model_validator

from evcoord.network.arrays import Floats, Ints

from ..streams import SeededGlobals
from .parts.memory import Memory
from .parts.scheduling import Scheduling
from .views import PolicySettings, Schedule, SchedulerView

_GAIN = 1e-6
_HOPELESS = 0.002


class _Search(NamedTuple):
    time_s: float
    keys: dict[str, float]
    """Those that won, by session."""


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
        self._searches: Memory[dict[str, _Search]] = Memory(dict)
        """The last of each aggregator."""

    def schedule(self, view: SchedulerView) -> Schedule:
        scheduling = Scheduling(view)
        if not scheduling.follows_dno and not scheduling.contested:
            kw = scheduling.alone_kw
        elif self._is_due(view) and self._could_gain(view, scheduling):
            with SeededGlobals(view.rng):
                winner = self._evolve(view, scheduling, self._seeds(view, scheduling))
            keys = dict(zip(view.sessions, winner, strict=True))
            self._searches.of(view)[view.aggregator] = _Search(view.time.timestamp(), keys)
            kw = scheduling.best_of(_orders([winner]))
        elif scheduling.follows_dno:
            kw = scheduling.kept_kw
        else:
            kw = scheduling.best_of(_orders(self._seeds(view, scheduling)))
        return scheduling.schedule(scheduling.with_trade(kw))

    def _is_due(self, view: SchedulerView) -> bool:
        if not (view.new_step and len(view.sessions) > 1 and self.settings.generations):
            return False
        last = self._searches.of(view).get(view.aggregator)
        return last is None or not 0 < view.time.timestamp() - last.time_s < 60 * self.settings.every_minutes

    def _could_gain(self, view: SchedulerView, scheduling: Scheduling) -> bool:
        """The DNO's plan fixes the power of each step, so an order can only change who waits."""
        if not scheduling.follows_dno:
            return True
        booking, flexibility = scheduling.booking, view.flexibility
        wanted_kw = flexibility.table(scheduling.alone_kw)[:, 0].sum()
        rivals = np.bincount(flexibility.devices["place"], view.wait_weight > 0).max() > 1
        if not (rivals and 0 < view.allocation_kw[0] < wanted_kw - 1e-6):
            return False
        # Where every seed is far behind the plan in force, the search would not catch up.
        in_force = booking.score(scheduling.kept_kw)
        return bool(booking.scores(_orders(self._seeds(view, scheduling))).min() < in_force + _HOPELESS * abs(in_force))

    def _seeds(self, view: SchedulerView, scheduling: Scheduling) -> Floats:
        """(seeds, sessions) keys between 0 and 1; the lowest books first."""
        ways = [view.need_kwh / (view.wait_weight + 1e-9), view.laxity_h]
        if scheduling.follows_dno:
            ways.append(((view.flexibility.table(scheduling.kept_kw) > 0) * view.step_h.cumsum()).max(axis=1))
        ranks = np.argsort(_orders(np.array(ways)), axis=1) / len(view.sessions)
        last = self._searches.of(view).get(view.aggregator)
        known = last.keys if last else {}
        return np.array([[known.get(*pair) for pair in zip(view.sessions, ranks[0], strict=True)], *ranks])

    def _evolve(self, view: SchedulerView, scheduling: Scheduling, seeds: Floats) -> list[float]:
        settings, booking = self.settings, scheduling.booking

        def evaluate(individuals: list[_Individual]) -> list[_Individual]:
            for individual, cost in zip(individuals, booking.scores(_orders(individuals)).tolist(), strict=True):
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
