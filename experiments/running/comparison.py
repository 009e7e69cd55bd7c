"""Several policies on the same drivers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from evcoord.agents import PolicyError

from .. import report
from ..inputs.preparation import prepare
from ..report.document import bullets, table
from ..results import headline
from ..results.yardsticks import Solved
from ..store.export import as_csv
from ..store.files import FORMAT, as_json
from ..store.folder import check_free, next_free, staged
from ..store.versions import versions
from .entrants import entrants_of, shared
from .recording import Progress, quietly
from .result import Run
from .runner import run_prepared
from .scenario import Scenario, as_scenario

_MARKER = "comparison.json"
_FIGURES = (
    *("cost", "gap", "energy_kwh", "sessions_short", "unmet_kwh", "mean_wait_h", "loss_kwh", "min_vm_pu", "peak_kw"),
    *("violations", "objective", "objective_bound", "objective_gap", "worst_tenth_satisfaction"),
    *("curtailments", "curtailed_kwh"),
)
_PLANNING = {"hot_spot_c": "Hot spot, °C", "life_lost_h": "Life lost, h", "unbalance_pct": "Unbalance, %"}


@dataclass(frozen=True)
class Comparison:
    runs: dict[str, Run]
    """By policy, in the order given."""

    @property
    def table(self) -> pd.DataFrame:
        """One row a policy, and the optimum last."""
        keys = [*_FIGURES, *(key for key, _, _ in (*self._planning(), *self._own()))]
        every = {name: headline.with_policy_figures(figures) for name, figures in self._figures().items()}
        rows = {name: {key: figures.get(key) for key in keys} for name, figures in every.items()}
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("policy")

    def _planning(self) -> list[tuple[str, str, str]]:
        """Those of the rows that the feeder has."""
        return [row for row in headline.PLANNING_ROWS if row[0] in next(iter(self.runs.values())).summary]

    def _own(self) -> list[tuple[str, str, str]]:
        return headline.policy_rows(run.summary for run in self.runs.values())

    def _figures(self) -> dict[str, Mapping[str, Any]]:
        figures: dict[str, Mapping[str, Any]] = {name: own.summary for name, own in self.runs.items()}
        best = next((own["optimum"] for own in figures.values() if own.get("optimum")), None)
        return figures | ({"optimum": best} if best else {})

    def worded(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The header, rows and remarks that the terminal and the report show."""
        first = next(iter(self.runs.values())).summary
        header = [
            "Policy",
            f"Cost, {first['currency']}",
            "Gap",
            "kWh",
            "Short",
            "Unmet kWh",
            "Satisfied",
            "Wait, h",
            "Loss, kWh",
        ]
        rows = []
        # Where every run aims at cost alone, the two gaps are one.
        gaps = ["gap", *["objective_gap"] * any(run.summary.get("objective_optimum") for run in self.runs.values())]
        header[3:3] = ["Objective gap"] * (len(gaps) - 1)
        remarks = [
            f"Warning: {text}" for text in shared([run.summary.get("warnings", []) for run in self.runs.values()])
        ]
        for name, figures in self._figures().items():
            cost, *rest = headline.cells(figures)
            shares = ["-" if figures.get(key) is None else f"{figures[key]:z.2%}" for key in gaps]
            rows.append([name, cost, *shares, *rest, *headline.cells(figures, [*self._planning(), *self._own()])])
            if figures.get("gap_note"):
                remarks.append(f"{name}: the gap is {figures['gap_note']}.")
            remarks += [f"{name}: {text}" for text in headline.about_curtailment(figures)]
            if figures.get("clipped"):
                remarks.append(
                    f"{name}: asked for more than was possible {figures['clipped']:,} times, and was clipped."
                )
        if len(gaps) > 1:
            remarks.append(
                "Gap is in cost, to the cheapest schedule. Objective gap is in each row's own objective, to a lower "
                "bound on it, so the true one may be smaller."
            )
        remarks += headline.about_optimum(self._figures().get("optimum"))
        remarks += headline.about_heat(self._figures().values())
        header += ["Min pu", "Peak kW", "Broken", "Curtailed", *(_PLANNING[key] for key, _, _ in self._planning())]
        header += [label for _, label, _ in self._own()]
        return header, rows, [*remarks, *first["notes"]]

    def _repr_html_(self) -> str:
        header, rows, remarks = self.worded()
        return table(header, rows) + bullets(remarks)


def compare(
    scenario: Scenario | str | Path,
    policies: Sequence[Any],
    *,
    out: str | Path | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Run each policy on the scenario's drivers. With no `out`, nothing is written.

    A policy is an allocator or a scheduler, as `run` takes them; `uncoordinated`; or text that joins an allocator, a
    scheduler, an objective and `KEY=VALUE` settings with `+`, as in `proportional+ga+cost`.
    """
    scenario = as_scenario(scenario)
    if out is not None:
        check_free(Path(out), force, _MARKER)
    entrants = entrants_of(scenario, policies)
    tell = progress or quietly

    def play(folder: Path | None) -> Comparison:
        runs, solved = {}, Solved()
        for number, (name, (own, objects)) in enumerate(entrants.items(), 1):

            def named(stage: str, done: int, total: int, name: str = name) -> None:
                tell(f"{name}: {stage}", done, total)

            runs[name] = run_prepared(
                prepare(own.given, objects), folder and folder / _folder_name(number, name), tell=named, solved=solved
            )
        return Comparison(runs)

    if out is None:
        return play(None)
    with staged(Path(out), force, _MARKER) as staging:
        try:
            _store(play(staging), staging, scenario["output.report"])
        except PolicyError as error:
            # The failed run lies inside the staging folder, which is about to be removed.
            error.run = Run(error.run.folder.rename(next_free(f"{Path(out).resolve()}-failed")))
            raise
    return Comparison({name: Run(Path(out).resolve() / _folder_name(n, name)) for n, name in enumerate(entrants, 1)})


def _folder_name(number: int, name: str) -> str:
    return f"{number}-{re.sub(r'[^A-Za-z0-9+]+', '-', Path(name).name).strip('-')[:60]}"


def _store(comparison: Comparison, folder: Path, with_report: bool) -> None:
    (folder / "comparison.csv").write_bytes(as_csv(comparison.table.reset_index()))
    if with_report:
        (folder / "report.html").write_text(report.render_comparison(comparison.runs, *comparison.worded()), "utf-8")
    runs = {name: _folder_name(number, name) for number, name in enumerate(comparison.runs, 1)}
    (folder / _MARKER).write_bytes(as_json({"format": FORMAT, "runs": runs, "versions": versions()}))
