"""The headline of one run: its figures beside its yardsticks, and the sentences under them."""

from collections.abc import Iterator
from typing import Any

from .caveats import caveats, notes
from .figures import CENT, Record, shown
from .records import record
from .several import gist

_TERMS = {"energy": "cost", "demand charge": "demand_charge", "wear": "wear_cost"}
"""The figure that each term of the objective is, before it is weighted."""


def optimum_of(summary: Record) -> dict[str, Any] | None:
    """The one optimum that is shown: that of the run's own objective."""
    best = summary.get("objective_optimum") or summary.get("optimum")
    return best and best | {"objective": summary.get("objective_bound")}


def _cases(summary: Record) -> dict[str, Record]:
    cases = {"This run": summary, **summary.get("beside", {})}
    cases |= {"Uncoordinated": summary.get("baseline"), "Optimum": optimum_of(summary)}
    return {title: case for title, case in cases.items() if case}


def columns(summary: Record) -> dict[str, list[str]]:
    """The cells of the run and of each yardstick."""
    records = {title: record(case) for title, case in _cases(summary).items()}
    figures = shown(records.values())
    return {title: [figure.cell(own) for figure in figures] for title, own in records.items()}


def header(summary: Record) -> list[str]:
    return ["Figure", *_cases(summary)]


def rows(summary: Record) -> list[tuple[str, ...]]:
    """Each label, with its cell in each of `columns`."""
    labels = [figure.title(summary["currency"]) for figure in shown(map(record, _cases(summary).values()))]
    return list(zip(labels, *columns(summary).values(), strict=True))


def remarks(summary: Record) -> list[str]:
    """The caveats, then what the figures mean, then how they were checked and what was assumed."""
    own, *others = _cases(summary).items()
    lines = [*(f"Warning: {text}" for text in summary.get("idle_settings", ())), *caveats(summary)]
    said = set(map(gist, lines))
    lines += [f"{title}: {text}" for title, case in others for text in caveats(case) if gist(text) not in said]
    figures = shown(record(case) for _, case in (own, *others))
    spelled = list(_objective(summary)) if any(figure.key == "objective" for figure in figures) else []
    told = ("objective", "objective_gap") if spelled else ("objective_gap",)
    lines += [*spelled, *_gap(summary), *(one.about for one in figures if one.about and one.key not in told)]
    steps = "every step with a solution" if summary.get("steps_unsolved") else "every step"
    checked = (
        f"{summary['verdict_engine']} solved {steps} again, and its voltages agree to within "
        f"{summary['verdict_difference_pu']:.0e} pu."
    )
    return [*lines, *_beyond_charging(summary), checked, *_demand(summary), *notes(summary)]


def _objective(summary: Record) -> Iterator[str]:
    if "objective_terms" not in summary:
        return
    currency, parts = summary["currency"], []
    for name, value in summary["objective_terms"].items():
        plain = summary[_TERMS[name]] if name in _TERMS else value
        if abs(value - plain) > CENT:
            parts.append(f"{value:z,.2f} for {name} ({plain:z,.2f} before weighting)")
        elif name == "energy" or abs(value) > CENT:
            parts.append(f"{value:z,.2f} for {name}")
    total = f"{' + '.join(parts)} = {summary['objective']:z,.2f} {currency}"
    text = f"The objective is what the policy aims to lower: {total}."
    waiting, hours = summary["objective_terms"].get("waiting", 0.0), summary["mean_wait_h"] * summary["sessions"]
    if waiting > CENT:
        text += f" An hour's wait counts as {waiting / hours:,.2f} {currency} on average;"
        text += " policy.wait_value_per_h sets that."
    yield text


def _gap(summary: Record) -> Iterator[str]:
    best, gap = optimum_of(summary), record(summary)["objective_gap"]
    if not best or gap is None:
        return
    aim = "objective" if summary.get("objective_optimum") else "cost"
    excess = f"{abs(summary[aim] - best[aim]):,.2f} {summary['currency']}"
    text = f"The optimum knows the future, and has the least {aim}. The run is {excess} ({abs(gap):,.2%}) "
    text += f"{'below' if round(gap, 4) < 0 else 'above'} it."
    if aim == "objective" and summary["cost"] < best["cost"] - CENT:
        text += " The optimum pays more for energy than the run, to save more than that on the rest of the objective."
    yield text


def _demand(summary: Record) -> Iterator[str]:
    if summary.get("kwh_per_ev_day") is not None:
        yield (
            "On average, each of the {evs:,} cars takes {kwh_per_ev_day:z,.1f} kWh a day and plugs in "
            "{plug_ins_per_ev_week:.1f} times a week. Their highest quarter-hour is {peak_kw_per_ev:z,.2f} kW a car."
        ).format_map(summary)


def _beyond_charging(summary: Record) -> list[str]:
    said = {
        "discharged_kwh": "The cars gave back {discharged_kwh:,.1f} kWh. The energy cost is net of that.",
        "peak_cut_kw": "The cars cut the peak from {base_peak_kw:,.0f} to {peak_kw:,.0f} kW. The load's standard "
        "deviation goes from {base_load_sd_kw:,.0f} to {load_sd_kw:,.0f} kW.",
        "generator_kwh": "The generators made {generator_kwh:,.1f} kWh, for {generator_cost:,.2f} {currency}.",
    }
    if summary.get("peak_cut_kw", 0) < 0.5:
        del said["peak_cut_kw"]
    if summary.get("generator_kwh") or (summary.get("demand_charge") and "sites" not in summary):
        said["supply_cost"] = "Supplying all load, base load and losses included, cost {supply_cost:,.2f} {currency}."
    return [text.format_map(summary) for key, text in said.items() if summary.get(key)]
