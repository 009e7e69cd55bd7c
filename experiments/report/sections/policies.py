"""What the policies logged: how their searches converged, and the prices that they sent."""

from collections import defaultdict

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from evcoord.network.arrays import Floats

from ..charts import BLUE, GREY, ORANGE, Trace, chart, steps, time_chart
from ..document import note, side_by_side
from ..facts import Facts

_MOST_METHODS, _MOST_POINTS = 6, 200
_BAND = "rgba(31,111,178,0.18)"
_TITLES = {
    "pso": "The DNO's particle swarm",
    "ga": "The aggregators' genetic algorithm",
    "prices": "The exchange of prices",
}


def convergence(facts: Facts) -> str:
    found = _gains_pct(facts)
    charts = [_convergence(method, gains) for method, gains in list(found.items())[:_MOST_METHODS]]
    text = (
        "How far each search took its objective below that of its start. The line is the mean of all the searches, and"
        " the band holds the middle 80 %. A search that has ended stays at its last value. A flat line means that the"
        " start was already as good as the search could find."
    )
    return note(text) + side_by_side(*charts) if charts else ""


def _gains_pct(facts: Facts) -> dict[str, list[Floats]]:
    """By method, for each search that has a history, from its start on."""
    found = defaultdict(list)
    for batch in facts.log():
        for text in batch["detail"].filter(pc.equal(batch["kind"], pa.scalar("search"))).to_pylist():
            search = orjson.loads(text)
            try:
                best = np.array([search["first_objective"], *search["history"]], float)
            except (KeyError, TypeError, ValueError):
                continue
            if len(best) > 1 and np.isfinite(best).all() and best.any():
                found[str(search["method"])].append(100 * (best[0] - best) / np.abs(best).max())
    return found


def _convergence(method: str, gains_pct: list[Floats]) -> str:
    longest = max(map(len, gains_pct))
    x = np.unique(np.linspace(0, longest - 1, _MOST_POINTS).round().astype(int))
    table = np.array([own[x.clip(max=len(own) - 1)] for own in gains_pct])
    low, high = np.percentile(table, [10, 90], axis=0)
    edge = {"x": x, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
    traces: list[Trace] = [
        {**edge, "y": low, "showlegend": False},
        {**edge, "y": high, "name": "Middle 80 %", "fill": "tonexty", "fillcolor": _BAND},
        {"x": x, "y": table.mean(axis=0), "name": "Mean", "mode": "lines", "line": {"color": BLUE}},
    ]
    family, _, variant = method.partition(" ")
    name = _TITLES.get(family, family) + (", as published" if variant == "paper" else f" {variant}" * bool(variant))
    title = f"{name}: {len(gains_pct):,} search{'es' * (len(gains_pct) != 1)}"
    return chart(traces, "Iteration", "Objective below the start, %", title=title, height=280)


def network_prices(facts: Facts) -> str:
    prices = facts.run.network_prices
    if prices.empty:
        return ""
    by_step = prices.groupby(facts.step_of(prices.time)).per_kwh.agg(["min", "max"]).reindex(range(facts.clock.steps))
    traces = [
        steps("Price of energy", facts.run.grid.price, GREY, ".4f"),
        steps("Highest surcharge", by_step["max"], ORANGE, ".4f"),
        steps("Lowest surcharge", by_step["min"], BLUE, ".4f", "dot"),
    ]
    text = (
        "The last surcharge that was sent for each step, at the dearest bus and the cheapest."
        " It steers the cars, and is not in any cost. It is above zero where a limit binds and a car would gain by"
        " taking more. A gap is a step for which none was sent."
    )
    return note(text) + time_chart(facts.clock, traces, f"{facts.summary['currency']}/kWh")
