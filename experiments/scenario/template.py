"""The commented scenario that `evcoord init` writes."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from evcoord.agents.policies.catalogue import BUILT_IN, built_in

from .bundled import scenarios
from .keys import Keys, Policy
from .layers import Table, nested, relative, with_files


def template(values: Table, extends: str, settings: Mapping[str, Any], folder: Path) -> str:
    """Every key with its meaning and value. Only those in `settings` are not commented out."""
    values = with_files(values, lambda key, path: relative(path, folder))
    parent = extends if extends in scenarios() else relative(extends, folder)
    lines = [
        "# To change a key, remove the # before it. Paths are relative to this file.",
        f"extends = {inline(parent)}",
    ]
    chosen = nested(settings)
    lines += _section(Keys, values, chosen, "")
    tables = {name: built_in(name) for role, names in BUILT_IN.items() for name in names}
    for name, policy in tables.items():
        if hasattr(policy, "Settings"):
            own = policy.Settings().model_dump() | values["policy"].get(name, {})
            lines += _section(policy.Settings, own, chosen.get("policy", {}).get(name, {}), f"policy.{name}")
    for name in values["policy"].keys() - Policy.model_fields.keys() - tables.keys():
        lines += ["", tomli_w.dumps({"policy": {name: values["policy"][name]}}).strip()]
    return "\n".join(lines) + "\n"


def inline(value: Any) -> str:
    """A value as TOML on one line."""
    if isinstance(value, Mapping):
        value = {name: item for name, item in value.items() if item is not None}
        names = [tomli_w.dumps({name: 0}).rpartition(" = ")[0] for name in value]
        return (
            "{" + ", ".join(f"{name} = {inline(item)}" for name, item in zip(names, value.values(), strict=True)) + "}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inline, value))}]"
    value = value.isoformat() if isinstance(value, datetime) else value
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _section(model: type[BaseModel], values: Table, chosen: Table, name: str) -> Iterator[str]:
    if name:
        yield f"\n[{name}]"
    for key, field in model.model_fields.items():
        if not name and isinstance(field.default, BaseModel):
            yield from _section(type(field.default), values[key], chosen.get(key, {}), key)
        else:
            yield f"## {field.description}"
            yield f"{'' if key in chosen else '# '}{key} = {inline('' if values.get(key) is None else values[key])}"
