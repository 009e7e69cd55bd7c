"""Text with any separator as a sheet. Nothing is converted, so an id such as 007 or NA stays as typed."""

import csv
import io
import re
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from evcoord.experiments.errors import InputError

from .limits import refuse_large_table, refuse_over
from .sheet import HEADER_WITHIN_LINES, Sheet, Weigh, headed, header_score

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SEPARATOR_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_LONGEST_HEADER = 100_000
_QUICK_FROM = 500_000
"""Longer text goes to Arrow's parser, which is quick but takes only rows that each fill one line."""
_Split = tuple[list[pa.Array], NDArray[np.int64], dict[int, str]]


def delimited(path: Path, text: str, weigh: Weigh) -> Sheet:
    separators = "".join(_SEPARATORS)
    if declared := _SEPARATOR_LINE.match(text):
        separators = declared[1] + separators
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    if not text.strip(separators + " \n"):
        raise InputError(f"{path}: the file is empty; it needs a header and at least one row")
    count = text.count("\n")
    refuse_over(path, "rows", count - 1)
    top = [line[:_LONGEST_HEADER] for line in text[:2_000_000].split("\n", HEADER_WITHIN_LINES)[:HEADER_WITHIN_LINES]]
    weigh = cache(weigh)
    tried = {mark: [_cells(line, mark) for line in top] for mark in separators if any(mark in line for line in top)}
    tried = tried or {",": [_cells(line, ",") for line in top]}
    places = [(index, mark) for index in range(len(top)) for mark in tried]
    index, separator = max(places, key=lambda place: header_score(tried[place[1]], place[0], weigh))

    # A name may be wrapped over lines, inside its quotes.
    first = last = index
    while "".join(top[first : index + 1]).count('"') % 2 and first and _open_quote(top[:first], separator):
        first -= 1
    if _open_quote(top[first : last + 1], separator):
        ends = range(last + 1, min(last + 30, len(top)))
        last = next((end for end in ends if not "".join(top[first : end + 1]).count('"') % 2), last)
    header = _cells("\n".join(top[first : last + 1]), separator)
    refuse_large_table(path, count - last, len(header))
    body = "".join(text.split("\n", last + 1)[last + 1 :])
    if '" ' in body:
        body = re.sub(f'" +(?={re.escape(separator)}|$)', '"', body, flags=re.MULTILINE)
    split = _quickly(body, separator, len(header)) if len(body) > _QUICK_FROM else None
    texts, rows, misfits = split or _carefully(path, body, separator, len(header), last + 2)
    return headed(
        f"text separated by {_SEPARATORS.get(separator, repr(separator))}",
        header,
        texts,
        rows + last + 2,
        above=tried[separator][first - 1] if first else (),
        header_line=first + 1,
        title="\n".join(top[:first]),
        title_rows=tried[separator][:first],
        misfits={row + last + 2: fault for row, fault in misfits.items()},
    )


def _open_quote(lines: list[str], separator: str) -> bool:
    text = "\n".join(lines)
    return text.count('"') % 2 == 1 and (text.startswith('"') or f'{separator}"' in text or '\n"' in text)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _quickly(body: str, separator: str, width: int) -> _Split | None:
    """None unless it gives what `_carefully` would."""
    # The last lines may be a footer, or cut short.
    head, *tail = body.rstrip("\n").rsplit("\n", 20)
    spaced = ' "' in head and any(f'{mark} "' in f"\n{head}" for mark in (separator, "\n", " "))
    if spaced or not separator.isascii() or head.count('"') % 2:
        return None
    names = [str(number) for number in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(f"{head}\n".encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
        ending = "\n".join(tail) + "\n" * body.endswith("\n")
        texts, rows, misfits = _carefully(Path(), ending, separator, width, 0, full_before=True)
    except (pa.ArrowException, InputError):
        return None
    if len(table) != head.count("\n") + 1:
        return None
    return (
        [pa.concat_arrays([*column.chunks, text]) for column, text in zip(table.columns, texts, strict=True)],
        np.append(np.arange(len(table)), rows + len(table)),
        {row + len(table): fault for row, fault in misfits.items()},
    )


def _carefully(path: Path, body: str, separator: str, width: int, line: int, full_before: bool = False) -> _Split:
    """Columns, the line under the header on which each row starts, and the rows that do not fit."""
    # Strict, or a quote left open would swallow the rows after it.
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
    flat: list[str] = []
    starts, misfits, short, start = [], {}, [], 0
    try:
        for row in reader:
            if len(row) > width and "".join(row[width:]).strip():
                misfits[start] = (
                    f"more cells than the {width} in the header; "
                    f"put quotes round any cell that holds {separator!r}, and write decimals with a point"
                )
            elif 0 < len(row) < width:
                short.append(start)
            flat += row if len(row) == width else (row + [""] * width)[:width]
            starts.append(start)
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line + start}: cannot be split into cells ({error}); check its quotes"
        ) from None
    if short and short == starts[-1:] and (full_before or len(starts) > 10) and not body.endswith("\n"):
        misfits[short[0]] = "the file ends in the middle of this row; download it again, or remove the row"
    return [pa.array(flat[n::width], pa.large_string()) for n in range(width)], np.array(starts, np.int64), misfits
