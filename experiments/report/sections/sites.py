"""Each site's flows, bill and queue, and the limits that vary in time."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..charts import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, Trace, steps, time_chart
from ..document import note, side_by_side, table
from ..facts import Facts

_MOST_SITES, _MOST_WINDOWS = 12, 200
_SLIGHT = 0.005
_SUN = "#d9b310"


def sites(facts: Facts) -> str:
    figures, currency = facts.summary.get("sites"), facts.summary["currency"]
    if not figures:
        return ""
    by_bill = sorted(figures, key=lambda name: -figures[name]["bill"])
    drawn = list(figures) if len(figures) <= _MOST_SITES else by_bill[:_MOST_SITES]
    overview = ""
    if len(figures) > 1:
        columns = {"bill": ",.2f", "import_kwh": ",.1f", "export_kwh": ",.1f", "peak_kw": ",.1f", "turned_away": ",d"}
        header = ["Site", f"Bill, {currency}", "Bought, kWh", "Sold, kWh", "Peak, kW", "Turned away"]
        rows = [[name, *(format(own[key], spec) for key, spec in columns.items())] for name, own in figures.items()]
        rest = f"The {len(drawn)} with the highest bills are drawn; sites.parquet has them all."
        overview = table(header, rows) + note(rest) * (len(drawn) < len(figures))
    return overview + "".join(_site(facts, name) for name in drawn)


def _site(facts: Facts, name: str) -> str:
    flows, keys = facts.run.sites[facts.run.sites.site == name], facts.settings["sites"][name]
    parts = (("Own load", "load_kw", GREY), ("Cars", "ev_kw", BLUE), ("Battery", "battery_kw", PURPLE))
    traces = [steps(title, flows[column], colour) for title, column, colour in parts if flows[column].any()]
    traces += [steps("PV", -flows.pv_kw, _SUN, fill="tozeroy", fillcolor="rgba(217,179,16,0.15)")] * int(
        flows.pv_kw.any()
    )
    traces += [steps("At the meter", flows.grid_kw, INK)]
    if "baseline_grid_kw" in flows:
        traces += [steps("At the meter, uncoordinated", flows.baseline_grid_kw, ORANGE, dash="dot")]
    traces += _limits(flows.limit_kw.to_numpy(), flows.grid_kw.to_numpy())
    text = "Means over each step. What is below zero is given: by the PV, by a battery, or to the feeder."
    if unused_kwh := flows.pv_unused_kw.sum() * facts.clock.step_h:
        text += f" The limit on export left {unused_kwh:,.1f} kWh of PV unused."
    return (
        f"<h3>{escape(name)}, at bus {escape(keys['bus'])}</h3>"
        + note(text)
        + time_chart(facts.clock, traces, "Power, kW", height=340)
        + _bill(facts, name)
        + (_queue(facts, name, keys["plugs"]) if keys.get("plugs") else "")
    )


def _limits(limit_kw: Any, kw: Any) -> list[Trace]:
    if not np.isfinite(limit_kw).any():
        return []
    shown_kw = np.where(np.isfinite(limit_kw), limit_kw, np.nan)
    export = [steps("Limit on export", -shown_kw, RED, dash="dash", showlegend=False)] * bool((kw < -_SLIGHT).any())
    return [steps("Limit", shown_kw, RED, dash="dash"), *export]


def _bill(facts: Facts, name: str) -> str:
    summary, currency = facts.summary, facts.summary["currency"]
    best = summary.get("objective_optimum") or summary.get("optimum")
    cases = {"This run": summary, "Uncoordinated": summary.get("baseline"), "Optimum": best}
    bills = {title: case["sites"][name] for title, case in cases.items() if case and "sites" in case}

    def line(title: str, values: Iterable[float], spec: str = "z,.2f") -> list[str]:
        return [title, *(format(value, spec) for value in values)]

    def each(key: str) -> list[Any]:
        return [own[key] for own in bills.values()]

    rows = [line("Energy bought, kWh", each("import_kwh"), ",.1f"), line(f"Paid for it, {currency}", each("bought"))]
    if max(each("export_kwh")) > _SLIGHT:
        rows += [line("Energy sold, kWh", each("export_kwh"), ",.1f"), line(f"Earned by it, {currency}", each("sold"))]
    for charges in zip(*each("demand_charges"), strict=True):
        price = charges[0]["price_per_kw"]
        rows += [line(f"{charges[0]['name']}, kW", (charge["kw"] for charge in charges), ",.1f")]
        rows += [line(f"Paid for it at {price:g} a kW, {currency}", (price * charge["kw"] for charge in charges))]
    rows += [line(f"Bill, {currency}", each("bill"))]
    rows += [line(f"Bill with no cars and no battery, {currency}", each("idle_bill"))]
    if "co2_kg" in bills["This run"]:
        rows += [line("CO₂ of what is bought, kg", each("co2_kg"), ",.1f")]
    return table(["Line of the bill", *bills], rows)


def _queue(facts: Facts, name: str, plugs: int) -> str:
    cars, own, clock = facts.run.sessions[facts.run.sessions.site == name], facts.summary["sites"][name], facts.clock
    came_h, left_h = clock.hours(cars.arrival), clock.hours(cars.departure)
    served_h = came_h + cars.queue_h.to_numpy()
    traces = [
        steps("Plugs in use", _mean_count(facts, served_h, left_h), BLUE, ".1f", fill="tozeroy"),
        steps("Cars in the queue", _mean_count(facts, came_h, served_h), RED, ".1f"),
        steps("Plugs", np.full(clock.steps, plugs), GREEN, ".0f", "dash"),
    ]
    text = f"Of {len(cars):,} drivers, {own['queued']:,} queued for a plug and {own['turned_away']:,} left without one."
    if own["queued"]:
        text += f" Those who queued did so for {60 * cars.queue_h.sum() / own['queued']:,.0f} minutes on average,"
        text += f" and for {60 * cars.queue_h.max():,.0f} at most."
    return note(text) + time_chart(clock, traces, "Cars, step mean", height=220)


def _mean_count(facts: Facts, from_h: Any, until_h: Any) -> Any:
    """(steps,) of these spans."""
    edges_h = np.arange(facts.clock.steps + 1) * facts.clock.step_h

    def passed_h(times_h: Any) -> Any:
        times_h = np.sort(times_h)
        count = times_h.searchsorted(edges_h)
        return count * edges_h - np.append(0.0, times_h.cumsum())[count]

    return np.diff(passed_h(from_h) - passed_h(until_h)).round(6) / facts.clock.step_h


def windows(facts: Facts) -> str:
    if not facts.run.files.has("limits.parquet"):
        return ""
    by_step, found = facts.run.files.frame("limits"), facts.run.files.frame("windows")
    charts = []
    for name, own in list(by_step.groupby("limit", sort=False))[:_MOST_SITES]:
        traces = [steps("This run", own.kw, BLUE), *_limits(own.limit_kw.to_numpy(), own.kw.to_numpy())]
        traces += [steps("Uncoordinated", own.baseline_kw, ORANGE, dash="dot")] * int(own.baseline_kw.notna().any())
        charts.append(time_chart(facts.clock, traces, "Load, kW", title=str(name), height=260))
    columns = {
        "limit_kw": "Lowest limit, kW",
        "peak_kw": "Peak, kW",
        "baseline_peak_kw": "Uncoordinated peak, kW",
        "delivered_kw": "Delivered, mean kW",
        "delivered_kwh": "Delivered, kWh",
    }
    rows = [
        [
            row["limit"],
            f"{row['start']:%a %d %b %H:%M}",
            f"{row['end']:%a %d %b %H:%M}",
            *map(_kw, map(row.get, columns)),
        ]
        for row in found.head(_MOST_WINDOWS).to_dict("records")
    ]
    text = (
        "A window is a time in which a limit is below its highest. What is delivered is how much less was drawn in it "
        "than with uncoordinated charging, which knows nothing of the window. All are step means."
    )
    text += f" These are the first {len(rows)}; windows.parquet has all." * (len(found) > len(rows))
    listed = table(["Limit", "From", "To", *columns.values()], rows, 3) if rows else ""
    return note(text) + (charts[0] if len(charts) == 1 else side_by_side(*charts)) + listed


def _kw(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:z,.1f}"
