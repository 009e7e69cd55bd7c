"""How far load can move in one direction before a limit binds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..jit import jit

_CLOSE_KW = 0.002
_MAX_TRIALS = 40

Slack = Callable[[Floats, Ints], Floats]


def reach(slack: Slack, noise: Floats, start_kw: Floats, end_kw: Floats, steps: Ints) -> tuple[Floats, Ints]:
    """The largest safe share of the way from `start_kw` to `end_kw` in each case, and the limit that stops it.

    The limit is -1 where none does, or where there is no solution. A limit already broken at the start only stops
    moves that worsen it. Voltage is concave in load, so the chord between two solutions crosses a limit on the
    safe side; every share returned has been solved and checked all the same.
    """
    cases = len(steps)
    ends = slack(np.concatenate([start_kw, end_kw]), np.concatenate([steps, steps]))
    move_kw = end_kw - start_kw
    shares = np.zeros((3, cases))  # safe, unsafe, to try
    shares[1:] = 1.0
    binding = np.full(cases, -1)
    safe, unsafe, target = ends[:cases], np.empty_like(ends[cases:]), np.minimum(ends[:cases], 0.0)
    size_kw = np.abs(move_kw).sum(axis=1)
    open_cases, tried = np.arange(cases), ends[cases:]
    for _ in range(_MAX_TRIALS):
        count = _narrow(open_cases, tried, noise, size_kw, (safe, unsafe, target, shares, binding))
        if not count:
            break
        open_cases = open_cases[:count]
        tried = slack(start_kw[open_cases] + shares[2, open_cases, None] * move_kw[open_cases], steps[open_cases])
    return shares[0], binding


@jit
def _narrow(open_cases: Ints, tried: Floats, noise: Floats, size_kw: Floats, state: tuple[Any, ...]) -> int:
    """Take in one trial of each open case and choose the next. Cases still open move to the front."""
    safe, unsafe, target, shares, binding = state
    count = 0
    for row in range(len(open_cases)):
        case = open_cases[row]
        holds = True
        for limit in range(len(noise)):
            holds = holds and tried[row, limit] >= target[case, limit] - noise[limit]
        shares[0 if holds else 1, case] = shares[2, case]
        for limit in range(len(noise)):
            if holds:
                safe[case, limit] = tried[row, limit]
            else:
                unsafe[case, limit] = tried[row, limit]
        if shares[0, case] == 1.0 or np.isnan(target[case, 0]):
            continue
        part = 0.5 if np.isnan(unsafe[case, 0]) else 1.0
        for limit in range(len(noise)):
            if unsafe[case, limit] < target[case, limit] - noise[limit]:
                crossing = (safe[case, limit] - target[case, limit]) / (safe[case, limit] - unsafe[case, limit])
                if crossing < part:
                    part, binding[case] = crossing, limit
        gain = part * (shares[1, case] - shares[0, case])
        if gain * size_kw[case] > _CLOSE_KW:
            shares[2, case] = shares[0, case] + gain
            open_cases[count] = case
            count += 1
    return count
