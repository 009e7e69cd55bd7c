"""The lines of an OpenDSS script, with its redirects followed."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from evcoord.experiments.errors import InputError

from ..source import MAX_BYTES, text_of
from .lines import Line, words_of
from .shape_files import ShapeFiles

_MAX_DEPTH, _MAX_FILES = 30, 10_000


def expanded(path: Path) -> list[Line]:
    """A script that needs no other file. Redirects, changes of folder and block comments become plain comments,
    and shapes have the values of their files."""
    return list(_Reader(path.parent).lines(path, ()))


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder, self._size, self._files = folder, 0, 0
        self._shapes = ShapeFiles()

    def lines(self, path: Path, chain: tuple[Path, ...]) -> Iterator[Line]:
        text, in_block = text_of(path), False
        self._folder, self._size, self._files = path.parent, self._size + len(text), self._files + 1
        self._check_size(path)
        for number, content in enumerate(text.removesuffix("\n").split("\n"), 1):
            line, comment = Line(path, number, content), Line(path, number, f"! {content}")
            if in_block or content.lstrip().startswith("/*"):
                in_block = "*/" not in content
                yield comment
                continue
            words = words_of(line) if re.match(r"(?i)\s*(red|com|cd|set\s+datapath)", content) else []
            verb = words[0].bare.lower() if words and not words[0].name else ""
            if len(words) > 1 and ("redirect".startswith(verb) or "compile".startswith(verb)) and len(verb) > 2:
                yield comment
                yield from self._followed(line, words[1].bare, (*chain, path.resolve()), stay=verb[0] == "c")
            elif len(words) == 2 and verb in ("cd", "set"):
                # A folder that is not here is its author's, where the files stood together.
                folder = _found(self._folder, words[1].bare, line)
                self._folder = folder if folder and folder.is_dir() else self._folder
                yield comment
            else:
                line = self._shapes.inlined(line, partial(_found, self._folder, line=line))
                self._size += max(len(line.text) - len(content), 0)
                self._check_size(path)
                yield line

    def _check_size(self, path: Path) -> None:
        if self._size > MAX_BYTES or self._files > _MAX_FILES:
            most = f"{MAX_BYTES / 1e6:,.0f} MB or {_MAX_FILES:,} files"
            raise InputError(
                f"{path}: the feeder is over the limit of {most}; study a part, or use fewer or shorter shapes"
            )

    def _followed(self, line: Line, name: str, chain: tuple[Path, ...], stay: bool) -> Iterator[Line]:
        before = self._folder
        found = (_found(before, spelling, line) for spelling in (name, f"{name}.dss"))
        path = next((path for path in found if path and path.is_file()), None)
        if path is None:
            raise line.error(f"there is no file {name} in {before}; give its path from there")
        if path.resolve() in chain or len(chain) > _MAX_DEPTH:
            raise line.error(
                f"{name} leads back to this file, or is nested over {_MAX_DEPTH} files deep; take the redirect out"
            )
        yield from self.lines(path, chain)
        self._folder = path.parent if stay else before


def _found(folder: Path, name: str, line: Line) -> Path | None:
    """As Windows would find it: with either slash, and in any letter case."""
    path = folder
    try:
        for part in Path(name.replace("\\", "/")).parts:
            alike = [path / part] if (path / part).exists() else []
            alike = alike or [other for other in path.iterdir() if other.name.lower() == part.lower()]
            if len(alike) > 1:
                raise line.error(f"{part} could be {alike[0].name} or {alike[1].name}; write its exact name")
            path = alike[0]
    except (OSError, IndexError):
        return None
    return path
