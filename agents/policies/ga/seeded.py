"""The default genetic algorithm, which starts from good plans.

The paper's genes are connection times and powers, most of which break a constraint. Ours are a priority for each car,
which the booking kernel decodes into a feasible plan, and a car may pause. Least laxity first, shortest need first and
the last winner seed the population. It evolves at the start of a step, and only when the cars' own best plans do not
fit; in between, the best of the seeds is taken. Cars that can discharge then trade, which the paper's do not.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from deap import tools

from evcoord.network.arrays import Floats, Ints

from ...streams import SeededGlobals
from ..parts.scheduling import Scheduling
from ..sites.planner import SitePlanner
from ..views import Schedule, SchedulerView
from .individual import Individual, evaluated
from .settings import Settings

_GAIN = 1e-6
_HOPELESS = 0.002


class _Search(NamedTuple):
    time_s: float
    keys: dict[str, float]
    """Those that won, by session."""


class Seeded:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._searches: dict[str, _Search] = {}
        """The last of each aggregator."""
        self._sites: defaultdict[str, SitePlanner] = defaultdict(SitePlanner)

    def schedule(self, view: SchedulerView) -> Schedule:
        if not view.sites:
            return self._book(view)
        planner = self._sites[view.aggregator]
        return planner.explained(view, self._book(planner.plan(view)))

    def _book(self, view: SchedulerView) -> Schedule:
        scheduling = Scheduling(view)
        if not scheduling.follows_dno and not scheduling.contested:
            kw = scheduling.alone_kw
        elif self._is_due(view) and self._could_gain(view, scheduling):
            with SeededGlobals(view.rng):
                winner = self._evolve(view, scheduling, self._seeds(view, scheduling))
            keys = dict(zip(view.sessions, winner, strict=True))
            self._searches[view.aggregator] = _Search(view.time.timestamp(), keys)
            kw = scheduling.best_of(_orders([winner]))
        elif scheduling.follows_dno:
            kw = scheduling.kept_kw
        else:
            kw = scheduling.best_of(_orders(self._seeds(view, scheduling)))
        return scheduling.schedule(scheduling.with_trade(kw))

    def _is_due(self, view: SchedulerView) -> bool:
        if not (view.new_step and len(view.sessions) > 1 and self.settings.generations):
            return False
        last = self._searches.get(view.aggregator)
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
        last = self._searches.get(view.aggregator)
        known = last.keys if last else {}
        return np.array([[known.get(*pair) for pair in zip(view.sessions, ranks[0], strict=True)], *ranks])

    def _evolve(self, view: SchedulerView, scheduling: Scheduling, seeds: Floats) -> list[float]:
        settings, booking = self.settings, scheduling.booking

        def objectives(individuals: list[Individual]) -> Floats:
            return booking.scores(_orders(individuals))

        keys = seeds[np.arange(settings.population) % len(seeds)]
        keys[len(seeds) :] += view.rng.normal(0, 0.2, keys[len(seeds) :].shape)
        population = evaluated([Individual(row) for row in keys.tolist()], objectives)
        first = best = min(individual.objective for individual in population[: len(seeds)])
        idle, history = 0, list[float]()
        while len(history) < settings.generations and idle < settings.patience:
            parents = tools.selTournament(population, settings.population - settings.elite, settings.tournament)
            children = [Individual(parent) for parent in parents]
            for one, other in zip(children[::2], children[1::2], strict=False):
                if view.rng.random() < settings.crossover_rate:
                    tools.cxTwoPoint(one, other)
            for child in children:
                tools.mutGaussian(child, 0.0, 0.3, settings.mutation_rate)
            population = tools.selBest(population, settings.elite) + evaluated(children, objectives)
            found = min(individual.objective for individual in population)
            idle, best = (0 if found < best - _GAIN else idle + 1), found
            history.append(best)
        view.note_search("ga", len(history), first, best, history, sessions=len(view.sessions))
        return list(tools.selBest(population, 1)[0])


def _orders(keys: Any) -> Ints:
    return np.argsort(keys, axis=1, kind="stable")
