"""Scenarios as nested tables: reading them, following `extends`, and laying one over another."""

import codecs
import copy
import os
import tomllib
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest
from .bundled import bundled, scenarios
from .feeder_names import SIMBENCH, network_of
from .values import is_file

Table = dict[str, Any]

# Keys that name a file, unless the value is the name of something in this bundled folder. `*` is any text.
_FILE_KEYS = {
    ("network", "feeder"): ("feeders", ".toml"),
    ("fleet", "sessions"): ("fleets", ".csv"),
    ("fleet", "habits"): ("habits", ".toml"),
    ("tariff", "prices"): ("prices", ".csv"),
    ("tariff", "export_prices"): ("prices", ".csv"),
    ("fleet", "expected"): ("fleets", ".csv"),
    ("load", "shapes", "*"): ("shapes", ".csv"),
    ("thermal", "ambient_c"): ("ambient", ".csv"),
    ("load", "meters"): ("meters", ".csv"),
    ("forecast", "shapes", "*"): ("shapes", ".csv"),
    ("homes", "pv"): ("shapes", ".csv"),
    ("tariff", "carbon"): ("signals", ".csv"),
    ("limits", "*_kw"): ("signals", ".csv"),
    ("sites", "*", "load"): ("signals", ".csv"),
    ("sites", "*", "limit_kw"): ("signals", ".csv"),
    ("sites", "*", "pv"): ("shapes", ".csv"),
    ("sites", "*", "*prices"): ("prices", ".csv"),
}
_NOT_FILES = {("fleet.expected", "none"), ("fleet.expected", "fleet")}
_POLICY_KEYS = [("policy", "allocator"), ("policy", "scheduler"), ("policy", "driver"), ("policy", "schedulers", "*")]
_DEEPEST = 32
"""Tables and lists inside each other. No key needs more than a few, and hundreds would exhaust Python's stack."""


def read_scenario(source: str | Path, folder: Path, chain: tuple[Path, ...] = ()) -> Table:
    """The keys of a bundled scenario or a file, over those that it extends, with absolute paths."""
    path = scenarios().get(source) if isinstance(source, str) else None
    path = path or (folder / Path(source).expanduser()).absolute()
    if (path / "scenario.toml").is_file():
        raise InputError(f"{source} is a folder; give its scenario, {Path(source) / 'scenario.toml'}")
    if not path.is_file():
        asked = f"{chain[-1]}: extends = " if chain else "scenario "
        raise InputError(f'{asked}"{source}" is not a file or a bundled scenario; {suggest(str(source), scenarios())}')
    if path.resolve() in map(Path.resolve, chain):
        raise InputError(f"{path}: `extends` leads back to this file; remove it from one of the files")
    table = read_toml(path)
    parent = table.pop("extends", None)
    table.pop("sweep", None)  # read by `sweep` alone, and not inherited
    if not isinstance(parent, str | None):
        raise InputError(f'{path}: extends must be one name or path in quotes, such as "two-stage"')
    table = anchored(table, path.parent)
    return overlay(read_scenario(parent, path.parent, (*chain, path)), table) if parent else table


def read_toml(path: Path) -> Table:
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:  # A code page can only be guessed.
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8; save the file as UTF-8") from None
    if not text.strip():
        raise InputError(f'{path} is empty; for the defaults, write extends = "two-stage"')
    try:
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise _too_deep(f"{path}: a value") from None
    except tomllib.TOMLDecodeError as error:
        fix = 'Text needs quotes, as in scheduler = "llf", a path needs / for \\, and a key may be set only once'
        if "\N{NO-BREAK SPACE}" in text:
            fix = "It holds no-break spaces; type plain ones"
        raise InputError(f"{path} is not valid TOML: {error}. {fix}") from None
    refuse_deep(table, f"{path}: ")
    return table


def refuse_deep(table: Mapping[str, Any], place: str = "") -> None:
    for key, value in table.items():
        level = [value]
        for _ in range(_DEEPEST - str(key).count(".")):
            holders = [one.values() if isinstance(one, Mapping) else one for one in level if _holds_more(one)]
            level = list({id(inner): inner for holder in holders for inner in holder}.values())
        if level:
            raise _too_deep(f"{place}{key!s:.40}")


def _holds_more(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple)


def _too_deep(what: str) -> InputError:
    return InputError(f"{what} is nested more than {_DEEPEST} deep; write keys such as fleet.size = 496")


def overlay(under: Mapping[str, Any], over: Mapping[str, Any]) -> Table:
    merged = copy.deepcopy(dict(under))
    for key, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if both_tables else copy.deepcopy(value)
    return merged


def nested(settings: Mapping[str, Any]) -> Table:
    """{"fleet.size": 9} as {"fleet": {"size": 9}}, with paths and NumPy numbers as TOML would hold them."""
    refuse_deep(settings)
    table: Table = {}
    for key, value in settings.items():
        value = _plain(value)
        for part in reversed(key.split(".")):
            value = {part.strip(): value}
        table = overlay(table, value)
    return table


def flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The reverse of `nested`."""
    settings: dict[str, Any] = {}
    for key, value in table.items():
        settings |= flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return settings


def parse_assignments(assignments: list[str]) -> Table:
    """`KEY=VALUE` flags. A value is read as TOML if it can be, and as text otherwise."""
    malformed = [text for text in assignments if not text.partition("=")[0].strip() or "=" not in text]
    if malformed:
        raise InputError(*(f"--set {text}: write KEY=VALUE, such as fleet.size=496" for text in malformed))
    return {key.strip(): parse_value(value) for key, _, value in (text.partition("=") for text in assignments)}


def parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    except RecursionError:
        raise _too_deep(f"the value {text:.20}...") from None


def anchored(table: Table, folder: Path) -> Table:
    return with_files(table, lambda key, path: str((folder / Path(path).expanduser()).absolute()))


def relative(path: str | Path, folder: str | Path = ".") -> str:
    """The way to `path` from `folder`; between two Windows drives there is none, so the absolute path."""
    try:
        return os.path.relpath(path, folder)
    except ValueError:
        return os.path.abspath(path)  # noqa: PTH100


def with_files(table: Table, change: Callable[[str, str], str]) -> Table:
    """A copy in which `change(key, path)` replaces each path."""
    table = copy.deepcopy(table)
    for route, names in _FILE_KEYS.items():
        for holder, key, dotted in _places(table, route):
            if dotted == "network.feeder" and (network_of(holder[key]) or holder[key].startswith(SIMBENCH)):
                continue
            if (route[0] in ("limits", "sites") or dotted == "tariff.carbon") and not is_file(holder[key]):
                continue
            if holder[key] and holder[key] not in bundled(*names) and (dotted, holder[key]) not in _NOT_FILES:
                holder[key] = change(dotted, holder[key])
    for route in _POLICY_KEYS:
        for holder, key, dotted in _places(table, route):
            file, _, class_name = holder[key].rpartition(":")
            if file.endswith(".py"):
                holder[key] = f"{change(dotted, file)}:{class_name}"
    return table


def _places(table: Any, route: tuple[str, ...], prefix: str = "") -> list[tuple[Table, str, str]]:
    keys = [key for key in table if fnmatchcase(key, route[0])] if isinstance(table, dict) else []
    if route[1:]:
        return [place for key in keys for place in _places(table[key], route[1:], f"{prefix}{key}.")]
    return [(table, key, prefix + key) for key in keys if isinstance(table[key], str)]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value
