"""The highest quarter-hour of some cars' load, and how that falls for each car as there are more of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcoord.agents.streams import stream
from evcoord.network.arrays import Floats, Ints

_QUARTER_H = 0.25
_GROUPS, _MOST_SPANS = 100, 5_000_000
"""Random groups of each size; fewer, down to a tenth, where all their spans together would be more than that."""
_HOUR = pd.Timedelta(hours=1)


class Loads(NamedTuple):
    """Spans of constant power. Each is (spans,), with hours from the start of the run."""

    start_h: Floats
    end_h: Floats
    kw: Floats

    def quarter_hours_kw(self, hours: float) -> Floats:
        """The mean of their sum in each quarter-hour of a run of this length."""
        edges_h = np.append(np.arange(0, hours - 1e-9, _QUARTER_H), hours)
        time_h, change_kw = np.concatenate([self.start_h, self.end_h]), np.concatenate([self.kw, -self.kw])
        # A change of power adds to the energy at each later edge, in proportion to the time since.
        edge = np.searchsorted(edges_h, time_h)
        kw, kwh = (np.bincount(edge, by, len(edges_h) + 1)[:-1].cumsum() for by in (change_kw, change_kw * time_h))
        return np.diff(kw * edges_h - kwh) / np.diff(edges_h)


def at_once(arrival_h: Floats, departure_h: Floats, energy_kwh: Floats, max_kw: Floats) -> Loads:
    """Each session at its rating from its arrival, with no taper."""
    return Loads(arrival_h, np.minimum(arrival_h + energy_kwh / max_kw, departure_h), max_kw)


def loads_of(charging: pd.DataFrame, start: pd.Timestamp) -> Loads:
    start_h, end_h = (((charging[name] - start) / _HOUR).to_numpy(float) for name in ("start", "end"))
    return Loads(start_h, end_h, charging.kw.to_numpy(float))


def group_sizes(evs: int) -> list[int]:
    """1, 2, 5, 10 and so on, and all of them."""
    return [size for power in range(7) for first in (1, 2, 5) if (size := first * 10**power) < evs] + [evs]


def peaks_kw_per_ev(loads: Loads, ev: Ints, evs: int, hours: float) -> Floats:
    """(groups, `group_sizes`) the highest quarter-hour of random groups of cars. `ev` numbers the car of each span."""
    sizes, rng = np.array(group_sizes(evs)), stream("groups of cars")
    groups = int(np.clip(_MOST_SPANS // max(len(ev), 1), _GROUPS // 10, _GROUPS))
    peaks_kw = np.empty((groups, len(sizes)))
    for group in range(groups):
        place = rng.permutation(evs)[ev]
        for column, size in enumerate(sizes):
            peaks_kw[group, column] = Loads(*(values[place < size] for values in loads)).quarter_hours_kw(hours).max()
    return peaks_kw / sizes
