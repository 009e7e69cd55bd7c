"""Dimming after section 14a of Germany's Energy Industry Act (EnWG).

While a limit binds, chargers are turned down, but never below a guaranteed power. That holds even where the limit
then stays broken. The rule is for overloaded lines and transformers; here it serves every limit.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from evcoord.network.arrays import Floats

from .parts.sharing import Contest, share_out
from .views import AllocatorView, PolicySettings


class Dimming:
    class Settings(PolicySettings):
        floor_kw: float = Field(default=4.2, ge=0, description="The power that one charger always keeps")
        energy_manager: bool = Field(
            default=True, description="The chargers at a bus share one guarantee, which is less than theirs together"
        )

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()

    def guaranteed_kw(self, cars: Floats) -> Floats:
        """For buses with so many cars. The DNO's check does not cut below it either."""
        coincidence = np.maximum(0.9 - 0.05 * cars, 0.45) if self.settings.energy_manager else 1.0
        return self.settings.floor_kw * (np.minimum(cars, 1) + np.maximum(cars - 1, 0) * coincidence)

    @property
    def guaranteed_each_kw(self) -> float:
        """With no energy manager, each charger is dimmed by itself."""
        return 0.0 if self.settings.energy_manager else self.settings.floor_kw

    def allocate(self, view: AllocatorView) -> Floats:
        assert view.cars is not None
        floor_kw = np.minimum(view.ceiling_kw, self.guaranteed_kw(view.cars)[:, None])
        # Earlier grants give way to newcomers, so the floors are the only firm part.
        dimmed = replace(view, floor_kw=floor_kw, need_kw=floor_kw, want_kw=view.ceiling_kw, reserve=0 * view.reserve)
        return np.maximum(share_out(dimmed, Contest.pro_rata), floor_kw)
