"""Finds what ships in `evcoord.configs`."""

from functools import cache
from importlib.resources import files
from pathlib import Path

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
