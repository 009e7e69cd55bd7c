"""The report of a sweep: what was run, its tables, and its figures against the varied keys."""

from typing import Any

import pandas as pd

from ..report.charts import Trace, chart, colours
from ..report.document import bullets, note, page, side_by_side, table
from ..results.headline.best import flawed
from ..results.headline.figures import Figure, currency_of, money, shown
from ..results.headline.several import Worded
from . import tables
from .described import described
from .plan import Plan
from .result import Sweep
from .statistics import records_of

_MOST_FAILURES, _MOST_LAYERS = 200, 3
_CROSS = "A cross breaks a limit or leaves a driver short on some seed, so is not like for like."


def render_sweep(sweep: Sweep, plan: Plan) -> str:
    means, differences = tables.means(sweep), tables.differences(sweep)
    warnings = [f"Warning: {text}" for text in plan.warnings if not any(text in line for line in means.caveats)]
    title = f"Sweep of {', '.join(sweep.columns)}" if sweep.columns else "Replicates of one scenario"
    sections = {
        "Failed runs": _failed(tables.failures(sweep), len(sweep.table)),
        "What was run": _what_was_run(sweep, plan),
        "Means": _table(tables.MEANS, means) + bullets([*warnings, *means.remarks]),
        "Paired differences": _table(*differences) if differences else "",
        "Figures by setting": _against_the_key(sweep),
        "Cost against waiting": _trade_off(sweep, "mean_wait_h"),
        "Cost against carbon": _trade_off(sweep, "co2_kg"),
    }
    counts = f"Settings: {len(sweep.baselines):,}. Seeds: {len(plan.seeds):,}, the same for every setting."
    return page(title, sections.items(), counts)


def _table(title: str, said: Worded) -> str:
    return note(f"{title}.") + table(said.header, said.rows, said.text_columns)


def _failed(failures: list[str], runs: int) -> str:
    if not failures:
        return ""
    text = f"{len(failures):,} of {runs:,} runs failed. The figures leave them out; results.csv has every error."
    return note(text, "bad") + bullets(failures[:_MOST_FAILURES])


def _what_was_run(sweep: Sweep, plan: Plan) -> str:
    varied = [[f"Varied: {key}", ", ".join(map(str, sweep.table[key].unique()))] for key in sweep.columns]
    return described(plan.source, plan.changed, plan.tasks, plan.seeds, varied, plan.cases)


def _against_the_key(sweep: Sweep) -> str:
    """Along the varied key with most numbers, or else most values; the other keys make the lines."""
    runs = sweep.table[sweep.table.error.isna()].to_dict("records")
    if not sweep.columns or not runs:
        return ""
    numeric = {key: sweep.table[key].dtype.kind in "if" and sweep.table[key].nunique() > 1 for key in sweep.columns}
    key = max(sweep.columns, key=lambda own: (numeric[own], sweep.table[own].nunique()))
    others = [own for own in sweep.columns if own != key]
    crossed = {setting for setting, own in sweep.table.groupby("setting") if _any_flawed(own)}
    lines = [", ".join(f"{own}={row[own]}" for own in others) for row in sweep.means.to_dict("records")]
    means = sweep.means.assign(line=lines, crossed=sweep.means.setting.isin(crossed))
    charts = []
    for figure in shown(runs):
        own = means[means.figure == figure.key]
        if figure.best and own["mean"].notna().any():
            groups = own.sort_values(key if numeric[key] else "setting", kind="stable").groupby("line", sort=False)
            traces = [
                _line(rows, key, figure, colour, numeric[key], min(len(groups) - 1 - number, _MOST_LAYERS))
                for number, ((_, rows), colour) in enumerate(zip(groups, colours(len(groups)), strict=True))
            ]
            label = figure.title(currency_of(runs))
            apart = {"xaxis": {"type": "category"}, "scattermode": "group", "scattergap": 0.7}
            layout: dict[str, Any] = {} if numeric[key] else apart
            charts.append(chart(traces, key, label, title=label, height=260, showlegend=bool(others), **layout))
    return note(f"Means with 95 % intervals. {_CROSS}") + side_by_side(*charts)


def _line(rows: pd.DataFrame, key: str, figure: Figure, colour: str, joined: bool, covered: int) -> Trace:
    """It is the wider the more lines are drawn over it, so that equal ones all show."""
    symbols = ["x" if crossed else "circle" for crossed in rows.crossed]
    return {
        "name": rows.line.iloc[0] or "Mean",
        "mode": "lines+markers" if joined else "markers",
        "x": rows[key].tolist() if joined else [str(value) for value in rows[key]],
        "marker": {"color": colour, "size": 8 + 4 * covered * joined, "symbol": symbols},
        "line": {"color": colour, "width": 1.5 + 2 * covered},
        **_axis("y", rows, figure.spec),
    }


def _trade_off(sweep: Sweep, key: str) -> str:
    runs = sweep.table[sweep.table.error.isna()].to_dict("records")
    other = next((figure for figure in shown(runs) if figure.key == key), None)
    if not other:
        return ""
    traces: list[Trace] = []
    paid, groups = money(runs), sweep.means[sweep.means.n > 0].groupby("setting")
    for (setting, rows), colour in zip(groups, colours(len(groups)), strict=True):
        crossed = _any_flawed(sweep.table[sweep.table.setting == setting])
        trace = {"name": tables.name_of(sweep, setting), "mode": "markers"}
        place = _axis("x", rows[rows.figure == key], other.spec)
        place |= _axis("y", rows[rows.figure == paid.key], paid.spec)
        # A mark is drawn around any earlier one in the same place.
        inside = sum((other["x"], other["y"]) == (place["x"], place["y"]) for other in traces)
        symbol = ("x" if crossed else "circle") + ("-open" if inside else "")
        traces.append({**trace, "marker": {"color": colour, "size": 10 + 8 * inside, "symbol": symbol}, **place})
    text = f"Means with 95 % intervals. Lower and further left is better. {_CROSS}"
    legend = {"orientation": "v", "x": 1.02, "y": 1}
    cost = paid.title(currency_of(runs))
    return note(text) + chart(traces, other.label, cost, height=440, legend=legend, showlegend=True)


def _any_flawed(runs: pd.DataFrame) -> bool:
    return any(map(flawed, records_of(runs).values()))


def _axis(name: str, rows: pd.DataFrame, spec: str) -> dict[str, object]:
    # Plotly cannot scale an axis whose values differ only by rounding.
    means, halves = rows["mean"].round(6).tolist(), (rows.high - rows["mean"]).fillna(0.0).round(6).tolist()
    bar = {"array": halves, "thickness": 1.2, "visible": any(halves)}
    return {name: means, f"error_{name}": bar, f"{name}hoverformat": spec.removeprefix("z")}
