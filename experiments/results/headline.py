"""The figures that a planner reads first, worded once for the terminal and the report."""

from collections.abc import Mapping, Sequence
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
)
_LEVELLING_ROWS = (
    ("peak_cut_kw", "Cut in the peak without EVs, kW", "z,.0f"),
    ("load_sd_kw", "Standard deviation of load, kW", ",.0f"),
)


def labels(currency: str) -> list[str]:
    return [label.format(currency=currency) for _, label, _ in _ROWS]


def cells(figures: Mapping[str, Any], shown: Sequence[tuple[str, str, str]] = _ROWS) -> list[str]:
    """In the order of `labels`. A figure that does not apply is a dash."""
    return [
        "-" if key not in figures else "no solution" if figures[key] is None else format(figures[key], spec)
        for key, _, spec in shown
    ]


def columns(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """The run beside its yardsticks."""
    beside = {"This run": summary, "Uncoordinated": summary.get("baseline"), "Optimum": summary.get("optimum")}
    beside = {"This run": summary, **summary.get("beside", {})} | beside
    return {title: cells(figures, _shown(summary)) for title, figures in beside.items() if figures}


def rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Each label, with its cell in each of `columns`."""
    names = [label.format(currency=summary["currency"]) for _, label, _ in _shown(summary)]
    return list(zip(names, *columns(summary).values(), strict=True))


def _shown(summary: Mapping[str, Any]) -> Sequence[tuple[str, str, str]]:
    """Only cars that discharge can cut the peak."""
    return (*_ROWS[:-1], *_LEVELLING_ROWS, _ROWS[-1]) if summary.get("discharged_kwh") else _ROWS


def about_optimum(best: Mapping[str, Any] | None) -> list[str]:
    """What must be read with the optimum's figures."""
    if not best:
        return []
    means = "means of up to {merged_minutes:g} minutes" if best.get("merged_minutes") else "step means"
    said = {
        f"The optimum holds the limits on {means} only, so the true gap may be smaller.": not best["exact"],
        "The optimum's cost and shortfall are lower bounds; a schedule that passes the AC check is within "
        "{tolerance:.1%} of its cost and energy.": best.get("tolerance"),
        "An upper voltage or export limit holds the optimum back, so a safe schedule may cost a little less.": (
            not best.get("strict", True)
        ),
        "The optimum charges at each car's rated efficiency, so it is approximate for these batteries.": (
            best.get("rated_efficiency")
        ),
    }
    return [text.format_map(best) for text, applies in said.items() if applies]


def _beyond_charging(summary: Mapping[str, Any]) -> list[str]:
    said = {
        "discharged_kwh": "The cars gave back {discharged_kwh:,.1f} kWh. The cost is net of that, and leaves out "
        "{wear_cost:,.2f} {currency} of battery wear.",
        "peak_cut_kw": "The cars cut the peak from {base_peak_kw:,.0f} to {peak_kw:,.0f} kW. The load's standard "
        "deviation goes from {base_load_sd_kw:,.0f} to {load_sd_kw:,.0f} kW.",
        "waypoints_missed": "Way-points missed: {waypoints_missed:,}, by {waypoint_unmet_kwh:,.2f} kWh in all.",
        "generator_kwh": "The generators made {generator_kwh:,.1f} kWh, for {generator_cost:,.2f} {currency}.",
        "demand_charge": "The demand charge is {demand_charge:,.2f} {currency}; the cost and the gap leave it out.",
    }
    if summary.get("peak_cut_kw", 0) < 0.5:
        del said["peak_cut_kw"]
    if summary.get("generator_kwh") or summary.get("demand_charge"):
        said["supply_cost"] = "Supplying all load cost {supply_cost:,.2f} {currency}."
    return [text.format_map(summary) for key, text in said.items() if summary.get(key)]


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """What must be read with the figures."""
    counted = {
        "steps_unsolved": "The power flow has no solution in {:,} steps: the feeder cannot carry that load.",
        "base_violations": "The base load alone breaks a limit {:,} times (step x limit); cars may not worsen those.",
        "sessions_plugged_in": "{:,} cars are still plugged in at the end; any that lack energy count as short.",
        "solves_failed": "The scheduler found no plan {:,} times and fell back; see `evcoord log --kind no_plan`.",
        "messages_lost": "{:,} messages were lost.",
        "fallbacks": "Aggregators had no answer from the DNO and fell back {:,} times.",
        "clipped": "A policy asked for more than was possible {:,} times, and was clipped; see the log.",
    }
    lines = [f"Warning: {text}" for text in summary.get("warnings", ())]
    lines += [text.format(summary[key]) for key, text in counted.items() if summary.get(key)]
    lines += _beyond_charging(summary)
    if summary.get("gap") is not None:
        side = "below" if round(summary["gap"], 4) < 0 else "above"
        money = f"{abs(summary['cost'] - summary['optimum']['cost']):,.2f} {summary['currency']}"
        # A share of a cost near zero says little.
        share = f"{abs(summary['gap']):.2%}" if summary["gap"] < 1 else f"{money} ({summary['gap']:.0%})"
        lines.append(f"The cost is {share} {side} the perfect-foresight optimum, which puts no value on waiting.")
    elif summary.get("gap_note"):
        lines.append(f"The gap to the optimum is {summary['gap_note']}.")
    lines += about_optimum(summary.get("optimum"))
    engine, difference = summary["verdict_engine"], summary["verdict_difference_pu"]
    steps = "every step with a solution" if summary.get("steps_unsolved") else "every step"
    return [*lines, f"{engine} confirms {steps}, to {difference:.0e} pu.", *summary.get("notes", [])]
