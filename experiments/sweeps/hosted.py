"""The results of a capacity search over its seeds, and in words for the terminal and the report."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..results.headline import several
from ..results.headline.figures import Record
from ..results.headline.several import Row, Who, Worded
from .statistics import interval

OPTIMUM = "optimum"
BY_THE_BASE_LOAD = ", as the base load alone breaks a limit"
FIGURES = "Each policy with the fleet that it hosts, on its median seed"
_CEILING = "The optimum knows the future, and its row is an upper bound on every policy."


def title(short_share: float, tolerance: float) -> str:
    text = f"The most EVs that break no limit and leave at most {100 * short_share:g} % of sessions short"
    return f"{text}, to within {100 * tolerance:g} %" if tolerance else text


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """A search that failed leaves its policy's figures unknown, since dropping it could flatter."""
    rows = []
    for policy, own in table.groupby("policy", sort=False):
        cause = Counter(zip(own.fails_by.fillna(""), own.limit.fillna(""), strict=True)).most_common(1)[0][0]
        first = {"policy": policy, **interval(own.evs), "lowest": own.evs.min(skipna=False)}
        spread = {"median": own.evs.median(skipna=False), "highest": own.evs.max(skipna=False)}
        said = several.said_of(_records(own))
        rows.append({**first, "fails_by": cause[0], "limit": cause[1], **spread, **said})
    return pd.DataFrame(rows)


def counts(table: pd.DataFrame) -> Worded:
    rows = []
    for row in over_seeds(table).itertuples():
        evs = [count(value) for value in (row.lowest, row.median, row.highest)]
        runs = _records(table[table.policy == row.policy])
        rows.append(Row([row.policy, row.fails_by or "a run failed", row.limit or "-"], runs, counts=evs))
    titles = ["Policy", "A larger fleet fails by", "Limit that binds"]
    said = several.worded(titles, rows, [], ["Lowest", "Median", "Highest"])
    return said._replace(notes=[_CEILING] * (OPTIMUM in set(table.policy)) + said.notes)


def figures(table: pd.DataFrame) -> Worded | None:
    """Of two middle seeds, the lower. The caveats are those of `counts`."""
    rows = []
    for policy, own in table[(table.policy != OPTIMUM) & (table.evs > 0)].groupby("policy", sort=False):
        run = own.sort_values("evs", kind="stable").to_dict("records")[(len(own) - 1) // 2]
        rows.append(Row([policy, count(run["evs"])], {Who(policy): run | {"caveats": None, "notes": None}}))
    return several.worded(["Policy", "EVs"], rows) if rows else None


def findings(table: pd.DataFrame) -> Iterator[str]:
    for row in over_seeds(table).dropna(subset="median").itertuples():
        spread = f" ({count(row.lowest)} to {count(row.highest)} over the seeds)" * (row.lowest < row.highest)
        evs = f"{count(row.median)} EVs{spread}"
        if row.fails_by.startswith("nothing"):
            evs = f"at least {evs}, the most that was tried"
        elif BY_THE_BASE_LOAD in row.fails_by:
            evs += BY_THE_BASE_LOAD
        yield f"The ceiling for any policy is {evs}." if row.policy == OPTIMUM else f"{row.policy} hosts {evs}."


def overloaded_without_evs(table: pd.DataFrame) -> list[str]:
    """A count of EVs is easily read as saying that the feeder is sound with them."""
    text = "The feeder breaks its limits with no EV at all. These are only the EVs that make that no worse."
    return [text] * bool("base_violations" in table and table.base_violations.any())


def _records(runs: pd.DataFrame) -> dict[Who, Record]:
    """Without the searches that failed before they had anything to say."""
    said = runs[runs.error.isna() | runs.caveats.notna()]
    return {Who(run["policy"], run["seed"]): run for run in said.to_dict("records")}


def count(evs: Any) -> str:
    return "-" if pd.isna(evs) else f"{evs:,.1f}".removesuffix(".0")
