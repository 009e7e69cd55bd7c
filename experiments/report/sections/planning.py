"""Which limits are reached first and when, how the transformers age, and how unbalanced the voltage is."""

from typing import Any

import numpy as np
import pandas as pd

from evcoord.experiments.results.unbalance import UNBALANCE_PCT, mostly_below

from ..charts import BLUE, GREY, ORANGE, limit, steps, time_chart
from ..document import note, table
from ..facts import Facts, when

MAX_OF_A_KIND = 5
MAX_ROWS = 10
_RUNS = {"": ("This run", BLUE), "baseline_": ("Uncoordinated", ORANGE)}


def _runs(found: pd.DataFrame, column: str) -> dict[str, tuple[str, str]]:
    return {prefix: shown for prefix, shown in _RUNS.items() if prefix + column in found}


def _figure(value: float, spec: str) -> str:
    return "no solution" if np.isnan(value) else format(value, ".2e" if value >= 1e7 else spec)


def ranking(facts: Facts) -> str:
    if (found := facts.headroom) is None:
        return ""
    runs = _runs(found, "worst")
    # Coordination holds many places at their limit, and the baseline tells those apart.
    order = found[[f"{prefix}room_used_pct" for prefix in runs]].round().set_axis(list(runs), axis=1)
    order["past"] = (found.worst - found.bound).abs() * np.where(np.isinf(found.room_used_pct), 1, -1)
    found = found.loc[order.sort_values(list(order), ascending=False, kind="stable").index]
    shown = found.drop_duplicates(["kind", "name"]).groupby("kind").head(MAX_OF_A_KIND)

    def cells(row: Any) -> list[str]:
        def value(column: str) -> str:
            return f"{_figure(row[column], '.4f' if row.unit == 'pu' else ',.1f')} {row.unit}"

        said = [_place(row), row.limit, value("bound"), value("base_worst")]
        for prefix in runs:
            used = row[f"{prefix}room_used_pct"]
            said += [value(f"{prefix}worst"), "none left" if np.isinf(used) else f"{_figure(used, ',.0f')} %"]
        return said

    header = [
        "Place",
        "Limit",
        "Set at",
        "No EVs",
        *(text for name, _ in runs.values() for text in (name, "Headroom used")),
    ]
    text = (
        "The worst instant at each place. Headroom is what the base load leaves below a limit, and the table has the "
        "largest share of it that the EVs use: at 50 %, about twice their load reaches the limit. None is left where "
        f"the base load alone reaches it. Up to {MAX_OF_A_KIND} lines, transformers and buses each; headroom.parquet "
        "has all."
    )
    if facts.summary["steps_unsolved"]:
        text += " Instants with no solution are left out, so the truth is worse."
    return note(text) + table(header, [cells(row) for _, row in shown.iterrows()], 2) + _times(found)


def _place(row: Any) -> str:
    if row.kind == "total":
        return {"grid_kw": "all load", "substation_kw": "the substation"}.get(row.limit, f"{row.limit[:-3]} load")
    return f"bus {row.place}" if row.kind == "bus" else row["name"]


def _breaches(found: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The worst row of each asset and limit that is broken, the furthest past its limit first."""
    if f"{prefix}first_broken" not in found:
        return found[:0]
    broken = found[found[f"{prefix}first_broken"].notna()]
    worst = broken[f"{prefix}worst"]
    broken = broken.assign(
        value=worst,
        past=(worst - broken.bound).abs() / broken.bound.abs().clip(lower=1e-9),
        first_time=broken.groupby(["kind", "name", "limit"])[f"{prefix}first_broken"].transform("min"),
        time=broken[f"{prefix}worst_time"],
    )
    return broken.sort_values("past", ascending=False, kind="stable").drop_duplicates(["kind", "name", "limit"])


def _value(row: Any) -> str:
    return f"{_figure(row.value, '.4f' if row.unit == 'pu' else ',.1f')} {row.unit}"


def worst_breach(facts: Facts, prefix: str) -> str:
    """A sentence on the run, or with `baseline_` on uncoordinated charging; nothing if no limit is broken."""
    if facts.headroom is None or (broken := _breaches(facts.headroom, prefix)).empty:
        return ""
    row = broken.iloc[0]
    return (
        f" The worst is {_place(row)}: past its limit first on {when(row.first_time)}, and at {_value(row)} on"
        f" {when(row.time)}."
    )


def _times(found: pd.DataFrame) -> str:
    rows = [
        [name, _place(row), row.limit, when(row.first_time), when(row.time), _value(row)]
        for prefix, (name, _) in _RUNS.items()
        for _, row in _breaches(found, prefix).groupby("kind").head(MAX_OF_A_KIND).iterrows()
    ]
    text = f"When each limit is broken, by the start of the time step. Up to {MAX_OF_A_KIND} places of each kind."
    header = ["Charging", "Place", "Limit", "First broken", "Worst time", "Worst"]
    return note(text) + table(header, rows, 3) if rows else ""


def ageing(facts: Facts) -> str:
    if not facts.run.files.has("transformers.parquet"):
        return ""
    found, count = facts.run.files.frame("transformers"), facts.clock.steps
    runs, names, hours = (
        _runs(found, "hot_spot_c"),
        found.transformer[: len(found) // count],
        count * facts.clock.step_h,
    )
    hot_c, lost_h = (
        {prefix: found[prefix + column].to_numpy(float).reshape(count, -1) for prefix in runs}
        for column in ("hot_spot_c", "life_lost_h")
    )
    traces = [steps(name, hot_c[prefix].max(axis=1), colour) for prefix, (name, colour) in reversed(runs.items())]
    traces += [steps("Ambient", found.ambient_c[:: len(names)], GREY), *limit("Normal ageing", 98, "°C")]
    rows = [[name] for name in names]
    for prefix in runs:
        for row, peak_c, sum_h in zip(rows, hot_c[prefix].max(axis=0), lost_h[prefix].sum(axis=0), strict=True):
            row += [_figure(peak_c, ",.1f"), _figure(sum_h, ",.2f")]
    header = ["Transformer", *(text for name, _ in runs.values() for text in (f"{name}: hot spot, °C", "Life lost, h"))]
    return (
        note(
            f"After IEC 60076-7, with the constants of the table [thermal]. At a steady 98 °C these {hours:,g} hours "
            f"would use {hours:,g} hours of life; each 6 K more doubles that."
            + f" The table has the {MAX_ROWS} of {len(names):,} that age most."
            * (len(names) > MAX_ROWS)
        )
        + time_chart(facts.clock, traces, "Hottest winding, °C")
        + table(header, [rows[at] for at in np.argsort(-lost_h[""].sum(axis=0), kind="stable")[:MAX_ROWS]])
    )


def unbalance(facts: Facts) -> str:
    if not facts.run.files.has("unbalance.parquet"):
        return ""
    found, count = facts.run.files.frame("unbalance"), facts.clock.steps
    runs, rows = _runs(found, "unbalance_pct"), [[bus] for bus in found.bus[: len(found) // count]]
    pct = {prefix: found[f"{prefix}unbalance_pct"].to_numpy(float).reshape(count, -1) for prefix in runs}
    traces = [steps(name, pct[prefix].max(axis=1), colour, ".2f") for prefix, (name, colour) in reversed(runs.items())]
    for own in pct.values():
        for row, *values in zip(rows, mostly_below(own), own.max(axis=0), strict=True):
            row += [_figure(value, ".2f") for value in values]
    usual = mostly_below(pct[""])
    header = ["Bus", *(text for name, _ in runs.values() for text in (f"{name}: 95 % of steps, %", "Highest, %"))]
    over = f"Buses over that: {(usual > UNBALANCE_PCT).sum():,} of the {len(usual):,} with three phases."
    return (
        note(
            "The negative-sequence voltage over the positive, at each step's mean load. EN 50160 allows "
            f"{UNBALANCE_PCT:g} % in 95 % of a week's 10-minute means. " + over * (not np.isnan(usual).any())
        )
        + time_chart(facts.clock, [*traces, *limit("EN 50160", UNBALANCE_PCT, "%")], "Worst bus, %")
        + table(header, [rows[at] for at in np.argsort(-usual, kind="stable")[:MAX_ROWS]])
    )
