"""What the agents believe: the base load with its error, and the prices that are out."""

from collections.abc import Callable, Mapping
from datetime import datetime, time, timedelta

import numpy as np

from evcoord.agents.forecast import Forecast
from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.streams import stream
from evcoord.network import Feeder, Grid
from evcoord.network.arrays import Floats, Ints

from ..scenario.keys import Keys

_PERSISTS_H = 4.0
"""The error's correlation falls to 1/e over this long."""
_SHARED = 0.5
"""The share of its variance that all buses have in common."""


def forecast_of(
    keys: Keys, truth: Grid, timeline: Timeline, series: Mapping[str, Floats], grid_from: Callable[..., Grid]
) -> Forecast | None:
    """`grid_from` builds the grid from other series, and a factor on each node's load."""
    given, grid, factor = keys.forecast, truth, None
    if given.shapes or given.base_error_share:
        believed = {f"load.shapes.{name}": series[f"forecast.shapes.{name}"] for name in given.shapes}
        factor = (1 + given.base_error_share * _errors(truth.feeder, timeline, keys.seed)).clip(0.0)
        grid = grid_from({**series, **believed}, factor)
    elif not given.prices_published:
        return None
    published = _published(timeline, given.prices_published) if given.prices_published else None
    return Forecast(grid, published, given.base_error_share, factor)


def _errors(feeder: Feeder, timeline: Timeline, seed: int) -> Floats:
    """(steps, nodes) with a standard deviation of 1. A longer run begins with the same errors."""
    buses, bus = np.unique(feeder.buses, return_inverse=True)
    kept = np.exp(-timeline.step_h / _PERSISTS_H)
    errors = stream(seed, "forecast").standard_normal((timeline.steps, 1 + len(buses)))
    for step in range(1, timeline.steps):
        errors[step] = kept * errors[step - 1] + np.sqrt(1 - kept**2) * errors[step]
    return np.sqrt(_SHARED) * errors[:, :1] + np.sqrt(1 - _SHARED) * errors[:, 1 + bus]


def _published(timeline: Timeline, clock: str) -> Ints:
    """(steps,) how many steps have their price out: those up to midnight, and from `clock` the next day's too."""
    hours, minutes, *_ = map(int, clock.split(":"))
    ends_us = []
    for now in map(timeline.time, range(0, timeline.end_us, timeline.step_us)):
        days = 1 + ((now.hour, now.minute) >= (hours, minutes))
        ends_us.append(timeline.offset_us(datetime.combine(now.date() + timedelta(days), time(), now.tzinfo)))
    return np.minimum(-(-np.array(ends_us) // timeline.step_us), timeline.steps)
