"""Lu et al., IET Smart Grid 3 (2020): the peaks and deviations of its four scenarios, Table 5, and R of Eq. 21."""

import json
import math
from typing import Any

import pandas as pd

from evcoord.experiments.store.run_data import RunData

from ..figures import LOAD, Figure, step_h, summary
from ..findings import Check, Finding, lower, within
from ..measured import Measured, name_of
from ..study import Study

_FLEET = "fleet.sessions"
_CHARGE_PER_KW = {"residential": 0, "industrial": 394, "commercial": 406}
"""Table 5's savings over its cuts. Homes pay none."""
_NEAR_PERCENT = 1.0


def _alone(area: str) -> dict[str, Any]:
    """The other areas draw nothing, so that the run's figures are this one's."""
    idle = {f"load.shapes.{other}": "idle" for other in _CHARGE_PER_KW if other != area}
    return idle | {"policy.levelling.scope": "area", "tariff.demand_charge_per_kw": _CHARGE_PER_KW[area]}


def _load_mw(run: RunData) -> "pd.Series[float]":
    return (run.grid.base_kw + run.grid.ev_kw) / 1000


def _saving(run: RunData) -> float:
    before = run.settings["tariff"]["demand_charge_per_kw"] * run.summary["base_peak_kw"]
    return float(before - run.summary["demand_charge"]) / 1000


def _checked_percent(run: RunData) -> float:
    searches = [json.loads(detail) for detail in run.events.detail[run.events.kind == "search"]]
    swarms = [(one["iterations"], one["checked_share"]) for one in searches if "checked_share" in one]
    moves = sum(count for count, _ in swarms)
    return 100 * sum(count * share for count, share in swarms) / moves if moves else math.nan


def _as_published(measured: Measured, figure: str, sign: int) -> list[Check]:
    """Where the paper has the figure: our mean change from no levelling is at least as large as its own."""
    shown, checks = measured.figures[figure], []
    for where in measured.settings:
        before, after = (measured.published.value(figure, case, where) for case in ("before", "improved"))
        if not math.isnan(after):
            ours = measured.values(figure, "improved", where) - measured.values(figure, "before", where)
            change, printed = ours.mean(skipna=False), after - before
            margin = sign * (float(format(change, shown.spec)) - printed)
            holds = None if math.isnan(margin) else margin >= -1e-9
            checks.append(Check(holds, f"{name_of(where)}: {change:+{shown.spec}}, published {printed:+{shown.spec}}"))
    return checks


def _near_the_optimum(measured: Measured) -> list[Check]:
    checks = []
    for where in measured.settings:
        ours, best = (measured.values("squares", case, where) for case in ("improved", "exact"))
        worst = 100 * (ours / best - 1).max(skipna=False)
        holds = None if math.isnan(worst) else bool(worst <= _NEAR_PERCENT)
        checks.append(Check(holds, f"{name_of(where)}: at most {worst:.4f} % above it"))
    return checks


def _findings(measured: Measured) -> list[Finding]:
    ours, before = ["improved"], ["before"]
    claims = {
        "Levelling cuts the peak": lower(measured, "peak_mw", ours, before),
        "It cuts the peak by as much as published": _as_published(measured, "peak_mw", -1),
        "It lowers the standard deviation": lower(measured, "deviation_mw", ours, before),
        "It lowers the standard deviation by as much as published": _as_published(measured, "deviation_mw", -1),
        "It saves as much demand charge as published": _as_published(measured, "saving", 1),
        "Every way-point is met": within(measured, "waypoints_missed", ["improved", "quadratic"], most=0),
        "The improved PSO checks fewer particles than plain PSO": lower(measured, "checked_percent", ours, ["plain"]),
        "The improved PSO levels better than plain PSO": lower(measured, "squares", ours, ["plain"]),
        "The improved PSO is within 1 % of the exact optimum (not in the paper)": _near_the_optimum(measured),
    }
    return [Finding(claim, checks) for claim, checks in claims.items()]


def _levelling(**settings: str) -> dict[str, str]:
    return {"policy.scheduler": "levelling"} | {f"policy.levelling.{key}": value for key, value in settings.items()}


STUDY = Study(
    scenario="levelling",
    cases={
        "before": {"policy.scheduler": "immediate"},
        "improved": _levelling(method="improved", inertia="linear"),
        "quadratic": _levelling(method="improved", inertia="quadratic"),
        "plain": _levelling(method="plain"),
        "exact": _levelling(method="qp"),
    },
    vary={_FLEET: ["region", *(f"area-{area}" for area in _CHARGE_PER_KW), "region-60kwh"]},
    tied={(_FLEET, f"area-{area}"): _alone(area) for area in _CHARGE_PER_KW},
    seeds=10,
    figures={
        "peak_mw": Figure("Peak, MW", ".3f", summary("peak_kw", 1e-3)),
        "mean_mw": Figure("Mean, MW", ".3f", lambda run: _load_mw(run).mean()),
        "deviation_mw": Figure("Standard deviation, MW", ".3f", summary("load_sd_kw", 1e-3)),
        "squares": Figure("Sum of squares, MW² h", ".3f", lambda run: (_load_mw(run) ** 2).sum() * step_h(run)),
        "saving": Figure("Demand charge saved, thousands", ".1f", _saving),
        "waypoints_missed": Figure("Way-points missed", ".0f", summary("waypoints_missed")),
        "checked_percent": Figure("Particles checked (R), %", ".1f", _checked_percent),
    },
    findings=_findings,
    curves=(LOAD,),
    bars=("peak_mw", "deviation_mw"),
    whole_runs=True,
)
