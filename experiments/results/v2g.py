"""The figures of discharge, way-points, wear, levelling and supply, from the recorded stretches of power."""

from typing import Any

import numpy as np
import pandas as pd

from evcoord.agents.model import Trace
from evcoord.agents.physics.battery import stored_kw
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats

from ..scenario.keys import Wear
from ..wear import wear_cost
from .loading import Loading, Stretches


def with_owner_figures(
    sessions: pd.DataFrame, setup: Setup, trace: Trace, stretches: Stretches, wear: Wear, short_kwh: float
) -> pd.DataFrame:
    """`stretches` are in order of time. A way-point is missed by more than `short_kwh` in the battery."""
    count, hours = len(sessions), (stretches.end_us - stretches.start_us) / HOUR_US
    discharged_kwh = np.bincount(stretches.session, np.maximum(-stretches.kw, 0.0) * hours, count).astype(float)
    missed, unmet_kwh, worn = np.zeros(count, np.int64), np.zeros(count), np.zeros(count)
    order = np.argsort(stretches.session, kind="stable")
    first = np.searchsorted(stretches.session[order], np.arange(count + 1))
    for index, visit in enumerate(trace.visits):
        car = visit.session
        if not (discharged_kwh[index] or car.waypoints):
            continue
        own = order[first[index] : first[index + 1]]
        rate_kw = stored_kw(stretches.kw[own], car.efficiency, car.discharge_efficiency, car.battery_kwh, setup.circuit)
        if discharged_kwh[index]:
            socs = car.soc_arrival + np.cumsum([0.0, *(rate_kw * hours[own])]) / car.battery_kwh
            worn[index] = wear_cost(socs.tolist(), car.battery_kwh, wear)
        for time_us, soc in car.waypoints:
            if time_us <= min(visit.departure_us, setup.tariff.timeline.end_us):
                before_h = np.clip((time_us - stretches.start_us[own]) / HOUR_US, 0.0, hours[own])
                missing_kwh = (soc - car.soc_arrival) * car.battery_kwh - float(rate_kw @ before_h)
                missed[index] += missing_kwh > short_kwh
                unmet_kwh[index] += max(missing_kwh, 0.0) / car.efficiency
    due = sessions.cost.to_numpy() + worn - _worth(sessions, setup, trace)
    return sessions.assign(
        discharged_kwh=discharged_kwh,
        waypoints_missed=missed,
        waypoint_unmet_kwh=unmet_kwh,
        wear_cost=worn,
        payment_due=np.where(due > 1e-6, due, 0.0),
    )


def _worth(sessions: pd.DataFrame, setup: Setup, trace: Trace) -> Floats:
    """What charging at once would cost, less the energy that it would have added, at the stay's mean price."""
    tariff = setup.tariff
    stays_us = np.array([(v.session.arrival_us, v.departure_us) for v in trace.visits], np.int64).reshape(-1, 2)
    arrival_us, left_us = stays_us.clip(0, tariff.timeline.end_us).T
    max_kw, requested_kwh = sessions.max_kw.to_numpy(), sessions.requested_kwh.to_numpy()
    stay_h = (left_us - arrival_us) / HOUR_US
    kwh = np.minimum(requested_kwh, max_kw * stay_h)
    at_once = tariff.cost(arrival_us, arrival_us + np.rint(kwh / max_kw * HOUR_US).astype(np.int64), max_kw)
    mean_price = tariff.cost(arrival_us, left_us, 1 / np.maximum(stay_h, 1e-12))
    lacking_kwh = np.maximum(sessions.unmet_kwh.to_numpy() - (requested_kwh - kwh), 0.0)
    return np.asarray(at_once - lacking_kwh * mean_price, float)


def paid_peak_kw(setup: Setup, loading: Loading) -> float:
    """The highest step mean of all load, summed over the periods of the demand charge."""
    return setup.tariff.paid_peaks_kw((setup.grid.base_kw + loading.ev_kw).sum(axis=1))


def totals(setup: Setup, sessions: pd.DataFrame, loading: Loading) -> dict[str, Any]:
    tariff, equipment = setup.tariff, setup.grid.equipment
    generator_kwh = equipment.dispatch(loading.settings)[0].sum(axis=0) * tariff.timeline.step_h
    generator_cost = generator_kwh @ np.array([unit.price_per_kwh for unit in equipment.generators])
    base_kw, load_kw = setup.grid.base_kw.sum(axis=1), (setup.grid.base_kw + loading.ev_kw).sum(axis=1)
    demand_charge = tariff.demand_charge_per_kw * paid_peak_kw(setup, loading)
    bought = loading.flow.substation_kw @ tariff.price * tariff.timeline.step_h
    return {
        "discharged_kwh": sessions.discharged_kwh.sum(),
        "waypoints_missed": int(sessions.waypoints_missed.sum()),
        "waypoint_unmet_kwh": sessions.waypoint_unmet_kwh.sum(),
        "wear_cost": sessions.wear_cost.sum(),
        "generator_kwh": generator_kwh.sum(),
        "generator_cost": generator_cost,
        "base_peak_kw": base_kw.max(),
        "peak_cut_kw": base_kw.max() - loading.peak_kw.max(),
        "base_load_sd_kw": base_kw.std(),
        "load_sd_kw": load_kw.std(),
        "demand_charge": demand_charge,
        "supply_cost": bought + generator_cost + demand_charge,
    }
