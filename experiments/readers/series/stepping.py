"""Values that each hold until the next, as means over the steps of a run whose dates may be shifted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC

import numpy as np

from evcoord.agents.physics.timeline import Timeline

from ..table.account import Account
from ..table.units import Values
from ..times.zones import MINUTE_US, Micros, moved_us, show, to_us

_QUARTER_US = 15 * MINUTE_US


@dataclass(frozen=True)
class Series:
    values: Values
    """(steps,) the time-weighted mean over each step."""
    notes: tuple[str, ...]
    """What was assumed, for the user to see."""
    account: Account
    currency: str | None = None
    """If the file names one."""
    demand_rates: Mapping[str, Values] = field(default_factory=dict)
    """A tariff's demand charges by name, each as (steps,) of its price per kW, which is 0 where it does not apply."""


class Window:
    """The run in a file's own time. Clock times are kept, so an hour may be used twice or not at all."""

    def __init__(self, timeline: Timeline, shift_days: int = 0) -> None:
        self._zone = timeline.start.tzinfo or UTC
        self._edges_us = to_us(timeline.start) + timeline.step_us * np.arange(timeline.steps + 1)
        first_us, last_us = self._edges_us[[0, -1]]
        marks_us, behind_us = np.array([first_us]), np.zeros(1, np.int64)
        if shift_days:  # clocks change on quarter hours
            marks_us = np.union1d(marks_us, np.arange(first_us + -first_us % _QUARTER_US, last_us, _QUARTER_US))
            behind_us = marks_us - moved_us(marks_us, -shift_days, self._zone)
        new = np.append(True, np.diff(behind_us) != 0)
        self._stretches = list(zip(marks_us[new], np.append(marks_us[new][1:], last_us), behind_us[new], strict=True))
        self.start_us = int(min(start - behind for start, _, behind in self._stretches))
        self.end_us = int(max(end - behind for _, end, behind in self._stretches))

    def pieces(self, starts_us: Micros) -> tuple[Micros, Micros]:
        """The run cut at each step and each of the file's starts, and the place in `starts_us` of each piece."""
        cuts, places = [], []
        for start_us, end_us, behind_us in self._stretches:
            marks_us = np.concatenate([self._edges_us, starts_us + behind_us])
            cuts.append(np.union1d([start_us], marks_us[(marks_us > start_us) & (marks_us < end_us)]))
            places.append(np.searchsorted(starts_us, cuts[-1] - behind_us, side="right") - 1)
        return np.concatenate([*cuts, self._edges_us[-1:]]), np.concatenate(places)

    def least(self, cuts_us: Micros, pieces: Values) -> Values:
        """For each step."""
        return np.minimum.reduceat(pieces, np.searchsorted(cuts_us, self._edges_us[:-1]))

    def means(self, cuts_us: Micros, pieces: Values) -> tuple[Values, str]:
        """For each step; and a remark if a value changes inside any."""
        edges_us = self._edges_us
        first = np.searchsorted(cuts_us, edges_us[:-1])
        mixed = np.minimum.reduceat(pieces, first) != np.maximum.reduceat(pieces, first)
        means = np.add.reduceat(pieces * (np.diff(cuts_us) / (edges_us[1] - edges_us[0])), first)
        remark = (
            f"the price changes inside {mixed.sum()} of the {len(mixed)} steps, first in that from "
            f"{show(edges_us[mixed.argmax()], self._zone)}; each such step has the time-weighted mean"
        )
        # Equal prices must stay equal to the last bit, or rounding would decide which step is the cheapest.
        return np.where(mixed, means, pieces[first]), remark * bool(mixed.any())
