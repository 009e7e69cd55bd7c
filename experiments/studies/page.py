"""The report of a reproduction."""

import math
from itertools import cycle, product

import numpy as np

from ..report.charts import BLUE, GREY, ORANGE, PALETTE, Clock, Trace, chart, limit, steps, time_chart
from ..report.document import bullets, note, page, side_by_side, table
from . import tables
from .figures import Curve, step_h
from .measured import Where, name_of
from .result import Reproduction

_STYLES = {True: "good", False: "bad", None: "note"}


def render(result: Reproduction) -> str:
    measured, warning = result.measured, tables.warning(result)
    findings = "".join(
        note(f"{finding.claim}: {finding.verdict}", _STYLES[finding.holds]) + bullets(map(str, finding.checks))
        for finding in result.findings
    )
    beside = "".join(
        table([title, *header[1:]], rows, text_columns=2) + note("") for title, header, rows in tables.tables(result)
    )
    days = "".join(
        side_by_side(*(_over_time(result, curve, where) for curve in result.study.curves))
        for where in measured.settings
    )
    sections = {
        "Changed inputs": warning and note(warning, "bad"),
        "Cases": bullets(tables.cases(result)) + note(tables.basis(result)),
        "Findings": findings,
        "Published and ours": beside + "".join(_bars(result, figure) for figure in result.study.bars),
        "Over the day": note("Means over each step and over the seeds. Click a name to hide its line.") + days,
        **{title: bullets(lines) for title, lines in tables.notes(result).items()},
    }
    return page(f"The {result.name} study, reproduced", sections.items(), measured.published.source)


def _bars(result: Reproduction, key: str) -> str:
    figure, charts = result.measured.figures[key], []
    for where in result.measured.settings:
        rows = tables.rows_of(result, key, where)
        bar = {"type": "bar", "x": list(rows["case"]), "yhoverformat": figure.spec}
        error = {"array": (rows.high - rows["mean"]).to_numpy(), "thickness": 1.2}
        traces = [
            bar | {"name": "Published", "y": rows.published.to_numpy(), "marker": {"color": GREY}},
            bar | {"name": "Ours", "y": rows["mean"].to_numpy(), "marker": {"color": BLUE}, "error_y": error},
        ]
        charts.append(chart(traces, "Case", figure.title, title=name_of(where), height=240, xaxis={"type": "category"}))
    return side_by_side(*charts)


def _over_time(result: Reproduction, curve: Curve, where: Where) -> str:
    """Leaves out a case with a failed run, whose mean would be over other fleets than the rest."""
    traces: list[Trace] = []
    first = None
    lines = cycle(product(("solid", "dash"), (ORANGE, *PALETTE)))
    for case, (dash, colour) in zip(result.study.cases, lines, strict=False):
        runs = result.measured.runs(case, where)
        if len(finished := [run for run in runs.values() if run]) == len(runs):
            first = first or finished[0]
            traces.append(steps(case, np.mean([curve.of(run) for run in finished], axis=0), colour, curve.spec, dash))
    if first is None:
        return ""
    if curve.without_evs:
        traces.insert(0, steps("No EVs", curve.without_evs(first), GREY, curve.spec, "dot"))
    if curve.limit:
        bound = first.settings["limits"].get(curve.limit[0], math.inf)
        traces += limit("Limit", bound if 0 < bound < math.inf else None, curve.limit[1])
    clock = Clock(first.grid.time.iloc[0], step_h(first), len(first.grid))
    return time_chart(clock, traces, curve.title, title=name_of(where))
