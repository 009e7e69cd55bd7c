"""The figures that a planner reads first, worded once for the terminal and the report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_ROWS = (
    ("cost", "Cost, {currency}", ",.2f"),
    ("energy_kwh", "Energy, kWh", ",.1f"),
    ("sessions_short", "Drivers left short", ",.0f"),
    ("unmet_kwh", "Energy not delivered, kWh", ",.1f"),
    ("mean_satisfaction", "Mean satisfaction", ".2%"),
    ("mean_wait_h", "Mean wait, h", ".2f"),
    ("loss_kwh", "Losses, kWh", ",.1f"),
    ("min_vm_pu", "Lowest voltage, pu", ".4f"),
    ("peak_kw", "Peak load, kW", ",.0f"),
    ("violations", "Limits broken", ",.0f"),
    ("curtailments", "Curtailments by the DNO", ",.0f"),
)
_OBJECTIVE_ROW = ("objective", "Objective", "z,.2f")
_WORST_ROW = ("worst_tenth_satisfaction", "Satisfaction of the worst-served tenth", ".2%")
PLANNING_ROWS = (
    ("hot_spot_c", "Transformer hot spot, °C", ",.1f"),
    ("life_lost_h", "Transformer life lost, h", ",.2f"),
    ("unbalance_pct", "Voltage unbalance in 95 % of steps, %", ".2f"),
)
POLICY_FIGURE = "policy_figures."
_BUBBLES_C = 140
_LEVELLING_ROWS = (
    ("peak_cut_kw", "Cut in the peak without EVs, kW", "z,.0f"),
    ("load_sd_kw", "Standard deviation of load, kW", ",.0f"),
)
_ADVICE = {
    "fleet.expected": "No earlier day was known, so the cars to come were not foreseen; give a timetable in "
    'fleet.expected, or "fleet" for the run\'s own',
    "policy.arrivals_margin_sd": "Too little room was left for the cars to come; raise policy.arrivals_margin_sd",
    "policy.reserve_share": "No room was left for the cars to come; set policy.reserve_share above 0",
    "policy.early_margin_h": "Most of them left before the time that they stated; raise policy.early_margin_h",
    "policy.scheduler": 'To serve drivers before all else, set policy.scheduler = "llf"',
}


def labels(currency: str) -> list[str]:
    return [label.format(currency=currency) for _, label, _ in _ROWS]


def cells(figures: Mapping[str, Any], shown: Sequence[tuple[str, str, str]] = _ROWS) -> list[str]:
    """In the order of `labels`. A figure that does not apply is a dash."""
    figures = with_policy_figures(figures)
    unknown = "no solution" if figures.get("converged", True) else "-"
    return [
        "-" if key not in figures else unknown if figures[key] is None else format(figures[key], spec)
        for key, _, spec in shown
    ]


def with_policy_figures(figures: Mapping[str, Any]) -> dict[str, Any]:
    """With each of the policies' own as `policy_figures.NAME`."""
    return {**figures, **{POLICY_FIGURE + name: value for name, value in figures.get("policy_figures", {}).items()}}


def policy_rows(runs: Iterable[Mapping[str, Any]]) -> list[tuple[str, str, str]]:
    """For the figures that the policies of any of these runs gave."""
    names = dict.fromkeys(name for figures in runs for name in figures.get("policy_figures", ()))
    return [(POLICY_FIGURE + name, name, "z,.6g") for name in names]


def about_curtailment(figures: Mapping[str, Any]) -> list[str]:
    """What must be read with a run whose limits the DNO's check kept."""
    if not figures.get("curtailments"):
        return []
    return [
        f"The DNO's check had to curtail {figures['curtailments']:,} times, by {figures['curtailed_kwh']:,.1f} kWh in "
        "all. The figures include those cuts; policy.curtailment = false shows what the policy alone would break."
    ]


def _optimum(summary: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """That of the run's own objective."""
    return summary.get("objective_optimum") or summary.get("optimum")


def columns(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """The run beside its yardsticks."""
    beside = {"This run": summary, "Uncoordinated": summary.get("baseline"), "Optimum": _optimum(summary)}
    beside = {"This run": summary, **summary.get("beside", {})} | beside
    return {title: cells(figures, _shown(summary)) for title, figures in beside.items() if figures}


def rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Each label, with its cell in each of `columns`."""
    names = [label.format(currency=summary["currency"]) for _, label, _ in _shown(summary)]
    return list(zip(names, *columns(summary).values(), strict=True))


def _shown(summary: Mapping[str, Any]) -> Sequence[tuple[str, str, str]]:
    shown = list(_ROWS)
    shown[-2:-2] = [row for row in PLANNING_ROWS if row[0] in summary]
    if summary.get("discharged_kwh"):  # Only cars that discharge can cut the peak.
        shown[-2:-2] = _LEVELLING_ROWS
    if summary.get("sessions_short") and "worst_tenth_satisfaction" in summary:
        shown.insert(5, _WORST_ROW)
    shown += policy_rows([summary])
    return [_OBJECTIVE_ROW, *shown] if summary.get("objective_optimum") else shown


def about_optimum(best: Mapping[str, Any] | None) -> list[str]:
    """What must be read with the optimum's figures."""
    if not best:
        return []
    means = "means of up to {merged_minutes:g} minutes" if best.get("merged_minutes") else "step means"
    said = {
        "The optimum's figures are only bounds, from a schedule that may break a limit: {failure}.": best.get(
            "failure"
        ),
        f"The optimum holds the limits on {means} only, so the true gap may be smaller.": not best["exact"],
        "The optimum's cost and shortfall are lower bounds; a schedule that passes the AC check is within "
        "{tolerance:.1%} of its cost and energy.": best.get("tolerance"),
        "An upper voltage or export limit holds the optimum back, so a safe schedule may cost a little less.": (
            not best.get("strict", True)
        ),
        "The optimum charges at each car's rated efficiency, so it is approximate for these batteries.": (
            best.get("rated_efficiency")
        ),
        "The optimum holds the feeder's taps where the base load puts them, so it is approximate.": (
            best.get("fixed_taps")
        ),
    }
    return [text.format_map(best) for text, applies in said.items() if applies]


def about_heat(runs: Iterable[Mapping[str, Any]]) -> list[str]:
    """What must be read with a hot spot that is out of the standard's range."""
    text = (
        f"Above {_BUBBLES_C} °C a transformer risks gas bubbles and sudden failure. The thermal model does not hold "
        "there and no fuse is modelled, so read such a hot spot and its life lost only as an overload."
    )
    return [text] * any((figures.get("hot_spot_c") or 0) > _BUBBLES_C for figures in runs)


def _beyond_charging(summary: Mapping[str, Any]) -> list[str]:
    said = {
        "discharged_kwh": "The cars gave back {discharged_kwh:,.1f} kWh. The cost is net of that, and leaves out "
        "{wear_cost:,.2f} {currency} of battery wear.",
        "peak_cut_kw": "The cars cut the peak from {base_peak_kw:,.0f} to {peak_kw:,.0f} kW. The load's standard "
        "deviation goes from {base_load_sd_kw:,.0f} to {load_sd_kw:,.0f} kW.",
        "waypoints_missed": "Way-points missed: {waypoints_missed:,}, by {waypoint_unmet_kwh:,.2f} kWh in all.",
        "generator_kwh": "The generators made {generator_kwh:,.1f} kWh, for {generator_cost:,.2f} {currency}.",
        "demand_charge": "The demand charge is {demand_charge:,.2f} {currency}; the cost leaves it out.",
    }
    if summary.get("peak_cut_kw", 0) < 0.5:
        del said["peak_cut_kw"]
    if summary.get("generator_kwh") or summary.get("demand_charge"):
        said["supply_cost"] = "Supplying all load cost {supply_cost:,.2f} {currency}."
    return [text.format_map(summary) for key, text in said.items() if summary.get(key)]


def _charging_sooner(summary: Mapping[str, Any]) -> list[str]:
    if not (sooner := summary.get("charging_sooner")):
        return []
    return [
        f"Charging sooner would have served {sooner['sessions_served']:,} of the {summary['sessions_short']:,} drivers "
        f"left short: `proportional` with `llf`, which never waits, leaves {sooner['unmet_kwh']:,.1f} kWh undelivered. "
        f"{_ADVICE[sooner['setting']]}."
    ]


def _at_the_end(summary: Mapping[str, Any]) -> list[str]:
    if not (plugged_in := summary.get("sessions_plugged_in")):
        return []
    text, cut_off = f"{plugged_in:,} cars are still plugged in at the end", summary.get("sessions_cut_off")
    if cut_off is None:
        return [f"{text}; any that lack energy count as short."]
    if not cut_off:
        return [f"{text}, and none of them lacks energy."]
    return [
        f"{text}. Of the {summary['sessions_short']:,} drivers short, {cut_off:,} were cut off by the end of the run, "
        f"and {summary['sessions_short'] - cut_off:,} drove away short."
    ]


def _gaps(summary: Mapping[str, Any]) -> list[str]:
    def above(gap: float, excess: float, unit: str) -> str:
        # A share of a figure near zero says little.
        share = f"{abs(gap):.2%}" if gap < 1 else f"{abs(excess):,.2f}{unit} ({gap:.0%})"
        return f"{share} {'below' if round(gap, 4) < 0 else 'above'}"

    lines, own, cheapest = [], summary.get("objective_optimum"), summary.get("optimum")
    note = summary.get("objective_gap_note" if own else "gap_note")
    if note:
        lines.append(f"The gap to the optimum is {note}.")
    elif own:
        how = above(summary["objective_gap"], summary["objective"] - summary["objective_bound"], "")
        bound = own.get("bound_only") or not own["converged"]
        what = "a lower bound on the perfect-foresight optimum" if bound else "the perfect-foresight optimum"
        lines.append(f"On its own objective, the run is {how} {what}.")
    if cheapest and summary.get("gap") is not None:
        how = above(summary["gap"], summary["cost"] - cheapest["cost"], f" {summary['currency']}")
        what = "the least possible" if own else "the perfect-foresight optimum"
        lines.append(f"The cost is {how} {'a lower bound on ' * (not cheapest.get('converged', True))}{what}.")
    return lines


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """What must be read with the figures."""
    counted = {
        "steps_unsolved": "The power flow has no solution in {:,} steps: the feeder cannot carry that load.",
        "base_violations": "The base load alone breaks a limit {:,} times (step x limit); cars may not worsen those.",
        "solves_failed": "The scheduler found no plan {:,} times and fell back; see `evcoord log --kind no_plan`.",
        "messages_lost": "{:,} messages were lost.",
        "messages_unread": "{:,} messages went to a policy with no on_message; see `evcoord log --kind unread`.",
        "fallbacks": "Aggregators had no answer from the DNO and fell back {:,} times.",
        "clipped": "A policy asked for more than was possible {:,} times, and was clipped; see the log.",
    }
    lines = [f"Warning: {text}" for text in summary.get("warnings", ())]
    lines += [text.format(summary[key]) for key, text in counted.items() if summary.get(key)]
    lines += [*about_curtailment(summary), *_charging_sooner(summary), *_at_the_end(summary)]
    lines += [*_beyond_charging(summary), *_gaps(summary), *about_optimum(_optimum(summary))]
    lines += about_heat([summary, summary.get("baseline") or {}, *summary.get("beside", {}).values()])
    engine, difference = summary["verdict_engine"], summary["verdict_difference_pu"]
    steps = "every step with a solution" if summary.get("steps_unsolved") else "every step"
    return [*lines, f"{engine} confirms {steps}, to {difference:.0e} pu.", *summary.get("notes", [])]
