"""The booking problem as a linear programme, in which all the devices are planned together."""

from functools import partial

import numpy as np

from evcoord.network.arrays import Floats

from .booking import Booking
from .columns import DeviceColumns
from .flexibility import Flexibility
from .highs import Outcome, Programme, Status
from .objective import Costs

_EARLIER = 1e-8
"""A share of `Costs.unmet` for each hour, so that of equal steps the earlier is taken."""
_PIVOTS_PER_ROW, _SPARE_PIVOTS = 10, 2_000
"""Simplex that takes more than this has stalled."""
_MANY_SALES = 2_000
"""With more slots in which to discharge, interior point is the quicker from cold."""
_OPTIONS = {"simplex_dual_edge_weight_strategy": 2, "simplex_scale_strategy": 0}
"""Steepest edge, and no scaling: the columns are shares already, and scaling them doubles the pivots."""
_SCALED = {"simplex_scale_strategy": 2}
_BARRIER_STEPS = 300


def linear_costs(flexibility: Flexibility, costs: Costs) -> Costs:
    """With waiting counted by the mean time of a car's energy. That is exact for a charge without a pause."""
    devices, slots = flexibility.devices, flexibility.slots
    # A V2G car that needs nothing waits for as long as it trades.
    energy_kwh = np.maximum(devices["need_kwh"], np.maximum(devices["discharge_kw"], devices["max_kw"] / 60))
    per_kwh_h = devices["wait_weight"] / np.maximum(energy_kwh, 1e-9) + _EARLIER * costs.unmet
    buy = costs.buy + per_kwh_h[slots["device"]] * (slots["start_h"] + slots["hours"] / 2)
    return costs._replace(buy=buy, later=costs.later + per_kwh_h * flexibility.step_h.sum())


def programme_for(flexibility: Flexibility, costs: Costs) -> DeviceColumns:
    return DeviceColumns(Programme(costs.unmet / 1000, _OPTIONS), flexibility, linear_costs(flexibility, costs))


def solve(columns: DeviceColumns) -> Outcome:
    """By the method that is usually the quickest, and then by those that fail less often. Each has a limit."""
    programme = columns.programme
    pivots = _SPARE_PIVOTS + _PIVOTS_PER_ROW * programme.size[0]
    simplex, barrier = partial(programme.simplex, pivots), partial(programme.barrier, _BARRIER_STEPS, pivots)
    many_sales = not programme.is_warm and (columns.powers.rating_kw < 0).sum() > _MANY_SALES
    outcome = barrier() if many_sales else simplex()
    for method in (simplex, barrier):
        if outcome.status != Status.OPTIMAL:
            programme.start_again(_SCALED)
            outcome = method()
    return outcome


def least_cost(booking: Booking) -> Floats:
    """The best plan within the limits; an empty one if HiGHS fails."""
    columns = programme_for(booking.flexibility, booking.costs)
    columns.keep_within(booking.limits)
    if solve(columns).status != Status.OPTIMAL:
        return np.zeros(len(booking.flexibility.slots))
    return columns.kw(columns.programme.solution)
