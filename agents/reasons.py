"""Why a set-point is what it is. The reason goes into the log with it, so a wait never has to be guessed at."""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from .answers import Answer
from .policies.views import SchedulerView

REASONS = ("full", "price", "queue", "allocation", "curtailed", "network", "policy")
"""Full power; waiting for a cheaper hour; other cars took the allocation; the allocation is too small even for this
car alone; the DNO cut it; the scheduler kept within a limit that it named; it chose so, and did not say why."""
FULL, PRICE, QUEUE, ALLOCATION, CURTAILED, NETWORK, POLICY = range(len(REASONS))
_CLOSE_KW = 1e-3


def reasons_for(kw: Floats, view: SchedulerView, answer: Answer) -> Ints:
    """(sessions,) indices into `REASONS`."""
    total_kw, max_kw, allocation_kw = kw.sum(), view.max_kw, view.allocation_kw[0]
    if total_kw < allocation_kw - _CLOSE_KW:
        reasons = np.full(len(kw), POLICY)
    else:
        reasons = np.where((total_kw - kw > _CLOSE_KW) & (allocation_kw >= max_kw - _CLOSE_KW), QUEUE, ALLOCATION)
        reasons[(kw < 0) | ((kw == 0) & (view.need_kwh == 0))] = POLICY
    reasons[answer.held_by >= 0] = NETWORK
    reasons[answer.waits_for_price] = PRICE
    reasons[kw >= max_kw - _CLOSE_KW] = FULL
    return reasons
