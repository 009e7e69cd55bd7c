"""Algorithm 2 as published: a random population of connection times and powers, judged on CCI + WTI.

Pairs are drawn without replacement, crossed and mutated, and the best two of each family of four go on, for a set
number of generations. Where the paper is silent:

- A connection time is the start of a step, or now. A power is a tenth of the charger's rating, or several. The genes
  range over those that finish within the stay (Eq. 15).
- The allocation is for the present step, so only that is constrained. A chromosome is penalised for each kW over it.
- The queue is the cars that have no connection time, or whose time has come. The times of the others stand.
- A connected car keeps its power. If the allocation falls, those with most time to spare go back to the queue.
"""

from typing import NamedTuple

import numpy as np
from deap import tools

from evcoord.network.arrays import Floats, Ints

from ...streams import SeededGlobals
from ..views import Schedule, SchedulerView
from .individual import Individual, evaluated
from .settings import Settings

_LEVELS = 10
_OUTWEIGHS = 1000.0
"""A kW over the allocation costs this many times the dearest kWh or hour of waiting, so that no gain is worth it."""
_SLIGHT = 1e-6


class _Connection(NamedTuple):
    at_s: float
    kw: float
    made: bool = False


class AsPublished:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._connections: dict[str, dict[str, _Connection]] = {}
        """By aggregator and session."""

    def schedule(self, view: SchedulerView) -> Schedule:
        now_s, known = view.time.timestamp(), self._connections.get(view.aggregator, {})
        own = [known.get(session, _Connection(now_s, 0.0)) for session in view.sessions]
        at_s, chosen_kw, made = np.array(own, float).reshape(-1, 3).T
        # A car that can wait no longer needs its rating, whatever was chosen for it.
        pressed = (view.laxity_h < view.step_h[0]) & (view.need_kwh > 0)
        in_time_kw = np.maximum(chosen_kw, view.need_kwh / view.departure_h)
        held_kw = np.where(pressed, view.max_kw, np.minimum(in_time_kw, view.wanted_kw) * made)
        kw = _in_turn(held_kw, view.laxity_h, view.allocation_kw[0])

        free_kw = view.allocation_kw[0] - kw.sum()
        due = (at_s <= now_s + _SLIGHT) & (kw == 0) & (view.need_kwh > 0)
        if due.any() and free_kw > _SLIGHT:
            queue = np.flatnonzero(due)
            in_h, chosen_kw[queue] = self._search(view, _Queue(view, queue, free_kw))
            at_s[queue] = now_s + 3600 * in_h
            kw[queue] = _in_turn(chosen_kw[queue] * (in_h == 0), view.laxity_h[queue], free_kw)
        connections = map(_Connection, at_s.tolist(), chosen_kw.tolist(), (kw > 0).tolist())
        self._connections[view.aggregator] = dict(zip(view.sessions, connections, strict=True))

        later = (at_s > now_s + _SLIGHT) & (kw == 0)
        view.give_reason("the genetic algorithm chose a later connection time", later)
        view.give_reason("the genetic algorithm chose this power", (kw > 0) & (kw >= np.maximum(held_kw, chosen_kw)))
        return Schedule(kw)

    def _search(self, view: SchedulerView, queue: "_Queue") -> tuple[Floats, Floats]:
        settings, rng = self._settings, view.rng
        least, most = [0] * len(queue.most), queue.most.tolist()
        genes = rng.integers(0, queue.most + 1, (settings.population, len(most)))
        population = evaluated([Individual(own) for own in genes.tolist()], queue.objectives)
        first, history = min(one.objective for one in population), []
        with SeededGlobals(rng):
            for _ in range(settings.generations):
                population = [population[at] for at in rng.permutation(len(population)).tolist()]
                paired = len(population) - len(population) % 2
                children = [Individual(parent) for parent in population[:paired]]
                for one, other in zip(children[::2], children[1::2], strict=True):
                    if rng.random() < settings.crossover_rate:
                        tools.cxTwoPoint(one, other)
                for child in children:
                    tools.mutUniformInt(child, least, most, settings.mutation_rate)
                evaluated(children, queue.objectives)
                for at in range(0, paired, 2):
                    population[at : at + 2] = tools.selBest(population[at : at + 2] + children[at : at + 2], 2)
                history.append(min(one.objective for one in population))
        winner = tools.selBest(population, 1)[0]
        view.note_search("ga paper", len(history), first, winner.objective, history, sessions=len(most) // 2)
        in_h, kw = queue.decoded(np.array([winner]))
        return in_h[0], kw[0]


class _Queue:
    """A chromosome has two genes for each car: the step of its connection, and its level of power less 1."""

    def __init__(self, view: SchedulerView, rows: Ints, free_kw: float) -> None:
        self._free_kw, self._edges_h = free_kw, np.append(0.0, view.step_h.cumsum())
        self._paid = np.append(0.0, (view.price * view.step_h).cumsum())
        """For a kW, from now up to each edge."""
        self._need_kwh, self._max_kw = view.need_kwh[rows], view.max_kw[rows]
        self._cost_weight, self._wait_weight = view.cost_weight[rows], view.wait_weight[rows]
        self._leaves_h = np.minimum(view.departure_h[rows], self._edges_h[-1])
        spare_h = np.minimum(view.laxity_h[rows], self._leaves_h - self._need_kwh / self._max_kw)
        last_step = self._edges_h.searchsorted(spare_h.clip(0.0), "right") - 1
        self.most = np.column_stack([last_step.clip(max=len(view.step_h) - 1), 0 * rows + _LEVELS - 1]).ravel()
        dearest = max((self._cost_weight * np.abs(view.price).max() + self._wait_weight).max(), _SLIGHT)
        self._penalty = _OUTWEIGHS * dearest

    def decoded(self, genes: Ints) -> tuple[Floats, Floats]:
        """(chromosomes, cars) the hours until each connects, and its power, which is at least what Eq. 15 asks."""
        in_h, kw = self._edges_h[genes[:, ::2]], self._max_kw * (genes[:, 1::2] + 1) / _LEVELS
        return in_h, np.minimum(np.maximum(kw, self._need_kwh / (self._leaves_h - in_h)), self._max_kw)

    def objectives(self, individuals: list[Individual]) -> Floats:
        """Eq. 11 to 13, in which only the delay in connecting counts as waiting."""
        in_h, kw = self.decoded(np.array(individuals))
        until_h = in_h + self._need_kwh / kw
        cost = kw * (np.interp(until_h, self._edges_h, self._paid) - np.interp(in_h, self._edges_h, self._paid))
        over_kw = np.maximum((kw * (in_h == 0)).sum(axis=1) - self._free_kw, 0.0)
        return cost @ self._cost_weight + in_h @ self._wait_weight + self._penalty * over_kw


def _in_turn(wanted_kw: Floats, key: Floats, free_kw: float) -> Floats:
    """Each gets what it wants while that lasts, the lowest key first."""
    order, kw = key.argsort(kind="stable"), np.empty(len(key))
    kw[order] = (free_kw - (wanted_kw[order].cumsum() - wanted_kw[order])).clip(0.0, wanted_kw[order])
    return kw * (kw > _SLIGHT)
