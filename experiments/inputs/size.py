"""Refuses, before it starts, a run that is larger than a scheduler's declared `max_car_steps`."""

from collections.abc import Sequence

import numpy as np

from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.world import Setup
from evcoord.network.arrays import Ints

from ..errors import InputError

_SOLVES_A_DAY = 30
"""A day's solves together may be as large as this many of the largest allowed."""


def refuse_too_large(setup: Setup, name: str, scheduler: str, most: int) -> None:
    """`name` is the aggregator's."""
    own = set(setup.aggregators[name].tolist())
    timeline = setup.tariff.timeline
    size = sum(
        _car_steps([car for car in cars if car.node in own], timeline, setup.horizon_steps, to_come)
        for cars, to_come in ((setup.sessions, False), (setup.expected, True))
    )
    a_day = np.sum(size) / max(timeline.steps * timeline.step_h / 24, 1)
    if np.max(size) > most:
        found = f"one solve would plan {np.max(size):,} car-steps, where {most:,} are allowed"
    elif a_day > _SOLVES_A_DAY * most:
        found = f"a day's solves would plan {a_day:,.0f} car-steps, where {_SOLVES_A_DAY * most:,} are allowed"
    else:
        return
    raise InputError(
        f"policy.scheduler: aggregator {name} is too large for {scheduler}: {found}; raise time.step_minutes, lower "
        f"policy.horizon_hours, share the cars among more aggregators, or raise policy.{scheduler}.car_steps and "
        "expect a long run"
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
