"""The policies that `compare` and `capacity` are given, each as a scenario."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evcoord.agents.policies.catalogue import BUILT_IN, METHODS

from ..errors import InputError, Problems, suggest
from ..inputs.policies import OBJECT, find, installed
from ..inputs.preparation import prepare
from ..scenario.layers import Table, nested, overlay, parse_value
from ..scenario.policy_tables import table_name, without_foreign_settings
from .runner import warn
from .scenario import Scenario

_OBJECTIVES = ("wait", "cost", "both")
_SHARED = ("driver", "fleet", "time", "tariff", "seed", "limits", "load", "network")


def entrants_of(scenario: Scenario, policies: Sequence[Any]) -> dict[str, tuple[Scenario, dict[str, Any]]]:
    """Every policy's scenario and objects, all checked before the first run starts."""
    if isinstance(policies, str) or not policies:
        raise InputError("name at least one policy to compare, as in `evcoord compare llf cheapest`")
    problems = Problems()
    chosen: dict[str, tuple[Table, dict[str, Any]]] = {}
    for policy in policies:
        with problems.gathering():
            if isinstance(policy, str):
                if policy in chosen:
                    raise InputError(f"{policy} is named twice; leave one out")
                name, objects, settings = policy, {}, _settings_of(policy, scenario["policy.driver"])
            else:
                name, role = getattr(policy, "__name__", type(policy).__name__), _role_of(policy, repr(policy))
                objects, settings = {role: policy}, {f"policy.{role}": OBJECT + name}
            table = overlay(scenario.given, nested(settings | ({"output.baseline": False} if chosen else {})))
            if "policy.scheduler" in settings:
                table["policy"].pop("schedulers", None)
            chosen[f"{name} {len(chosen) + 1}" if name in chosen or name == "optimum" else name] = (table, objects)
    entrants, warnings = {}, []
    tables = without_foreign_settings([table for table, _ in chosen.values()], [scenario.given])
    for (name, (_, objects)), table in zip(chosen.items(), tables, strict=True):
        with problems.gathering():
            warnings.append(prepare(table, objects).warnings)
            entrants[name] = (Scenario(table), objects)
    problems.raise_any()
    warn(shared(warnings))
    return entrants


def own_pair(scenario: Scenario) -> str:
    """The names of its allocator and scheduler, as in `pso+ga`."""
    return "+".join(scenario[f"policy.{role}"].rpartition(":")[2] for role in ("allocator", "scheduler"))


def shared(warnings: Sequence[Sequence[str]]) -> list[str]:
    """Those of every run. A setting that counts in one of them is not idle."""
    return [text for text in warnings[0] if all(text in own for own in warnings)]


def _settings_of(text: str, driver: str) -> dict[str, Any]:
    known = {name: role for role in ("allocator", "scheduler") for name in (*BUILT_IN[role], *installed(role))}
    settings: dict[str, Any] = {}
    file, _, class_name = text.rpartition(":")
    whole_path = class_name.isidentifier() and Path(file).is_file()  # a path may hold + or =
    for part in [text] if whole_path else map(str.strip, text.split("+")):
        key, assigned, value = part.partition("=")
        if assigned and not whole_path:
            key = key if key.startswith("policy.") else f"policy.{key}"
            if key.split(".")[1].lower() in (*_SHARED, table_name(driver)):
                raise InputError(f"{text}: compare keeps the drivers and the grid the same; vary those with `sweep`")
            found = {key: parse_value(value)}
        elif part == "uncoordinated":
            found = {"policy.allocator": "unlimited", "policy.scheduler": "immediate"}
        elif part in _OBJECTIVES:
            found = {"policy.objective": part}
        elif ".py" in part:
            file, colon, class_name = part.rpartition(":")
            spec = f"{Path(file).absolute()}{colon}{class_name}" if colon else part
            found = {f"policy.{_role_of(find('scheduler', spec, part, {})[1], part)}": spec}
        elif part in known:
            found = {f"policy.{known[part]}": part}
        elif part in BUILT_IN["driver"] or part in installed("driver"):
            raise InputError(
                f"{part} is a driver, and compare keeps the drivers the same; use --set policy.driver={part}"
            )
        else:
            raise InputError(f"{part} is not a policy; {suggest(part, [*known, 'uncoordinated', *_OBJECTIVES])}")
        if twice := found.keys() & settings.keys():
            raise InputError(f"{text} sets {twice.pop()} twice; to compare the two, put a space between them")
        settings |= found
    return settings


def _role_of(policy: Any, name: str) -> str:
    for role in ("scheduler", "allocator"):
        if hasattr(policy, METHODS[role]):
            return role
    raise InputError(f"{name} is neither a scheduler nor an allocator; give it `schedule` or `allocate`")
