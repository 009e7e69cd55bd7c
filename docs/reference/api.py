"""Writes api.md, beside this file, from the docstrings of all that the public packages export."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

PACKAGES = [
    "evcoord.experiments",
    "evcoord.experiments.report",
    "evcoord.experiments.readers",
    "evcoord.experiments.rl",
    "evcoord.agents",
    "evcoord.agents.policies",
    "evcoord.network",
]


def page() -> str:
    blocks = [
        "# Python API",
        "`python docs/reference/api.py` writes this page from the docstrings.",
        "\n".join(f"- [`{package}`](#{package.replace('.', '')})" for package in PACKAGES),
    ]
    for package in map(import_module, PACKAGES):
        blocks += [f"## `{package.__name__}`", inspect.getdoc(package) or ""]
        for name in sorted(package.__all__):
            blocks += [f"### `{name}`", *_entry(name, getattr(package, name))]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _entry(name: str, thing: Any) -> Iterator[str]:
    if inspect.isclass(thing):
        own = [base for base in reversed(thing.__mro__) if base.__module__.startswith("evcoord.")]
        members = {member: row for base in own for member, *row in _members(base, _source(base).body)}
        if "__init__" in members:
            yield _code(name, _parameters(thing.__init__), "")
        yield ast.get_docstring(_source(thing)) or ""
        rows = [row for member, row in members.items() if not member.startswith("_")]
        if rows:
            lines = [f"| `{code}` | {' '.join(text.split())} |" for code, text in (map(_cell, row) for row in rows)]
            yield "\n".join(["| Member | Meaning |", "|---|---|", *lines])
    elif callable(thing):
        yield _code(name, _parameters(thing), _returns(_source(thing)))
        yield inspect.getdoc(thing) or ""


def _members(kind: type, body: list[ast.stmt]) -> Iterator[tuple[str, str, str]]:
    """The name, declaration and docstring of each member. A field's docstring is the text on the line after it."""
    for node, after in pairwise([*body, None]):
        text = str(after.value.value) if isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant) else ""
        match node:
            case ast.FunctionDef(name=name):
                member = getattr(kind, name)
                if inspect.isfunction(member) or inspect.ismethod(member):
                    code = f"{name}({', '.join(_parameters(member))}){_returns(node)}"
                else:
                    code = name + _returns(node).replace(" ->", ":")
                yield name, code, ast.get_docstring(node) or ""
                if name == "__init__":
                    yield from _members(kind, node.body)
            case ast.AnnAssign(target=ast.Name(id=name), value=value):
                default = f" = {ast.unparse(value)}" if isinstance(value, ast.Constant) else ""
                yield name, f"{name}: {_type(node.annotation)}{default}", text
            case ast.Assign(targets=[ast.Attribute(attr=name)]) | ast.AnnAssign(target=ast.Attribute(attr=name)):
                if text:
                    yield name, name, text


def _parameters(function: Any) -> list[str]:
    """As in the source, whose spelling of types is the same under every Python; a named constant shows its value."""
    arguments = _source(function).args
    values = inspect.signature(function).parameters
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults

    def word(argument: ast.arg, default: ast.expr | None = None) -> str:
        typed = f"{argument.arg}: {_type(argument.annotation)}" if argument.annotation else argument.arg
        if default is None:
            return typed
        value = values[argument.arg].default
        return f"{typed} = {repr(value) if isinstance(value, str | int) else ast.unparse(default)}"

    words = [word(*pair) for pair in zip(positional, defaults, strict=True) if pair[0].arg not in ("self", "cls")]
    if arguments.vararg or arguments.kwonlyargs:
        words.append("*" + (word(arguments.vararg) if arguments.vararg else ""))
    words += map(word, arguments.kwonlyargs, arguments.kw_defaults)
    return words + ([f"**{word(arguments.kwarg)}"] if arguments.kwarg else [])


def _code(name: str, parameters: list[str], returns: str) -> str:
    line = f"{name}({', '.join(parameters)}){returns}"
    if len(line) > 100:
        line = "\n".join([f"{name}(", *(f"    {parameter}," for parameter in parameters), f"){returns}"])
    return f"```python\n{line}\n```"


def _source(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _returns(node: ast.FunctionDef) -> str:
    return f" -> {_type(node.returns)}" if node.returns else ""


def _type(node: ast.expr) -> str:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ast.unparse(node)


def _cell(text: str) -> str:
    return text.replace("|", r"\|")


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")
