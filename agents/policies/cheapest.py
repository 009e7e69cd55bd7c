"""Each car books its cheapest steps, the least flexible first. Of steps with one price it takes the earliest."""

from dataclasses import replace

import numpy as np

from .parts.pricing import AnswersPrices
from .parts.scheduling import Scheduling
from .views import Schedule, SchedulerView


class Cheapest(AnswersPrices):
    heeds = ("cost", "prices", "later steps")

    def schedule(self, view: SchedulerView) -> Schedule:
        scheduling = Scheduling(self.as_weighed(view))
        if not scheduling.contested:
            return scheduling.schedule(scheduling.alone_kw)
        return scheduling.schedule(scheduling.best_of(np.argsort(view.laxity_h, kind="stable")[None]))

    def as_weighed(self, view: SchedulerView) -> SchedulerView:
        return replace(view, cost_weight=np.ones(len(view.sessions)), wait_weight=np.zeros(len(view.sessions)))
