"""Delimited text as columns of text cells. Nothing is converted here, so an id such as 007 or NA stays as typed."""

import csv
import difflib
import io
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.readers.text import read_text

Cells = NDArray[np.object_]
Mask = NDArray[np.bool_]

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 200
_MOST_ROWS_NAMED = 20
_SEPARATOR_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Table:
    """A file's cells, and what reading them has turned up so far."""

    path: Path
    header_line: int
    columns: dict[str, Cells]
    """(rows,) each, trimmed, under names in lower case with underscores."""
    lines: NDArray[np.int64]
    """(rows,) the line of the file on which each row starts."""
    problems: Problems
    notes: list[str]

    def __getitem__(self, column: str) -> Cells:
        """An absent column reads as empty cells."""
        return self.columns[column] if column in self.columns else np.full(len(self.lines), "", dtype=object)

    def refuse(self, column: str, rows: Mask, message: str, **details: NDArray[np.generic]) -> None:
        """Keep a problem for each of `rows`. In `message`, {cell} and each of `details` stand for that row's value."""
        if column not in self.columns:
            return  # `require` says so once, for all rows
        found = np.flatnonzero(rows)
        for row in found[:_MOST_ROWS_NAMED]:
            cell = self.columns[column][row]
            shown = repr(cell[:60]) if cell else "an empty cell"
            text = message.format(cell=shown, **{name: values[row] for name, values in details.items()})
            self.problems.append(f"{self.path}, line {self.lines[row]}, column {column}: {text}")
        if len(rest := found[_MOST_ROWS_NAMED:]):
            self.problems.append(f"{self.path}, {_name_lines(self.lines[rest])}, column {column}: the same fault")

    def note(self, column: str, rows: Mask, message: str) -> None:
        if rows.any():
            self.notes.append(f"{self.path}, {_name_lines(self.lines[rows])}, column {column}: {message}")

    def require(self, required: Collection[str], known: Collection[str]) -> None:
        """Keep a problem for each missing or misspelt column, and note the columns that are not used."""
        where = f"{self.path}, line {self.header_line}"
        unused = [name for name in self.columns if name not in known]
        for name in known:
            if name in self.columns:
                continue
            # A misspelt optional column would change the result unseen, so a very near miss is refused too.
            close = difflib.get_close_matches(name, unused, n=1, cutoff=0.5 if name in required else 0.85)
            if close:
                self.problems.append(f"{where}: no column {name}, but one named {close[0]}; did you mean {name}?")
            elif name in required:
                found = ", ".join(column[:30] for column in islice(self.columns, 12))
                self.problems.append(f"{where}: no column {name}; add it to the header, which has: {found}")
        if unused:
            self.notes.append(f"{self.path}: columns not used: {', '.join(unused)}")


def read_table(path: Path, known: Collection[str]) -> Table:
    """The header is the line with most of the `known` column names; whatever stands above it is a title."""
    text, notes = read_text(path)
    separators = _SEPARATORS
    if declared := _SEPARATOR_LINE.match(text):
        separators = declared[1] + separators
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    if not text.strip(separators + " \n"):
        raise InputError(f"{path}: the file is empty; it needs a header and at least one row")
    header_line, separator, names = _find_header(text, separators, known)
    rows, lines = _split(path, text, separator, header_line)
    if not rows:
        raise InputError(f"{path}: no rows under the header on line {header_line}; add at least one")

    width = len(names)
    problems = Problems()
    # Cells beyond the header mean that the row has slipped, and none of its values can be trusted.
    slipped = [line for line, row in zip(lines, rows, strict=True) if len(row) > width and any(row[width:])]
    if slipped:
        problems.append(
            f"{path}, {_name_lines(slipped)}: more cells than the {width} in the header on line {header_line}; "
            f"put quotes round any cell that holds {separator!r}, and write decimals with a point"
        )
    for name in known:
        if names.count(name) > 1:
            problems.append(f"{path}, line {header_line}: column {name} appears more than once; keep one")
    problems.raise_any()
    cells = np.array([row if len(row) == width else (row + ("",) * width)[:width] for row in rows], dtype=object)
    columns = {name: cells[:, index] for index, name in enumerate(names) if name}
    return Table(path, header_line, columns, np.array(lines, dtype=np.int64), problems, notes)


def _name_lines(lines: Iterable[int]) -> str:
    numbers = list(lines)
    more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
    return f"line{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:5]))}{more}"


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _find_header(text: str, separators: str, known: Collection[str]) -> tuple[int, str, list[str]]:
    spelling = {name.replace("_", ""): name for name in known}
    best, best_score = (1, ",", [""]), (-1, 0)
    for number, line in enumerate(text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES], start=1):
        for separator in separators:
            cells = next(csv.reader([line[:20_000]], delimiter=separator, skipinitialspace=True), [])
            names = [spelling.get(name.replace("_", ""), name) for name in map(_column_name, cells)]
            while names and not names[-1]:
                names.pop()
            score = (len(set(names).intersection(known)), len(names))
            if names and not score[0]:
                score = (0, min(len(names), 2))  # with no name to go by, the first line that splits
            if score > best_score:
                best, best_score = (number, separator, names), score
    return best


def _split(path: Path, text: str, separator: str, header_line: int) -> tuple[list[tuple[str, ...]], list[int]]:
    """The rows under the header that hold anything, and their lines."""
    if '" ' in text:
        text = re.sub(f'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    source = io.StringIO(text)
    header = list(islice(source, header_line))[-1]
    header_cells = tuple(map(str.strip, next(csv.reader([header[:20_000]], delimiter=separator), [])))
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    rows, lines = [], []
    line = header_line + 1
    try:
        for cells in reader:
            row = tuple(map(str.strip, cells))
            if any(row) and row != header_cells:  # files joined end to end repeat the header
                rows.append(row)
                lines.append(line)
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: cannot be split into cells ({error}); check its quotes") from None
    return rows, lines
