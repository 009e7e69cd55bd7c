"""When each car was plugged in and charged, and how cost and waiting are spread among the drivers."""

from typing import Any

import numpy as np
import pandas as pd

from ..charts import BLUE, ORANGE, Trace, chart
from ..document import note, side_by_side, table, widget
from ..facts import Facts

MAX_SESSIONS = 30_000
_BARS = ({"color": BLUE}, {"color": "rgba(0,0,0,0)", "line": {"color": ORANGE, "width": 1.5}})


def timeline(facts: Facts) -> str:
    sessions, clock = facts.run.sessions.sort_values("arrival", kind="stable"), facts.clock
    if sessions.empty:
        return note("No car plugs in during this run.")
    text = "A line for each session, in order of arrival. Point at its start for figures; click there for its messages."
    if len(sessions) > MAX_SESSIONS:
        text += f" This page holds {MAX_SESSIONS:,} of the {len(sessions):,} sessions, spread evenly, with those left"
        text += " short taken first; sessions.parquet has all."
        short = _evenly(np.flatnonzero(sessions.short), MAX_SESSIONS)
        sessions = sessions.iloc[np.union1d(short, _evenly(np.flatnonzero(~sessions.short), MAX_SESSIONS - len(short)))]
    charging = facts.run.charging
    rows = pd.Index(sessions.session).get_indexer(charging.session)
    charging, rows = charging[rows >= 0], rows[rows >= 0]
    kw = charging.kw.to_numpy(float)
    data = {
        "clock": clock.data(),
        "currency": facts.summary["currency"],
        **{name: sessions[name].tolist() for name in ("session", "ev", "aggregator", "bus", "short")},
        **{name: sessions[name].round(2).tolist() for name in ("requested_kwh", "delivered_kwh", "cost", "wait_h")},
        **{name: clock.hours(sessions[name]).round(8) for name in ("arrival", "departure")},
        "stretches": {
            "row": rows,
            "start": clock.hours(charging.start).round(3),
            "end": clock.hours(charging.end).round(3),
            "style": np.where(kw < 0, 2, kw > sessions.max_kw.to_numpy(float)[rows] - 1e-3),
        },
    }
    return note(text) + widget("sessions", data)


def spread(facts: Facts) -> str:
    sessions, currency = facts.run.sessions, facts.summary["currency"]
    if sessions.empty:
        return ""
    costs = {"This run": sessions.cost}
    if "baseline_cost" in sessions:
        costs["Uncoordinated"] = sessions.baseline_cost
    measures = {f"Cost, {currency}": sessions.cost, f"Cost if uncoordinated, {currency}": costs.get("Uncoordinated")}
    bars: dict[str, Any] = {"height": 270, "barmode": "overlay", "hovermode": "x unified"}
    return (
        note("For each session. The wait is the time to finish beyond what charging at full power takes.")
        + side_by_side(
            chart(_histograms(costs), f"Cost of a session, {currency}", "Sessions", **bars),
            chart(_histograms({"This run": sessions.wait_h}), "Wait, h", "Sessions", **bars),
        )
        + _quantiles(measures | {"Wait, h": sessions.wait_h})
    )


def savings(facts: Facts) -> str:
    sessions, currency = facts.run.sessions, facts.summary["currency"]
    if sessions.empty or "baseline_cost" not in sessions:
        return ""
    saved = sessions.baseline_cost - sessions.cost
    met, short = saved[~sessions.short], saved[sessions.short]
    groups = {name: own for name, own in (("Request met", met), ("Left short", short)) if len(own)}
    text = "What each session would cost with uncoordinated charging, less what it cost."
    if facts.summary.get("demand_charge"):
        text += " The demand charge is no one session's, and is left out; the whole bill is under Verdict."
    if len(met):
        text += f" Of the {len(met):,} whose request was met, {(met >= 0.005).sum():,} paid less"
        text += f" and {(met <= -0.005).sum():,} paid more."
    if len(short):
        text += " Those left short stand apart, since they can pay less by getting less."
    bars: dict[str, Any] = {"height": 270, "barmode": "overlay", "hovermode": "x unified", "showlegend": True}
    return (
        note(text)
        + chart(_histograms(groups), f"Saving of a session, {currency}", "Sessions", **bars)
        + _quantiles({f"{name}, {currency}": own for name, own in groups.items()})
    )


def _quantiles(series: dict[str, Any]) -> str:
    rows = [
        [name, *(f"{value:z,.2f}" for value in (values.mean(), *values.quantile([0, 0.5, 0.9, 0.99, 1])))]
        for name, values in series.items()
        if values is not None
    ]
    return table(["For a session", "Mean", "Least", "Median", "90th percentile", "99th percentile", "Most"], rows)


def _histograms(series: dict[str, Any]) -> list[Trace]:
    values = np.concatenate(list(series.values()))
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    edges = np.linspace(low, high if high - low > 1e-6 else low + 1, 31)
    if low < -1e-6:
        # Many sessions save nothing. Centre a bar on zero, so that they do not look like a loss.
        width = edges[1] - edges[0]
        edges = width * np.arange(np.floor(low / width + 0.5) - 0.5, np.floor(edges[-1] / width + 0.5) + 1)
    return [
        {
            "type": "bar",
            "name": name,
            "x": (edges[:-1] + edges[1:]) / 2,
            "y": np.histogram(own, edges)[0],
            "width": (edges[1] - edges[0]) * 0.92,
            "xhoverformat": ",.2f",
            "marker": marker,
        }
        for (name, own), marker in zip(series.items(), _BARS, strict=False)
    ]


def _evenly(rows: Any, most: int) -> Any:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
