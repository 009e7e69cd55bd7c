"""A run as one row of a table: every headline figure, and what must be read with them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from . import figures
from .caveats import caveats, notes
from .figures import POLICY_FIGURE, Record

if TYPE_CHECKING:
    import pandas as pd

SAID = ("currency", "caveats", "notes")
_BETWEEN = " | "


def record(summary: Record, *more: str) -> dict[str, Any]:
    """`more` are further keys of the summary, which come first. What it lacks is None."""
    row = {key: summary.get(key) for key in more}
    row |= {one.key: one.of(summary) if one.of else summary.get(one.key) for one in figures.FIGURES}
    row |= {POLICY_FIGURE + name: value for name, value in summary.get("policy_figures", {}).items()}
    said = summary.get("currency"), joined(caveats(summary)), joined(notes(summary))
    return row | dict(zip(SAID, said, strict=True))


def frame(rows: Iterable[Record]) -> "pd.DataFrame":
    """Of records, which may differ in their policies' figures. What is said of each comes last."""
    import pandas as pd  # noqa: PLC0415 (`log` and `explain` open runs without it)

    table = pd.DataFrame(list(rows))
    text = [*(one.key for one in figures.FIGURES if one.spec == figures.TEXT), *SAID]
    table = table.astype({key: "string" if key in text else float for key in table})
    return table[[*table.columns.difference(SAID, sort=False), *SAID]]


def joined(sentences: list[str]) -> str | None:
    """As one cell."""
    return _BETWEEN.join(sentences) or None


def sentences(cell: Any) -> list[str]:
    return cell.split(_BETWEEN) if isinstance(cell, str) else []
