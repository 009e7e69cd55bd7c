"""The report of a comparison: several runs of the same drivers on the same axes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..results import headline
from ..results.headline.best import flawed
from ..results.headline.figures import Record, known, money
from ..results.headline.several import text_columns
from ..store.run_data import RunData
from . import document
from .charts import GREEN, GREY, ORANGE, Trace, chart, colours, limit, steps, time_chart
from .document import bullets, note, page, table
from .facts import Facts
from .sections import equipment, grid


def render_comparison(
    runs: Mapping[str, RunData],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    remarks: Sequence[str],
    *,
    findings: Sequence[str] = (),
    links: Mapping[str, str] | None = None,
) -> str:
    """The given table, then the runs overlaid. They share their period, feeder, limits and prices.

    `findings` lead the page. `links` has the path from the page to each run's own.
    """
    facts = {name: Facts(run) for name, run in runs.items()}
    first = next(iter(facts.values()))
    if any(own.clock != first.clock for own in facts.values()):
        raise ValueError("runs with different periods or steps cannot be overlaid")
    # Each yardstick comes from the first run that has it. A run that is itself uncoordinated needs no twin.
    baseline = next((own for own in facts.values() if own.summary.get("baseline")), None)
    baseline = None if "uncoordinated" in runs else baseline
    optimum = next((own for own in facts.values() if own.summary.get("optimum")), None)
    if len({own.summary.get("objective_bound") for own in facts.values()} - {None}) > 1:
        optimum = None  # Each objective has its own, which the run's page draws.
    colour_of = dict(zip(runs, colours(len(runs)), strict=True)) | {"uncoordinated": ORANGE}

    def lines(values: Mapping[str, Any], spec: str = ",.1f") -> list[Trace]:
        return [steps(name, own, colour_of[name], spec) for name, own in values.items()]

    def overlaid(column: str, spec: str) -> list[Trace]:
        own = lines({name: run.grid[column] for name, run in runs.items()}, spec)
        return own + (grid.uncoordinated(baseline, column, spec) if baseline else [])

    load = [
        steps("Base load", first.run.grid.base_kw, GREY, fill="tozeroy", fillcolor="rgba(138,150,163,0.16)"),
        *lines({name: run.grid.base_kw + run.grid.ev_kw for name, run in runs.items()}),
        *(
            trace
            for name, own in (("Uncoordinated", baseline), ("Optimum", optimum))
            for trace in (grid.load_yardsticks(own) if own else ())
            if trace["name"] == name
        ),
        *limit("Limit", first.limit("grid_kw"), "kW"),
    ]
    voltage = [*overlaid("instant_min_vm_pu", ".4f"), *limit("Lower limit", first.limit("v_min_pu") or None, "pu")]
    losses = [steps("Without EVs", first.run.grid.base_loss_kw, GREY), *overlaid("loss_kw", ",.1f")]
    clock, loading = first.clock, ""
    for kind in ("transformer", "line"):
        if equipment.highest_pct(first, kind) is not None:
            traces = lines({name: equipment.highest_pct(own, kind) for name, own in facts.items()})
            traces += grid.uncoordinated(baseline, f"{kind}_loading_pct") if baseline else []
            traces += limit("Limit", first.limit("loading_pct"), "%")
            loading += time_chart(clock, _all_showing(traces), "Highest instant, %", title=f"The most loaded {kind}")
    sections = {
        "Comparison": (note(" ".join(findings), "answer") if findings else "")
        + table(header, rows, text_columns(header))
        + document.links("Each policy's own report:", links or {})
        + bullets(remarks),
        "Load and price": note("Means over each step, without losses. Click a name to hide its line.")
        + time_chart(clock, _all_showing(load), "Load, kW", height=360)
        + grid.price(first),
        "Lowest voltage": note("At any bus and any instant of each step. A gap is a step with no power-flow solution.")
        + time_chart(clock, _all_showing(voltage), "Voltage, pu"),
        "Loading": loading,
        "Losses": time_chart(clock, _all_showing(losses), "Losses, kW"),
        "Cost against waiting": _trade_off(runs, colour_of, baseline, optimum),
    }
    return page(f"Charging policies on {first.network['name']}", sections.items(), first.setting())


def _all_showing(traces: Sequence[Trace]) -> list[Trace]:
    """A line is the wider the more equal ones are drawn over it."""
    widened = list(traces)
    for number, trace in enumerate(traces):
        if "steps" in trace:
            over = (other["steps"] for other in traces[number + 1 :] if "steps" in other)
            equal = sum(np.allclose(trace["steps"], other, rtol=1e-4, equal_nan=True) for other in over)
            widened[number] = {**trace, "line": trace["line"] | {"width": trace["line"]["width"] + 2.2 * equal}}
    return widened


def _trade_off(
    runs: Mapping[str, RunData], colour_of: Mapping[str, str], baseline: Facts | None, optimum: Facts | None
) -> str:
    points: list[tuple[str, Record, str]] = [(name, run.summary, colour_of[name]) for name, run in runs.items()]
    points += [("Uncoordinated", baseline.summary["baseline"], ORANGE)] if baseline else []
    points += [("Optimum", headline.optimum_of(optimum.summary) or {}, GREEN)] if optimum else []
    points = [(name, headline.record(summary), colour) for name, summary, colour in points]
    paid = money(figures for _, figures, _ in points)
    points = [point for point in points if known(point[1][paid.key])]
    waits_h = [figures["mean_wait_h"] for _, figures, _ in points if known(figures["mean_wait_h"])]
    costs = [figures[paid.key] for _, figures, _ in points]
    traces: list[Trace] = []
    taken = Counter[tuple[int, int]]()
    for name, figures, colour in points:
        # Plotly cannot scale an axis whose values differ only by rounding.
        cost = round(figures[paid.key], 6)
        if not known(figures["mean_wait_h"]):  # An optimum of cost alone has no one wait.
            level = {"x": [0, max(waits_h) * 1.05 or 1], "y": [cost] * 2, "line": {"color": colour, "dash": "dot"}}
            traces.append({"name": name, "mode": "lines", **level})
            continue
        wait_h = round(figures["mean_wait_h"], 6)
        cell = (_fiftieth(wait_h, waits_h), _fiftieth(cost, costs))
        symbol = "square-x-open" if flawed(figures) else "circle-open"
        marker = {"color": colour, "size": 12 + 9 * taken[cell], "symbol": symbol, "line": {"width": 2.5}}
        taken[cell] += 1
        place = {"x": [wait_h], "y": [cost], "xhoverformat": ".2f", "yhoverformat": ",.2f"}
        traces.append({"name": name, "mode": "markers", "marker": marker, "cliponaxis": False, **place})
    text = (
        "Lower and further left is better. A crossed square breaks a limit or leaves a driver short, so is not like for"
        " like. Marks in the same place are drawn one around the other."
    )
    currency = next(iter(runs.values())).summary["currency"]
    return note(text) + chart(traces, "Mean wait, h", paid.title(currency), height=380, showlegend=True)


def _fiftieth(value: float, values: Sequence[float]) -> int:
    """Of the span of the values: about the size of a mark."""
    return round(50 * (value - min(values)) / (max(max(values) - min(values), 1e-3)))
