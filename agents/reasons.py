"""Why a set-point is what it is. The reason goes into the log with it, so a wait never has to be guessed at."""

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

REASONS = ("full", "price", "queue", "allocation", "curtailed", "policy")
"""Full power; waiting for a cheaper hour; other cars took the allocation; the allocation is too small even for this
car alone; the DNO cut it; the scheduler chose less than it could have given, and did not say why."""
FULL, PRICE, QUEUE, ALLOCATION, CURTAILED, POLICY = range(len(REASONS))
_CLOSE_KW = 1e-3


def reasons_for(kw: Floats, max_kw: Floats, waits_for_price: Bools, allocation_kw: float) -> Ints:
    """(sessions,) indices into `REASONS`."""
    total_kw = kw.sum()
    if total_kw < allocation_kw - _CLOSE_KW:
        reasons = np.full(len(kw), POLICY)
    else:
        reasons = np.where((total_kw - kw > _CLOSE_KW) & (allocation_kw >= max_kw - _CLOSE_KW), QUEUE, ALLOCATION)
    reasons[waits_for_price] = PRICE
    reasons[kw >= max_kw - _CLOSE_KW] = FULL
    return reasons
