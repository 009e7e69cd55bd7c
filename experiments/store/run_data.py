"""What a finished run holds."""

import tomllib
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .files import RunFiles

if TYPE_CHECKING:
    import pandas as pd


class RunData:
    """`summary` is `summary.json`, and each table is the Parquet file of its name, read when first used."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        """None for a run that was not written to disk."""
        self.files = RunFiles(folder)

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.files.json("summary.json")

    @cached_property
    def sessions(self) -> "pd.DataFrame":
        return self.files.frame("sessions")

    @cached_property
    def charging(self) -> "pd.DataFrame":
        return self.files.frame("charging")

    @cached_property
    def buses(self) -> "pd.DataFrame":
        return self.files.frame("buses")

    @cached_property
    def grid(self) -> "pd.DataFrame":
        return self.files.frame("grid")

    @cached_property
    def violations(self) -> "pd.DataFrame":
        return self.files.frame("violations")

    @cached_property
    def branches(self) -> "pd.DataFrame":
        return self.files.frame("branches")

    @cached_property
    def sites(self) -> "pd.DataFrame":
        """Only of a run with sites."""
        return self.files.frame("sites")

    @cached_property
    def windows(self) -> "pd.DataFrame":
        """Only of a run with limits that vary."""
        return self.files.frame("windows")

    @cached_property
    def events(self) -> "pd.DataFrame":
        return self.files.frame("events").astype({"cause": "Int64"})

    @cached_property
    def network_prices(self) -> "pd.DataFrame":
        """`time`, `bus` and `per_kwh`: the last surcharge that a `price` message gave for each step."""
        from .network_prices import network_prices  # noqa: PLC0415 (it needs pandas, which `log` does not)

        return network_prices(self.files, self.grid.time)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """`scenario.toml`: every key, as nested tables."""
        content = self.files.read("scenario.toml")
        try:
            return tomllib.loads(content.decode())
        except ValueError as error:
            raise InputError(f"{self.folder}/scenario.toml is damaged ({error}); restore it") from None
