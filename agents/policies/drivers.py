"""Drivers: what they prefer, whether they leave early, and whether they obey."""

import numpy as np
from pydantic import Field, model_validator

from .views import Behaviour, DriverView, PolicySettings


class Punctual:
    """Does what the session says, and follows set-points."""

    heeds = ()

    def decide(self, view: DriverView) -> Behaviour:
        return Behaviour()


class ByStay:
    """Case D of Amin et al. (2023): a short stay wants an early charge, and a long one a cheap charge."""

    heeds = ()

    class Settings(PolicySettings):
        threshold_h: float = Field(default=10.0, gt=0, description="A stay at least this long is a long one")

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()

    def decide(self, view: DriverView) -> Behaviour:
        return Behaviour(preference=np.where(view.stay_h < self.settings.threshold_h, "wait", "cost"))


class Mixed:
    """Each session draws its driver's preference, early departure and obedience with the given chances."""

    heeds = ()

    class Settings(PolicySettings):
        wait_share: float = Field(default=0.0, ge=0, le=1, description="Share who want an early charge")
        cost_share: float = Field(default=0.0, ge=0, le=1, description="Share who want a cheap charge")
        early_share: float = Field(default=0.0, ge=0, le=1, description="Share who leave before the stated time")
        early_h: float = Field(
            default=2.0, ge=0, description="They leave up to this much early, and at most half the stay"
        )
        ignore_share: float = Field(default=0.0, ge=0, le=1, description="Share who ignore set-points")

        @model_validator(mode="after")
        def _shares_fit(self) -> "Mixed.Settings":
            if self.wait_share + self.cost_share > 1 + 1e-9:
                raise ValueError("wait_share and cost_share add up to more than 1")
            return self

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()

    def decide(self, view: DriverView) -> Behaviour:
        settings = self.settings
        taste, leaves, how_early, obeys = view.rng.random((4, len(view.sessions)))
        others = np.where(taste < settings.wait_share + settings.cost_share, "cost", view.preference)
        return Behaviour(
            preference=np.where(taste < settings.wait_share, "wait", others),
            early_h=(leaves < settings.early_share) * how_early * np.minimum(settings.early_h, view.stay_h / 2),
            obeys=obeys >= settings.ignore_share,
        )
