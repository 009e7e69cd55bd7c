"""Runs a study as a sweep, and sets its figures beside the published ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import Problems
from ..running.recording import Progress
from ..running.scenario import Scenario
from ..scenario.layers import flat, nested
from ..store.export import as_csv
from ..sweeps.plan import CASE, Design, Plan, make_plan
from ..sweeps.result import Sweep
from ..sweeps.statistics import interval
from ..sweeps.sweeping import carry_out
from .catalogue import find_study
from .measured import Measured
from .page import render
from .published import read_published
from .result import Reproduction

# The cases are each other's yardsticks, and a choice about the report must not rename the runs.
_LEAN = {"output.baseline": False, "output.optimum": False, "output.report": False}


@dataclass(frozen=True)
class Job:
    """A study's runs, checked but not yet made."""

    name: str
    plan: Plan
    changed: list[str]
    report: bool


def reproduce(
    study: str,
    seeds: int | Sequence[int] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Run a bundled study's cases, and judge its findings. With `out`, runs that are there are not run again.

    A key in `settings` that the study varies takes that one value.
    """
    return carry_through(
        make_job(study, seeds, settings or {}), None if out is None else Path(out), workers, cluster, progress
    )


def make_job(name: str, seeds: int | Sequence[int] | None, settings: Mapping[str, Any]) -> Job:
    study, given = find_study(name), flat(nested(settings))
    fixed = {key for keys in (*study.cases.values(), *study.tied.values()) for key in flat(nested(keys))}
    Problems(
        f"{key} is what sets the cases of {name} apart; leave it out, or use `evcoord sweep {study.scenario}`"
        for key in given
        if key in fixed
    ).raise_any()
    scenario = Scenario(study.scenario, given)
    own, now = flat(Scenario(study.scenario).to_dict()), flat(scenario.to_dict())
    vary = {key: [given[key]] if key in given else values for key, values in study.vary.items()}
    changed = [
        f"{key} = {value}" + (f" in place of {', '.join(map(str, study.vary[key]))}" if key in vary else "")
        for key, value in given.items()
        if key != "seed"
        and not key.startswith("output.")
        and (key in vary or key not in now or now[key] != own.get(key))
    ]
    first = {CASE: next(iter(study.cases))}
    design = Design(vary, study.cases, study.seeds if seeds is None else seeds, first, study.whole_runs, study.tied)
    plan = make_plan(scenario, _LEAN, design)
    return Job(name, plan, changed, scenario["output.report"])


def carry_through(
    job: Job, out: Path | None, workers: int | None, cluster: str | None, progress: Progress | None
) -> Reproduction:
    made: list[Reproduction] = []

    def files(sweep: Sweep) -> dict[str, bytes]:
        made.append(result := compared(job.name, sweep, job.changed))
        findings = [(one.claim, one.verdict, str(check)) for one in result.findings for check in one.checks]
        tables = {
            "comparison.csv": result.table,
            "findings.csv": pd.DataFrame(findings, columns=["finding", "verdict", "evidence"]),
        }
        changed = "; ".join(job.changed)
        written = {name: as_csv(table.assign(changed_inputs=changed)) for name, table in tables.items()}
        return written | ({"report.html": render(result).encode()} if job.report else {})

    sweep = carry_out(job.plan, out, workers, cluster, progress, files)
    return made[0] if made else compared(job.name, sweep, job.changed)


def compared(name: str, sweep: Sweep, changed: Sequence[str] = ()) -> Reproduction:
    study, published = find_study(name), read_published(name)
    measured = Measured(study.figures, sweep, published)
    rows = [
        {**where, "figure": figure, CASE: case, "published": published.value(figure, case, where)}
        | interval(measured.values(figure, case, where))
        for where in measured.settings
        for figure in study.figures
        for case in study.cases
    ]
    rows += [
        {"figure": figure, CASE: row, "published": published.value(figure, row)} | interval([value])
        for figure, exact in study.exact.items()
        for row, value in exact.values().items()
    ]
    table = pd.DataFrame(rows)
    table["difference"] = table["mean"] - table.published
    return Reproduction(name, table, list(study.findings(measured)), list(changed), measured)
