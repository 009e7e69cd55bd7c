"""A sweep's tables in words, for the terminal and the report."""

from collections.abc import Iterator

import pandas as pd

from ..results.headline import POLICY_FIGURE, about_heat
from .result import Sweep
from .statistics import worded

_SHOWN = {
    "cost": ("Cost", ",.1f"),
    "mean_wait_h": ("Wait, h", ".2f"),
    "sessions_short": ("Short", ",.1f"),
    "loss_kwh": ("Loss, kWh", ",.1f"),
    "min_vm_pu": ("Min pu", ".4f"),
    "peak_kw": ("Peak kW", ",.0f"),
    "violations": ("Broken", ",.1f"),
    "curtailments": ("Curtailed", ",.1f"),
}
_OF_AN_AGGREGATOR = {"energy_kwh": ("kWh", ",.1f"), "unmet_kwh": ("Unmet kWh", ",.2f")}
_WHERE_KNOWN = {"hot_spot_c": ("Hot spot, °C", ",.1f"), "life_lost_h": ("Life lost, h", ",.2f")}


def name_of(sweep: Sweep, setting: int) -> str:
    row = sweep.table[sweep.table.setting == setting].iloc[0]
    return ", ".join(f"{column}={row[column]}" for column in sweep.columns) or "the scenario"


def tables(sweep: Sweep) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """Title, header and rows."""
    shown = _SHOWN | {name: how for name, how in _WHERE_KNOWN.items() if name in sweep.table.dropna(axis=1, how="all")}
    shown = {name: how for name, how in shown.items() if name in sweep.table}
    shown |= {} if "violations" in sweep.table else _OF_AN_AGGREGATOR
    shown |= {own: (own.removeprefix(POLICY_FIGURE), ",.4g") for own in sweep.table if own.startswith(POLICY_FIGURE)}
    header = [*(sweep.columns or [""]), "Seeds", *(title for title, _ in shown.values())]
    title = " ".join(["Means over seeds, with 95 % intervals.", *about_heat(sweep.table.to_dict("records"))])
    yield title.removesuffix("."), header, _rows(sweep.means, sweep.columns, shown, "")
    if len(sweep.differences):
        bases = [
            dict(sweep.table[sweep.table.setting == number].iloc[0][sweep.columns]) for number in set(sweep.baselines)
        ]
        shared = [f"{key}={value}" for key, value in bases[0].items() if all(base[key] == value for base in bases)]
        yield (
            f"Differences from {', '.join(shared)}, paired by seed",
            header,
            _rows(sweep.differences, sweep.columns, shown, "+"),
        )


def failures(sweep: Sweep) -> list[str]:
    failed = sweep.table.dropna(subset="error")
    return [f"{name_of(sweep, row.setting)}, seed {row.seed}: {row.error}" for row in failed.itertuples()]


def _rows(table: pd.DataFrame, columns: list[str], shown: dict[str, tuple[str, str]], sign: str) -> list[list[str]]:
    rows = []
    for _, own in table.groupby("setting"):
        mean, high = (own.set_index("figure")[column] for column in ("mean", "high"))
        cells = [worded(mean[name], high[name], sign + spec) for name, (_, spec) in shown.items()]
        rows.append([*([str(own[column].iloc[0]) for column in columns] or [""]), str(own.n.iloc[0]), *cells])
    return rows
