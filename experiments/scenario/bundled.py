"""Finds what ships in `evcoord.configs`."""

from functools import cache
from importlib.resources import files
from pathlib import Path

from ..errors import InputError, suggest

ROOT = Path(str(files("evcoord.configs")))


@cache
def bundled(folder: str, suffix: str) -> dict[str, Path]:
    """The files of one folder by name, such as `bundled("prices", ".csv")`."""
    return {path.stem: path for path in sorted((ROOT / folder).glob(f"*{suffix}"))}


def scenarios() -> dict[str, Path]:
    return bundled("", ".toml")


def source(value: str, folder: str) -> Path:
    """The bundled table of this name, or else the file."""
    return bundled(folder, ".csv").get(value, Path(value))


def existing(key: str, value: str, folder: str) -> Path:
    path, names = source(value, folder), bundled(folder, ".csv")
    if not value:
        raise InputError(f"{key} is empty; name a file" + f", or {suggest('', names)}" * bool(names))
    if not path.is_file():
        hint = (
            suggest(path.name, names) if names and not path.suffix else "a path is relative to the file that names it"
        )
        raise InputError(f"{key}: there is no file {path}; {hint}")
    return path
