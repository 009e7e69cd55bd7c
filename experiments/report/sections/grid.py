"""Load, price, voltage and losses over time."""

from typing import Any

import numpy as np

from ..charts import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, Trace, band, limit, steps, time_chart
from ..document import note, side_by_side
from ..facts import Facts


def load(facts: Facts) -> str:
    grid = facts.run.grid
    traces = [
        *_stacked(grid.base_kw, grid.ev_kw),
        steps("Highest instant", grid.instant_peak_kw, INK, line={"color": INK, "width": 0.8}),
        *load_yardsticks(facts),
        *_both_ways("Limit", facts.limit("grid_kw"), grid.base_kw + grid.ev_kw),
    ]
    text = "Means over each step, without losses."
    if substation_kw := facts.limit("substation_kw"):
        traces += [steps("Substation, highest instant", grid.instant_substation_kw, PURPLE)]
        traces += _both_ways("Substation limit", substation_kw, grid.substation_kw, PURPLE)
        text += " The substation supplies the losses too."
    classes, base_kw, ev_kw = np.array(facts.network["classes"]), facts.by_node("base_kw"), facts.by_node("ev_kw")
    by_class = []
    for name in dict.fromkeys(facts.network["classes"]):
        own_kw, bound_kw = [kw[:, classes == name].sum(axis=1) for kw in (base_kw, ev_kw)], facts.limit(f"{name}_kw")
        if bound_kw is None and (classes == name).all():
            continue  # It would repeat the first chart.
        own = _stacked(*own_kw) + _both_ways("Limit", bound_kw, sum(own_kw))
        by_class.append(time_chart(facts.clock, own, "Load, kW", title=f"{name.capitalize()} buses", height=250))
    return (
        note(f"{text} Drag across a chart to zoom them all; double-click to go back.")
        + time_chart(facts.clock, traces, "Load, kW", height=340)
        + price(facts)
        + side_by_side(*by_class)
    )


def price(facts: Facts) -> str:
    traces = [steps("Price", facts.run.grid.price, INK, ",.4f", fill="tozeroy", fillcolor="#eef1f4")]
    return time_chart(facts.clock, traces, f"Price, {facts.summary['currency']}/kWh", height=190)


def voltage(facts: Facts) -> str:
    low_pu, high_pu = facts.vm_pu.min(axis=1), facts.vm_pu.max(axis=1)
    traces = [
        band("All buses", low_pu, high_pu, "rgba(31,111,178,0.13)"),
        steps("Highest bus", high_pu, GREY, ".4f", showlegend=False),
        steps("Lowest bus", low_pu, BLUE, ".4f"),
        steps("Lowest instant", facts.run.grid.instant_min_vm_pu, INK, ".4f", line={"color": INK, "width": 0.8}),
        *uncoordinated(facts, "instant_min_vm_pu", ".4f", "Uncoordinated, lowest instant"),
        *limit("Lower limit", facts.limit("v_min_pu") or None, "pu"),
    ]
    upper_pu, text = facts.limit("v_max_pu"), "The band spans all buses at each step's mean load."
    # A distant upper limit would squeeze the part of the chart that matters.
    if upper_pu is not None and (high_pu > (1 + upper_pu) / 2).any():
        traces += limit("Upper limit", upper_pu, "pu")
    elif upper_pu is not None:
        text += f" The upper limit, {upper_pu:g} pu, is off the chart."
    return note(text + _gaps(facts)) + time_chart(facts.clock, traces, "Voltage, pu", height=340)


def losses(facts: Facts) -> str:
    grid = facts.run.grid
    traces = [
        steps("Without EVs", grid.base_loss_kw, GREY),
        steps("This run", grid.loss_kw, BLUE),
        *uncoordinated(facts, "loss_kw"),
    ]
    text = "In the feeder, at each step's mean load." + _gaps(facts)
    text += " Without EVs, the capacitors and the tap are neutral." * bool(facts.summary.get("control_actions"))
    return note(text) + time_chart(facts.clock, traces, "Losses, kW")


def load_yardsticks(facts: Facts) -> list[Trace]:
    """The optimum is that of the headline. An earlier release stored the load only of the cheapest schedule."""
    optimum = ("Optimum", "objective_optimum_ev_kw", GREEN)
    if optimum[1] not in facts.yardsticks:
        optimum = ("Cheapest schedule" if facts.summary.get("objective_optimum") else "Optimum", "optimum_ev_kw", GREEN)
    return [
        steps(name, facts.run.grid.base_kw + facts.yardsticks[column], colour, dash="dot")
        for name, column, colour in (("Uncoordinated", "baseline_ev_kw", ORANGE), optimum)
        if column in facts.yardsticks and facts.yardsticks[column].notna().any()
    ]


def uncoordinated(facts: Facts, column: str, spec: str = ",.1f", name: str = "Uncoordinated") -> list[Trace]:
    values = facts.yardsticks.get(f"baseline_{column}")
    return [] if values is None else [steps(name, values, ORANGE, spec, "dot")]


def _both_ways(name: str, bound_kw: float | None, kw: Any, colour: str = RED) -> list[Trace]:
    export_kw = -bound_kw if bound_kw and (kw < 0).any() else None
    return limit(name, bound_kw, "kW", colour) + limit(f"{name} on export", export_kw, "kW", colour)


def _stacked(base_kw: Any, ev_kw: Any) -> list[Trace]:
    return [
        steps("Base load", base_kw, GREY, fill="tozeroy", fillcolor="rgba(138,150,163,0.16)"),
        steps("With EVs", base_kw + ev_kw, BLUE, fill="tonexty", fillcolor="rgba(31,111,178,0.3)"),
    ]


def _gaps(facts: Facts) -> str:
    return " A gap is a step with no power-flow solution." if facts.summary["steps_unsolved"] else ""
