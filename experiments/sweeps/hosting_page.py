"""The report of a capacity search."""

from collections.abc import Sequence

import pandas as pd

from ..report.charts import INK, chart
from ..report.document import bullets, note, page, table
from . import hosted


def render_capacity(found: pd.DataFrame, feeder: str, question: str, what_was_run: str, warnings: Sequence[str]) -> str:
    counts, figures = hosted.counts(found), hosted.figures(found)
    doubt = hosted.overloaded_without_evs(found)
    answer = " ".join([*doubt, *hosted.findings(found)])
    failures = [f"{row.policy}, seed {row.seed}, {row.error}" for row in found.dropna(subset="error").itertuples()]
    unsaid = [text for text in warnings if not any(text in line for line in counts.caveats)]
    sections = {
        "Failed runs": bullets(failures),
        "EVs hosted": (answer and note(answer, "bad" if doubt else "good"))
        + table(counts.header, counts.rows, counts.text_columns)
        + bullets([*unsaid, *counts.remarks])
        + _bars(found),
        "With that fleet": note(f"{hosted.FIGURES}. The caveats above apply.")
        + table(figures.header, figures.rows, figures.text_columns)
        + bullets(figures.notes)
        if figures
        else "",
        "Each seed": _seeds(found),
        "What was run": what_was_run,
    }
    return page(f"Hosting capacity of {feeder}", sections.items(), f"{question}.")


def _bars(found: pd.DataFrame) -> str:
    means = hosted.over_seeds(found)
    bars = {"type": "bar", "name": "Median", "x": means.policy, "y": means["median"], "marker": {"color": "#8fb7d9"}}
    marker = {"color": INK, "size": 9, "symbol": "diamond-open"}
    seeds = {"name": "Each seed", "mode": "markers", "x": found.policy, "y": found.evs, "marker": marker}
    return chart([bars, seeds], "Policy", "EVs", title="EVs hosted by each policy", xaxis={"type": "category"})


def _seeds(found: pd.DataFrame) -> str:
    said = found.fillna({"fails_by": "a run failed", "limit": "-"})
    rows = [
        [row.policy, str(row.seed), row.fails_by, row.limit, hosted.count(row.evs), hosted.count(row.fails_at)]
        for row in said.itertuples()
    ]
    header = ["Policy", "Seed", "A larger fleet fails by", "Limit that binds", "EVs hosted", "Fewest that failed"]
    text = "Each seed is another draw of drivers. On one seed, a larger fleet is a smaller one with more cars."
    return note(text) + table(header, rows, 4)
