"""An aggregator's sites, as its scheduler sees them, and the fitting of any plan into their limits."""

from collections.abc import Sequence

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records, frozen

from ..core.meter import Meter, PaidPeak
from ..core.present import SLIGHT_KW
from ..physics.timeline import HOUR_US
from ..world import World


class SiteMeters:
    def __init__(self, world: World, nodes: Ints) -> None:
        self._world = world
        self._own = [number for number, site in enumerate(world.setup.sites) if np.isin(site.nodes, nodes).any()]
        self._index = np.full(len(world.setup.sites) + 1, -1)
        self._index[self._own] = np.arange(len(self._own))

    def __bool__(self) -> bool:
        return bool(self._own)

    def index(self, devices: Records) -> Ints:
        """(devices,) each one's site among these, or -1."""
        return self._index[devices["site_index"]]

    def read(self, devices: Records, fixed_kw: Floats | None, step: int, steps: int) -> tuple[Meter, ...]:
        """`fixed_kw` is (devices, steps), of the cars that ignore their set-points."""
        more_kw = np.zeros((len(self._own) + 1, steps))
        if fixed_kw is not None:
            np.add.at(more_kw, self.index(devices), fixed_kw)
        given_kw = np.bincount(self.index(devices) + 1, devices["discharge_kw"], len(self._own) + 1)[1:]
        return tuple(self._meter(*own, step) for own in zip(self._own, more_kw, given_kw.tolist(), strict=False))

    def _meter(self, number: int, more_kw: Floats, discharge_kw: float, step: int) -> Meter:
        world, premises = self._world, self._world.premises[number]
        tariff, weight, ahead = world.site_tariffs[number], world.setup.objective.shared_weight, step + len(more_kw)
        imported_kwh, peaks, own_kw = premises.imported_kwh(), [], premises.own_kw
        if (forecast := world.setup.forecast) and forecast.factor is not None:
            own_kw = np.append(own_kw[: step + 1], (own_kw * forecast.factor[:, premises.site.nodes[0]])[step + 1 :])
        for charge in tariff.demand_charges:
            before, during, after = np.split(charge.steps, charge.steps.searchsorted([step, ahead]))
            if len(during) and weight:
                covers = np.zeros(len(more_kw), bool)
                covers[during - step] = True
                reached_kw = imported_kwh[before].max(initial=0.0) / world.timeline.step_h
                later_kw = own_kw[after].max(initial=0.0) - discharge_kw
                # A higher peak is paid for once, and serves on each day that is left.
                days = ((charge.steps[-1] + 1) * world.timeline.step_us - world.clock.now_us) / HOUR_US / 24
                peaks.append(PaidPeak(weight * charge.price_per_kw / max(days, 1.0), covers, max(reached_kw, later_kw)))
        own_kw, limit_kw = frozen(own_kw[step:ahead] + more_kw), premises.site.limit_kw[step:ahead]
        prices = frozen(weight * np.array([tariff.price[step:ahead], tariff.paid_for_export[step:ahead]]))
        return Meter(premises.site.name, own_kw, limit_kw, prices[0], prices[1], tuple(peaks), imported_kwh[step])


def within_meters(plan_kw: Floats, site: Ints, meters: Sequence[Meter]) -> Floats:
    """(sessions, steps) with each site's charging, or its discharge, turned down alike to fit its limit."""
    plan_kw, steps = plan_kw.copy(), plan_kw.shape[1]
    for number, meter in enumerate(meters):
        if np.isfinite(meter.limit_kw).any() and (own := site == number).any():
            drawn_kw, given_kw = plan_kw[own].clip(0.0), -plan_kw[own].clip(max=0.0)
            drawn_kw = _scaled(drawn_kw, meter.import_room_kw[:steps] + given_kw.sum(axis=0))
            plan_kw[own] = drawn_kw - _scaled(given_kw, meter.export_room_kw[:steps] + drawn_kw.sum(axis=0))
    return plan_kw


def _scaled(kw: Floats, room_kw: Floats) -> Floats:
    total_kw = kw.sum(axis=0)
    return kw * np.divide(room_kw, total_kw, out=np.ones(len(room_kw)), where=total_kw > room_kw + SLIGHT_KW / 1e4)
