"""Checks a table against a model, and words each problem as key, fault and likely fix."""

import copy
from collections.abc import Iterator
from typing import Any, TypeGuard, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ..errors import Problems, suggest
from .layers import Table

_Model = TypeVar("_Model", bound=BaseModel)
_NAMED_TABLES = ("shapes", "sites", "limit_files")
"""The user names the tables in these."""


def validated(model: type[_Model], table: Table, problems: Problems, prefix: str = "") -> _Model | None:
    """The model, with defaults in place of bad keys so that checking can go on; None if that is impossible."""
    table = copy.deepcopy(table)
    dropped: list[tuple[Any, ...]] = []
    while True:
        try:
            return model.model_validate(table)
        except ValidationError as failure:
            errors = failure.errors()
        routes = [_route(table, error["loc"]) for error in errors]
        worded: dict[object, str] = {}
        bad = [route for error, route in zip(errors, routes, strict=True) if error["type"] != "extra_forbidden"]
        for error, route in zip(errors, routes, strict=True):
            # A fault in a table or list that only follows from a bad value inside it would mislead.
            causes = dropped if error["type"] == "missing" else dropped + bad
            if any(len(cause) > len(route) and cause[: len(route)] == route for cause in causes):
                continue
            # A value that fits none of several types fails once for each; the first says enough.
            worded.setdefault(error["loc"] if error["type"] == "missing" else route, _word(model, error, route, prefix))
        problems.extend(worded.values())
        dropped += bad
        if not [route for route in routes if _drop(table, route)]:
            return None


def dotted_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        inner = [kind for kind in (field.annotation, *get_args(field.annotation)) if _is_model(kind)]
        yield prefix + name
        if inner:
            yield from dotted_keys(inner[0], f"{prefix}{name}.")


def likely_key(key: str, known: list[str]) -> str:
    """The fix for an unknown key: one spelt like it, in its own table or in another."""
    table, _, name = key.rpartition(".")
    head, *below = table.split(".")
    if head in _NAMED_TABLES and below:
        own = [one.replace(head, f"{head}.{below[0]}", 1) for one in known if one.startswith(f"{head}.")]
        known = own or known
    same_name = [other for other in known if other.rpartition(".")[2] == name.lower()]
    same_name.sort(key=lambda other: other.startswith(_NAMED_TABLES))
    beside = [other.rpartition(".")[2] for other in known if other.rpartition(".")[0] == table]
    with_unit = [other for other in beside if other.startswith(f"{name.lower()}_")]
    if same_name and not (table in ("sessions", "prices", "export_prices") and "mean" in suggest(name, beside)):
        return f"did you mean {same_name[0]}?"
    return suggest(with_unit[0] if with_unit else name, beside).replace("mean ", f"mean {table}." if table else "mean ")


def _word(model: type[BaseModel], error: Any, route: tuple[Any, ...], prefix: str) -> str:
    key = (prefix + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in route)).strip(".")
    if error["type"] == "extra_forbidden":
        plain = ".".join(part for part in (prefix, *route) if part and isinstance(part, str))
        return f"{key} is not a key; {likely_key(plain, list(dotted_keys(model, prefix and f'{prefix}.')))}"
    if error["type"] == "missing":
        return f"{key}.{error['loc'][-1]} is missing; give it a value"
    text = error["msg"].removeprefix("Value error, ").replace("Input should be", "must be")
    if error["type"] in ("model_type", "dict_type"):
        text = f"must be a table of keys, set as {key}.NAME"
    if error["type"] == "tuple_type":
        text = "must be a list in square brackets"
    value = error["input"]
    return f"{key}: {text}" if isinstance(value, dict) else f"{key} = {value!r:.60}: {text}"


def _route(table: Any, location: tuple[Any, ...]) -> tuple[Any, ...]:
    """The part of an error's location that is in the table; the rest names types."""
    route = []
    for part in location:
        in_list = isinstance(table, list | tuple) and isinstance(part, int) and part < len(table)
        if in_list or (isinstance(table, dict) and part in table):
            route.append(part)
            table = table[part]
    return tuple(route)


def _drop(table: Any, route: tuple[Any, ...]) -> bool:
    keys = route[: next((index for index, part in enumerate(route) if isinstance(part, int)), None)]
    for part in keys[:-1]:
        table = table.get(part, {})
    if not keys or keys[-1] not in table:
        return False
    del table[keys[-1]]
    return True


def _is_model(kind: Any) -> TypeGuard[type[BaseModel]]:
    return isinstance(kind, type) and hasattr(kind, "model_fields")
