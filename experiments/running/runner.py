"""Runs a scenario from its inputs to a stored `Run`."""

import logging
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evcoord.agents import PolicyError
from evcoord.agents.model import Simulation

from ..inputs.preparation import Inputs, prepare
from ..results.yardsticks import Solved
from ..store.folder import check_free, next_free, staged
from .recording import Progress, Recording, quietly
from .result import Run
from .scenario import DEFAULT, Scenario, as_scenario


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
    scenario, objects = with_policies(scenario, seed, allocator=allocator, scheduler=scheduler, driver=driver)
    if out is not None:
        check_free(Path(out), force)
    tell = progress or quietly
    tell("inputs", 0, 1)
    inputs = prepare(scenario.given, objects)
    warn(inputs.warnings)
    return run_prepared(inputs, out, force, tell, started)


def warn(warnings: Iterable[str]) -> None:
    """On standard error, unless the caller has set logging up otherwise."""
    for text in warnings:
        logging.getLogger("evcoord").warning("Warning: %s", text if text.isprintable() else repr(text)[1:-1])


def run_prepared(
    inputs: Inputs,
    out: str | Path | None = None,
    force: bool = False,
    tell: Progress = quietly,
    started: float | None = None,
    solved: Solved | None = None,
) -> Run:
    started = started or time.perf_counter()
    if out is None:
        return _play(Run(), inputs, tell, started, solved)
    with staged(Path(out), force) as staging:
        try:
            _play(Run(staging), inputs, tell, started, solved)
        except PolicyError as error:
            error.run = Run(staging.rename(next_free(f"{Path(out).resolve()}-failed")))
            raise
    return Run(Path(out).resolve())


def with_policies(source: Scenario | str | Path, seed: int | None, **policies: Any) -> tuple[Scenario, dict[str, Any]]:
    """The scenario with the seed and the policies that are names; and by role, those that are classes or objects."""
    settings: dict[str, Any] = {f"policy.{role}": name for role, name in policies.items() if isinstance(name, str)}
    objects = {role: policy for role, policy in policies.items() if not isinstance(policy, str | None)}
    return as_scenario(source, settings | ({} if seed is None else {"seed": seed})), objects


def _play(run: Run, inputs: Inputs, progress: Progress, started: float, solved: Solved | None) -> Run:
    recording = Recording(run, inputs, progress, started, solved)
    with recording.simulating():
        simulation = Simulation(inputs.setup, recording.log.write)
    return recording.finish(simulation)
