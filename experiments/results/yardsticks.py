"""What a result is set beside: uncoordinated charging and the perfect-foresight optimum, for the same drivers."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from evcoord.agents.economics import Tariff
from evcoord.agents.model import Simulation, Trace
from evcoord.agents.physics.session import Session
from evcoord.agents.policies.views import Behaviour, DriverView
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats

from ..inputs.preparation import Inputs
from ..optimum.effort import OptimumError
from ..optimum.goal import Goal
from ..optimum.meters import sells_dearer
from ..optimum.search import Optimum, solve
from ..scenario.keys import Wear
from .extremes import highest_loading
from .sites import bill_figures
from .tables import SHORT_KWH, Results, results_of, worst_tenth

_NOTHING = "not comparable: the optimum costs nothing"
_OF_A_SAFE_SCHEDULE = (
    *("sessions_short", "mean_satisfaction", "worst_tenth_satisfaction", "loss_kwh", "min_vm_pu", "peak_kw"),
    *("max_vm_pu", "export_peak_kw", "demand_charge"),
)


class Best(NamedTuple):
    figures: dict[str, Any]
    """If there is not even a bound, only `unavailable`, the reason."""
    ev_kw: Floats
    """(steps,) NaN unless the schedule is safe."""


Solved = dict[str, Best]
"""Optima that need not be solved again, by a digest of all that they depend on."""


def as_driven(setup: Setup, trace: Trace) -> list[Session]:
    """The sessions with the departures that the drivers really made, and with nothing carried over."""
    return [
        replace(own, departure_us=visit.departure_us) for own, visit in zip(setup.sessions, trace.visits, strict=True)
    ]


def as_plugged(setup: Setup, trace: Trace) -> list[Session]:
    """The same, but at a site from when each got a plug until it left."""
    sessions = as_driven(setup, trace)
    for number, visit in enumerate(trace.visits):
        if visit.session.site_index >= 0 and not visit.session.stationary:
            left_us = visit.departure_us if visit.left_us is None else visit.left_us
            plugged_us = left_us if visit.plugged_us is None else visit.plugged_us
            points = tuple(point for point in visit.session.waypoints if point[0] > plugged_us)
            sessions[number] = replace(sessions[number], arrival_us=plugged_us, departure_us=left_us, waypoints=points)
    return sessions


def uncoordinated(setup: Setup, trace: Trace, progress: Callable[[int], None]) -> Results:
    """Every car charges at full power from its arrival. A site keeps its highest limit, and leaves its battery idle."""
    habits = {visit.session.id: Behaviour(obeys=False) for visit in trace.visits}
    free = replace(setup, sessions=as_driven(setup, trace), driver=lambda: _Replay(habits), links=None, forecast=None)
    firm = [replace(site, limit_kw=np.full_like(site.limit_kw, site.limit_kw.max())) for site in setup.sites]
    return results_of(free, Simulation(replace(free, sites=firm), cars_only=True).play(progress))


def replayed(setup: Setup, trace: Trace, progress: Callable[[int], None], wear: Wear | None = None) -> Results:
    """The results of another policy, with every driver behaving as in the run."""
    habits = {visit.session.id: Behaviour(visit.preference, obeys=visit.obeys) for visit in trace.visits}
    again = replace(setup, sessions=as_driven(setup, trace), driver=lambda: _Replay(habits))
    return results_of(again, Simulation(again).play(progress), wear)


@dataclass(frozen=True)
class _Replay:
    habits: dict[str, Behaviour]

    def decide(self, view: DriverView) -> Behaviour:
        return self.habits[view.sessions[0]]


def goal_of(inputs: Inputs, results: Results) -> Goal:
    """The run's own objective, with each driver's preference and stay as they turned out."""
    objective, sessions = inputs.setup.objective, results.tables["sessions"]
    batteries = [(objective.shared_weight, 0.0)] * (len(inputs.setup.sessions) - len(sessions))
    weights = np.array([*map(objective.weights, sessions.preference, sessions.stay_h), *batteries], float).reshape(
        -1, 2
    )
    return Goal(weights[:, 0], weights[:, 1], objective, inputs.keys.wear, inputs.setup.sites)


def judged(results: Results, goal: Goal, tariff: Tariff) -> dict[str, Any]:
    """The figures, with `objective` and the terms that it sums."""
    scored = {"objective": goal.value(tariff, results.usage), "objective_terms": goal.terms(tariff, results.usage)}
    return results.figures | scored


def optima(inputs: Inputs, trace: Trace, goal: Goal, solved: Solved) -> tuple[Best, Best | None]:
    """The optimum of cost, and that of the goal unless it is the same schedule."""
    setup, sessions, effort = inputs.setup, as_plugged(inputs.setup, trace), inputs.keys.output.optimum_effort
    keys = {name: table for name, table in inputs.resolved.items() if name not in ("policy", "output", "links")}
    files = [content for name, content in sorted(inputs.files.items()) if not name.endswith(".py")]
    digest = hashlib.sha256(repr((keys, sessions, effort, list(map(len, files)))).encode() + b"".join(files))

    def once(aim: Goal | None) -> Best:
        if aim:
            shared = aim.objective.shared_weight * np.array([setup.tariff.demand_charge_per_kw, bool(setup.sites)])
            prices = [*shared, setup.tariff.carbon_price_per_kg]
            digest.update(np.concatenate([aim.cost_weight, aim.wait_weight, prices]).tobytes())
        if (key := digest.hexdigest()) not in solved:
            try:
                aimed = aim or Goal.least_cost(len(sessions), setup.sites)
                solved[key] = _best(setup, solve(setup.grid.lifted(), setup.tariff, sessions, effort, aimed), aim)
            except OptimumError as error:
                solved[key] = Best({"unavailable": str(error)}, np.full(setup.tariff.timeline.steps, np.nan))
        return solved[key]._replace(figures=dict(solved[key].figures))

    return once(None), None if goal.is_cost(sessions, setup.tariff) else once(goal)


def _best(setup: Setup, best: Optimum, goal: Goal | None) -> Best:
    cars = setup.sessions[: setup.cars]
    missing_kwh = best.missing_kwh[: len(cars)] * [session.efficiency for session in cars]
    asked_kwh = np.array([session.energy_kwh * session.efficiency for session in cars])
    lacking = np.minimum(missing_kwh, asked_kwh) / np.maximum(asked_kwh, 1e-12)
    timeline = setup.tariff.timeline
    flow = setup.grid.lifted().flow(best.ev_kw, np.arange(timeline.steps))
    load_kw = (setup.grid.base_kw + best.ev_kw).sum(axis=1)
    paid_kw, sites = setup.tariff.paid_peaks_kw(load_kw), {own[0].name: bill_figures(*own) for own in best.at_sites}
    figures = {
        "cost": best.cost,
        "energy_kwh": best.energy_kwh,
        "unmet_kwh": best.unmet_kwh,
        "mean_satisfaction": 1 - np.mean(lacking) if len(lacking) else 1.0,
        "worst_tenth_satisfaction": worst_tenth(1 - lacking),
        "discharged_kwh": best.discharged_kwh,
        "waypoint_unmet_kwh": best.waypoint_unmet_kwh,
        "loss_kwh": flow.loss_kw.sum() * timeline.step_h,
        "min_vm_pu": flow.vm_pu.min(),
        "peak_kw": load_kw.max(),
        "max_vm_pu": flow.vm_pu.max(),
        "export_peak_kw": max(0.0, -load_kw.min()),
        "demand_charge": setup.tariff.demand_charge_per_kw * paid_kw
        + sum(own["demand_charge"] for own in sites.values()),
    }
    known: dict[str, Any] = {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
    known["sessions_short"] = int((missing_kwh > SHORT_KWH).sum())
    known |= {"sites": sites, "site_bills": sum(own["bill"] for own in sites.values())} if sites else {}
    known |= {} if best.co2_kg is None else {"co2_kg": best.co2_kg}
    known |= highest_loading(setup.grid, flow.current_a) if best.converged else {}
    known |= {} if best.strict else {"strict": False}
    known |= {"tolerance": best.tolerance} if best.tolerance else {}
    known |= {"merged_minutes": best.merged_minutes} if best.merged_minutes else {}
    known |= {"rated_efficiency": True} if setup.circuit else {}
    known |= {"fixed_taps": True} if setup.grid.feeder.controls else {}
    known |= {} if best.converged else dict.fromkeys(_OF_A_SAFE_SCHEDULE) | {"failure": best.failure}
    known |= {"sells_dearer": True} if sells_dearer(goal or Goal.least_cost(0, setup.sites)) else {}
    if goal:
        known |= {"objective": best.value} | ({} if best.mean_wait_h is None else {"mean_wait_h": best.mean_wait_h})
        known |= {"bound_only": True} if goal.wait_weight.any() or goal.wearing(setup.sessions) else {}
        if best.converged and goal.is_bill_and_waiting(setup.sessions, setup.tariff):
            bill = float(goal.cost_weight @ best.session_cost) + goal.peak_price(setup.tariff) * paid_kw
            known["objective_terms"] = {"waiting": max(best.value - bill, 0.0) if goal.wait_weight.any() else 0.0}
    known |= {"exact": bool(best.exact), "converged": bool(best.converged)}
    return Best(known, best.ev_kw.sum(axis=1) * (1.0 if best.converged else np.nan))


def gaps(figures: Mapping[str, Any], goal: Goal, cheapest: Best, best: Best | None) -> dict[str, Any]:
    """Both optima, and how far the run is above each. A gap is None, and its note says why, where they do not compare.

    An optimum that is unavailable is None. So is `objective_optimum` where `optimum` is that too.
    """
    own = (best or cheapest).figures
    least_cost, bound = cheapest.figures.get("cost"), own.get("objective")
    if best is None and least_cost is not None:
        bound = float(least_cost * goal.cost_weight.max(initial=0.0))
    gap, gap_note = _gap(figures, cheapest.figures, figures["cost"], least_cost)
    objective_gap, objective_gap_note = _gap(figures, own, figures["objective"], bound)
    if bound is not None and abs(bound) < 1e-9 and objective_gap_note == _NOTHING:
        equal = abs(figures["objective"]) < 1e-9
        objective_gap, objective_gap_note = (0.0, None) if equal else (None, "not comparable: the bound is 0")
    return {
        "optimum": None if least_cost is None else cheapest.figures,
        "gap": gap,
        "gap_note": gap_note,
        "objective_optimum": None if best is None or bound is None else own,
        "objective_bound": bound,
        "objective_gap": objective_gap,
        "objective_gap_note": objective_gap_note,
    }


def _gap(
    figures: Mapping[str, Any], best: Mapping[str, Any], value: float, least: float | None
) -> tuple[float | None, str | None]:
    if least is None:
        return None, f"unknown: the optimum is unavailable ({best['unavailable']})"
    less_kwh = figures["unmet_kwh"] - best["unmet_kwh"]
    if less_kwh > SHORT_KWH:
        note = f"{less_kwh:,.2f} kWh less was delivered than the optimum delivers"
    elif figures.get("waypoint_unmet_kwh", 0) > best.get("waypoint_unmet_kwh", 0) + SHORT_KWH:
        note = "way-points were missed by more than the optimum misses them"
    elif best.get("sells_dearer"):
        note = "a site sells dearer than it buys, which the optimum does not plan on"
    elif figures.get("generator_kwh"):
        note = "generators ran, which the optimum leaves off"
    elif figures["violations"]:
        note = "limits were broken, which the optimum may not do"
    elif abs(least) < 1e-9:
        return None, _NOTHING
    else:
        # The absolute value keeps a dearer result positive when negative prices make the cost negative.
        return (value - least) / abs(least), None
    return None, f"not comparable: {note}"
