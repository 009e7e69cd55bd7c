"""Finished runs, kept by key. A run is there whole or not at all, whenever the process is killed."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from ..errors import InputError
from ..running.result import Run, load_run
from ..scenario.layers import with_files
from ..store.files import FORMAT, as_json, check_format
from ..store.folder import next_free
from ..store.versions import versions
from .tasks import Task
from .workers import Workers

MARKER = "sweep.json"
_PARTIAL = ".partial-"


class SweepFolder:
    def __init__(self, folder: Path | None) -> None:
        """With no folder, runs are kept in memory. Nothing is written before `open`."""
        self.folder = folder and folder.absolute()
        self.errors: dict[str, str] = {}
        self.reused = 0
        self._memory: dict[str, Run] = {}
        if self.folder and os.path.lexists(self.folder):
            others = not self.folder.is_dir() or any(_PARTIAL not in path.name for path in self.folder.iterdir())
            if others and not read_marker(self.folder):
                raise InputError(f"{folder} is not a sweep folder, and is never replaced; choose another --out")

    def open(self, plan: Mapping[str, Any]) -> None:
        """Start, or go on. The tables of a different earlier plan move to `earlier-001`; its runs stay for reuse."""
        if not self.folder:
            return
        marker = json.loads(json.dumps({"format": FORMAT, "plan": plan, "versions": versions()}, default=str))
        before = read_marker(self.folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for path in self.folder.glob(f"{_PARTIAL}*"):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            tables = self._tables()
            if tables and before and before["plan"] != marker["plan"]:
                earlier = next_free(str(self.folder / "earlier"))
                earlier.mkdir()
                shutil.copy(self.folder / MARKER, earlier)
                for path in tables:
                    path.rename(earlier / path.name)
                tables = []
            self._marker = marker
            self._put(MARKER, as_json(marker | {"finished": False, "files": [path.name for path in tables]}))
        except OSError as error:
            raise InputError(f"cannot write in {self.folder}: {error.strerror}; choose another --out") from None

    def close(self, files: Mapping[str, bytes]) -> None:
        """Write the tables, and mark the folder finished."""
        if self.folder:
            for path in self._tables():
                if path.name not in files:
                    path.unlink()  # such as a report that would no longer match the tables
            self._put(MARKER, as_json(self._marker | {"finished": False, "files": list(files)}))
            for name, content in files.items():
                self._put(name, content)
            self._put(MARKER, as_json(self._marker | {"finished": True, "files": list(files)}))

    def get(self, key: str) -> Run | None:
        if not self.folder:
            return self._memory.get(key)
        try:
            return load_run(self.folder / "runs" / key)
        except InputError:
            return None

    def fill(self, tasks: Sequence[Task], workers: Workers, progress: Callable[[int, int], None]) -> None:
        """Run those of the tasks that are not yet there."""
        unique = {task.key: task for task in tasks}
        due = [task for key, task in unique.items() if self.get(key) is None]
        self.reused += len(unique) - len(due)
        progress(len(unique) - len(due), len(unique))
        for done, (task, outcome) in enumerate(workers(due) if due else (), len(unique) - len(due) + 1):
            if outcome.error is None:
                self._keep(task, outcome.files)
            else:
                self.errors[task.key] = outcome.error
            progress(done, len(unique))

    def _tables(self) -> list[Path]:
        """The files that the last `close` wrote."""
        assert self.folder
        names = (read_marker(self.folder) or {}).get("files", [])
        return [path for path in self.folder.iterdir() if path.name in names and path.is_file()]

    def _keep(self, task: Task, files: Mapping[str, bytes]) -> None:
        if not self.folder:
            run = self._memory[task.key] = Run()
            for name, content in {"scenario.toml": tomli_w.dumps(task.table).encode(), **files}.items():
                run.files.write(name, content)
            return
        # Input files are stored once for all the runs that share them.
        shared = f"files/{task.files_digest}"
        if task.files and "scenario.toml" not in files and not (self.folder / shared).is_dir():
            self._put_folder(shared, task.files)
        table = with_files(task.table, lambda key, path: f"../../{shared}/{path}")
        self._put_folder(f"runs/{task.key}", {"scenario.toml": tomli_w.dumps(table).encode(), **files})

    def _put_folder(self, name: str, files: Mapping[str, bytes]) -> None:
        assert self.folder
        partial, target = self.folder / f"{_PARTIAL}{uuid.uuid4().hex}", self.folder / name
        try:
            for path, content in files.items():
                _write(partial / path, content)
            target.parent.mkdir(exist_ok=True)
            shutil.rmtree(target, ignore_errors=True)  # only a damaged run is ever written again
            partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _put(self, name: str, content: bytes) -> None:
        assert self.folder
        partial = self.folder / f"{_PARTIAL}{uuid.uuid4().hex}"
        try:
            _write(partial, content)
            partial.replace(self.folder / name)
        finally:
            partial.unlink(missing_ok=True)


def read_marker(folder: Path) -> dict[str, Any] | None:
    try:
        marker = json.loads((folder / MARKER).read_bytes())
        ours = "evcoord" in marker["versions"] and "plan" in marker and "files" in marker
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if ours:
        check_format(folder, marker["format"])
    return marker if ours else None


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
