"""Files that hold several tables, one under another, each with a header of its own."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from evcoord.experiments.errors import InputError
from evcoord.experiments.scenario.file_keys import PriceKeys, SeriesKeys

from ..table.names import says
from ..table.sheet import TIMED, is_header, matching, squashed


@dataclass
class _Block:
    """All the stretches of a file that have one header."""

    names: list[str]
    lines: list[int] = field(default_factory=list)
    """Counted from 0, with those of the headers."""


def one_block(path: Path, text: str, key: str, keys: SeriesKeys, warnings: list[str]) -> str:
    """The text with the other tables' lines left empty, so that all lines keep their numbers."""
    blocks = chosen = _blocks(text)
    if len(blocks) < 2:
        return text
    if keys.column:
        wanted = squashed(keys.column)
        exact = [one for one in blocks if wanted in map(squashed, one.names)]
        chosen = exact or [one for one in blocks if any(wanted in squashed(name) for name in one.names)]
    open_meteo = "utc_offset_seconds" in text[:200].lower()  # It puts daily figures under the hourly ones.
    if open_meteo:
        chosen = sorted(chosen, key=lambda one: len(one.lines))[-1:]
    elif not keys.column and not isinstance(keys, PriceKeys):
        chosen = [one for one in blocks if not says(" ".join(one.names), "export")]
    headers = "; ".join(f"line {one.lines[0] + 1}: {', '.join(one.names[:6])}" for one in blocks[:6])
    several = f"there are {len(blocks)} tables ({headers})"
    if len(chosen) != 1:
        raise InputError(f"{path}: {several}; set {key}.column to a column that only one has, or give them one header")
    if not keys.column and not open_meteo:
        read = f"only that on line {chosen[0].lines[0] + 1} is read"
        warnings.append(f"{path.name}: {several}, and {read}; set {key}.column to choose")
    dropped = {line for one in blocks if one is not chosen[0] for line in one.lines}
    return "\n".join("" if number in dropped else line for number, line in enumerate(text.split("\n")))


def _blocks(text: str) -> list[_Block]:
    """Those whose rows have times."""
    lines = text.split("\n")
    timed = matching(pa.array(lines, pa.large_string()), TIMED)
    openings: list[tuple[int, list[str]]] = []
    for below in np.flatnonzero(~timed[:-2] & timed[1:-1] & timed[2:]) + 1:
        separator = max(",;\t|", key=lines[below - 1].count)
        first, names = int(below), list[str]()
        # A row of units may stand under the names.
        while first and below - first < 2 and is_header(cells := _cells(lines[first - 1], separator)):
            if len(cells) != len(_cells(lines[below], separator)):
                break
            first -= 1
            names = [f"{upper} {lower}".strip() for upper, lower in zip(cells, names or [""] * len(cells), strict=True)]
        if names:
            openings.append((first, names))
    blocks: dict[str, _Block] = {}
    for (first, names), end in zip(openings, [*(first for first, _ in openings[1:]), len(lines)], strict=False):
        blocks.setdefault(squashed("".join(names)), _Block(names)).lines += range(first, end)
    return list(blocks.values())


def _cells(line: str, separator: str) -> list[str]:
    unquoted = re.sub('"([^"]*)"', lambda quoted: quoted[1].replace(separator, " "), line)
    return [cell.strip() for cell in unquoted.split(separator)]
