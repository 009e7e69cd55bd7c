"""Each car books its cheapest steps, the least flexible first. Of steps with one price it takes the earliest."""

import numpy as np

from .parts.booking import Booking
from .views import Schedule, SchedulerView


class Cheapest:
    heeds = ("cost", "prices", "later steps")

    def schedule(self, view: SchedulerView) -> Schedule:
        booking = Booking(view, np.ones(len(view.sessions)), np.zeros(len(view.sessions)))
        if not booking.contested:
            return booking.schedule(booking.alone_kw.copy())
        return booking.schedule(booking.best_of(np.argsort(view.laxity_h, kind="stable")[None])[1])
