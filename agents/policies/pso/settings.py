"""The keys under `policy.pso`."""

from typing import Literal

from pydantic import Field

from ..views import PolicySettings


class Settings(PolicySettings):
    method: Literal["seeded", "paper"] = Field(
        default="seeded", description="`paper` is the algorithm as published, from random positions"
    )
    particles: int = Field(default=12, ge=2, le=10_000, description="Particles")
    iterations: int = Field(default=20, ge=0, le=100_000, description="Most moves of the swarm")
    patience: int = Field(default=4, ge=1, description="A search ends after this many moves with no gain")
    fair_share: float = Field(
        default=0.6, ge=0, le=1, description="Without bids, the part of its proportional share that every bus keeps"
    )
    inertia: float = Field(default=0.73, ge=0, le=1.2, description="Share of its velocity that a particle keeps")
    cognitive: float = Field(default=1.5, ge=0, le=4, description="Pull towards a particle's own best")
    social: float = Field(default=1.5, ge=0, le=4, description="Pull towards the swarm's best")
    loss_weight: float = Field(default=1, ge=0, le=100, description="Of the cost of losses, beside the drivers' cost")
