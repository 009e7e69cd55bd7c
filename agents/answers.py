"""Reads what a scheduler returns, and keeps it within what is physically possible and allowed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints
from evcoord.network.equipment import Generator

from .errors import AnswerError, numbers
from .outlook import SLIGHT_KW
from .policies.views import Schedule, SchedulerView

Clipped = Callable[[str, float], None]
"""Told what was exceeded, and by how many kW."""


@dataclass(frozen=True)
class Answer:
    kw: Floats
    """(sessions, 1 or steps)"""
    looks_ahead: bool
    waits_for_price: Bools
    held_by: Ints
    dispatch: Floats
    """(2, generators) kW and kvar"""


def read_schedule(view: SchedulerView, answer: Any) -> Answer:
    schedule = answer if isinstance(answer, Schedule) else Schedule(answer)
    sessions, generators = len(view.sessions), len(view.generators)
    kw = numbers(schedule.kw, (sessions,), (sessions, len(view.step_h)))

    def optional(value: Any, size: int, default: float) -> Floats:
        return np.full(size, default) if value is None else numbers(value, (size,))

    held_by = optional(schedule.held_by, sessions, -1).astype(np.int64)
    if schedule.held_by is not None and ((held_by < -1) | (held_by >= len(view.grid.limits))).any():
        raise AnswerError("returned a held_by that is not -1 or an index into view.grid.limits")
    dispatch = [optional(power, generators, 0.0) for power in (schedule.generator_kw, schedule.generator_kvar)]
    waits = optional(schedule.waits_for_price, sessions, 0.0) != 0
    return Answer(kw if kw.ndim == 2 else kw[:, None], kw.ndim == 2, waits, held_by, np.array(dispatch))


def within_bounds(kw: Floats, view: SchedulerView, stopped: Ints, clipped: Clipped) -> Floats:
    """Each car within its ratings, and the total within the allocation.

    `stopped` is 1 where a battery can take no more now, and -1 where it is at its reserve.
    """
    steps = kw.shape[1]
    plugged = view.hours[:, :steps] > 0
    bounded_kw = np.minimum(np.maximum(kw, -view.discharge_kw[:, None] * plugged), view.max_kw[:, None] * plugged)
    if (excess_kw := np.abs(kw - bounded_kw).max(initial=0.0)) > SLIGHT_KW:
        clipped("rating", excess_kw)
    bounded_kw[bounded_kw[:, 0] * stopped > 0, 0] = 0.0
    over_kw = bounded_kw.sum(axis=0) - view.allocation_kw[:steps]
    if (excess_kw := over_kw.max()) > 0:
        if excess_kw > SLIGHT_KW:
            clipped("allocation", excess_kw)
        charging_kw = np.maximum(bounded_kw, 0.0)
        bounded_kw -= charging_kw * (np.maximum(over_kw, 0.0) / np.maximum(charging_kw.sum(axis=0), 1e-300))
    bounded_kw[np.abs(bounded_kw) < SLIGHT_KW / 100] = 0.0
    return bounded_kw


def within_ratings(dispatch: Floats, generators: Sequence[Generator], clipped: Clipped) -> Floats:
    bounded = np.zeros(dispatch.shape)
    for column, generator in enumerate(generators):
        kw = min(max(dispatch[0, column], 0.0), generator.max_kw)
        most_kvar = min(generator.max_kvar, kw * generator.kvar_per_kw)
        bounded[:, column] = kw, min(max(dispatch[1, column], -most_kvar), most_kvar)
    if generators and (excess := np.abs(dispatch - bounded).max()) > SLIGHT_KW:
        clipped("generator rating", excess)
    return bounded
