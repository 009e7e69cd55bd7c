"""A run as a parcel that needs no shared disk, named by everything that could change its result."""

import hashlib
import inspect
import json
import tempfile
import traceback
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w

from evcoord.agents import PolicyError

from ..errors import InputError
from ..inputs.preparation import prepare
from ..results.yardsticks import Solved
from ..running.runner import run_prepared
from ..running.scenario import Scenario
from ..scenario.layers import Table
from ..store.export import as_parquet
from ..store.files import FORMAT
from ..store.versions import versions
from .ceiling import ceiling_figures
from .duty import duty_of

DUTY = "duty"
"""The job of a plan, which keeps only what the run asks of each asset."""
KEPT = ("summary.json", "grid.parquet", "sessions.parquet")
"""What a sweep keeps of each run unless it is asked for all."""


@dataclass(frozen=True)
class Task:
    table: Table
    """Every setting, with paths into `files`."""
    files: dict[str, bytes]
    files_digest: str
    engine: str
    installed: str
    """A digest of the installed policies that it uses."""
    job: str = "run"
    """`run`, `whole` to keep every file of the run, `optimum` for that alone, or `DUTY` and a number of steps."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, scenario: Scenario, job: str = "run") -> "Task":
        """Raises `InputError` for anything that would stop the run from starting."""
        inputs = prepare(scenario.given)
        setup = inputs.setup
        makers: list[Any] = [setup.allocator, setup.driver, *setup.schedulers.values()]
        installed = sorted({_source_digest(maker.source) for maker in makers})
        parts = [part for name, content in sorted(inputs.files.items()) for part in (name.encode(), content)]
        return cls(
            inputs.resolved, inputs.files, _digest(*parts), engine_digest(), "".join(installed), job, inputs.warnings
        )

    def changed(self, seed: int, fleet_size: int | None = None) -> "Task":
        size = {} if fleet_size is None else {"fleet": self.table["fleet"] | {"size": fleet_size}}
        return replace(self, table=self.table | {"seed": seed} | size)

    @property
    def key(self) -> str:
        # Asking for a report changes no result.
        table = self.table | {"output": self.table["output"] | {"report": None}}
        facts = [table, self.files_digest, self.engine, self.installed, self.job, versions()]
        return _digest(json.dumps(facts, sort_keys=True, default=str).encode())


@dataclass(frozen=True)
class Outcome:
    files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    solved: Solved = field(default_factory=dict)
    """The optima that it was not given."""


def execute(task: Task, known: Solved | None = None) -> Outcome:
    """Runs on a worker. A failure is an outcome too, so that it stops nothing else."""
    if task.engine != engine_digest():
        return Outcome(error="its worker has another version of evcoord; install the same one everywhere")
    with tempfile.TemporaryDirectory(prefix="evcoord-") as name:
        folder = Path(name)
        try:
            for path, content in task.files.items():
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                (folder / path).write_bytes(content)
            (folder / "scenario.toml").write_text(tomli_w.dumps(task.table), "utf-8")
            scenario = Scenario(folder / "scenario.toml")
            if task.job == "optimum":
                return Outcome({"summary.json": json.dumps(_optimum_alone(scenario), indent=2).encode()})
            solved = dict(known or {})
            run = run_prepared(prepare(scenario.given), solved=solved)
            stored = run.files
            if task.job.startswith(DUTY):
                tables = duty_of(run, int(task.job.removeprefix(DUTY)))
                duty = {f"{table}.parquet": as_parquet(rows) for table, rows in tables.items()}
                return Outcome(duty | {"summary.json": stored.read("summary.json")})
            kept = {path: stored.read(path) for path in (stored.names() if task.job == "whole" else KEPT)}
            return Outcome(kept, solved={key: best for key, best in solved.items() if key not in (known or {})})
        except (InputError, PolicyError) as error:
            return Outcome(error=str(error).replace(f"{name}/", ""))
        except (Exception, SystemExit) as error:
            return Outcome(error="".join(traceback.format_exception_only(error)).strip())


@cache
def engine_digest() -> str:
    """Of evcoord's own code and data, so that a corrected engine never serves its old results."""
    contents = []
    for package in ("network", "agents", "experiments", "configs"):
        root = Path(str(files(f"evcoord.{package}")))
        paths = sorted(path for path in root.rglob("*") if path.suffix in (".py", ".toml", ".csv"))
        contents += [path.read_bytes().replace(b"\r\n", b"\n") for path in paths]
    return _digest(*contents)


def _optimum_alone(scenario: Scenario) -> dict[str, Any]:
    inputs = prepare(scenario.given)
    figures = ceiling_figures(inputs.setup, scenario["output.optimum_effort"], bool(scenario["fleet.habits"]))
    said = {"warnings": inputs.warnings, "idle_settings": inputs.idle, "notes": inputs.notes}
    return {"format": FORMAT, **figures, **said, "versions": versions()}


def _source_digest(policy: Any) -> str:
    """Of the package that an entry point's policy comes from. Policy files and built-ins are covered elsewhere."""
    module = inspect.getmodule(policy if isinstance(policy, type) else type(policy))
    if module is None or module.__name__.startswith(("evcoord.", "evcoord_policy_")) or not module.__file__:
        return ""
    depth = module.__name__.count(".") + module.__file__.endswith("__init__.py")
    paths = sorted(Path(module.__file__).parents[depth - 1].rglob("*.py")) if depth else [Path(module.__file__)]
    return _digest(*(path.read_bytes() for path in paths))


def _digest(*parts: bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()[:16]
