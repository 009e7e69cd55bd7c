"""Whether the feeder and the drivers came through, and which limits broke."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from evcoord.experiments.results import headline

from ..document import bullets, note, side_by_side, table
from ..facts import Facts, counted

MAX_VIOLATIONS = 500
_CAUSES = {"ev": "charging", "base": "base load"}


def verdict(facts: Facts) -> str:
    summary = facts.summary
    troubled = any(summary[key] for key in ("violations", "base_violations", "steps_unsolved", "sessions_short"))
    columns = headline.columns(summary)
    figures = table(["", *columns], headline.rows(summary))
    said = note(_sentence(summary), "bad" if troubled else "good")
    remarks = bullets(headline.remarks(summary))
    return said + (figures + remarks if summary.get("beside") else side_by_side(figures, remarks))


def _sentence(summary: Mapping[str, Any]) -> str:
    if summary["steps_unsolved"]:
        grid = f"The feeder cannot carry the load in {counted(summary['steps_unsolved'], 'step')}"
    elif summary["violations"]:
        grid = f"Charging breaks or worsens a limit {counted(summary['violations'], 'time')}"
    elif summary["base_violations"]:
        grid = f"The base load alone breaks a limit {counted(summary['base_violations'], 'time')}, charging adds none"
    else:
        grid = "Every limit holds at every instant"
    if not summary["sessions"]:
        return f"{grid}, and no car plugs in."
    if short := summary["sessions_short"]:
        drivers = f"{short:,} of {counted(summary['sessions'], 'session')} {'is' if short == 1 else 'are'} left short"
        drivers += f", by {summary['unmet_kwh']:,.2f} kWh in all"
    else:
        drivers = "no driver is left short"
    beside = (summary.get("baseline") or {}).get("violations")
    return f"{grid}, and {drivers}." + (
        f" Uncoordinated charging breaks a limit {counted(beside, 'time')}." if beside else ""
    )


def broken(facts: Facts) -> str:
    found = facts.run.violations
    if found.empty:
        return note("None, at any instant.")

    def figure(value: float, unit: str) -> str:
        return "-" if pd.isna(value) else f"{value:,.{5 if unit == 'pu' else 2}f} {unit}"

    totals = []
    for (name, cause), own in found.groupby(["limit", "caused_by"]):
        excess = (own.worst - own.bound).abs().fillna(0.0)
        worst = own.loc[excess.idxmax()]
        place = "-" if pd.isna(worst.bus) else worst.bus
        figures = [f"{len(own):,}", figure(worst.bound, worst.unit), figure(worst.worst, worst.unit)]
        totals.append([str(name), _CAUSES[str(cause)], place, *figures])
    rows = [
        [
            *(f"{row.time:%d %b %H:%M %Z}", row.limit, "-" if pd.isna(row.bus) else row.bus, _CAUSES[row.caused_by]),
            *(figure(row.bound, row.unit), figure(row.worst, row.unit), f"{row.minutes:,.1f}"),
        ]
        for row in found.head(MAX_VIOLATIONS).itertuples()
    ]
    cut = f" These are the first {len(rows):,} of {len(found):,}; violations.parquet has all."
    return (
        table(["Limit", "Caused by", "Worst place", "Times", "Bound", "Worst"], totals, 3)
        + note("A limit counts once for each step and place in which it is broken." + cut * (len(found) > len(rows)))
        + table(["Step", "Limit", "Place", "Caused by", "Bound", "Worst", "Minutes"], rows, 4)
    )
