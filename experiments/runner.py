"""Runs a scenario from its inputs to a stored `Run`."""

import json
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from evcoord.agents import PolicyError

from .assistant import later
from .folder import check_free, next_free, staged
from .scenario import DEFAULT, Scenario
from .stored import FORMAT, Run

if TYPE_CHECKING:
    from .inputs import Inputs

Progress = Callable[[str, int, int], None]
"""Called with a stage, the steps done in it, and their number."""
_LIBRARIES = (
    "evcoord",
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "mesa",
    "simpy",
    "pyswarms",
    "deap",
    "pandapower",
    "highspy",
)


def run(
    scenario: Scenario | str | Path = DEFAULT,
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    allocator: Any = None,
    scheduler: Any = None,
    driver: Any = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Simulate a scenario. With no `out`, nothing is written and the run stays in memory.

    A policy may be a name, `file.py:Class`, a class (each agent gets its own) or an object (all share it).
    Raises `InputError` before the run starts, or `PolicyError`, whose `run.events` is the log up to the failure.
    """
    started = time.perf_counter()
    given = {"allocator": allocator, "scheduler": scheduler, "driver": driver}
    settings: dict[str, Any] = {f"policy.{role}": name for role, name in given.items() if isinstance(name, str)}
    settings |= {} if seed is None else {"seed": seed}
    scenario = scenario.with_settings(settings) if isinstance(scenario, Scenario) else Scenario(scenario, settings)
    if out is not None:
        check_free(Path(out), force)
    progress = progress or (lambda stage, done, total: None)
    progress("inputs", 0, 1)
    from .inputs import prepare

    inputs = prepare(scenario, {role: policy for role, policy in given.items() if not isinstance(policy, str | None)})
    timings = {"inputs": time.perf_counter() - started}
    if out is None:
        return _fill(Run(), inputs, progress, timings)
    with staged(Path(out), force) as staging:
        try:
            _fill(Run(staging), inputs, progress, timings)
        except PolicyError as error:
            error.run = Run(staging.rename(next_free(f"{Path(out).resolve()}-failed")))
            raise
    return Run(Path(out).resolve())


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found


def _fill(stored: Run, inputs: "Inputs", progress: Progress, timings: dict[str, float]) -> Run:
    import numpy as np
    import pandas as pd

    from evcoord.agents.model import simulate

    from . import yardsticks
    from .event_log import EventLog
    from .export import as_csv, as_parquet
    from .results import results_of

    setup, keys, timeline = inputs.setup, inputs.keys, inputs.setup.tariff.timeline

    @contextmanager
    def stage(name: str, steps: int = 1) -> Iterator[Callable[[int], None]]:
        started = time.perf_counter()
        progress(name, 0, steps)
        yield lambda step: progress(name, step, steps)
        timings[name] = time.perf_counter() - started

    grid, first = setup.grid, np.zeros(1, np.int64)
    later(grid.feeder.referee.solve, *grid.cases(0 * grid.base_kw[first], first))  # so that it is ready when needed
    _store_inputs(stored, inputs)
    try:
        with (
            stage("simulation", timeline.steps) as tick,
            stored._create("events.parquet") as file,
            closing(EventLog(file, timeline)) as log,
        ):
            trace = simulate(setup, log.write, tick)
    except PolicyError as error:
        stored._write("failure.json", _json({"format": FORMAT, "error": str(error), "versions": versions()}))
        error.run = stored
        raise
    with stage("figures"):
        results = results_of(setup, trace, keys.wear)
    tables, others = results.tables, {}
    beside = pd.DataFrame({"time": tables["grid"].time})
    if keys.output.baseline:
        with stage("baseline", timeline.steps) as tick:
            baseline = yardsticks.uncoordinated(setup, trace, tick)
        tables["sessions"]["baseline_cost"] = baseline.tables["sessions"].cost
        tables["sessions"]["baseline_kwh"] = baseline.tables["sessions"].delivered_kwh
        columns = ["ev_kw", "loss_kw", "min_vm_pu", "instant_min_vm_pu", "instant_peak_kw"]
        beside = beside.join(baseline.tables["grid"][columns].add_prefix("baseline_"))
    for title, other in inputs.beside.items():
        with stage(title, timeline.steps) as tick:
            others[title] = yardsticks.replayed(other, trace, tick, keys.wear)
    if keys.output.optimum:
        with stage("optimum"):
            optimum, best = yardsticks.optimum_figures(setup, trace, keys.output.optimum_effort)
        beside["optimum_ev_kw"] = best.ev_kw.sum(axis=1)
    with stage("verdict"):
        summary = {"format": FORMAT, **results.figures}
        summary |= {"baseline": baseline.figures} if keys.output.baseline else {}
        summary |= {"beside": {title: other.figures for title, other in others.items()}} if others else {}
    if keys.output.optimum:
        summary |= {"optimum": optimum} | yardsticks.gap(results.figures, optimum)

    for name, table in {**tables, "yardsticks": beside}.items():
        stored._write(f"{name}.parquet", as_parquet(table))
    if len(inputs.left_out):
        stored._write("left_out.csv", as_csv(inputs.left_out))
    unused = any(session.discharge_kw for session in setup.sessions) and not summary["discharged_kwh"]
    idle = ["Some cars can discharge, but none did. Of the built-in schedulers, only milp and levelling do"] * unused
    stored._write("timings.json", _json({"search_seconds": trace.search_seconds}))
    summary |= {
        "sessions_left_out": len(inputs.left_out),
        "seed": keys.seed,
        "currency": keys.tariff.currency,
        "verdict_engine": setup.grid.feeder.referee.name,
        "notes": [*inputs.notes, *idle],
        "versions": versions(),
    }
    stored.summary = summary
    if keys.output.report and stored.folder is not None:
        with stage("report"):
            stored._write_report()
    summary["timings"] = {
        f"{name}_s": round(value, 3) for name, value in (timings | {"total": sum(timings.values())}).items()
    }
    stored._write("summary.json", _json(summary))
    return stored


def _store_inputs(stored: Run, inputs: "Inputs") -> None:
    grid = inputs.setup.grid
    for name, content in inputs.files.items():
        stored._write(name, content)
    stored._write("scenario.toml", tomli_w.dumps(inputs.resolved).encode())
    network = {
        "name": grid.feeder.name,
        "buses": grid.feeder.buses,
        "classes": grid.classes,
        "sources": grid.feeder.source_buses,
        "branches": grid.feeder.branches,
        "transformers": grid.feeder.transformers,
        "phases": grid.feeder.phases,
        "aggregators": {
            name: [grid.feeder.buses[n] for n in nodes] for name, nodes in inputs.setup.aggregators.items()
        },
    }
    stored._write("network.json", _json(network))


def _json(value: Any) -> bytes:
    return (json.dumps(value, indent=2, allow_nan=False) + "\n").encode()
