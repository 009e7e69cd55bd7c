"""The report of a comparison: several runs of the same drivers on the same axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle

from ..store.run_data import RunData
from .charts import GREEN, GREY, ORANGE, PALETTE, Trace, chart, limit, steps, time_chart
from .document import bullets, note, page, table
from .facts import Facts
from .sections import grid


def render_comparison(
    runs: Mapping[str, RunData], header: Sequence[str], rows: Sequence[Sequence[str]], remarks: Sequence[str]
) -> str:
    """The given table, then the runs overlaid. They share their period, feeder, limits and prices."""
    facts = {name: Facts(run) for name, run in runs.items()}
    first, colours = next(iter(facts.values())), dict(zip(runs, cycle(PALETTE)))
    if any(own.clock != first.clock for own in facts.values()):
        raise ValueError("runs with different periods or steps cannot be overlaid")
    # Each yardstick comes from the first run that has it. A run that is itself uncoordinated needs no twin.
    baseline = next((own for own in facts.values() if own.summary.get("baseline")), None)
    baseline = None if "uncoordinated" in runs else baseline
    optimum = next((own for own in facts.values() if own.summary.get("optimum")), None)
    colours |= {"uncoordinated": ORANGE}

    def overlaid(column: str, spec: str) -> list[Trace]:
        lines = [steps(name, run.grid[column], colours[name], spec) for name, run in runs.items()]
        return lines + (grid.uncoordinated(baseline, column, spec) if baseline else [])

    load = [
        steps("Base load", first.run.grid.base_kw, GREY, fill="tozeroy", fillcolor="rgba(138,150,163,0.16)"),
        *(steps(name, run.grid.base_kw + run.grid.ev_kw, colours[name]) for name, run in runs.items()),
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
    clock = first.clock
    sections = {
        "Comparison": table(header, rows) + bullets(remarks),
        "Load and price": note("Means over each step, losses aside. Click a name to hide its line.")
        + time_chart(clock, load, "Load, kW", height=360)
        + grid.price(first),
        "Lowest voltage": note("At any bus and any instant of each step. A gap is a step with no power-flow solution.")
        + time_chart(clock, voltage, "Voltage, pu"),
        "Losses": time_chart(clock, losses, "Losses, kW"),
        "Cost against waiting": _trade_off(runs, colours, baseline, optimum),
    }
    return page(f"Charging policies on {first.network['name']}", sections.items(), first.setting())


def _trade_off(
    runs: Mapping[str, RunData], colours: Mapping[str, str], baseline: Facts | None, optimum: Facts | None
) -> str:
    points = [(name, run.summary, colours[name]) for name, run in runs.items()]
    points += [("Uncoordinated", baseline.summary["baseline"], ORANGE)] if baseline else []
    traces: list[Trace] = []
    for name, figures, colour in points:
        flawed = figures["violations"] or figures["sessions_short"]
        marker = {"color": colour, "size": 12, "symbol": "x" if flawed else "circle"}
        # Plotly cannot scale an axis whose values differ only by rounding.
        wait_h, cost = round(figures["mean_wait_h"], 6), round(figures["cost"], 6)
        place = {"x": [wait_h], "y": [cost], "xhoverformat": ".2f", "yhoverformat": ",.2f"}
        traces.append({"name": name, "mode": "markers", "marker": marker, **place})
    if optimum:
        span = [0, max(figures["mean_wait_h"] for _, figures, _ in points) * 1.05 or 1]
        level = {
            "x": span,
            "y": [round(optimum.summary["optimum"]["cost"], 6)] * 2,
            "line": {"color": GREEN, "dash": "dot"},
        }
        traces.append({"name": "Optimum (cost only)", "mode": "lines", **level})
    text = "Lower and further left is better. A cross breaks a limit or leaves a driver short, so is not like for like."
    return note(text) + chart(traces, "Mean wait, h", f"Cost, {points[0][1]['currency']}", height=380)
