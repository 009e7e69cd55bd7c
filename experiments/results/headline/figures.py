"""The headline figures: their names, units and order, and when each is shown."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

Record = Mapping[str, Any]
"""A run's summary, or its row of a table. A figure that is unknown is absent, None or NaN."""
POLICY_FIGURE = "policy_figures."
TEXT = "s"
CENT = 0.005


def known(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, int | float) and not math.isnan(value))


def number(run: Record, key: str) -> float:
    """0 where it is unknown."""
    return run[key] if known(run.get(key)) else 0.0


@dataclass(frozen=True)
class Figure:
    key: str
    """In `summary.json`, unless `of` works it out, and in every CSV file."""
    label: str
    spec: str
    """For `format`; `TEXT` for a name."""
    when: Callable[[Record], Any] | None = None
    """A table has it if this holds for any of its runs, given their figures. By default, if it is known in any."""
    of: Callable[[Record], Any] | None = None
    best: Callable[..., Any] | None = None
    """`min` or `max`, if a comparison names the policy that is best at it, and a sweep plots it."""
    about: str = ""
    """Printed under a table that has it."""
    solved: bool = False
    """Whether it needs a power-flow solution in every step."""
    aimed: bool = False
    """Whether it depends on what the run aims at, so that runs with different objectives do not compare in it."""

    def title(self, currency: str) -> str:
        return self.label.replace("{currency}", currency)

    def cell(self, run: Record) -> str:
        if known(run.get(self.key)):
            return format(run[self.key], self.spec)
        return "no solution" if self.solved and number(run, "steps_unsolved") else "-"

    def applies(self, run: Record) -> bool:
        return self.key in run and bool(self.when(run) if self.when else known(run[self.key]))


def _any(key: str) -> Callable[[Record], float]:
    return lambda run: number(run, key)


def _always(run: Record) -> bool:
    return True


def _bill(run: Record) -> float | None:
    parts = run.get("cost"), run.get("demand_charge")
    return sum(parts) if all(map(known, parts)) else None  # type: ignore[arg-type]


def _beyond_bill(run: Record) -> bool:
    bill = number(run, "cost") + number(run, "demand_charge")
    return known(run["objective"]) and abs(run["objective"] - bill) > CENT


def _charged_on_feeder(run: Record) -> bool:
    """With sites, their own bills are the whole."""
    return bool(number(run, "demand_charge")) and not known(run.get("site_bills"))


def _gap(run: Record) -> float | None:
    """The first release aimed its optimum at cost alone."""
    return run.get("objective_gap", run.get("gap"))


def _waiting(run: Record) -> float | None:
    return run.get("objective_terms", {}).get("waiting")


_OBJECTIVE = (
    "The objective is what the policies aim to lower, as a sum of money: the energy cost, any demand charge and "
    "battery wear, and the value that drivers put on waiting, each weighted as policy.objective says. Unless "
    "policy.wait_value_per_h is set, waiting is valued more in a smaller fleet. Compare only objectives that are "
    "weighted alike."
)
_GAP = (
    "The optimum knows the future, and has the least objective of any schedule. The gap is how far a run's objective "
    "is above that."
)
_BILL = "The whole bill is the EVs' energy cost plus the demand charge, which is on the peak of all load."
_SITES = (
    "A site's bill is for all behind its meter. The energy cost is only what the cars and batteries add to that, "
    "and the demand charge is all of it."
)
_CARBON = (
    "The CO₂ is what the cars and batteries add. At a site, PV that is used counts as none, and export as no gain."
)
_WEAR = "Battery wear is from giving energy back, and is not in the energy cost."
_TRIPS = (
    "A trip fails when the battery cannot cover it, and the car then arrives empty. Drivers plug in as they would have "
    "anyway, and no sooner for having been left short."
)
_BROKEN = "A limit counts as broken once for each time step and each bus, line or transformer."
_CHARGED, _SHORT, _GIVEN_BACK = _any("demand_charge"), _any("sessions_short"), _any("discharged_kwh")

FIGURES = [
    Figure("objective", "Objective, {currency}", "z,.2f", _beyond_bill, best=min, about=_OBJECTIVE, aimed=True),
    Figure("objective_gap", "Gap to the optimum", "z,.2%", of=_gap, about=_GAP),
    Figure("site_bills", "Bills of the sites, {currency}", "z,.2f", best=min, about=_SITES),
    Figure("bill", "Whole bill, {currency}", "z,.2f", _charged_on_feeder, _bill, best=min, about=_BILL),
    Figure("cost", "Energy cost, {currency}", "z,.2f", _always, best=min),
    Figure("demand_charge", "Demand charge, {currency}", ",.2f", _CHARGED),
    Figure("wear_cost", "Battery wear, {currency}", ",.2f", _any("wear_cost"), about=_WEAR),
    Figure("waiting_cost", "Value of waiting, {currency}", "z,.2f", _any("waiting_cost"), _waiting),
    Figure("generator_cost", "Cost of generators, {currency}", ",.2f", _any("generator_cost")),
    Figure("co2_kg", "CO₂, kg", "z,.1f", best=min, about=_CARBON),
    Figure("energy_kwh", "Energy, kWh", "z,.1f", _always),
    Figure("discharged_kwh", "Energy given back, kWh", "z,.1f", _GIVEN_BACK),
    Figure("sessions_short", "Drivers left short", ",.0f", _always),
    Figure("sessions_turned_away", "Drivers who got no plug", ",.0f", _any("sessions_turned_away")),
    Figure("unmet_kwh", "Energy not delivered, kWh", "z,.1f", _always, best=min),
    Figure("trips_failed", "Trips failed", ",.0f", _any("trips_failed"), about=_TRIPS),
    Figure("mean_satisfaction", "Mean satisfaction", ".2%"),
    Figure("worst_tenth_satisfaction", "Satisfaction of the worst-served tenth", ".2%", _SHORT),
    Figure("mean_wait_h", "Mean wait, h", "z.2f", _always, best=min),
    Figure("loss_kwh", "Losses, kWh", "z,.1f", _always, best=min, solved=True),
    Figure("min_vm_pu", "Lowest voltage, pu", "z.4f", _always, best=max, solved=True),
    Figure("max_vm_pu", "Highest voltage, pu", "z.4f", solved=True),
    Figure("peak_kw", "Peak load, kW", "z,.0f", _always, best=min),
    Figure("export_peak_kw", "Peak export, kW", "z,.0f", _any("export_peak_kw")),
    Figure("peak_cut_kw", "Cut in the peak without EVs, kW", "z,.0f", _GIVEN_BACK),
    Figure("load_sd_kw", "Standard deviation of load, kW", "z,.0f", _GIVEN_BACK),
    Figure("max_loading_pct", "Highest loading, %", "z,.1f", best=min, solved=True),
    Figure("max_loading_asset", "Most loaded asset", TEXT, solved=True),
    Figure("hot_spot_c", "Transformer hot spot, °C", "z,.1f", solved=True),
    Figure("life_lost_h", "Transformer life lost, h", "z,.2f", solved=True),
    Figure("unbalance_pct", "Voltage unbalance in 95 % of steps, %", "z.2f", solved=True),
    Figure("violations", "Limits broken by EVs", ",.0f", _always, best=min, about=_BROKEN),
    Figure("base_violations", "Limits broken by base load", ",.0f", _any("base_violations")),
    Figure("steps_unsolved", "Steps with no solution", ",.0f", _any("steps_unsolved")),
    Figure("curtailments", "Curtailments by the DNO", ",.0f"),
    Figure("curtailed_kwh", "Curtailed, kWh", "z,.2f", _any("curtailments")),
]


def shown(runs: Iterable[Record]) -> list[Figure]:
    """Those that a table of these records has. The figures that their policies gave come last."""
    runs = list(runs)
    own = dict.fromkeys(key for run in runs for key in run if key.startswith(POLICY_FIGURE))
    return [
        *(figure for figure in FIGURES if any(map(figure.applies, runs))),
        *(Figure(key, key.removeprefix(POLICY_FIGURE), "z,.6g") for key in own),
    ]


def money(runs: Iterable[Record]) -> Figure:
    """What is paid: the whole bill, or the energy cost where that is all."""
    return next(figure for figure in shown(runs) if figure.key in ("site_bills", "bill", "cost"))


def currency_of(runs: Iterable[Record]) -> str:
    return " or ".join(dict.fromkeys(run["currency"] for run in runs if known(run.get("currency")))) or "money"
