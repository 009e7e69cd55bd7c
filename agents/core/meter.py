"""A site as a planner sees it: a shared limit on the net flow at its meter, and the terms of its bill.

For a step t of h hours, in which the site's devices draw x, on balance, beside its own load less PV, b:

    -export room <= x <= import room
    b + x = bought - sold - spilled,   sold <= limit,   spilled <= what b alone has beyond the limit
    mean of bought <= peak,   for each demand charge that covers t

Unlike the feeder's limits, it counts on discharge: the site itself turns its chargers down if that stops.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

from ..sites.site import export_room_kw, import_room_kw
from .columns import DeviceColumns
from .flexibility import Flexibility
from .objective import Costs


class PaidPeak(NamedTuple):
    """A demand charge, on the highest step mean of what is bought."""

    price_per_kw: float
    covers: Bools
    """(steps,)"""
    least_kw: float = 0.0
    """What has been reached, or will be anyway."""


class Meter(NamedTuple):
    """Arrays are (steps,). Prices are those of the objective, with its weight."""

    name: str
    own_kw: Floats
    """The load that is not planned, less PV."""
    limit_kw: Floats
    price: Floats
    export_price: Floats
    peaks: tuple[PaidPeak, ...] = ()
    bought_kwh: float = 0.0
    """So far in the present step."""

    @property
    def import_room_kw(self) -> Floats:
        """The most that its devices may draw, on balance."""
        return import_room_kw(self.own_kw, self.limit_kw)

    @property
    def export_room_kw(self) -> Floats:
        return export_room_kw(self.own_kw, self.limit_kw)


def behind_meters(costs: Costs, flexibility: Flexibility, meters: Sequence[Meter], wear_per_kwh: Floats) -> Costs:
    """With the energy of the sites' devices left to their meters to pay for. `wear_per_kwh` is (devices,)."""
    devices, device = flexibility.devices, flexibility.slots["device"]
    at_site = devices["site_index"] >= 0
    worn = devices["cost_weight"] * wear_per_kwh * devices["efficiency"]
    later = np.array([meter.price.mean() for meter in meters])[devices["site_index"]]
    return costs._replace(
        buy=np.where(at_site[device], 0.0, costs.buy),
        sell=np.where(at_site[device], -worn[device], costs.sell),
        later=np.where(at_site, later, costs.later),
    )


def dearest_per_kwh(meters: Sequence[Meter], step_h: float) -> tuple[float, float]:
    """The most that a kWh can add to a bill, as energy and through the peaks."""
    energy = max(np.abs([meter.price, meter.export_price]).max() for meter in meters)
    return float(energy), max(sum(peak.price_per_kw for peak in meter.peaks) for meter in meters) / step_h


class Periods(NamedTuple):
    """The steps of the run over which a peak is a mean. A programme's own steps may be parts of them."""

    of_step: Ints
    """(the programme's steps,)"""
    hours: Floats
    """(periods,)"""


class MeterColumns:
    """Adds the meters to a programme. A device's `site_index` says which it is behind."""

    def __init__(self, columns: DeviceColumns, meters: Sequence[Meter], periods: Periods, priced: Bools) -> None:
        """Only the `priced` devices count in the bills, and all in the limits."""
        self._programme, flexibility, powers = columns.programme, columns.flexibility, columns.powers
        steps, site = len(flexibility.step_h), flexibility.devices["site_index"][powers.device]
        row = site * steps + powers.step
        keep_net_within(columns, np.where(site >= 0, row, -1), *_joined(meters, "export_room_kw", "import_room_kw"))

        own_kw, limit_kw, price, export_price = _joined(meters, "own_kw", "limit_kw", "price", "export_price")
        billed, step_h = (site >= 0) & priced[powers.device], np.tile(flexibility.step_h, len(meters))
        mean_kw = powers.rating_kw * flexibility.slots["hours"][powers.slot] / flexibility.step_h[powers.step]
        self._bought = self._programme.columns(price * step_h)
        flows = (row[billed], columns.shares[billed], mean_kw[billed]), (np.arange(len(own_kw)), self._bought, -1.0)
        self._flow_rows = self._programme.rows(-own_kw, -own_kw, *flows)
        # It must never seem to pay to buy and sell at once, or to spill what could be sold.
        sold_price = np.minimum(export_price, price)
        self._programme.columns(-sold_price * step_h, 0.0, limit_kw, into=self._flow_rows)
        spills = np.flatnonzero(own_kw < -limit_kw)
        spilled_price = -np.minimum(sold_price, 0.0) * step_h
        self._programme.columns(spilled_price[spills], 0.0, -(own_kw + limit_kw)[spills], into=self._flow_rows[spills])
        self._step_h = flexibility.step_h
        by_meter = zip(meters, self._bought.reshape(len(meters), steps), strict=True)
        peaks = [self._add_peak(meter, peak, bought, periods) for meter, bought in by_meter for peak in meter.peaks]
        self.peaks = np.array(peaks, np.int64)
        """The column of each."""

    def prices(self) -> Floats:
        """(meters, steps) what one more kWh would add to each bill, in the last solution."""
        return -self._programme.shadow_prices[self._flow_rows].reshape(-1, len(self._step_h)) / self._step_h

    def _add_peak(self, meter: Meter, peak: PaidPeak, bought: Ints, periods: Periods) -> int:
        column = self._programme.columns([peak.price_per_kw], peak.least_kw)
        covered, row = np.unique(periods.of_step[peak.covers], return_inverse=True)
        means = row, bought[peak.covers], (self._step_h / periods.hours[periods.of_step])[peak.covers]
        so_far_kw = meter.bought_kwh / periods.hours[0] * (covered == 0)
        self._programme.rows(-np.inf, -so_far_kw, means, (np.arange(len(covered)), column, -1.0))
        return int(column[0])


def keep_net_within(columns: DeviceColumns, row: Ints, export_kw: Floats, import_kw: Floats) -> Ints:
    """Bound the sums of the powers, of which `row` gives each one's sum or -1. Returns the rows, or -1 for none.

    What must be drawn always fits.
    """
    own, count = row >= 0, len(import_kw)
    row, shares, rating_kw = row[own], columns.shares[own], columns.powers.rating_kw[own]
    import_kw = np.maximum(import_kw, np.bincount(row, rating_kw * columns.programme.least[shares], count))
    binds = np.bincount(row, rating_kw.clip(0.0), count) > import_kw
    binds |= np.bincount(row, -rating_kw.clip(max=0.0), count) > export_kw
    kept, numbers = binds[row], np.full(count, -1)
    entries = (binds.cumsum() - 1)[row[kept]], shares[kept], rating_kw[kept]
    numbers[binds] = columns.programme.rows(-export_kw[binds], import_kw[binds], entries)
    return numbers


def _joined(meters: Sequence[Meter], *names: str) -> list[Floats]:
    return [np.concatenate([getattr(meter, name) for meter in meters]) for name in names]
