"""The files that OpenDSS's shapes name, written into the script. The engine then opens none, and a copy needs none."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from evcoord.experiments.errors import InputError

from ..source import MAX_BYTES, text_of
from . import words as known
from .lines import Line, Word, words_of

_BINARY = {"sng": "<f4", "dbl": "<f8"}
_ONE_COLUMN = re.compile(r"[-+.0-9eE\n]+")
_DECIMAL_COMMAS = re.compile(r"-?[01],\d+\s*")
"""OpenDSS would take the whole part for a first column."""
_INTERVALS = ("interval", "minterval", "sinterval")


class ShapeFiles:
    """Follows a script line by line. A line whose file cannot be read stays as it is."""

    def __init__(self) -> None:
        self._given: dict[str, dict[str, str]] = {}
        """Of each shape so far, its `npts` and `interval`."""
        self._active = ""

    def inlined(self, line: Line, find: Callable[[str], Path | None]) -> Line:
        if not (self._active or "shape." in line.text.lower()) or not (words := words_of(line)):
            return line
        first = words[0]
        if "." in first.name:
            self._active, _, key = first.name.rpartition(".")
            head, rest = f"edit {self._active}", [Word(key, first.value), *words[1:]]
        elif first.name or first.bare.lower() in ("~", "m", "more"):
            head, rest = "~", words[not first.name :]
        else:
            self._active = words[1].bare.lower() if len(words) > 1 else ""
            head, rest = f"{first.value} {self._active}", words[2:]
        if (kind := self._active.partition(".")[0]) not in known.SHAPES:
            self._active = ""
            return line
        given, written, changed = self._given.setdefault(self._active, {}), [head], False
        try:
            for name, word in known.named(kind, rest):
                arrays = _arrays(kind, name or "", word, given, find)
                written += _assignments(arrays, given) if arrays else [f"{name or word.name}={word.value}"]
                given["interval" if name in _INTERVALS else name or ""], changed = word.bare, changed or bool(arrays)
        except (OSError, ValueError, IndexError, InputError):
            return line
        return line._replace(text=" ".join(written)) if changed else line


def _arrays(
    kind: str, name: str, word: Word, given: dict[str, str], find: Callable[[str], Path | None]
) -> dict[str, list[str]]:
    if name.endswith("file"):
        names = ["hour"] * (float(given.get("interval", 1)) == 0)
        names += ["temp"] if kind == "tshape" else ["mult", "qmult"] if name == "pqcsvfile" else ["mult"]
        return dict(zip(names, _columns(find(word.bare), name, range(len(names)), False), strict=True))
    if name not in known.ARRAYS or "=" not in word.value:
        return {}
    file, *more = words_of(Line(Path(), 0, word.bare))
    column = next((int(option.bare) for option in more if option.name.startswith("c")), 1)
    header = any(option.name.startswith("h") and option.bare.lower().startswith(("y", "t")) for option in more)
    columns = [0] if file.name[:3] in _BINARY else [max(column, 1) - 1]
    return {name: _columns(find(file.bare), file.name, columns, header)[0]}


def _columns(path: Path | None, form: str, columns: range | list[int], header: bool) -> list[list[str]]:
    """Finite numbers, as text."""
    if path is None or not path.is_file() or path.stat().st_size > MAX_BYTES:
        raise OSError
    if form[:3] in _BINARY:
        found = np.frombuffer(path.read_bytes(), _BINARY[form[:3]]).reshape(-1, len(columns)).T.tolist()
        found = [list(map(repr, column)) for column in found]
    elif _ONE_COLUMN.fullmatch(text := text_of(path).rstrip()) and list(columns) == [0]:
        found = [text.split("\n")[header:]]  # A feeder may have hundreds of such years, so they are not rewritten.
    else:
        lines = text.split("\n")[header:]
        with_commas = [line for line in lines if "," in line]
        if list(columns) == [0] and with_commas and all(map(_DECIMAL_COMMAS.fullmatch, with_commas)):
            raise ValueError
        rows = [re.split(r"\s*,\s*|\s+", line.strip()) for line in lines]
        found = [[repr(float(row[column].strip('"'))) for row in rows] for column in columns]
    if not found[0] or not all(np.isfinite(np.array(column, float)).all() for column in found):
        raise ValueError
    return found


def _assignments(arrays: dict[str, list[str]], given: dict[str, str]) -> list[str]:
    """As in OpenDSS, `npts` cuts a longer file, and a shorter file cuts `npts`."""
    count = min(int(float(given.get("npts", 0))) or MAX_BYTES, *map(len, arrays.values()))
    given["npts"] = str(count)
    return [f"npts={count}", *(f"{name}=[{' '.join(values[:count])}]" for name, values in arrays.items())]
