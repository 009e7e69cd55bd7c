"""A site's bill, from the net flow at its meter."""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..economics import DemandCharge, Tariff
from ..physics.timeline import HOUR_US
from .site import Site


class Flows(NamedTuple):
    """Intervals of constant power that cover the run, none of them across the edge of a step."""

    start_us: Ints
    hours: Floats
    step: Ints
    devices_kw: Floats
    """Of the cars and the battery."""
    grid_kw: Floats
    """Negative for export."""

    @classmethod
    def of(cls, site: Site, start_us: Ints, end_us: Ints, kw: Floats) -> "Flows":
        """From the devices' stretches of constant power."""
        timeline = site.tariff.timeline
        edges_us = np.union1d(np.append(start_us, end_us), np.arange(timeline.steps + 1) * timeline.step_us)
        at = edges_us.searchsorted(np.append(start_us, end_us))
        drawing = np.bincount(at, np.repeat([1, -1], len(kw)), len(edges_us)).cumsum()[:-1] > 0
        devices_kw = np.bincount(at, np.append(kw, -kw), len(edges_us)).cumsum()[:-1] * drawing
        step = edges_us[:-1] // timeline.step_us
        # Only PV is turned down at the limit. What the devices give beyond it would be a broken limit.
        spare_kw = np.minimum(-site.limit_kw[step] - site.own_kw[step] - devices_kw, site.pv_kw[step]).clip(0.0)
        return cls(
            edges_us[:-1], np.diff(edges_us) / HOUR_US, step, devices_kw, site.own_kw[step] + devices_kw + spare_kw
        )

    @classmethod
    def idle(cls, site: Site) -> "Flows":
        return cls.of(site, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    def step_means(self, kw: Floats) -> Floats:
        return np.bincount(self.step, kw * self.hours) / np.bincount(self.step, self.hours)


class Bill(NamedTuple):
    import_kwh: float
    export_kwh: float
    bought: float
    sold: float
    peak_kw: float
    """The highest step mean of what is imported."""
    peaks: list[tuple[DemandCharge, float]]
    """Each demand charge, with the kW on which it falls."""

    @classmethod
    def of(cls, flows: Flows, tariff: Tariff) -> "Bill":
        import_kwh, export_kwh = (np.maximum(sign * flows.grid_kw, 0.0) * flows.hours for sign in (1, -1))
        means_kw = flows.step_means(flows.grid_kw.clip(0.0))
        return cls(
            float(import_kwh.sum()),
            float(export_kwh.sum()),
            float(import_kwh @ tariff.price[flows.step]),
            float(export_kwh @ tariff.paid_for_export[flows.step]),
            float(means_kw.max()),
            [(charge, float(means_kw[charge.steps].max())) for charge in tariff.demand_charges],
        )

    @property
    def demand_charge(self) -> float:
        return float(sum(charge.price_per_kw * kw for charge, kw in self.peaks))

    @property
    def total(self) -> float:
        return self.bought - self.sold + self.demand_charge


def added_energy_cost(site: Site, flows: Flows, tariff: Tariff) -> float:
    """What the cars and the battery add to the energy on the bill, at these prices."""
    bill, idle = Bill.of(flows, tariff), Bill.of(Flows.idle(site), tariff)
    return bill.bought - bill.sold - (idle.bought - idle.sold)


def cost_at(site: Site, flows: Flows, tariff: Tariff) -> float:
    """What the objective counts, as on the feeder: the energy that the devices add, and all of the demand charges."""
    return added_energy_cost(site, flows, tariff) + Bill.of(flows, tariff).demand_charge
