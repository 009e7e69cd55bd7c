"""Hajforoosh et al., Electric Power Systems Research 141 (2016): Tables I and II, and Figures 3 to 6."""

from collections.abc import Callable

import pandas as pd

from evcoord.experiments.store.run_data import RunData

from ..figures import LOSS, VOLTAGE, Curve, Figure, summary
from ..findings import Finding, higher, within
from ..measured import Measured
from ..study import Study

_CAPSO = {"policy.allocator": "delegated", "policy.scheduler": "capso"}
_LIMIT_KW, _LIMIT_PERCENT, _ROUNDING = 840.0, 10.0, 1e-6


def _by_feeder(run: RunData) -> "pd.Series[float]":
    return run.sessions.groupby("feeder").satisfaction.mean()


def _feeders_satisfied(run: RunData) -> float:
    return float((~run.sessions.groupby("feeder").short.any()).sum())


def _without_evs_kw(run: RunData) -> "pd.Series[float]":
    return run.grid.base_kw + run.grid.base_loss_kw


def _overload_percent(run: RunData) -> float:
    return 100 * (summary("substation_peak_kw")(run) / _without_evs_kw(run).max() - 1)


def _optimum(key: str, scale: float = 1.0) -> Callable[[RunData], float]:
    """The cases share their drivers and so their optimum; only VCC works it out."""
    return lambda run: scale * (run.summary.get("optimum") or {}).get(key, float("nan"))


def _findings(measured: Measured) -> list[Finding]:
    claims = {
        "Uncoordinated charging overloads the substation": within(
            measured, "substation_peak_kw", ["Uncoordinated"], least=_LIMIT_KW + _ROUNDING
        ),
        "Uncoordinated charging takes the voltage under 0.9 pu": within(
            measured, "deviation_percent", ["Uncoordinated"], least=_LIMIT_PERCENT + _ROUNDING
        ),
        "FCC and VCC keep 0.9 pu": within(measured, "deviation_percent", ["FCC", "VCC"], most=_LIMIT_PERCENT),
        "VCC keeps 840 kW": within(measured, "substation_peak_kw", ["VCC"], most=_LIMIT_KW),
        "FCC overloads the substation": within(measured, "substation_peak_kw", ["FCC"], least=_LIMIT_KW + _ROUNDING),
        "VCC satisfies drivers more than FCC": higher(measured, "satisfaction_percent", ["VCC"], ["FCC"]),
        "VCC fully satisfies more feeders than FCC": higher(measured, "feeders_satisfied", ["VCC"], ["FCC"]),
        "The worst feeder does better with VCC": higher(measured, "worst_feeder_percent", ["VCC"], ["FCC"]),
        "FCC leaves some cars with no charge": within(measured, "sessions_unserved", ["FCC"], least=1),
        "VCC gives every car some charge": within(measured, "sessions_unserved", ["VCC"], most=0),
    }
    return [Finding(claim, checks) for claim, checks in claims.items()]


STUDY = Study(
    scenario="satisfaction",
    cases={
        "Uncoordinated": {"policy.allocator": "unlimited", "policy.scheduler": "immediate"},
        "FCC": _CAPSO | {"policy.capso.rates": "fixed"},
        "VCC": _CAPSO | {"policy.capso.rates": "variable", "output.optimum": True},
    },
    vary={"fleet.share": [0.25, 0.5, 0.75, 1.0]},
    seeds=1,
    figures={
        "deviation_percent": Figure("Voltage deviation, %", ".2f", lambda run: 100 - summary("min_vm_pu", 100)(run)),
        "overload_percent": Figure("Over the peak without EVs, %", ".2f", _overload_percent),
        "substation_peak_kw": Figure("Substation peak, kW", ",.1f", summary("substation_peak_kw")),
        "satisfaction_percent": Figure("Satisfaction, %", ".2f", summary("mean_satisfaction", 100)),
        "optimum_percent": Figure("Optimum's satisfaction, %", ".2f", _optimum("mean_satisfaction", 100)),
        "unmet_kwh": Figure("Not delivered, kWh", ",.1f", summary("unmet_kwh")),
        "optimum_unmet_kwh": Figure("Optimum's not delivered, kWh", ",.1f", _optimum("unmet_kwh")),
        "cost": Figure("Cost", ",.2f", summary("cost")),
        "optimum_cost": Figure("Optimum's cost", ",.2f", _optimum("cost")),
        "feeders_satisfied": Figure("Feeders fully satisfied", ".0f", _feeders_satisfied),
        "worst_feeder_percent": Figure("Worst feeder, %", ".1f", lambda run: 100 * _by_feeder(run).min()),
        "feeder_14_percent": Figure("Feeder 14, %", ".1f", lambda run: 100 * _by_feeder(run).get("f14a", float("nan"))),
        "sessions_unserved": Figure(
            "Cars with no charge", ".0f", lambda run: float((run.sessions.satisfaction == 0).sum())
        ),
    },
    findings=_findings,
    curves=(
        Curve("Substation, kW", ",.0f", lambda run: run.grid.substation_kw, _without_evs_kw, ("substation_kw", "kW")),
        LOSS,
        VOLTAGE,
    ),
    bars=("satisfaction_percent", "deviation_percent"),
)
