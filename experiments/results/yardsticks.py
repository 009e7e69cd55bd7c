"""What a result is set beside: uncoordinated charging and the perfect-foresight optimum, for the same drivers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evcoord.agents.model import Simulation, Trace
from evcoord.agents.physics.session import Session
from evcoord.agents.policies.views import Behaviour, DriverView
from evcoord.agents.world import Setup

from ..optimum.effort import OptimumError
from ..optimum.search import Optimum, solve
from ..scenario.keys import Wear
from .tables import SHORT_KWH, Results, results_of


def as_driven(trace: Trace) -> list[Session]:
    """The sessions with the departures that the drivers really made."""
    return [replace(visit.session, departure_us=visit.departure_us) for visit in trace.visits]


def uncoordinated(setup: Setup, trace: Trace, progress: Callable[[int], None]) -> Results:
    """Every car charges at full power from its arrival."""
    habits = {visit.session.id: Behaviour(obeys=False) for visit in trace.visits}
    free = replace(setup, sessions=as_driven(trace), driver=lambda: _Replay(habits), links=None, forecast=None)
    return results_of(free, Simulation(free, cars_only=True).play(progress))


def replayed(setup: Setup, trace: Trace, progress: Callable[[int], None], wear: Wear) -> Results:
    """The results of another policy, with every driver behaving as in the run."""
    habits = {visit.session.id: Behaviour(visit.preference, obeys=visit.obeys) for visit in trace.visits}
    again = replace(setup, sessions=as_driven(trace), driver=lambda: _Replay(habits))
    return results_of(again, Simulation(again).play(progress), wear)


@dataclass(frozen=True)
class _Replay:
    habits: dict[str, Behaviour]

    def decide(self, view: DriverView) -> Behaviour:
        return self.habits[view.sessions[0]]


def optimum_figures(setup: Setup, trace: Trace, effort: float = 1.0) -> tuple[dict[str, Any], Optimum]:
    """If no converged optimum is found, the figures hold only `unavailable`, the reason, and the schedule is NaN."""
    grid = setup.grid.lifted()
    try:
        best = solve(grid, setup.tariff, as_driven(trace), effort)
        if not best.converged:
            raise OptimumError(best.failure)
    except OptimumError as error:
        unknown, ev_kw = np.full(len(setup.sessions), np.nan), np.full(setup.grid.base_kw.shape, np.nan)
        return {"unavailable": str(error)}, Optimum(
            np.nan, np.nan, np.nan, unknown, unknown, ev_kw, False, False, 0, np.inf, unknown
        )
    missing_kwh = best.missing_kwh * [session.efficiency for session in setup.sessions]
    asked_kwh = np.array([session.energy_kwh * session.efficiency for session in setup.sessions])
    lacking = np.minimum(missing_kwh, asked_kwh) / np.maximum(asked_kwh, 1e-12)
    timeline = setup.tariff.timeline
    flow = grid.flow(best.ev_kw, np.arange(timeline.steps))
    figures = {
        "cost": best.cost,
        "energy_kwh": best.energy_kwh,
        "unmet_kwh": best.unmet_kwh,
        "mean_satisfaction": 1 - np.mean(lacking) if len(lacking) else 1.0,
        "discharged_kwh": best.discharged_kwh,
        "waypoint_unmet_kwh": best.waypoint_unmet_kwh,
        "loss_kwh": flow.loss_kw.sum() * timeline.step_h,
        "min_vm_pu": flow.vm_pu.min(),
        "peak_kw": (setup.grid.base_kw + best.ev_kw).sum(axis=1).max(),
    }
    known: dict[str, Any] = {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}
    short = int((missing_kwh > SHORT_KWH).sum())
    known |= {} if best.strict else {"strict": False}
    known |= {"tolerance": best.tolerance} if best.tolerance else {}
    known |= {"merged_minutes": best.merged_minutes} if best.merged_minutes else {}
    known |= {"rated_efficiency": True} if setup.circuit else {}
    return known | {"sessions_short": short, "exact": bool(best.exact), "converged": bool(best.converged)}, best


def gap(figures: dict[str, Any], best: dict[str, Any]) -> dict[str, Any]:
    """`gap` is cost over the optimum's, minus 1. It is None, and `gap_note` says why, where the two do not compare.

    An optimum that is unavailable is set to None, so that whatever reads the summary finds whole figures or none.
    """
    if "unavailable" in best:
        return {
            "optimum": None,
            "gap": None,
            "gap_note": f"unknown: the optimum is unavailable ({best['unavailable']})",
        }
    less_kwh = figures["unmet_kwh"] - best["unmet_kwh"]
    if less_kwh > SHORT_KWH:
        note = f"{less_kwh:,.2f} kWh less was delivered than the optimum delivers"
    elif figures.get("waypoint_unmet_kwh", 0) > best.get("waypoint_unmet_kwh", 0) + SHORT_KWH:
        note = "way-points were missed by more than the optimum misses them"
    elif figures.get("generator_kwh"):
        note = "generators ran, which the optimum leaves off"
    elif figures["violations"]:
        note = "limits were broken, which the optimum may not do"
    elif abs(best["cost"]) < 1e-9:
        note = "the optimum costs nothing"
    else:
        # The absolute value keeps a dearer result positive when negative prices make the cost negative.
        return {"gap": (figures["cost"] - best["cost"]) / abs(best["cost"]), "gap_note": None}
    return {"gap": None, "gap_note": f"not comparable: {note}"}
