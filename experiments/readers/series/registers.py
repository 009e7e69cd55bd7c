"""Energy as power: a meter's register, which only rises, and the energy of each interval."""

import re

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US

from ..table.reader import Table
from ..table.sheet import Mask, squashed
from ..table.units import Values
from ..times.zones import DAY_US
from .coverage import row_ends_us
from .starts import Starts

_SURE = r"cumul|kumul|register|counter|odometer|za?e?hlerstand|meterstand|lifetime|runningtotal|yieldtoday"
_LIKELY = r"reading|index|lectura|lettura|releve|180kwh"


class Intervals:
    """The rows of a file in the order of time, worked out once for all its columns."""

    def __init__(self, starts: Starts) -> None:
        times = starts.times
        self._kept = np.flatnonzero(times.valid & ~times.skipped)
        first_us = times.first_us[self._kept] if starts.dated else times.wall_us[self._kept]
        again = pd.Index(first_us).duplicated("first" if first_us[:1].sum() <= first_us[-1:].sum() else "last")
        time_us = np.where(again & times.repeated[self._kept], times.second_us[self._kept], first_us)
        self._time_us, first, self._place = np.unique(time_us, return_index=True, return_inverse=True)
        self._rows, self._count = self._kept[first], len(times.valid)
        self._length_us = starts.length_us[self._rows]
        self._wall_us, self._dated = times.wall_us[self._rows], starts.dated

    def hours(self) -> Values:
        """(rows,) how long each value holds."""
        if self._dated and len(self._rows) > 1:
            spans_us = row_ends_us(self._time_us, self._wall_us)[0] - self._time_us
        else:
            spans_us = np.diff(self._time_us, append=self._time_us[:1] + DAY_US)
        length_us = np.where(self._length_us > 0, self._length_us, spans_us)
        return self._spread(np.where(length_us > 0, length_us, np.nan) / HOUR_US)

    def is_register(self, table: Table, label: str, values: Values, given: bool | None, energy: bool | None) -> bool:
        """`energy` is False for a column in a unit of power, and None for one with no unit."""
        ordered = values[self._rows]
        if given is False or not np.array_equal(ordered[self._place], values[self._kept], equal_nan=True):
            return False  # rows that contradict each other are refused later
        if given:
            return True
        known = ~np.isnan(ordered := _without_dropouts(ordered))
        level, time_us = ordered[known], self._time_us[known]
        moves = np.diff(level)
        rises, falls = moves[moves > 0], moves < 0
        if len(rises) < 3 or falls.sum() > max(len(moves) / 12, 1) or level.min() < 0:
            return False
        if energy is not False and re.search(_SURE, squashed(label)):
            return True
        days, step = (time_us[-1] - time_us[0]) / DAY_US, np.median(rises)
        # A load falls every day. A register falls only when it starts again, from far lower.
        restarts = (level[1:][falls] < level[:-1][falls] / 2).all() or (-moves[falls] > 100 * step).all()
        if len(rises) < 6 or not restarts or np.median(np.diff(time_us)) > DAY_US:
            return False
        longest = np.diff(time_us[np.r_[0, np.flatnonzero(falls), -1]]).max() / DAY_US
        lasting = longest > 1.25 and len(rises) > 3 * days and falls.sum() <= max(days / 7, 1)
        high = level.max() > 200 * rises.mean() and len(rises) > len(moves) / 3 and falls.sum() <= 1 and days < 2
        named = re.search(_LIKELY, squashed(label)) and not falls.any() and energy
        fix = table.setting("cumulative", "true for a register", "false")
        if energy is not False and (lasting or (high and (energy or level.max() > 2))):
            return True
        if named:
            table.warn(f"column {label} only rises, so it is read as a meter's register; {fix}")
            return True
        if lasting or (energy and not falls.any() and len(rises) >= 12):
            table.warn(f"column {label} only rises, as a meter's register does, but is read as it stands; {fix}")
        return False

    def per_hour(self, values: Values) -> tuple[Values, Mask]:
        """(rows,) a register's rise in each row's interval, and where it was reset, so that the rise is estimated."""
        level = _without_dropouts(values[self._rows])
        rise = np.diff(level)
        hours = np.diff(self._time_us + self._length_us) / HOUR_US
        usual = rise[rise > 0]
        most = min(usual.max(), 1000 * np.quantile(usual, 0.9, method="lower")) if len(usual) else 0
        with np.errstate(divide="ignore", invalid="ignore"):
            for base in (10.0, 2.0):  # it rolls over when it runs out of digits
                over = rise + base ** np.ceil(np.log(level[:-1]) / np.log(base) + 1e-12)
                rolled = (rise < 0) & (over <= 2 * most) & (level[:-1] > 50 * most)
                rise = np.where(rolled, over, rise)
            reset = (rise < 0) | (rise > 2 * most)
            rate = pd.Series(np.where(reset, np.nan, rise / hours))
        rate = rate.where(~reset, rate.interpolate(limit_direction="both"))
        # A reading closes its row's interval if the row has one, and otherwise opens it.
        pad = (1, 0) if self._length_us.all() else (0, 1)
        return (
            self._spread(np.pad(rate.to_numpy(), pad, constant_values=np.nan)),
            self._spread(np.pad(reset, pad).astype(float)) > 0,
        )

    def _spread(self, ordered: Values) -> Values:
        values = np.full(self._count, np.nan)
        values[self._kept] = ordered[self._place]
        return values


def _without_dropouts(level: Values) -> Values:
    """A register that reads 0, and then goes on from where it was, was not read."""
    if not (level == 0).any():
        return level
    read = pd.Series(np.where(level == 0, np.nan, level))
    return np.where((level == 0) & (read.bfill() >= read.ffill()), np.nan, level)
