"""A validated scenario."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import inputs
from ..scenario.keys import Keys
from ..scenario.layers import Table, anchored, nested, overlay, read_scenario, refuse_deep
from ..scenario.validation import dotted_keys, likely_key

DEFAULT = "two-stage"


class Scenario:
    """A bundled scenario or a TOML file, with `settings` such as {"fleet.size": 496} laid over it.

    Read a key as `scenario["fleet.size"]`. Bad keys raise `InputError`, which lists every problem.
    """

    def __init__(self, source: str | Path | Table = DEFAULT, settings: Mapping[str, Any] | None = None) -> None:
        table = source if isinstance(source, dict) else read_scenario(source, Path.cwd())
        refuse_deep(table)
        self.given = overlay(table, anchored(nested(settings or {}), Path.cwd()))
        """The keys that were set, as nested tables with absolute paths. `Scenario(given)` is the same scenario."""
        self._keys, problems = inputs.keys_of(self.given)
        if problems:
            inputs.prepare(self.given)  # raises, adding what is wrong with the files and policies

    @classmethod
    def load(cls, source: str | Path = DEFAULT, settings: Mapping[str, Any] | None = None) -> "Scenario":
        return cls(source, settings)

    def with_settings(self, settings: Mapping[str, Any]) -> "Scenario":
        """A copy with these keys changed. Paths are relative to the working folder."""
        return Scenario(self.given, settings)

    def to_dict(self) -> dict[str, Any]:
        """Every key, as nested tables."""
        return self._keys.model_dump(exclude_none=True)

    def __getitem__(self, key: str) -> Any:
        value: Any = self._keys.model_dump()
        for part in key.split("."):
            if not isinstance(value, dict) or part not in value:
                raise KeyError(f"{key} is not set; {likely_key(key, list(dotted_keys(Keys)))}")
            value = value[part]
        return value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._keys == other._keys

    def __repr__(self) -> str:
        return f"Scenario(settings={self.given})"


def as_scenario(source: Scenario | str | Path, settings: Mapping[str, Any] | None = None) -> Scenario:
    return Scenario(source.given if isinstance(source, Scenario) else source, settings)
