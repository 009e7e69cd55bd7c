"""The files of a run, in a folder or in memory."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


class RunFiles:
    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._memory: dict[str, io.BytesIO] = {}

    def names(self) -> list[str]:
        if self.folder is None:
            return list(self._memory)
        return sorted(path.relative_to(self.folder).as_posix() for path in self.folder.rglob("*") if path.is_file())

    def has(self, name: str) -> bool:
        return name in self._memory if self.folder is None else (self.folder / name).is_file()

    def create(self, name: str) -> IO[bytes]:
        if self.folder is None:
            return self._memory.setdefault(name, _KeptOpen())
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return (self.folder / name).open("wb")

    def write(self, name: str, content: bytes) -> None:
        with self.create(name) as file:
            file.write(content)

    def open(self, name: str) -> IO[bytes]:
        if not self.has(name):
            raise InputError(f"{self.folder or 'the run'} has no {name}; run its scenario.toml again")
        return io.BytesIO(self._memory[name].getvalue()) if self.folder is None else (self.folder / name).open("rb")

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def json(self, name: str) -> Any:
        content = self.read(name)
        try:
            return json.loads(content)
        except ValueError as error:
            raise InputError(f"{self.folder}/{name} is damaged ({error}); run its scenario.toml again") from None

    def table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with self._parquet(name) as file:
            return file.read(columns, use_threads=False)

    def batches(self, name: str, rows: int) -> Iterator[pa.RecordBatch]:
        with self._parquet(name) as file:
            yield from file.iter_batches(rows, use_threads=False)

    @contextmanager
    def _parquet(self, name: str) -> Iterator[pq.ParquetFile]:
        """Read it without Arrow's threads: one that still holds a Python file at the exit aborts the interpreter."""
        with self.open(f"{name}.parquet") as file:
            try:
                yield pq.ParquetFile(file, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                problem = f"{self.folder}/{name}.parquet is damaged ({error}); run its scenario.toml again"
                raise InputError(problem) from None

    def frame(self, name: str) -> "pd.DataFrame":
        return self.table(name).to_pandas()


class _KeptOpen(io.BytesIO):
    def close(self) -> None:
        pass


def as_json(value: Any) -> bytes:
    return (json.dumps(value, indent=2, allow_nan=False) + "\n").encode()


def check_format(folder: Path | str, stored: int) -> None:
    if stored > FORMAT:
        raise InputError(f"{folder} has format {stored}, and this version reads up to {FORMAT}; upgrade evcoord")
