"""The aggregator's stage of the two-stage method: a genetic algorithm chooses when each car charges, and how fast.

Amin et al., Sensors 23, 2925 (2023), Eq. 11-16 and Algorithm 2: minimise CCI + WTI by crossover, mutation and keeping
the best. `paper` has it as published, and `seeded` is the default.
"""

from ..context.memory import Memory
from ..parts.pricing import AnswersPrices
from ..views import Schedule, SchedulerView
from . import settings as keys
from .paper import AsPublished
from .seeded import Seeded


class Ga(AnswersPrices):
    heeds: tuple[str, ...] = ("objective", "prices", "later steps", "discharge", "sites")
    bids = True

    class Settings(keys.Settings):
        pass

    def __init__(self, settings: Settings | None = None) -> None:
        self.settings = settings or self.Settings()
        self._method: Memory[Seeded | AsPublished] = Memory(self._new_method)
        if self.settings.method == "paper":
            self.heeds, self.bids = ("objective", "prices"), False
            self.on_message = None  # type: ignore[assignment]  # It books no later steps, so it has no plan to quote.

    def schedule(self, view: SchedulerView) -> Schedule:
        return self._method.of(view).schedule(view)

    def _new_method(self) -> Seeded | AsPublished:
        return AsPublished(self.settings) if self.settings.method == "paper" else Seeded(self.settings)
