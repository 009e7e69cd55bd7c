"""Abdelaal et al. (2021): Table 3, and the load, voltage and savings of Figures 11 to 14."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from evcoord.agents.policies.flexibility import Flexibility
from evcoord.agents.policies.testing import scheduler_view
from evcoord.experiments.store.run_data import RunData
from evcoord.network.arrays import Floats

from ..figures import COST, LOSS, VOLTAGE, Curve, Exact, Figure, summary
from ..findings import Finding, lower, within
from ..measured import Measured
from ..study import Study

_LIMIT_KW, _LIMIT_PU = 840.0, 0.9
_SLOT_H, _ARRIVAL_SLOT, _EFFICIENCY = 5 / 60, 43, 0.9
_CARS = {  # kW, kWh, SoC at arrival and requested, slot of departure
    "EV123": (3.3, 6, 0.06, 0.70, 181),
    "EV126": (7.2, 19.2, 0.26, 0.62, 80),
    "EV129": (7.2, 19.2, 0.14, 0.73, 182),
    "EV136": (7.2, 19.2, 0.23, 0.94, 69),
    "EV140": (6.6, 16, 0.28, 0.65, 88),
    "EV148": (6.6, 16, 0.08, 0.85, 182),
    "EV153": (6.6, 16, 0.08, 0.67, 81),
    "EV252": (6.6, 16, 0.23, 0.92, 183),
}
_QUANTILES = {"least": 0, "10th percentile": 10, "lower quartile": 25, "median": 50, "upper quartile": 75, "most": 100}
_ROUNDING_PERCENT = 1e-3


@cache
def _table_3() -> dict[str, Floats]:
    max_kw, battery_kwh, soc, soc_requested, leaves = np.array(list(_CARS.values())).T
    need_kwh = battery_kwh * (soc_requested - soc) / _EFFICIENCY
    now = datetime(2026, 1, 14, 16, tzinfo=UTC) + timedelta(minutes=5 * _ARRIVAL_SLOT)
    view = scheduler_view(need_kwh, (leaves - _ARRIVAL_SLOT) * _SLOT_H, max_kw, step_h=_SLOT_H, time=now)
    ranking = Flexibility().rank(view)
    return {
        "car_kwh": need_kwh,
        "car_flexibility": ranking.flexibility,
        "car_priority": ranking.priority + 1.0,
        "car_start": _ARRIVAL_SLOT + ranking.start_h / _SLOT_H,
        "car_kw": ranking.kw,
    }


def _exact(key: str, title: str, spec: str) -> tuple[str, Exact]:
    return key, Exact(title, spec, lambda: dict(zip(_CARS, _table_3()[key].tolist(), strict=True)))


def _saving(statistic: Callable[[Floats], float], served_only: bool = False) -> Callable[[RunData], float]:
    """Of each driver's saving on the uncoordinated bill, in percent."""

    def of(run: RunData) -> float:
        if "baseline_cost" not in run.sessions:
            return math.nan
        sessions = run.sessions[(run.sessions.baseline_cost > 0) & ~(run.sessions.short & served_only)]
        return (
            float(statistic(100 * (1 - sessions.cost / sessions.baseline_cost).to_numpy()))
            if len(sessions)
            else math.nan
        )

    return of


def _quantile(title: str, percent: float) -> Figure:
    return Figure(f"Saving if served in full, {title}, %", ".1f", _saving(lambda x: np.percentile(x, percent), True))


def _gainers(saving_percent: Floats) -> float:
    return float((saving_percent > _ROUNDING_PERCENT).sum())


def _findings(measured: Measured) -> list[Finding]:
    ours, free = ["flexibility"], ["uncoordinated"]
    claims = {
        "Uncoordinated charging passes 840 kW": within(measured, "substation_kw", free, least=_LIMIT_KW + 1e-3),
        "Uncoordinated charging goes under 0.9 pu": within(measured, "min_vm_pu", free, most=_LIMIT_PU - 1e-6),
        "The method keeps 840 kW": within(measured, "substation_kw", ours, most=_LIMIT_KW),
        "The method keeps 0.9 pu": within(measured, "min_vm_pu", ours, least=_LIMIT_PU),
        "The method cuts losses": lower(measured, "loss_kwh", ours, free),
        "The method cuts the cost": lower(measured, "cost", ours, free),
        "Every driver gets the charge requested": within(measured, "sessions_short", ours, most=0),
        "Capacitors and the tap let more be delivered": lower(measured, "unmet_kwh", ours, ["no-control"]),
    }
    return [Finding(claim, checks) for claim, checks in claims.items()]


_METHOD = {"policy.allocator": "delegated", "policy.scheduler": "flexibility", "output.baseline": True}

STUDY = Study(
    scenario="priority",
    cases={
        "uncoordinated": {"policy.allocator": "unlimited", "policy.scheduler": "immediate"},
        "flexibility": _METHOD,
        "no-control": _METHOD
        | {"network.capacitors_kvar": dict.fromkeys(("4", "14", "16", "20", "27"), 0), "network.tap_positions": 1},
    },
    seeds=1,  # nothing in the study is random
    figures={
        "substation_kw": Figure("Substation peak, kW", ",.0f", summary("substation_peak_kw")),
        "min_vm_pu": Figure("Lowest voltage, pu", ".4f", summary("min_vm_pu")),
        "deviation_percent": Figure(
            "Mean voltage deviation, %", ".2f", lambda run: 100 * (1 - run.grid.min_vm_pu).mean(skipna=False)
        ),
        "loss_kwh": Figure("Loss, kWh", ",.0f", summary("loss_kwh")),
        "cost": Figure("Cost", ",.2f", summary("cost")),
        "sessions_short": Figure("Drivers left short", ".0f", summary("sessions_short")),
        "unmet_kwh": Figure("Energy not delivered, kWh", ".1f", summary("unmet_kwh")),
        "control_actions": Figure("Control actions", ".0f", summary("control_actions")),
        "saving_percent": Figure("Mean saving, %", ".2f", _saving(np.mean)),
        "paying_less": Figure("Drivers who pay less", ".0f", _saving(_gainers)),
        "better_off": Figure("Pay less and are served in full", ".0f", _saving(_gainers, True)),
        "served_saving_percent": Figure("Saving if served in full, mean, %", ".1f", _saving(np.mean, True)),
        **{f"saving_p{percent}": _quantile(title, percent) for title, percent in _QUANTILES.items()},
    },
    exact=dict(
        [
            _exact("car_kwh", "Energy, kWh", ".4f"),
            _exact("car_flexibility", "Flexibility, slots", ".0f"),
            _exact("car_priority", "Priority (1 high, 3 low)", ".0f"),
            _exact("car_start", "Starts in slot", ".0f"),
            _exact("car_kw", "Power, kW", ".2f"),
        ]
    ),
    findings=_findings,
    curves=(
        Curve(
            "Substation, kW",
            ",.0f",
            lambda run: run.grid.substation_kw,
            lambda run: run.grid.base_kw + run.grid.base_loss_kw,
            ("substation_kw", "kW"),
        ),
        LOSS,
        VOLTAGE,
        COST,
    ),
    bars=("substation_kw", "deviation_percent", "saving_percent"),
)
