"""A reproduction in words, for the terminal and the report."""

import math
from collections.abc import Iterator

import pandas as pd

from ..sweeps.statistics import worded
from ..sweeps.tables import means
from .measured import Where, name_of
from .result import Reproduction


def warning(result: Reproduction) -> str:
    if not result.changed:
        return ""
    return f"These are not the study's inputs, so they do not test the paper. Changed: {'; '.join(result.changed)}"


def basis(result: Reproduction) -> str:
    seeds = result.sweep.table.seed.nunique()
    if seeds == 1:
        return "Our figures come from one seed, so they have no intervals."
    return (
        f"Our figures are means over {seeds} seeds, with 95 % intervals. Differences are paired by seed, "
        "and one whose interval includes zero is not settled."
    )


def rows_of(result: Reproduction, figure: str, where: Where) -> pd.DataFrame:
    """One for each case."""
    rows = result.table[result.table.figure == figure]
    for key, value in where.items():
        rows = rows[rows[key] == value]
    return rows


def tables(result: Reproduction) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """Title, header and rows. The first two columns are text."""
    study = result.study
    for where in result.measured.settings:
        rows = []
        for key, figure in study.figures.items():
            own = rows_of(result, key, where)
            ours = [worded(mean, high, figure.spec) for mean, high in zip(own["mean"], own.high, strict=True)]
            if own.published.notna().any():
                printed = [worded(value, math.nan, figure.spec) for value in own.published]
                rows += [[figure.title, "published", *printed], ["", "ours", *ours]]
            else:
                rows.append([figure.title, "ours", *ours])
        yield name_of(where), ["Figure", "", *study.cases], rows
    exact = [
        [figure.title, row["case"], *(worded(row[name], math.nan, figure.spec) for name in ("published", "mean"))]
        for key, figure in study.exact.items()
        for row in rows_of(result, key, {}).to_dict("records")
    ]
    if exact:
        yield "Without simulation", ["Figure", "", "Published", "Ours"], exact


def notes(result: Reproduction) -> dict[str, list[str]]:
    published = result.measured.published
    methods = {"The published algorithms and our default": published.methods} if published.methods else {}
    said = means(result.sweep).caveats
    return (
        ({"Caveats of the runs": said} if said else {})
        | methods
        | {"Assumed inputs": published.assumed, "Where the paper cannot be followed": published.departures}
    )


def cases(result: Reproduction) -> list[str]:
    return [f"{name}: {text}" for name, text in result.measured.published.cases.items()]
