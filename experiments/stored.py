"""A finished run, in a folder or in memory."""

import io
import json
import tomllib
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from .errors import InputError
from .folder import staged

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

FORMAT = 1


class Run:
    """`summary` is `summary.json`, and each table is the Parquet file of its name, read when first used."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        """None for a run that was not written to disk."""
        self._memory: dict[str, io.BytesIO] = {}

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self._json("summary.json")

    @cached_property
    def sessions(self) -> "pd.DataFrame":
        return self._frame("sessions")

    @cached_property
    def charging(self) -> "pd.DataFrame":
        return self._frame("charging")

    @cached_property
    def buses(self) -> "pd.DataFrame":
        return self._frame("buses")

    @cached_property
    def grid(self) -> "pd.DataFrame":
        return self._frame("grid")

    @cached_property
    def violations(self) -> "pd.DataFrame":
        return self._frame("violations")

    @cached_property
    def branches(self) -> "pd.DataFrame":
        return self._frame("branches")

    @cached_property
    def events(self) -> "pd.DataFrame":
        import pandas as pd
        import pyarrow as pa

        events = self._table("events").to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
        return events.astype({"seq": "int64"})

    def explain(self, agent: str) -> str:
        """The story of an EV, a session, an aggregator or `dno`, built from the causes in the log."""
        from .inspection.stories import explain

        return explain(self, agent)

    def save(self, out: str | Path, *, force: bool = False) -> "Run":
        """Write the run folder, and return the run that is stored there."""
        with staged(Path(out), force) as staging:
            copy = Run(staging)
            for name in self._names():
                copy._write(name, self._read(name))
            if copy._has("summary.json") and not copy._has("report.html") and copy._settings()["output"]["report"]:
                copy._write_report()
        return Run(Path(out).resolve())

    def __repr__(self) -> str:
        return f"<Run {self.folder or 'in memory'}>"

    def _names(self) -> list[str]:
        if self.folder is None:
            return list(self._memory)
        return sorted(path.relative_to(self.folder).as_posix() for path in self.folder.rglob("*") if path.is_file())

    def _has(self, name: str) -> bool:
        return name in self._memory if self.folder is None else (self.folder / name).is_file()

    def _create(self, name: str) -> IO[bytes]:
        if self.folder is None:
            return self._memory.setdefault(name, _KeptOpen())
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return (self.folder / name).open("wb")

    def _write(self, name: str, content: bytes) -> None:
        with self._create(name) as file:
            file.write(content)

    def _write_report(self) -> None:
        from .report import render

        self._write("report.html", render(self).encode())

    def _open(self, name: str) -> IO[bytes]:
        if not self._has(name):
            raise InputError(f"{self.folder or 'the run'} has no {name}; run its scenario.toml again")
        return io.BytesIO(self._memory[name].getvalue()) if self.folder is None else (self.folder / name).open("rb")

    def _read(self, name: str) -> bytes:
        with self._open(name) as file:
            return file.read()

    def _json(self, name: str) -> Any:
        content = self._read(name)
        try:
            return json.loads(content)
        except ValueError as error:
            raise InputError(f"{self.folder}/{name} is damaged ({error}); run its scenario.toml again") from None

    def _settings(self) -> dict[str, Any]:
        content = self._read("scenario.toml")
        try:
            return tomllib.loads(content.decode())
        except ValueError as error:
            raise InputError(f"{self.folder}/scenario.toml is damaged ({error}); restore it") from None

    def _table(self, name: str, columns: list[str] | None = None) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        with self._open(f"{name}.parquet") as file:
            try:
                # Arrow's threads may still hold a Python file when the interpreter exits, which aborts it.
                return pq.ParquetFile(file).read(columns, use_threads=False)
            except (pa.ArrowException, OSError) as error:
                problem = f"{self.folder}/{name}.parquet is damaged ({error}); run its scenario.toml again"
                raise InputError(problem) from None

    def _frame(self, name: str) -> "pd.DataFrame":
        return self._table(name).to_pandas()


class _KeptOpen(io.BytesIO):
    def close(self) -> None:
        pass


def load_run(folder: str | Path) -> Run:
    """Open a run folder. That of a failed run has only `events`."""
    run = Run(Path(folder).absolute())
    if not (run._has("summary.json") or run._has("failure.json")):
        inside = sorted([*Path(folder).glob("*/summary.json"), *Path(folder).glob("runs/*/summary.json")])
        fix = f"one of the runs in it, such as {inside[0].parent}" if inside else "the folder that `run` wrote"
        raise InputError(f"{folder} is not a run folder: it has no summary.json. Give {fix}")
    head = run._json("summary.json" if run._has("summary.json") else "failure.json")
    stored = head.get("format") if isinstance(head, dict) else None
    if not isinstance(stored, int):
        raise InputError(f"{folder} is not a run folder: its summary.json has no `format`")
    if stored > FORMAT:
        raise InputError(f"{folder} has format {stored}, and this version reads up to {FORMAT}; upgrade evcoord")
    return run
