"""The demand for each car, from the power that a simulation recorded."""

import pandas as pd

from ..inputs.preparation import Inputs
from ..peaks import loads_of
from .tables import Results


def with_demand(results: Results, inputs: Inputs) -> Results:
    loads = loads_of(results.tables["charging"], pd.Timestamp(inputs.setup.tariff.timeline.start))
    return results.extended({"evs": inputs.demand.evs or None, **inputs.demand.figures(loads)}, {})
