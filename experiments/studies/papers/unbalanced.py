"""Sabillon Antunez et al. (2016): the cases of Table II, the findings of Section V, and the cost of wear."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from evcoord.experiments.scenario.keys import Wear
from evcoord.experiments.store.run_data import RunData
from evcoord.experiments.sweeps.statistics import interval, worded
from evcoord.experiments.wear import annual_cost

from ..figures import COST, LOSS, VOLTAGE, Curve, Exact, Figure, step_h, summary
from ..findings import Check, Finding, higher, lower, within
from ..measured import Measured
from ..study import Study

_SHORTFALL_PRICE_PER_KWH, _LIMIT_PU, _BATTERY_COST, _NIGHTS = 10.0, 0.9, 15_000.0, 365
_SMALL_PERCENT = 1.0
"""Our reading of the paper's "very small" and "minimal" differences."""

_LARGE, _SMALL = {"battery_kwh": 50, "max_kw": 10}, {"battery_kwh": 20, "max_kw": 4}
_GENERATOR = {"min_power_factor": 0.9, "price_per_kwh": 0.04}
_PAPERS: dict[str, dict[str, Any]] = {
    "I": {},
    "II": {"fleet.phase_shares": [0.28, 0.35, 0.37]},
    "III": {
        "network.generators": [
            {"bus": "56", "max_kw": 1200, "max_kvar": 300, **_GENERATOR},
            {"bus": "104", "max_kw": 400, "max_kvar": 100, **_GENERATOR},
        ]
    },
    "IV": {"v2g.share": 0},
    "V": {"fleet.expected_wrong_share": 0.1},
    "VI": {"fleet.cars": [_LARGE | {"share": 0.9}, _SMALL | {"share": 0.1}]},
    "VII": {"fleet.size": 300},
    "VIII": {"fleet.size": 200},
    "IX": {"fleet.overnight_soc_mean": 10.78 / 50, "fleet.overnight_soc_sd": 5.9 / 50},
}


def _objective(figures: dict[str, Any]) -> float:
    """Eq. 1."""
    if figures["supply_cost"] is None:
        return math.nan
    return figures["supply_cost"] + _SHORTFALL_PRICE_PER_KWH * figures["unmet_kwh"]


def _saving(run: RunData) -> float:
    free = run.summary.get("baseline")
    return _objective(free) - _objective(run.summary) if free else math.nan


def _clock_h(run: RunData) -> "pd.Series[float]":
    return run.grid.time.dt.hour + run.grid.time.dt.minute / 60


def _low(last: bool) -> Callable[[RunData], float]:
    """The clock hour at which the voltage is first under its limit, or is last back."""

    def of(run: RunData) -> float:
        low_h = _clock_h(run)[run.grid.instant_min_vm_pu < _LIMIT_PU - 1e-6]
        return math.nan if low_h.empty else low_h.iloc[-1] + step_h(run) if last else low_h.iloc[0]

    return of


def _peak_hour(run: RunData) -> float:
    return float(run.grid.ev_kw.groupby(run.grid.time.dt.hour).mean().idxmax())


def _evening_kwh(run: RunData) -> float:
    return float(run.grid.ev_kw[_clock_h(run) >= 12].sum() * step_h(run))


def _owners(run: RunData) -> float:
    keys = run.settings
    return round(keys["v2g"]["share"] * keys["fleet"]["size"]) or math.nan


def _depth_percent(deepest: bool) -> Callable[[RunData], float]:
    """The mean over the cars that discharged, which they do before any charge."""

    def of(run: RunData) -> float:
        cars = run.sessions[run.sessions.discharged_kwh > 0]
        drawn = cars.discharged_kwh / run.settings["v2g"]["efficiency"] / cars.battery_kwh
        return float(100 * (1 - cars.soc_arrival + deepest * drawn).mean())

    return of


def _annuities() -> dict[str, float]:
    shallow, deep = (annual_cost(_BATTERY_COST, depth, Wear()) for depth in (0.6, 0.9))
    return {"60 % depth": shallow, "90 % depth": deep, "difference": deep - shallow}


def _v2g_gain(measured: Measured) -> tuple[Check, Check]:
    """Whether V2G lowers the objective, and whether an owner's share of that is less than the wear."""
    paper = {case: measured.published.value("objective", case) for case in ("I", "IV")}
    paper_saved = paper["IV"] - paper["I"]
    without = measured.values("objective", "IV", {})
    saved = without - measured.values("objective", "I", {})
    gain, wear = _NIGHTS * saved / measured.values("owners", "I", {}), measured.values("wear_a_year", "I", {})
    return (
        _positive(
            saved,
            f"IV - I = {_mean(saved)} USD, {_mean(100 * saved / without)} % of IV; "
            f"published {paper_saved:.2f} USD, {100 * paper_saved / paper['IV']:.2f} %",
        ),
        _positive(
            wear - gain,
            f"an owner gains {_mean(gain)} USD a year and wears {_mean(wear)}; "
            f"published 219.65 and {measured.published.value('wear_a_year', 'I'):.2f}",
        ),
    )


def _near_case_1(measured: Measured, case: str) -> Check:
    percent = 100 * (measured.values("objective", case, {}) / measured.values("objective", "I", {}) - 1)
    evidence = f"{case} is {_mean(percent, '+.2f')} % from I; we take under {_SMALL_PERCENT:g} % as small"
    return _positive(_SMALL_PERCENT - percent.abs(), evidence)


def _positive(values: "pd.Series[float]", evidence: str) -> Check:
    """Settled only if every seed agrees."""
    return Check(True if (values > 0).all() else False if (values <= 0).all() else None, evidence)


def _mean(values: "pd.Series[float]", spec: str = ".2f") -> str:
    found = interval(values)
    return worded(found["mean"], found["high"], spec)


def _findings(measured: Measured) -> list[Finding]:
    ours, free = list(_PAPERS), ["uncoordinated"]
    saves, wears = _v2g_gain(measured)
    claims = {
        "No car leaves short in cases I to IX": within(measured, "sessions_short", ours, most=0),
        "Cases I to IX keep the voltage and current limits": within(measured, "violations", ours, most=0),
        "Uncoordinated charging costs most": higher(measured, "objective", free, ours),
        "Uncoordinated charging goes under 0.9 pu": within(measured, "min_vm_pu", free, most=_LIMIT_PU - 1e-6),
        "It does so from 20:00 to 22:00": [
            *within(measured, "low_from_h", free, 20, 20),
            *within(measured, "low_until_h", free, 22, 22),
        ],
        "Uncoordinated charging peaks from 21:00 to 22:00": within(measured, "peak_hour", free, 21, 21),
        "Coordinated charging peaks from 05:00 to 06:00": within(measured, "peak_hour", ours, 5, 5),
        "Uneven phases (II) make a very small difference": [_near_case_1(measured, "II")],
        "Generators (III) cost least": lower(measured, "objective", ["III"], [case for case in ours if case != "III"]),
        "V2G (I against IV) lowers the cost": [saves],
        "Without V2G (IV) nothing charges before midnight": within(measured, "evening_kwh", ["IV"], most=0),
        "Wrong forecasts (V) make a minimal difference": [_near_case_1(measured, "V")],
        "With small cars (VI) coordination saves money": within(measured, "saving", ["VI"], least=0.01),
        "Emptier batteries (IX) cost more": higher(measured, "objective", ["IX"], ["I"]),
        "V2G does not pay for its wear": [wears],
    }
    return [Finding(claim, checks) for claim, checks in claims.items()]


STUDY = Study(
    scenario="unbalanced",
    cases={
        "uncoordinated": {"policy.allocator": "unlimited", "policy.scheduler": "immediate"},
        **{
            case: keys | {"output.baseline": True}
            for case, keys in (_PAPERS | {"I-no-list": {"fleet.expected": "none"}}).items()
        },
    },
    seeds=1,  # each takes minutes
    figures={
        "objective": Figure("Objective, USD", ",.2f", lambda run: _objective(run.summary)),
        "saving": Figure("Saving on uncoordinated, USD", ",.2f", _saving),
        "cost": Figure("The cars' energy, USD", ",.2f", summary("cost")),
        "sessions_short": Figure("Cars left short", ".0f", summary("sessions_short")),
        "unmet_kwh": Figure("Energy not delivered, kWh", ".1f", summary("unmet_kwh")),
        "violations": Figure("Limits broken", ".0f", summary("violations")),
        "solves_failed": Figure("Solves with no plan", ".0f", summary("solves_failed")),
        "min_vm_pu": Figure("Lowest voltage, pu", ".4f", summary("min_vm_pu")),
        "low_from_h": Figure("Under 0.9 pu from, h", ".1f", _low(last=False)),
        "low_until_h": Figure("Under 0.9 pu until, h", ".1f", _low(last=True)),
        "peak_hour": Figure("Hour of most charging", ".0f", _peak_hour),
        "evening_kwh": Figure("Net charge before midnight, kWh", ",.0f", _evening_kwh),
        "discharged_kwh": Figure("Given back, kWh", ",.0f", summary("discharged_kwh")),
        "owners": Figure("V2G cars", ".0f", _owners),
        "arrival_depth": Figure("Depth on arrival, %", ".0f", _depth_percent(deepest=False)),
        "deepest_depth": Figure("Depth after V2G, %", ".0f", _depth_percent(deepest=True)),
        "wear_a_year": Figure(
            "Wear, USD an owner a year", ",.2f", lambda run: _NIGHTS * run.summary["wear_cost"] / _owners(run)
        ),
    },
    exact={"annuity": Exact("A battery's cost, USD a year", ",.1f", _annuities)},
    findings=_findings,
    curves=(Curve("Charging less discharge, kW", ",.0f", lambda run: run.grid.ev_kw), VOLTAGE, LOSS, COST),
    bars=("objective", "saving"),
)
