"""What an agent sees by default. It is made from a scheduler's view, so it holds nothing that one may not know."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from evcoord.agents.policies import SchedulerView
from evcoord.network.arrays import Floats

Observe = Callable[[SchedulerView], ArrayLike]

_AHEAD_H = np.array([2.0, 6.0, 12.0])
_LAXITY_H = np.array([1.0, 3.0, 6.0])


def observe(view: SchedulerView) -> Floats:
    """The default observation of one aggregator: 16 numbers from -1 to 1, on scales that no seed changes."""
    angle, ends_h = (view.time.hour + view.time.minute / 60) * math.pi / 12, view.step_h.cumsum()
    price = view.price / (np.abs(view.price).max() or 1.0)
    ahead = ends_h.searchsorted(_AHEAD_H - 1e-9).clip(max=len(price) - 1)
    cars = [0.0] * 8
    if view.sessions:
        wanted_kw, giving_kw = view.wanted_kw, view.discharge_kw.sum()
        most_kw = max(wanted_kw.sum(), 1e-9)
        cars = [
            math.tanh(np.count_nonzero(wanted_kw) / 50),
            math.tanh(most_kw / 300),
            math.tanh(view.need_kwh.sum() / most_kw / 6),
            math.tanh(view.laxity_h @ wanted_kw / most_kw / 12),
            *((view.laxity_h < _LAXITY_H[:, None]) @ wanted_kw / most_kw),
            giving_kw / (giving_kw + most_kw),
        ]
    shared = (math.sin(angle), math.cos(angle), ends_h[-1] / 24, price[0], *(price.cumsum()[ahead] / (ahead + 1)))
    return np.array([*shared, view.grid.base_kw[0] / max(view.grid.base_peak_kw, 1e-9), *cars]).clip(-1.0, 1.0)
