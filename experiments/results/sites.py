"""The tables and figures of sites, from the recorded stretches of their cars and batteries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from evcoord.agents.physics.timeline import HOUR_US
from evcoord.agents.sites.bill import Bill, Flows, added_energy_cost
from evcoord.agents.sites.site import Site
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats, Ints

from .loading import Stretches

_SLIGHT_KW = 1e-6
"""Rounding in a sum of powers."""


class AtSites:
    """What passed each site's meter."""

    def __init__(self, setup: Setup, stretches: Stretches) -> None:
        self._setup, self._stretches = setup, stretches
        self.site_of = np.array([session.site_index for session in setup.sessions], np.int64)
        """(sessions,)"""
        self._rows = _by_site(self.site_of[stretches.session], len(setup.sites))
        self.flows = [(site, self._flows(site, rows)) for site, rows in zip(setup.sites, self._rows, strict=True)]

    def _flows(self, site: Site, rows: Ints) -> Flows:
        return Flows.of(site, self._stretches.start_us[rows], self._stretches.end_us[rows], self._stretches.kw[rows])

    def on_feeder(self) -> Stretches:
        """Less the PV that was turned down at a limit until the devices made room for it."""
        parts = [tuple(vars(self._stretches).values())]
        for site, flows in self.flows:
            freed_kw = flows.grid_kw - site.base_kw[flows.step] - flows.devices_kw
            rows = np.flatnonzero(np.abs(freed_kw) > _SLIGHT_KW)
            ends_us = np.append(flows.start_us[1:], site.tariff.timeline.end_us)
            for node in site.nodes.tolist() if len(rows) else ():
                times_us = flows.start_us[rows], ends_us[rows]
                parts.append((0 * rows - 1, 0 * rows + node, *times_us, freed_kw[rows] / len(site.nodes)))
        return Stretches(*map(np.concatenate, zip(*parts, strict=True)))

    def session_costs(self, cost: Floats) -> Floats:
        """(cars,) A site's cars share what its devices add to the energy on its bill, by the kWh that each drew."""
        stretches, cars = self._stretches, self._setup.cars
        kwh = stretches.kw.clip(0.0) * (stretches.end_us - stretches.start_us) / HOUR_US
        drawn_kwh, cost = np.bincount(stretches.session, kwh, len(self.site_of))[:cars], cost.copy()
        for (site, flows), own in zip(self.flows, _by_site(self.site_of[:cars], len(self.flows)), strict=True):
            cost[own] = added_energy_cost(site, flows, site.tariff) * drawn_kwh[own] / (drawn_kwh[own].sum() or 1.0)
        return cost

    def table(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        parts, is_car = [], self._stretches.session < self._setup.cars
        for (site, flows), rows in zip(self.flows, self._rows, strict=True):
            cars = self._flows(site, rows[is_car[rows]])
            ev_kw, devices_kw = cars.step_means(cars.devices_kw), flows.step_means(flows.devices_kw)
            grid_kw = flows.step_means(flows.grid_kw)
            unused_kw = flows.step_means(flows.grid_kw - site.own_kw[flows.step] - flows.devices_kw).round(9)
            parts.append(
                {
                    "load_kw": site.load_kw,
                    "pv_kw": site.pv_kw - unused_kw,
                    "battery_kw": (devices_kw - ev_kw).round(9) + 0.0,
                    "ev_kw": ev_kw,
                    "grid_kw": grid_kw,
                    "pv_unused_kw": unused_kw + 0.0,
                    "limit_kw": site.limit_kw,
                    "price": site.tariff.price,
                }
            )
        names = pd.array([site.name for site, _ in self.flows] * len(times), "string")
        columns = {name: np.column_stack([part[name] for part in parts]).ravel() for name in parts[0]}
        return pd.DataFrame({"time": times.repeat(len(parts)), "site": names, **columns})

    def violations(self) -> list[tuple[int, str, str, float, float, int]]:
        """Each as step, site, cause, bound, worst and microseconds."""
        found = []
        for site, flows in self.flows:
            limit_kw = site.limit_kw[flows.step]
            over = np.abs(flows.grid_kw) > limit_kw + _SLIGHT_KW
            by_cars = np.abs(flows.grid_kw) > np.maximum(limit_kw, np.abs(site.base_kw[flows.step])) + _SLIGHT_KW
            for cause, broken in (("ev", by_cars), ("base", over & ~by_cars)):
                for step in np.unique(flows.step[broken]).tolist():
                    own = broken & (flows.step == step)
                    worst_kw, length_us = np.abs(flows.grid_kw[own]).max(), round(flows.hours[own].sum() * HOUR_US)
                    found.append((step, site.name, cause, float(site.limit_kw[step]), float(worst_kw), length_us))
        return found

    def figures(self, sessions: pd.DataFrame) -> dict[str, dict[str, Any]]:
        queue_h, away = sessions.queue_h.to_numpy(), (sessions.status == "turned_away").to_numpy()
        short, figures = sessions.short.to_numpy(), {}
        for (site, flows), own in zip(self.flows, _by_site(self.site_of[: len(away)], len(self.flows)), strict=True):
            figures[site.name] = bill_figures(site, flows) | {
                "instant_peak_kw": float(flows.grid_kw.max(initial=0.0)),
                "sessions": len(own),
                "sessions_short": int(short[own].sum()),
                "turned_away": int(away[own].sum()),
                "queued": int((queue_h[own] > 0).sum()),
                "mean_queue_h": float(queue_h[own].mean()) if len(own) else 0.0,
            }
        return figures


def bill_figures(site: Site, flows: Flows) -> dict[str, Any]:
    bill, tariff = Bill.of(flows, site.tariff), site.tariff
    return {
        "bill": bill.total,
        "bought": bill.bought,
        "sold": bill.sold,
        "demand_charge": bill.demand_charge,
        "demand_charges": [{"name": one.name, "price_per_kw": one.price_per_kw, "kw": kw} for one, kw in bill.peaks],
        "import_kwh": bill.import_kwh,
        "export_kwh": bill.export_kwh,
        "peak_kw": bill.peak_kw,
        "idle_bill": Bill.of(Flows.idle(site), tariff).total,
        **({} if tariff.co2_kg_per_kwh is None else {"co2_kg": Bill.of(flows, tariff.in_co2()).bought}),
    }


def _by_site(site: Ints, sites: int) -> Sequence[Ints]:
    """For each site, the places that name it."""
    order = np.argsort(site, kind="stable")
    return np.split(order, site[order].searchsorted(np.arange(sites)))[1:]
