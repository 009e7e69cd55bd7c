"""Lists what the installed evcoord offers, and says where that falls short of an earlier list.

`python tests/release/public_names.py` prints the list. Annotations, private names and the module in which a name is
defined are no part of it.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import tempfile
import textwrap
import tomllib
from pathlib import Path
from unittest import mock

import typer
from pydantic import BaseModel

from evcoord.experiments import Scenario
from evcoord.experiments.cli import main

MODULES = [
    "evcoord.network",
    "evcoord.agents",
    "evcoord.agents.policies",
    "evcoord.experiments",
    "evcoord.experiments.readers",
    "evcoord.experiments.readers.table",
    "evcoord.experiments.report",
    "evcoord.experiments.rl",
    "evcoord.configs",
]
POLICIES = {
    "capso": ["Capso"],
    "cheapest": ["Cheapest"],
    "delegated": ["Delegated"],
    "dimming": ["Dimming"],
    "drivers": ["ByStay", "Mixed", "Punctual"],
    "envelopes": ["Envelopes"],
    "flexibility": ["Flexibility"],
    "ga": ["Ga"],
    "levelling": ["Levelling"],
    "milp": ["Milp"],
    "proportional": ["Proportional"],
    "pso": ["Pso"],
    "rules": ["Edf", "Fcfs", "Immediate", "Llf"],
    "timers": ["GbSmart", "Timer"],
    "unlimited": ["Unlimited"],
}
OTHERS = [
    "evcoord.experiments.cli:main",
    "evcoord.experiments.wear:annual_cost",
    # A saved episode holds a file that imports these two.
    "evcoord.agents.policies.views:SurveyView",
    "evcoord.experiments.rl.shares:Shares",
    *(f"evcoord.agents.policies.{module}:{name}" for module, names in POLICIES.items() for name in names),
]
NESTED = {
    "fleet.waypoints": [{"time": "20:00", "soc": 0.5}],
    "links.outages": [{"agent": "dno", "start": "18:00", "hours": 1}],
    "network.generators": [{"bus": "2", "max_kw": 1}],
    "prices.blocks": [{"price_per_kwh": 1}],
    "shapes": {"NAME": {}},
}
"""One of each table that the default scenario has none of, so that its keys show."""


def names():
    """Each name, with its parameters if it is called."""
    exported = [f"{module}:{name}" for module in MODULES for name in _find(f"{module}:__all__") or ()]
    found = {}
    for path in [*exported, *OTHERS]:
        if (thing := _find(path)) is not None:
            found |= _described(path, thing)
    return found


def commands():
    """Each command with its arguments in order, and each flag with its kind and default."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as called:
        main(["--help"])
    group, found = typer.main.get_command(called.call_args.args[0]), {}
    for name, command in {"": group, **group.commands}.items():
        title = f"evcoord {name}".strip()
        found[title] = []
        for parameter in command.params:
            default = "" if parameter.required else f"={_shown(parameter.default)}"
            if parameter.param_type_name == "argument":
                # A user gives it by its place, so its name is free.
                found[title].append(f"{len(found[title]) + 1}{'...' * (parameter.nargs != 1)}{default}")
            else:
                kind = "switch" if parameter.is_flag else "values" if parameter.multiple else "value"
                found |= {f"{title} {flag}": kind + default for flag in [*parameter.opts, *parameter.secondary_opts]}
    return found


def keys():
    """Each scenario key with its default, as `evcoord init` writes them; an unset key has an empty text."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "scenario.toml"
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            main(["init", str(file)])
        table = tomllib.loads(re.sub(r"^# (\w+ = )", r"\1", file.read_text("utf-8"), flags=re.MULTILINE))
    nested = Scenario("two-stage", NESTED)
    return dict(_flat("", table)) | dict(_flat("", {key: nested[key] for key in NESTED}))


PARTS = {"names": names, "commands": commands, "keys": keys}


def broken(released, now):
    """What a user of `released` would miss in `now`. New names, and new parameters that are optional, are fine."""
    for name, before in released.items():
        after = now.get(name)
        if after is None:
            yield f"{name} is gone"
        elif not (_takes(before, after) if isinstance(before, list) and isinstance(after, list) else before == after):
            yield f"{name} was {before}, and is {after}"


def _takes(before, after):
    """Whether every call that fitted the parameters `before` means the same under those `after`."""
    old, new = _parameters(before), _parameters(after)
    for name, (place, default, named) in old.items():
        if name not in new:
            return False
        new_place, new_default, new_named = new[name]
        if place not in (None, new_place) or default not in (None, new_default) or named > new_named:
            return False
    return all(default is not None or name.startswith("*") for name, (_, default, _) in new.items() if name not in old)


def _parameters(words):
    """For each name: its place or None, its default or None, and whether it can be given by name."""
    found, placed, named = {}, True, "/" not in words
    for word in words:
        name, has_default, default = word.partition("=")
        if word not in ("*", "/"):
            place = len(found) if placed and not name.startswith("**") else None
            found[name] = place, default if has_default else None, named
        placed &= not name.startswith("*")
        named |= word == "/"
    return found


def _find(path):
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


def _described(path, thing):
    if not inspect.isclass(thing):
        return {path: _signature(thing) if inspect.isroutine(thing) else "value"}
    own = [base for base in thing.__mro__ if base.__module__.startswith("evcoord.")]
    if not own:
        return {path: "value"}
    found = {path: _signature(thing)}
    for base in thing.__mro__:
        if base not in own and base.__module__ == "builtins" and base is not object:
            found[f"{path} is a {base.__name__}"] = "base"
    members = {name for base in own for name in [*vars(base), *inspect.get_annotations(base), *_assigned(base)]}
    if issubclass(thing, BaseModel):
        members = {name for name in members if not name.startswith("model_")}
    for name in sorted(members):
        if not name.startswith("_") or name in ("__getitem__", "__len__", "__iter__", "__contains__"):
            member = getattr(thing, name, None)
            # A field may become a property, and a property a field.
            called = inspect.isclass(member) or inspect.isfunction(member) or inspect.ismethod(member)
            found |= _described(f"{path}.{name}", member) if called else {f"{path}.{name}": "attribute"}
    return found


def _assigned(kind):
    """The attributes that `__init__` sets."""
    init = vars(kind).get("__init__")
    if not inspect.isfunction(init) or dataclasses.is_dataclass(kind):
        return []
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(init))))
    stores = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    return [node.attr for node in stores if ast.unparse(node.value) == "self"]


def _signature(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # a plain subclass of a built-in
        return ["*args"]
    words = []
    for each in parameters:
        if each.name.startswith("_") or each.name == "self":
            continue
        if each.kind is each.KEYWORD_ONLY and not {"*", "*args"} & set(words):
            words.append("*")
        name = {each.VAR_POSITIONAL: "*args", each.VAR_KEYWORD: "**kwargs"}.get(each.kind, each.name)
        words.append(name if each.default is each.empty else f"{name}={_shown(each.default)}")
        if each.kind is each.POSITIONAL_ONLY:
            words = [*(word for word in words if word != "/"), "/"]
    return words


def _shown(value):
    if isinstance(value, Path):
        return repr(value.as_posix())
    if isinstance(value, float) and value.is_integer():
        return repr(int(value))
    if inspect.isroutine(value) or inspect.isclass(value):
        return "<function>"
    if dataclasses.is_dataclass(value) or isinstance(value, BaseModel):
        with contextlib.suppress(TypeError, ValueError):
            if value == type(value)():
                return "<all defaults>"
    return repr(value)


def _flat(key, value):
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _flat(f"{key}.{name}" if key else name, item)
    elif isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        for number, item in enumerate(value):
            yield from _flat(f"{key}[{number}]", item)
    else:
        yield key, _shown(value)


if __name__ == "__main__":
    parts = {
        part: ",\n".join(f"    {json.dumps(name)}: {json.dumps(value)}" for name, value in listed().items())
        for part, listed in PARTS.items()
    }
    print("{\n" + ",\n".join(f'  "{part}": {{\n{lines}\n  }}' for part, lines in parts.items()) + "\n}")
