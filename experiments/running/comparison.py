"""Several policies on the same drivers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from evcoord.agents import PolicyError
from evcoord.network.listing import some

from .. import report
from ..inputs.preparation import prepare
from ..report.document import bullets, table
from ..results import headline
from ..results.headline import records, several
from ..results.headline.best import findings
from ..results.headline.figures import Figure, shown
from ..results.headline.several import Row, Who
from ..results.yardsticks import Solved
from ..store.export import as_csv
from ..store.files import FORMAT, as_json
from ..store.folder import check_free, next_free, staged
from ..store.versions import versions
from .entrants import entrants_of
from .recording import Progress, quietly
from .result import Run
from .runner import run_prepared
from .scenario import Scenario, as_scenario

_MARKER = "comparison.json"
_FIRST_COLUMNS = (
    *("cost", "gap", "energy_kwh", "sessions_short", "unmet_kwh", "mean_wait_h", "loss_kwh", "min_vm_pu", "peak_kw"),
    *("violations", "objective", "objective_bound", "objective_gap", "worst_tenth_satisfaction"),
)
"""As released. The other headline figures follow them."""
_AIMS = ("objective", "cost_weight", "wait_weight", "wait_value_per_h")
_CHEAPEST = (
    "The schedule with the least energy cost, which `gap` is measured from. `objective_bound` is the least objective."
)
_UNLIKE = "The policies have different objectives, so each has its own optimum, and their objectives do not compare."


@dataclass(frozen=True)
class Comparison:
    runs: dict[str, Run]
    """By policy, in the order given."""

    @property
    def table(self) -> pd.DataFrame:
        """One row a policy, with its `caveats`, and last the optimum of energy cost alone."""
        rows = {name: headline.record(run.summary, *_FIRST_COLUMNS) for name, run in self.runs.items()}
        if first := next((run.summary for run in self.runs.values() if run.summary.get("optimum")), None):
            best = first["optimum"] | {"optimum": first["optimum"], "currency": first["currency"], "notes": [_CHEAPEST]}
            rows["optimum"] = headline.record(best, *_FIRST_COLUMNS)
        return records.frame(rows.values()).set_axis(pd.Index(rows, name="policy"))

    def worded(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The header, rows and remarks that the terminal and the report show."""
        summaries, aims = {name: run.summary for name, run in self.runs.items()}, self._aims()
        own = {name: headline.record(summary) for name, summary in summaries.items()}
        optima = {
            "optimum" if len(aims) == 1 else f"optimum for {some(names, 2)}": headline.record(best)
            for names in aims
            if (best := headline.optimum_of(summaries[names[0]]))
        }
        rows = [Row([name], {Who(name): record}) for name, record in own.items()]
        rows += [Row([name], {}, partial(Figure.cell, run=record)) for name, record in optima.items()]
        said = several.worded(["Policy"], rows, shown([*own.values(), *optima.values()]))
        remarks = [*several.idle_in_all(list(summaries.values())), *said.caveats, *[_UNLIKE] * (len(aims) > 1)]
        return said.header, said.rows, [*remarks, *said.notes]

    def findings(self) -> list[str]:
        """Which policy is best at what, and which are equal."""
        return findings({name: run.summary for name, run in self.runs.items()}, len(self._aims()) == 1)

    def _aims(self) -> list[list[str]]:
        """The policies, grouped by their objective."""
        groups: dict[tuple[Any, ...], list[str]] = {}
        for name, run in self.runs.items():
            groups.setdefault(tuple(map(run.settings["policy"].get, _AIMS)), []).append(name)
        return list(groups.values())

    def _repr_html_(self) -> str:
        header, rows, remarks = self.worded()
        return table(header, rows, several.text_columns(header)) + bullets([*self.findings(), *remarks])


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
    runs = {name: _folder_name(number, name) for number, name in enumerate(comparison.runs, 1)}
    if with_report:
        links = {name: f"{own}/report.html" for name, own in runs.items() if (folder / own / "report.html").exists()}
        page = report.render_comparison(
            comparison.runs, *comparison.worded(), findings=comparison.findings(), links=links
        )
        (folder / "report.html").write_text(page, "utf-8")
    (folder / _MARKER).write_bytes(as_json({"format": FORMAT, "runs": runs, "versions": versions()}))
