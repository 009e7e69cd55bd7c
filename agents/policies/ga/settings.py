"""The keys under `policy.ga`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ..views import PolicySettings


class Settings(PolicySettings):
    method: Literal["seeded", "paper"] = Field(
        default="seeded", description="`paper` is the algorithm as published, from a random population"
    )
    population: int = Field(default=16, ge=4, le=10_000, description="Individuals")
    generations: int = Field(
        default=20, ge=0, le=100_000, description="Most generations; 0 keeps the best of the first"
    )
    patience: int = Field(default=3, ge=1, description="The search ends after this many generations with no gain")
    every_minutes: float = Field(default=30, ge=0, description="Least time between two searches of an aggregator")
    elite: int = Field(default=2, ge=1, description="The best, kept unchanged")
    tournament: int = Field(default=3, ge=1, le=100, description="Individuals drawn to choose each parent")
    crossover_rate: float = Field(default=0.7, ge=0, le=1, description="Chance that two parents are crossed")
    mutation_rate: float = Field(default=0.15, ge=0, le=1, description="Chance that a gene mutates")

    @model_validator(mode="after")
    def _room_for_children(self) -> Self:
        if self.elite >= self.population:
            raise ValueError("elite must be smaller than population")
        return self
