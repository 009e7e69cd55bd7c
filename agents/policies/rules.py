"""Schedulers that give each car full power in turn while the allocation lasts. They look no further than now."""

import numpy as np

from evcoord.network.arrays import Floats

from .views import SchedulerView


class Immediate:
    """Every car charges at once. If the allocation is too small, all slow down alike."""

    heeds = ()

    def schedule(self, view: SchedulerView) -> Floats:
        return view.wanted_kw * np.minimum(view.allocation_kw[0] / max(view.wanted_kw.sum(), 1e-12), 1.0)


class Fcfs:
    """First come, first served."""

    heeds = ()

    def schedule(self, view: SchedulerView) -> Floats:
        return view.fill(view.arrival_h)


class Edf:
    """Earliest departure first. A way-point that is still to be reached counts as a departure."""

    heeds = ()

    def schedule(self, view: SchedulerView) -> Floats:
        due_h = np.array(view.departure_h)
        for car, waypoints in enumerate(view.waypoints if any(view.waypoints) else ()):
            due_h[car] = min([due_h[car], *(in_h for in_h, soc in waypoints if soc > view.soc[car] + 1e-9)])
        return view.fill(due_h)


class Llf:
    """Least laxity first. Within a step, a car that is charging counts a quarter less, so that it gives way only to a
    clearly more urgent one. Otherwise cars of like laxity would swap places at every event."""

    heeds = ()

    def schedule(self, view: SchedulerView) -> Floats:
        return view.fill(self.urgency(view))

    @staticmethod
    def urgency(view: SchedulerView) -> Floats:
        return view.laxity_h - 0.25 * np.abs(view.laxity_h) * (view.planned_kw[:, 0] > 0)
