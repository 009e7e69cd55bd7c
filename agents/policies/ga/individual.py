"""DEAP's individuals, as real classes: those of `deap.creator` are global and pickle badly."""

from collections.abc import Callable, Iterable
from typing import Any

from deap import base

from evcoord.network.arrays import Floats


class _Fitness(base.Fitness):
    weights = (-1.0,)


class Individual(list[Any]):
    def __init__(self, genes: Iterable[Any]) -> None:
        super().__init__(genes)
        self.fitness = _Fitness()

    @property
    def objective(self) -> float:
        return self.fitness.values[0]


def evaluated(individuals: list[Individual], objectives: Callable[[list[Individual]], Floats]) -> list[Individual]:
    """`objectives` judges them all in one call."""
    for individual, objective in zip(individuals, objectives(individuals).tolist(), strict=True):
        individual.fitness.values = (objective,)
    return individuals
