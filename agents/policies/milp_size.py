"""How large the MILPs of a run would be, so that one which would take hours is refused before it starts."""

from collections.abc import Sequence

import numpy as np

from evcoord.network.arrays import Ints

from ..session import Session
from ..timeline import Timeline

_SOLVES_A_DAY = 30
"""A day's solves together may be as large as this many of the largest allowed."""


def refusal(
    sessions: Sequence[Session], expected: Sequence[Session], timeline: Timeline, horizon_steps: int, most: int
) -> str:
    """Why one aggregator's cars are too many, or nothing."""
    size = _car_steps(sessions, timeline, horizon_steps, False) + _car_steps(expected, timeline, horizon_steps, True)
    a_day = size.sum() / max(timeline.steps * timeline.step_h / 24, 1)
    if size.max() > most:
        found = f"one solve would plan {size.max():,} car-steps, where {most:,} are allowed"
    elif a_day > _SOLVES_A_DAY * most:
        found = f"a day's solves would plan {a_day:,.0f} car-steps, where {_SOLVES_A_DAY * most:,} are allowed"
    else:
        return ""
    return (
        f"{found}; raise time.step_minutes, lower policy.horizon_hours, share the cars among more aggregators, "
        "or raise policy.milp.car_steps and expect a long run"
    )


def _car_steps(cars: Sequence[Session], timeline: Timeline, horizon_steps: int, to_come: bool) -> Ints:
    """(steps,) the steps within the horizon that are planned for those plugged in, or for those still to come."""
    first = np.array([car.arrival_us // timeline.step_us for car in cars], np.int64)
    end = np.array([-(-car.stated_departure_us // timeline.step_us) for car in cars], np.int64)
    size = np.zeros(timeline.steps, np.int64)
    for now in range(timeline.steps):
        steps = np.minimum(end, min(now + horizon_steps, timeline.steps)) - np.maximum(first, now)
        size[now] = steps[((first > now) == to_come) & (steps > 0)].sum()
    return size
