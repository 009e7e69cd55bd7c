"""Each car books its cheapest steps, the least flexible first. Of steps with one price it takes the earliest."""

from dataclasses import replace

import numpy as np

from .parts.scheduling import Scheduling
from .views import Schedule, SchedulerView


class Cheapest:
    heeds = ("cost", "prices", "later steps")

    def schedule(self, view: SchedulerView) -> Schedule:
        cars = len(view.sessions)
        scheduling = Scheduling(replace(view, cost_weight=np.ones(cars), wait_weight=np.zeros(cars)))
        if not scheduling.contested:
            return scheduling.schedule(scheduling.alone_kw)
        return scheduling.schedule(scheduling.best_of(np.argsort(view.laxity_h, kind="stable")[None]))
