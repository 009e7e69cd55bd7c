"""A file of any format as named columns of text, and the search for its header."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Cells = NDArray[np.object_]
Mask = NDArray[np.bool_]
Weigh = Callable[[str], int]
"""How strongly a cell suggests a header: 2 for a native or mapped name, 1 for a familiar one, or 0."""

NO_VALUE = frozenset({"", "-", "--", "\u2013", "na", "n/a", "n/e", "#n/a", "nan", "nat", "null", "none", "\\n"})
HEADER_WITHIN_LINES = 200
TIMED = r"\d:\d\d|\d{4}[-/.]\d\d?[-/.]\d|\d[-/.]\d\d?[-/.]\d{4}"
"""A clock time or a date."""
ANY_SITE = "site's table"
"""The form of a file from no known publisher, whose table of facts about the site gives only its clock."""
_SAMPLE = 200
_MOST_SITE_ROWS = 20
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d"})
_WORDY = re.compile(r"[^\W\d_]{2}")
_HOUR_LABEL = re.compile(r"[A-Za-z _]{0,8}\d\d?([:Q]\d\d?)?")
_UNIT = re.compile(
    r"\b[kmg]?wh?\b|%|\b(utc|gmt|[cew]es?t|[ecmp][sd]t|hh:mm|h|s|min|hours|minutes|seconds)\b", re.IGNORECASE
)


def squashed(name: str) -> str:
    """Letters and digits alone, in lower case and with no accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold().translate(_LETTERS))))


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    """As written, or `column 7` for one with no name."""
    text: pa.Array
    """(rows,) trimmed, never null."""

    @cached_property
    def cells(self) -> Cells:
        coded = self.text.dictionary_encode()  # equal cells share one string
        return coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]

    @cached_property
    def filled(self) -> Mask:
        return ~as_mask(pc.is_in(pc.ascii_lower(self.text), pa.array(NO_VALUE, self.text.type)))

    @cached_property
    def sample(self) -> pa.Array:
        """Filled cells from all over the column. They are drawn, since even spacing could keep step with the hours."""
        rows = np.flatnonzero(self.filled)
        return self.text.take(np.random.default_rng(0).choice(rows, min(len(rows), _SAMPLE), replace=False))


@dataclass(frozen=True)
class Convention:
    """What a format settles for its files, though their headers do not say it."""

    form: str
    zone: tzinfo
    stamps: Literal["end", "middle"] | None = None
    """Where a row's time is in its interval, if not at the start."""
    any_year: bool = False
    missing: tuple[float, ...] = ()


@dataclass(frozen=True)
class Sheet:
    form: str
    columns: list[Column]
    lines: NDArray[np.int64]
    """(rows,) the line, row or record of the file at which each row starts."""
    header_line: int = 1
    place: str = "line"
    title: str = ""
    """Whatever stands above the header."""
    title_rows: Sequence[Sequence[str]] = ()
    """The same, as cells."""
    footer: str = ""
    """Remarks among the rows or under them."""
    misfits: dict[int, str] = field(default_factory=dict)
    """By line, what is wrong with a row whose cells do not fit the header."""
    convention: Convention | None = None


def as_mask(flags: pa.Array) -> Mask:
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False))


def matching(text: pa.Array, pattern: str) -> Mask:
    return as_mask(pc.match_substring_regex(text, pattern, ignore_case=True))


def mostly(text: pa.Array, pattern: str) -> bool:
    return bool(matching(text, pattern).sum() > len(text) / 2)


def header_score(rows: Sequence[Sequence[str]], index: int, weigh: Weigh) -> tuple[int, bool, int]:
    """The best header has our own names, then fits the rows of figures under it, then has the most words."""
    row = rows[index]
    filled = [cell for cell in row if cell]
    if not filled:
        return -1, False, 0
    weights = [weigh(cell) for cell in dict.fromkeys(filled[:60])]
    below = [other for other in rows[index + 1 : index + 12] if any(other)][:7]
    fitting = sum(
        1 < sum(map(bool, other)) <= 2 * len(filled) and not any(other[len(row) :]) and _has_figure(other)
        for other in below
    )
    words = sum(bool(_WORDY.search(cell)) and not cell[0].isdigit() for cell in filled[:60])
    own = weights.count(2)
    remark = filled[0].startswith("#") and bool(below) and not _has_figure(below[0]) and own < 2
    fitting *= not (remark and below[0][0][:1].isalpha() and not _UNIT.fullmatch(below[0][0]))
    # Neither the names of a site's facts nor the facts, which may be mostly words, head the data.
    if fitting and _heads_site_table(rows, index if is_header(row) else max(index - 1, 0)):
        fitting = 0
    return (
        own * (own > 1),
        (len(filled) > 1 or (len(row) == 2 and not row[0])) and 2 * fitting >= max(len(below), 1),
        len(filled) + words + 2 * sum(weights) + 12 * _counts_hours(filled),
    )


def is_header(row: Sequence[str]) -> bool:
    """Whether it has several names and no figure."""
    filled = [cell for cell in row[:60] if cell.lower() not in NO_VALUE]
    named = len(filled) > 1 and not filled[0].startswith("#")
    return named and not any(re.search(rf"^\W?\d|{TIMED}", cell) for cell in filled)


def _heads_site_table(rows: Sequence[Sequence[str]], index: int) -> bool:
    """Whether only a few facts, such as a site's position, stand under it, and a longer table of times comes later."""
    if not is_header(rows[index]):
        return False
    tables: list[list[Sequence[str]]] = [[]]
    for row in filter(any, rows[index + 1 :]):
        if not is_header(row):
            tables[-1].append(row)
        elif row == rows[index]:
            return False
        elif tables[-1]:
            tables.append([])
        if len(tables[0]) > _MOST_SITE_ROWS:
            return False

    def timed(table: list[Sequence[str]]) -> bool:
        return any(re.search(TIMED, cell) for cell in table[0][:60])

    own, later = tables[0], max(tables, key=len)
    if len(later) <= len(own) or (len(own) > 1 and timed(own)):
        return False
    return timed(later) or len(later) > _MOST_SITE_ROWS or (len(own) == 1 and not timed(own))


def _counts_hours(cells: Sequence[str]) -> bool:
    """Such a header has no words, and would lose to a row of values with a name at its side."""
    if len(cells) < 23:
        return False
    labels = [tuple(map(int, re.findall(r"\d{1,4}", cell))) for cell in cells[:40] if _HOUR_LABEL.fullmatch(cell)]
    return sum(a < b and b[0] - a[0] <= 1 for a, b in pairwise(labels)) >= 21


def _stacked(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """An empty upper cell continues the one before it, as merged cells leave it."""
    names, group = [], ""
    for place, (first, second) in enumerate(zip(upper, lower, strict=True)):
        names.append(f"{first or (group if second else '')} {second}".strip())
        group = first if first and (place or second) else group
    return names


def _has_figure(row: Sequence[str]) -> bool:
    return any(character.isdigit() for cell in row[:60] for character in cell[:30])


def headed(
    form: str,
    header: Sequence[str],
    texts: Sequence[pa.Array],
    lines: NDArray[np.int64],
    above: Sequence[str] = (),
    **more: object,
) -> Sheet:
    """The sheet without its empty rows and repeats of the header, and with a row of units joined to the names.

    Where the header does not tell the columns apart, the row under it or the row `above` it is part of the names.
    """
    texts = [pc.utf8_trim_whitespace(text.cast(pa.large_string()).fill_null("")) for text in texts]
    empty, repeat = np.ones(len(lines), bool), np.ones(len(lines), bool)
    for name, text in zip(header, texts, strict=True):
        empty &= as_mask(pc.equal(text, ""))
        repeat &= as_mask(pc.equal(text, name))  # files joined end to end
    keep = ~empty & ~repeat
    under = [text[int(keep.argmax())].as_py() for text in texts] if keep.any() else []
    twice = [bool(name) and header.count(name) > 1 for name in header]
    words = [cell.lower() not in NO_VALUE and not _UNIT.fullmatch(cell.strip("()[]")) for cell in under]
    open_names = any(
        word and (again or (n and not header[n])) for n, (word, again) in enumerate(zip(words, twice, strict=False))
    )
    if open_names and sum(words) > 1 and not any(re.match(r"\W?\d", cell) for cell in under):
        header = _stacked(header, under)
        keep[keep.argmax()] = False
    elif any(twice) and len(above) <= len(header) + 1 and any(above[1:]):
        stacked = _stacked([*above, *[""] * len(header)][: len(header)], header)
        header = [both if again else name for both, name, again in zip(stacked, header, twice, strict=True)]
    if keep.any():
        first = [text[int(keep.argmax())].as_py() for text in texts]
        units = [cell.strip("()[]") if _UNIT.search(cell) else "" for cell in first]
        if not any(re.search(r"^\W?\d|\d\d", cell) for cell in first) and (
            any(units) or all(cell[0] in "([-" for cell in first if cell)
        ):
            header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=True)]
            keep[keep.argmax()] = False
    columns = [
        Column(" ".join(name.split()) or f"column {number}", text if keep.all() else text.filter(keep))
        for number, (name, text) in enumerate(zip(header, texts, strict=True), start=1)
        if name or as_mask(pc.not_equal(text, "")).any()
    ]
    return Sheet(form, columns, lines[keep], **more)  # type: ignore[arg-type]
