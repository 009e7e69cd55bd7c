"""Finds the policies that a scenario names, and checks their settings."""

import ast
import hashlib
import inspect
import sys
import traceback
import types
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from evcoord.agents.policies.catalogue import BUILT_IN, METHODS, built_in
from evcoord.agents.policies.parts.declarations import Declarations

from ..errors import InputError, Problems, suggest
from ..scenario.keys import Policy
from ..scenario.validation import validated

OBJECT = "python:"
"""Marks, in a stored scenario, a policy that was passed as an object."""
Modules = dict[Path, types.ModuleType]
"""The policy files, and the modules beside them, that a run has imported."""


@dataclass(frozen=True)
class Maker:
    """Makes one policy for each agent from a class, or hands every agent the same object."""

    name: str
    """Its settings are the keys `policy.<name>.*`."""
    source: Any
    settings: BaseModel | None = None

    def __call__(self) -> Any:
        if not isinstance(self.source, type):
            return self.source
        return self.source() if self.settings is None else self.source(self.settings)

    @cached_property
    def declared(self) -> Declarations:
        return Declarations.of(self())

    def heeds(self, what: str) -> bool:
        """Whether it may use this optional input."""
        return self.declared.heeds is None or what in self.declared.heeds


def installed(role: str) -> dict[str, Any]:
    return {point.name: point for point in entry_points(group=f"evcoord.{role}s")}


def load_policies(policy: Policy, objects: Mapping[str, Any], problems: Problems, modules: Modules) -> dict[str, Maker]:
    """Makers by key: `allocator`, `scheduler`, `driver` and `schedulers.<aggregator>`."""
    named = {role: (role, getattr(policy, role)) for role in METHODS}
    named |= {f"schedulers.{name}": ("scheduler", spec) for name, spec in policy.schedulers.items()}
    tables: dict[str, Any] = policy.model_extra or {}
    makers, used = {}, set()
    for key, (role, spec) in named.items():
        used.add(spec.rpartition(":")[2].lower())
        with problems.gathering():
            name, source = _of_object(objects[key]) if key in objects else find(role, spec, f"policy.{key}", modules)
            used.add(name.lower())
            makers[key] = _maker(f"policy.{key}", role, name, source, tables)
    idle = {name: role for role, names in BUILT_IN.items() for name in names}
    for name in tables:
        if name.lower() in used:
            continue
        with problems.gathering():
            if name not in idle:
                known = [*Policy.model_fields, *idle, *sorted(used)]
                raise InputError(f"policy.{name} is not a key, or a policy of this run; {suggest(name, known)}")
            _maker(f"policy.{name}", idle[name], name, built_in(name), tables)
    return makers


def find(role: str, spec: str, key: str, modules: Modules) -> tuple[str, Any]:
    """The name and the class of a built-in policy, an installed one, or `file.py:Class`."""
    file, _, class_name = spec.rpartition(":")
    if spec in BUILT_IN[role]:
        return spec, built_in(spec)
    if file.endswith(".py"):
        if (path := Path(file).resolve()) not in modules:
            modules[path] = _execute(Path(file), key, modules)
        module = modules[path]
        if not hasattr(module, class_name):
            classes = [name for name, value in vars(module).items() if hasattr(value, METHODS[role])]
            hint = suggest(class_name, classes) if classes else f"it has no class with a `{METHODS[role]}` method"
            raise InputError(f"{key}: {file} does not define {class_name}; {hint}")
        return class_name, getattr(module, class_name)
    if spec.startswith(OBJECT):
        raise InputError(f"{key} was a Python object; pass it to run() again, or name it as file.py:Class")
    if spec.endswith(".py"):
        raise InputError(f"{key} = {spec!r}: name the class too, as {spec}:ClassName")
    points = installed(role)
    if spec not in points:
        raise InputError(f"{key} = {spec!r} is not a known {role}; {suggest(spec, [*BUILT_IN[role], *points])}")
    try:
        return spec, points[spec].load()
    except Exception as error:
        raise InputError(f"{key} = {spec!r}: loading {points[spec].value} raised {error!r}") from None


def companions(file: Path) -> list[Path]:
    """The modules and packages beside a policy file that it imports, directly or through them."""
    return sorted(_imported(file, file.parent, {file}) - {file})


def _imported(file: Path, folder: Path, seen: set[Path]) -> set[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return seen
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        names += [node.module] if isinstance(node, ast.ImportFrom) and node.module and not node.level else []
        for top in (name.partition(".")[0] for name in names):
            package = (folder / top).rglob("*.py") if (folder / top / "__init__.py").is_file() else ()
            for path in (folder / f"{top}.py", *package):
                if path not in seen and path.is_file():
                    seen.add(path)
                    _imported(path, folder, seen)
    return seen


def _execute(file: Path, key: str, modules: Modules) -> types.ModuleType:
    """Run the file afresh, and those beside it that the run has not imported.

    No byte-code is cached, which could go stale or litter the user's folder.
    """
    if not file.is_file():
        raise InputError(f"{key}: {file} does not exist; a path is relative to the file that names it")
    module = types.ModuleType(f"evcoord_policy_{hashlib.sha1(bytes(file)).hexdigest()[:10]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    beside = {_module_name(path, file.parent): path.resolve() for path in companions(file)}
    beside = {name: path for name, path in beside.items() if name not in sys.stdlib_module_names}
    for name, path in beside.items():
        if path in modules:
            sys.modules[name] = modules[path]
        else:
            sys.modules.pop(name, None)
    writes_no_cache, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(file.parent))
    try:
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{key}: {where}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(file.parent))
        sys.dont_write_bytecode = writes_no_cache
    modules |= {path: sys.modules[name] for name, path in beside.items() if name in sys.modules}
    return module


def _module_name(path: Path, folder: Path) -> str:
    return ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")


def _of_object(source: Any) -> tuple[str, Any]:
    return (source if isinstance(source, type) else type(source)).__name__, source


def _maker(key: str, role: str, name: str, source: Any, tables: Mapping[str, Any]) -> Maker:
    if not callable(getattr(source, METHODS[role], None)):
        raise InputError(
            f"{key}: {name} is not a{'n' * (role[0] == 'a')} {role}; give it `{METHODS[role]}(self, view)`"
        )
    table: dict[str, Any] = {}
    for other, own in tables.items():
        if other.lower() == name.lower():
            if not isinstance(own, Mapping):
                raise InputError(f"policy.{other} is a table of settings; write policy.{other}.KEY=VALUE")
            table |= own
    model = getattr(source, "Settings", None)
    if not (inspect.isclass(source) and inspect.isclass(model) and issubclass(model, BaseModel)):
        if table:
            raise InputError(f"policy.{name}: {name} takes no settings here; remove {', '.join(table)}")
        maker = Maker(name, source)
    elif name.lower() in Policy.model_fields:
        raise InputError(f"{key}: the settings of {name} would clash with the key policy.{name.lower()}; rename it")
    else:
        problems = Problems()
        maker = Maker(name, source, validated(model, table, problems, f"policy.{name}"))
        unknown = sorted(set(table) - set(model.model_fields)) if model.model_config.get("extra") is None else []
        problems += [f"policy.{name}.{field} is not a key; {suggest(field, model.model_fields)}" for field in unknown]
        problems.raise_any()
    try:
        Declarations.of(maker())
    except ValidationError as error:
        if error.title != Declarations.__name__:
            raise InputError(f"{key}: {name} raised ValidationError: {error}") from None
        faults = "; ".join(f"`{fault['loc'][0]}`: {fault['msg'].lower()}" for fault in error.errors())
        raise InputError(f"{key}: {name} declares {faults}; mend or rename that attribute") from None
    except Exception as error:
        call = f"{name}({'' if maker.settings is None else 'settings'})"
        raise InputError(f"{key}: {call} raised {type(error).__name__}: {error}") from None
    return maker
