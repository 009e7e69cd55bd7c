"""How much of its request each driver and each feeder got, and how evenly."""

from typing import Any

import numpy as np
import pandas as pd

from ..charts import BLUE, INK, RED, chart
from ..document import note, table
from ..facts import Facts, counted

MAX_POINTS = 5000
MAX_FEEDERS = 60


def satisfaction(facts: Facts) -> str:
    sessions, summary = facts.run.sessions, facts.summary
    if sessions.empty or "fairness" not in summary:
        return ""
    cases = [("This run", summary), *summary.get("beside", {}).items(), ("Uncoordinated", summary.get("baseline"))]
    rows = [
        [title, f"{own['mean_satisfaction']:.2%}", f"{own['fairness']:.4f}", f"{own['sessions_short']:,}"]
        for title, own in cases
        if own
    ]
    text = "Energy stored over energy asked. Jain's fairness index is 1 where every session gets the same share."
    figures = note(text) + table(["Charging", "Mean satisfaction", "Fairness index", "Left short"], rows)
    return figures + (_drivers(sessions) + _feeders(sessions) if sessions.short.any() else "")


def _drivers(sessions: pd.DataFrame) -> str:
    ranks = np.linspace(0, len(sessions) - 1, min(len(sessions), MAX_POINTS)).astype(int)
    shown = sessions.sort_values("satisfaction", kind="stable").iloc[ranks]
    points = {
        "x": ranks + 1,
        "y": 100 * shown.satisfaction.to_numpy(float),
        "text": shown.session + " at bus " + shown.bus,
        "mode": "markers",
        "marker": {"color": np.where(shown.short, RED, BLUE).tolist(), "size": 5},
        "hovertemplate": "%{text}: %{y:.1f} %<extra></extra>",
    }
    order = "Sessions from the least satisfied; red is left short"
    order += f" ({len(shown):,} shown, spread evenly)" * (len(shown) < len(sessions))
    return chart([points], order, "Satisfaction, %", title="Each driver", height=270, yaxis={"range": [-4, 104]})


def _feeders(sessions: pd.DataFrame) -> str:
    groups = sessions.groupby("feeder")
    if groups.ngroups < 2:
        return ""
    feeders = groups.agg(mean=("satisfaction", "mean"), least=("satisfaction", "min"), short=("short", "sum"))
    shown = feeders.sort_values("mean", kind="stable").head(MAX_FEEDERS)
    common: dict[str, Any] = {"x": shown.index, "yhoverformat": ".1f"}
    worst = {"mode": "markers", "marker": {"color": INK, "symbol": "diamond", "size": 8}, "cliponaxis": False}
    traces = [
        {"type": "bar", "name": "Mean", "y": 100 * shown["mean"].to_numpy(), "marker": {"color": "#8fb7d9"}, **common},
        {"name": "Least satisfied session", "y": 100 * shown.least, **worst, **common},
    ]
    text = f"Nobody is left short on {(feeders.short == 0).sum():,} of {counted(len(feeders), 'feeder')}."
    text += f" The chart has the {len(shown):,} least satisfied." * (len(shown) < len(feeders))
    layout: dict[str, Any] = {"height": 290, "hovermode": "x unified", "xaxis": {"type": "category"}}
    return chart(traces, "Feeder, by its first bus", "Satisfaction, %", title="Each feeder", **layout) + note(text)
