"""Reads what a scheduler returns, and keeps it within what is physically possible and allowed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records
from evcoord.network.equipment import Generator
from evcoord.network.jit import jit

from ..core.meter import Meter
from ..core.present import SLIGHT_KW
from ..errors import AnswerError, numbers
from ..policies.context.view import reasons_in
from ..policies.views import Schedule, SchedulerView
from .reasons import Phrases

Clipped = Callable[[str, float], None]
"""Told what was exceeded, and by how many kW."""


class Answer(NamedTuple):
    kw: Floats
    """(sessions, 1 or steps)"""
    looks_ahead: bool
    said: Floats
    """(4, sessions) `waits_for_price`, `held_by`, `content`, and the number of the reason given"""
    dispatch: Floats
    """(2, generators) kW and kvar"""
    again_h: float
    sites: tuple[Meter, ...]
    site_index: Ints | None
    """As in the view."""


def read_schedule(view: SchedulerView, phrases: Phrases, answer: Any) -> Answer:
    sessions = len(view.sessions)
    kw = numbers(answer.kw if isinstance(answer, Schedule) else answer, (sessions,), (sessions, len(view.step_h)))
    said, dispatch = np.zeros((4, sessions)), np.zeros((2, len(view.generators)))
    said[1], again_h = -1, np.inf
    if reasons := reasons_in(view, sessions):
        said[3] = [phrases.number(text) for text in reasons]
    if isinstance(answer, Schedule):
        given = (answer.waits_for_price, answer.held_by, answer.content, answer.generator_kw, answer.generator_kvar)
        for row, value in zip((*said[:3], *dispatch), given, strict=True):
            if value is not None:
                row[:] = numbers(value, row.shape)
        if (
            answer.held_by is not None
            and ((said[1] < -1) | (said[1] >= len(view.grid.limits)) | (said[1] % 1 != 0)).any()
        ):
            raise AnswerError("returned a held_by that is not -1 or an index into view.grid.limits")
        if answer.again_h is not None and not (again_h := numbers(answer.again_h, (), infinite=True).item()) > 0:
            raise AnswerError(f"returned again_h = {again_h:g}, which is not above 0")
    return Answer(
        kw if kw.ndim == 2 else kw.reshape(-1, 1), kw.ndim == 2, said, dispatch, again_h, view.sites, view.site_index
    )


@jit
def within_bounds(
    kw: Floats, rows: Ints, devices: Records, step_h: Floats, room_kw: Floats, plan_kw: Floats
) -> tuple[float, float]:
    """Write `kw` into these rows of the plan, each car within its ratings and the total within the room.

    Returns the most by which a rating, and the room, was exceeded.
    """
    over_rating = over_room = start_h = 0.0
    for step in range(kw.shape[1]):
        charging_kw, over_kw = 0.0, -room_kw[step]
        for index in range(len(rows)):
            row = rows[index]
            plugged = devices[row].departure_h > start_h + 1e-12
            power = min(max(kw[index, step], -devices[row].discharge_kw), devices[row].max_kw) if plugged else 0.0
            over_rating = max(over_rating, abs(power - kw[index, step]))
            if abs(power) < SLIGHT_KW / 100 or (step == 0 and power * devices[row].stopped > 0):
                power = 0.0
            plan_kw[row, step] = power
            charging_kw, over_kw = charging_kw + max(power, 0.0), over_kw + power
        over_room, start_h = max(over_room, over_kw), start_h + step_h[step]
        for index in range(len(rows) if over_kw > 0 else 0):
            if plan_kw[rows[index], step] > 0:
                plan_kw[rows[index], step] *= 1 - over_kw / charging_kw
    return over_rating, over_room


def with_guarantee(kw: Floats, devices: Records, each_kw: float, entitled: Bools) -> Floats:
    """(sessions,) with the entitled cars raised to what each charger keeps, at the expense of those above it."""
    least_kw = np.minimum(devices["max_kw"], each_kw)
    lacking_kw = np.maximum(least_kw - kw, 0.0) * (entitled & (kw >= 0) & (devices["need_kwh"] > 0))
    above_kw = np.maximum(kw - least_kw, 0.0) * (devices["fixed_kw"] == 0)
    moved_kw = min(lacking_kw.sum(), above_kw.sum())
    if moved_kw <= SLIGHT_KW:
        return kw
    return kw + moved_kw * (lacking_kw / lacking_kw.sum() - above_kw / above_kw.sum())


def within_ratings(dispatch: Floats, generators: Sequence[Generator], clipped: Clipped) -> Floats:
    bounded = np.zeros(dispatch.shape)
    for column, generator in enumerate(generators):
        kw = min(max(dispatch[0, column], 0.0), generator.max_kw)
        most_kvar = min(generator.max_kvar, kw * generator.kvar_per_kw)
        bounded[:, column] = kw, min(max(dispatch[1, column], -most_kvar), most_kvar)
    if generators and (excess := np.abs(dispatch - bounded).max()) > SLIGHT_KW:
        clipped("generator rating", excess)
    return bounded
