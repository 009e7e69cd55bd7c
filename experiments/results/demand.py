"""The demand for each car, from the power that a simulation recorded."""

import numpy as np
import pandas as pd

from evcoord.agents.streams import stream
from evcoord.network.arrays import Floats, Ints

from ..inputs.fleet.demand import Loads
from ..inputs.preparation import Inputs
from .tables import Results

_GROUPS, _MOST_SPANS = 100, 5_000_000
"""Random groups of each size; fewer, down to a tenth, where all their spans together would be more than that."""
_HOUR = pd.Timedelta(hours=1)


def with_demand(results: Results, inputs: Inputs) -> Results:
    loads = loads_of(results.tables["charging"], pd.Timestamp(inputs.setup.tariff.timeline.start))
    return results.extended({"evs": inputs.demand.evs or None, **inputs.demand.figures(loads)}, {})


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
