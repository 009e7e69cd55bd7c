"""A validated scenario."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .bundled import bundled
from .errors import Problems
from .feeder_defaults import defaults_for
from .keys import Fleet, Keys, Policy, Spread
from .layers import Table, anchored, nested, overlay, read_scenario, read_toml
from .validation import dotted_keys, likely_key, validated

DEFAULT = "two-stage"


class Scenario:
    """A bundled scenario or a TOML file, with `settings` such as {"fleet.size": 496} laid over it.

    Read a key as `scenario["fleet.size"]`. Bad keys raise `InputError`, which lists every problem.
    """

    def __init__(self, source: str | Path = DEFAULT, settings: Mapping[str, Any] | None = None) -> None:
        self._settle(read_scenario(source, Path.cwd()), settings or {})

    @classmethod
    def load(cls, source: str | Path = DEFAULT, settings: Mapping[str, Any] | None = None) -> "Scenario":
        return cls(source, settings)

    @classmethod
    def _of(cls, table: Table, settings: Mapping[str, Any] | None = None) -> "Scenario":
        scenario = cls.__new__(cls)
        scenario._settle(table, settings or {})
        return scenario

    def with_settings(self, settings: Mapping[str, Any]) -> "Scenario":
        """A copy with these keys changed. Paths are relative to the working folder."""
        return self._of(self._given, settings)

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
        return f"Scenario(settings={self._given})"

    def _settle(self, table: Table, settings: Mapping[str, Any]) -> None:
        self._given = overlay(table, anchored(nested(settings), Path.cwd()))
        problems = Problems()
        keys = validated(Keys, overlay(_defaults(self._given), self._given), problems)
        assert keys, "every key has a default"
        for name, value in (keys.policy.model_extra or {}).items():
            if not isinstance(value, dict):
                problems.append(f"policy.{name} is not a key; {likely_key(f'policy.{name}', list(dotted_keys(Keys)))}")
        tables = {name: value for name, value in keys.policy if name in Policy.model_fields or isinstance(value, dict)}
        self._keys = keys.model_copy(update={"policy": Policy(**tables)})
        if problems:
            from .inputs import prepare

            prepare(self, known=problems)  # raises, adding what is wrong with the files and policies


def _defaults(given: Table) -> Table:
    """What a scenario stands on: the defaults of tables that may be given in part, and those of its feeder."""
    spreads = {name: field.default for name, field in Fleet.model_fields.items() if isinstance(field.default, Spread)}
    table = {"fleet": {name: spread.model_dump() for name, spread in spreads.items()}}
    network = given.get("network")
    feeder = network.get("feeder") if isinstance(network, dict) else None
    path = bundled("feeders", ".toml").get(feeder if isinstance(feeder, str) else Keys().network.feeder)
    return overlay(table, read_toml(path) if path else defaults_for(str(feeder), given))
