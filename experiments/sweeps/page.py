"""The report of a sweep: its tables, and cost against waiting with intervals."""

from itertools import cycle

import pandas as pd

from ..report.charts import GREEN, ORANGE, PALETTE, Trace, chart
from ..report.document import bullets, note, page, table
from . import tables
from .result import Sweep

_MOST_FAILURES = 200


def render_sweep(sweep: Sweep) -> str:
    failures, text_columns = tables.failures(sweep), max(len(sweep.columns), 1)
    means, *differences = (
        note(f"{title}.") + table(header, rows, text_columns) for title, header, rows in tables.tables(sweep)
    )
    sections = {
        "Failed runs": _failed(failures, len(sweep.table)),
        "Means": means + note("Short counts sessions, and Broken counts violations of a limit that EVs caused."),
        "Paired differences": "".join(differences),
        "Cost against waiting": _trade_off(sweep),
    }
    title = f"Sweep of {', '.join(sweep.columns)}" if sweep.columns else "Replicates of one scenario"
    counts = f"Settings: {len(sweep.baselines):,}. Seeds: {sweep.table.seed.nunique():,}, the same for every setting."
    return page(title, sections.items(), counts)


def _failed(failures: list[str], runs: int) -> str:
    if not failures:
        return ""
    text = f"{len(failures):,} of {runs:,} runs failed. The figures leave them out; results.csv has every error."
    return note(text, "bad") + bullets(failures[:_MOST_FAILURES])


def _trade_off(sweep: Sweep) -> str:
    traces: list[Trace] = []
    colours = cycle((PALETTE[0], ORANGE, GREEN, *PALETTE[1:]))
    for (setting, rows), colour in zip(sweep.means.groupby("setting"), colours, strict=False):
        own = rows.set_index("figure")
        if not own.n.iloc[0]:
            continue
        flawed = own.loc[["violations", "sessions_short"], "mean"].any()
        trace = {"name": tables.name_of(sweep, setting), "mode": "markers"}
        marker = {"color": colour, "size": 10, "symbol": "x" if flawed else "circle"}
        place = _axis("x", own.loc["mean_wait_h"], ".2f") | _axis("y", own.loc["cost"], ",.2f")
        traces.append({**trace, "marker": marker, **place})
    if not traces:
        return ""
    finished = sweep.table[sweep.table.error.isna()].drop_duplicates("setting")
    currencies = dict.fromkeys(sweep.run(key).summary["currency"] for key in finished.run)
    text = (
        "Means with 95 % intervals. Lower and further left is better. "
        "A cross breaks a limit or leaves a driver short on some seed, so is not like for like."
    )
    legend = {"orientation": "v", "x": 1.02, "y": 1}
    cost = f"Cost, {' or '.join(currencies)}"
    return note(text) + chart(traces, "Mean wait, h", cost, height=440, legend=legend, showlegend=True)


def _axis(name: str, figure: pd.Series, spec: str) -> dict[str, object]:
    bar = {"array": [float(figure["high"] - figure["mean"])], "thickness": 1.2, "visible": bool(figure["n"] > 1)}
    return {name: [float(figure["mean"])], f"error_{name}": bar, f"{name}hoverformat": spec}
