"""The report of a plan."""

from collections.abc import Mapping, Sequence

import pandas as pd

from evcoord.network import Feeder
from evcoord.network.upgrades import Asset

from ..report.charts import GREY, INK, Trace, chart, colours
from ..report.document import bullets, note, page, side_by_side, table
from ..report.sections.feeder import layout
from .answer import Plan

_MOST_ASSETS = 40
_EARLY_TO_LATE = ("#8c1408", "#d7301f", "#f07c2a", "#e8b100", "#8fae1b", "#2c8a5b")


def render_plan(
    plan: Plan, feeder: Feeder, assets: Mapping[str, Asset], money: str, ran: Sequence[Sequence[str]]
) -> str:
    unmet, years = bool((plan.costs.unmet != "").any()), plan.costs.year.unique().tolist()
    maps = [_map(str(policy), own, feeder, assets, years) for policy, own in plan.assets.groupby("policy", sort=False)]
    listed = [[row.policy, str(row.year), row.change, f"{row.cost:,.0f}"] for row in plan.upgrades.itertuples()]
    sections = {
        "The answer": "".join(note(text, "bad" if unmet else "good") for text in plan.answer) + bullets(plan.remarks),
        "Where, and when": note(
            "The year in which each asset is first overloaded, if none is replaced. A diamond is a transformer."
        )
        + "".join(maps),
        "Upgrades": table(["Policy", "Year", "Change", f"Cost, {money}".strip(", ")], listed, 3) if listed else "",
        "Year by year": _years(plan.costs, money) + _loading(plan.assets),
        "Assets": _assets(plan.assets),
        "What was run": table(["What", "Value"], ran, 2),
    }
    return page(f"Reinforce or coordinate: {feeder.name}", sections.items(), f"{years[0]} to {years[-1]}")


def _years(costs: pd.DataFrame, money: str) -> str:
    columns = {
        "cars": ("Cars", ",d"),
        "failing_share_before": ("Placements that fail today's network", ".0%"),
        "failing_share": ("With the upgrades", ".0%"),
        "reinforcement_cost": (f"Spent, {money}".strip(", "), ",.0f"),
        "present_cost": (f"Present cost, {money}".strip(", "), ",.0f"),
        "price_per_kwh": ("Drivers pay a kWh", ".3f"),
        "mean_wait_h": ("Mean wait, h", ".2f"),
        "short_share": ("Stays left short", ".1%"),
    }
    rows = [
        [
            row["policy"],
            str(row["year"]),
            *("-" if pd.isna(row[key]) else format(row[key], spec) for key, (_, spec) in columns.items()),
        ]
        for row in costs.to_dict("records")
    ]
    return table(["Policy", "Year", *(title for title, _ in columns.values())], rows, 2)


def _loading(assets: pd.DataFrame) -> str:
    charts = []
    for kind, own in assets.groupby("kind", sort=False):
        by_policy = (
            own.groupby(["policy", "year"], sort=False)
            .peak_loading_pct.max()
            .reset_index()
            .groupby("policy", sort=False)
        )
        traces = [
            {
                "name": policy,
                "x": rows.year,
                "y": rows.peak_loading_pct,
                "mode": "lines+markers",
                "line": {"color": colour},
            }
            for (policy, rows), colour in zip(by_policy, colours(len(by_policy)), strict=True)
        ]
        title = f"The most loaded {kind}, if none is replaced"
        charts.append(chart(traces, "Year", "Loading, %", title=title, showlegend=True, xaxis={"tickformat": "d"}))
    return side_by_side(*charts)


def _assets(assets: pd.DataFrame) -> str:
    if assets.empty:
        return ""
    last = assets[assets.year == assets.year.max()].nlargest(_MOST_ASSETS, "peak_loading_pct")
    rows = [
        [
            row.asset,
            row.policy,
            "-" if pd.isna(row.first_year) else str(row.first_year),
            f"{row.overload_share:.0%}",
            f"{row.median_loading_pct:,.0f}",
            f"{row.peak_loading_pct:,.0f}",
        ]
        for row in last.itertuples()
    ]
    header = ["Asset", "Policy", "First overloaded", "Placements that overload it", "Median loading, %", "Highest, %"]
    return note(
        f"The most loaded in {assets.year.max()}, if none is replaced. assets.csv has every asset and year."
    ) + table(header, rows, 2)


def _map(policy: str, own: pd.DataFrame, feeder: Feeder, assets: Mapping[str, Asset], years: list[int]) -> str:
    index = {bus: number for number, bus in enumerate(feeder.nodes_of)}
    branches = [(index[one], index[other]) for one, other in feeder.branches]
    places, _ = layout(len(index), branches, [index[bus] for bus in feeder.source_buses])

    def lines(pairs: Sequence[tuple[int, int]], colour: str, width: float) -> Trace:
        points = [point for one, other in pairs for point in (places[one], places[other], (None, None))]
        x, y = zip(*points, strict=True) if points else ((), ())
        return {
            "x": list(x),
            "y": list(y),
            "mode": "lines",
            "line": {"color": colour, "width": width},
            "hoverinfo": "skip",
            "showlegend": False,
        }

    first = own.dropna(subset="first_year").set_index("asset").first_year.to_dict()
    drawn = {
        name: (index[one.ends[0]], index[one.ends[1]]) for name, one in assets.items() if index.keys() >= {*one.ends}
    }
    traces: list[Trace] = [{**lines(branches, GREY, 1.2), "mode": "lines+markers", "marker": {"size": 4}}]
    for year in (None, *years):
        names = [name for name in drawn if first.get(name) == year and (year or not name.startswith("line "))]
        shade = round(years.index(year) * (len(_EARLY_TO_LATE) - 1) / max(len(years) - 1, 1)) if year else None
        colour = INK if shade is None else _EARLY_TO_LATE[shade]
        if names:
            pairs = [drawn[name] for name in names]
            middles = [[(places[one][axis] + places[other][axis]) / 2 for one, other in pairs] for axis in (0, 1)]
            symbols = ["circle" if name.startswith("line ") else "diamond" for name in names]
            marker = {"color": colour, "symbol": symbols, "size": [8 if one == "circle" else 15 for one in symbols]}
            traces += [lines(pairs, colour, 4)] * bool(year)
            traces.append(
                {
                    "name": str(year or "Never"),
                    "x": middles[0],
                    "y": middles[1],
                    "mode": "markers",
                    "marker": marker,
                    "text": names,
                    "hoverinfo": "text+name",
                }
            )
    hidden, rows = {"visible": False}, max(row for _, row in places) + 1
    height = min(140 + 28 * rows, 800)
    return chart(
        traces,
        "",
        "",
        title=policy,
        height=height,
        xaxis=hidden,
        yaxis=hidden | {"autorange": "reversed"},
        showlegend=True,
        hovermode="closest",
    )
