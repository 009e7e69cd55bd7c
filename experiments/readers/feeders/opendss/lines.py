"""A line of an OpenDSS script, and its words."""

import re
from pathlib import Path
from typing import NamedTuple

from evcoord.experiments.errors import InputError

_VALUE = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_NAME = r"""(?!["'(\[{])(?:[^\s,=!/]|/(?!/))+"""
"""Only its first letter can open a bracket, as in `Line.a(1).length=2`."""
_WORD = re.compile(rf"(?P<comment>!|//)|^\s*(?P<more>~)|(?:(?P<name>{_NAME})\s*=\s*)?(?P<value>{_VALUE})|(?P<stray>=)")
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {message}")


class Word(NamedTuple):
    name: str
    """In lower case; empty where the value is known by its position."""
    value: str
    """With its quotes or brackets."""
    start: int = -1
    """Where it begins in its line, and ends."""
    end: int = -1

    @property
    def bare(self) -> str:
        return self.value[1:-1].strip() if self.value[0] in _CLOSERS else self.value


def words_of(line: Line) -> list[Word]:
    words = []
    for match in _WORD.finditer(line.text):
        if match["comment"]:
            break
        if match["stray"]:
            raise line.error("an = lacks its name or its value; complete it, or take it out")
        value = match["value"] or match["more"]
        closer = _CLOSERS.get(value[0], "")
        # As in OpenDSS, the end of the line closes a bracket.
        value = value if value[1:].endswith(closer) else value + closer
        words.append(Word((match["name"] or "").lower(), value, *match.span()))
    return words
