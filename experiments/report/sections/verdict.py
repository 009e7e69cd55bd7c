"""Whether the feeder and the drivers came through, and which limits broke."""

import pandas as pd

from evcoord.experiments.results import headline

from ..document import bullets, note, table
from ..facts import Facts, counted, when
from .planning import worst_breach

MAX_VIOLATIONS = 500
_CAUSES = {"ev": "charging", "base": "base load"}


def verdict(facts: Facts) -> str:
    summary = facts.summary
    troubled = any(summary[key] for key in ("violations", "base_violations", "steps_unsolved", "sessions_short"))
    figures = table(headline.header(summary), headline.rows(summary))
    said = note(_sentence(facts), "bad" if troubled else "good")
    return said + figures + bullets(headline.remarks(summary))


def _sentence(facts: Facts) -> str:
    summary = facts.summary
    if summary["steps_unsolved"]:
        grid = f"The feeder cannot carry the load in {counted(summary['steps_unsolved'], 'step')}"
    elif summary["violations"]:
        grid = f"Charging breaks or worsens a limit {counted(summary['violations'], 'time')}"
    elif summary["base_violations"]:
        grid = f"The base load alone breaks a limit {counted(summary['base_violations'], 'time')}, charging adds none"
    else:
        grid = "Every limit holds at every instant"
    if not summary["sessions"]:
        return f"{grid}, and no car plugs in.{worst_breach(facts, '')}"
    if short := summary["sessions_short"]:
        drivers = f"{short:,} of {counted(summary['sessions'], 'session')} {'is' if short == 1 else 'are'} left short"
        drivers += f", by {summary['unmet_kwh']:,.2f} kWh in all"
    else:
        drivers = "no driver is left short"
    text = f"{grid}, and {drivers}.{worst_breach(facts, '')}"
    if beside := (summary.get("baseline") or {}).get("violations"):
        text += f" Uncoordinated charging breaks a limit {counted(beside, 'time')}.{worst_breach(facts, 'baseline_')}"
    return text


def broken(facts: Facts) -> str:
    found = facts.run.violations
    if found.empty:
        return note("None, at any instant.")

    found = found.assign(excess=(found.worst - found.bound).abs().fillna(0.0))
    if "asset" in found:  # Its worst side and phase stands for each.
        worst_first = found.sort_values("excess", ascending=False, kind="stable")
        found = worst_first.drop_duplicates(["time", "limit", "asset", "caused_by"]).sort_index()

    def figure(value: float, unit: str) -> str:
        return "-" if pd.isna(value) else f"{value:,.{5 if unit == 'pu' else 2}f} {unit}"

    totals = []
    for (name, cause), own in found.groupby(["limit", "caused_by"]):
        worst = own.loc[own.excess.idxmax()]
        place = "-" if pd.isna(worst.bus) else worst.bus
        figures = [f"{len(own):,}", figure(worst.bound, worst.unit), figure(worst.worst, worst.unit)]
        totals.append([str(name), _CAUSES[str(cause)], place, when(own.time.min()), when(worst.time), *figures])
    rows = [
        [
            *(when(row.time), row.limit, "-" if pd.isna(row.bus) else row.bus, _CAUSES[row.caused_by]),
            *(figure(row.bound, row.unit), figure(row.worst, row.unit), f"{row.minutes:,.1f}"),
        ]
        for row in found.head(MAX_VIOLATIONS).itertuples()
    ]
    cut = f" These are the first {len(rows):,} of {len(found):,}; violations.parquet has all."
    return (
        table(["Limit", "Caused by", "Worst place", "First", "Worst time", "Times", "Set at", "Worst"], totals, 5)
        + note(
            "A limit counts once for each time step and each bus, line or transformer." + cut * (len(found) > len(rows))
        )
        + table(["Step", "Limit", "Place", "Caused by", "Set at", "Worst", "Minutes"], rows, 4)
    )
