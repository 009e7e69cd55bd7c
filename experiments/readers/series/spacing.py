"""Tell a series with rows missing from one of uneven blocks."""

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US

from ..times.zones import Micros

_STREAK = 6
"""So many equal spans on end set the interval of their part of a file, as when a market moves to quarter hours."""


def intervals_us(spans_us: Micros, *, share: float) -> Micros | None:
    """The interval at which rows come around each of the spans between them, or None for uneven blocks.

    Rows are regular when more than `share` of the spans are one interval. Tariff blocks are often equal by chance,
    so an interval of over an hour needs more than three quarters.
    """
    lengths_us, counts = np.unique(spans_us, return_counts=True)
    usual_us = lengths_us[counts.argmax()]
    streak = np.cumsum(np.diff(spans_us, prepend=0) != 0)
    steady = (np.bincount(streak)[streak] >= _STREAK) & (spans_us <= HOUR_US)
    if ((spans_us == usual_us) | steady).mean() <= (share if usual_us <= HOUR_US else 0.75):
        return None
    nearby_us = pd.Series(spans_us).where(steady | (spans_us == usual_us) & (not steady.any()))
    return np.fmax(nearby_us.ffill().to_numpy(), nearby_us.bfill().to_numpy()).astype(np.int64)
