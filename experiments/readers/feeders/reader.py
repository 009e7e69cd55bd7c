"""Users' feeders: pandapower's named networks, and pandapower JSON, MATPOWER and OpenDSS files.

Each format is parsed as data. Nothing in a file is executed, and no engine is given a path.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from evcoord.experiments.errors import InputError, suggest
from evcoord.experiments.readers import feeders
from evcoord.experiments.scenario.feeder_names import NETWORKS, SIMBENCH, network_of
from evcoord.network import Feeder, load_feeder
from evcoord.network.feeders.catalogue import FEEDERS

from . import opendss
from .opendss.lines import Line
from .opendss.script import expanded
from .source import text_of

_FORMATS = "pandapower JSON (.json), a MATPOWER case (.m) or an OpenDSS master file (.dss)"


def read_feeder(source: str) -> Feeder:
    """The feeder of this name, or in this file. Raises `InputError`."""
    if source in FEEDERS:
        return load_feeder(source)
    if name := network_of(source):
        return _named(name)
    if source.startswith(SIMBENCH):
        return _named(source)
    path = Path(source)
    if not path.is_file():
        hint = f"name {_FORMATS}" if path.suffix or path.is_dir() else suggest(path.name, [*FEEDERS, *NETWORKS])
        shown = source if path.suffix else path.name
        raise InputError(f"network.feeder = {shown!r} is neither a file nor a known feeder; {hint}")
    if _is_opendss(path):
        return _from_script(path, tuple(expanded(path)))
    if path.suffix.lower() not in (".json", ".m"):
        pickled = " A pickle can run code, so save the net with `to_json`." * (path.suffix in (".p", ".pkl", ".pickle"))
        raise InputError(f"{path}: a feeder file is {_FORMATS}.{pickled}")
    return _from_text(path, text_of(path))


def self_contained(path: Path) -> bytes:
    """One file that gives the same feeder: an OpenDSS script has its redirects and shapes written into it."""
    return "".join(f"{line.text}\n" for line in expanded(path)).encode() if _is_opendss(path) else path.read_bytes()


def _is_opendss(path: Path) -> bool:
    return path.suffix.lower() == ".dss"


# A run asks for its feeder several times. The content is part of each key, so a changed file is read again.
@lru_cache(maxsize=2)
def _from_script(path: Path, lines: tuple[Line, ...]) -> Feeder:
    with _blaming(path):
        return opendss.commands.feeder_of(path.name, lines)


@lru_cache(maxsize=2)
def _from_text(path: Path, text: str) -> Feeder:
    with _blaming(path):
        return (feeders.matpower if path.suffix.lower() == ".m" else feeders.pandapower_json).feeder_of(path.name, text)


@lru_cache(maxsize=4)
def _named(name: str) -> Feeder:
    with _blaming(name):
        if name.startswith(SIMBENCH):
            return feeders.simbench_grids.feeder_of(name, name.removeprefix(SIMBENCH))
        return feeders.pandapower_json.named_feeder(name)


@contextmanager
def _blaming(source: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(*(f"{source}: {problem}" for problem in error.args)) from None
