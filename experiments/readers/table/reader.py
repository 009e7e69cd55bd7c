"""The one table reader: any format, the part that each column plays, and what is wrong with each row."""

import difflib
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from evcoord.experiments.errors import InputError, Problems
from evcoord.experiments.scenario.file_keys import FileKeys, SeriesKeys

from . import typed
from .delimited import delimited
from .names import is_familiar
from .records import records
from .sheet import Cells, Column, Mask, Sheet, matching, squashed
from .text import as_text, read_bytes

_MOST_ROWS_NAMED = 20
_PACKED = {
    b"\x1f\x8b": "compressed; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel workbook; save it as xlsx or CSV",
}
_TOTAL = (
    r"^\W*((grand|sub) ?)?(totals?|totale|totaal|totalt|sum|summe|summa|somme|gesamt\w*|average|avg|mean|min|max|"
    r"minimum|maximum|count|moyenne|mittelwert|durchschnitt|(off.?)?peak|base)\b"
)
_TIMELIKE = (
    r"^\W?(\d|(mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W+\d|\w+,? \d\d?\W)"
)


@dataclass
class Table:
    """A file's cells, and what reading them has turned up so far."""

    path: Path
    sheet: Sheet
    key: str
    """The scenario's table of settings for this file."""
    keys: FileKeys
    notes: list[str]
    problems: Problems = field(default_factory=Problems)
    columns: dict[str, Cells] = field(default_factory=dict)
    """(rows,) each, under our name for the part that it plays."""
    sources: dict[str, tuple[Column, ...]] = field(default_factory=dict)
    """The file's columns behind each of `columns`."""
    faults: Cells | None = None
    """(rows,) why each row cannot be used, if such rows are to be left out and not refused."""
    warnings: list[str] = field(default_factory=list)
    heeded: set[str] = field(default_factory=set)
    """The settings that had something to decide in this file."""
    selecting: list[str] = field(default_factory=list)
    """The names of the columns that `where` chooses rows by."""
    yearless: bool = False
    """Whether the dates have been given the run's year, for want of their own."""

    @property
    def lines(self) -> NDArray[np.int64]:
        return self.sheet.lines

    @property
    def unused(self) -> list[Column]:
        used = {column for columns in self.sources.values() for column in columns}
        return [column for column in self.sheet.columns if column not in used]

    def __getitem__(self, column: str) -> Cells:
        """An absent column reads as empty cells."""
        return self.columns[column] if column in self.columns else np.full(len(self.lines), "", dtype=object)

    def use(self, column: str, *sources: Column) -> None:
        self.sources[column], self.columns[column] = sources, sources[0].cells

    def put(self, column: Column, *old: Column) -> None:
        """First in the sheet, in place of the columns that it was made from."""
        self.sheet = replace(self.sheet, columns=[column, *(one for one in self.sheet.columns if one not in old)])
        for part in [part for part, sources in self.sources.items() if sources[0] in old]:
            self.use(part, column)

    def label(self, column: str) -> str:
        return " + ".join(source.name for source in self.sources.get(column, ())) or column

    def setting(self, name: str, *choices: str) -> str:
        return f"set {self.key}.{name}" + (f" to {' or '.join(choices)}" if choices else "")

    def listing(self, columns: Sequence[Column] | None = None) -> str:
        columns = columns or self.sheet.columns
        return ", ".join(repr(self._spelling(column)) for column in columns[:30]) + ", ..." * (len(columns) > 30)

    def _spelling(self, column: Column) -> str:
        """What a setting can call it, even if another column has the same name or one that begins alike."""
        twins = [one for one in self.sheet.columns if one.name == column.name]
        return column.name[:200] + (f" #{twins.index(column) + 1}" if len(twins) > 1 and column in twins else "")

    def named(self, name: str, setting: str) -> Column:
        """The column that a setting names, in full or by a part that no other has."""
        columns, wanted = self.sheet.columns, squashed(name)
        found = (
            [column for column in columns if column.name == name]
            or [column for column in columns if "#" in name and self._spelling(column) == name]
            or [column for column in columns if squashed(column.name) == wanted]
            or [column for column in columns if squashed(re.split(r"[(\[]", column.name)[0]) == wanted]
            or [column for column in columns if wanted and wanted in squashed(column.name)]
        )
        if len(found) != 1:
            fault = "fits several columns" if found else "is not a column"
            raise InputError(f"{self.path}: {self.key}.{setting} = {name!r} {fault}; choose from {self.listing(found)}")
        return found[0]

    def at(self, lines: Iterable[int]) -> str:
        numbers = list(dict.fromkeys(lines))
        more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
        return f"{self.sheet.place}{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:5]))}{more}"

    def refuse(
        self,
        column: str,
        rows: Mask,
        message: str,
        always: bool = False,
        lines: NDArray[np.int64] | None = None,
        **details: NDArray[Any],
    ) -> None:
        """Keep a problem for each of `rows`. In `message`, {cell} and each of `details` stand for that row's value.

        With `faults`, the rows are only marked, unless the fault is `always` one of the whole file.
        """
        if column not in self.columns:
            return  # a missing column is said once, for all rows

        def worded(row: int) -> str:
            cell = self.columns[column][row]
            shown = repr(cell[:60]) if cell else "an empty cell"
            text = message.format(cell=shown, **{name: values[row] for name, values in details.items()})
            return f"column {label}: {text}"

        found, label = np.flatnonzero(rows), self.label(column)
        if self.faults is not None and not always:
            found = found[self.faults[found] == ""]
            self.faults[found] = [worded(row) for row in found]
            return
        most, lines = 1 if always else _MOST_ROWS_NAMED, self.lines if lines is None else lines
        self.problems += [f"{self.path}, {self.at([lines[row]])}, {worded(row)}" for row in found[:most]]
        if len(rest := found[most:]) and not always:
            self.problems.append(f"{self.path}, {self.at(lines[rest])}, column {label}: the same fault")

    def note(self, column: str, rows: Mask, message: str) -> None:
        if rows.any():
            self.notes.append(f"{self.path.name}, {self.at(self.lines[rows])}, column {self.label(column)}: {message}")

    def assume(self, message: str) -> None:
        self.notes.append(f"{self.path.name}: {message}")

    def warn(self, message: str) -> None:
        """For what may make the figures wrong, where a note would be overlooked."""
        self.warnings.append(f"{self.path.name}: {message}")

    def misspelt(self, name: str, cutoff: float) -> bool:
        """Keep a problem if an unused column is spelt this much like one of ours that is missing."""
        unused = [re.sub(r"[\W_]+", "_", column.name.casefold()).strip("_") for column in self.unused]
        unused = [other for other in unused if squashed(other) != squashed(name)]  # set aside, and not misspelt
        close = [] if name in self.columns else difflib.get_close_matches(name, unused, n=1, cutoff=cutoff)
        for other in close:
            self.problems.append(
                f"{self.path}, {self.at([self.sheet.header_line])}: no column {name}, but one named {other}; "
                f"did you mean {name}?"
            )
        return bool(close)

    def taken(self, rows: NDArray[np.intp]) -> "Table":
        """These rows, in this order. Notes and problems are shared with the whole table."""
        cut = {column: Column(column.name, column.text.take(rows)) for column in self.sheet.columns}
        return replace(
            self,
            sheet=replace(self.sheet, columns=list(cut.values()), lines=self.lines[rows]),
            sources={name: tuple(cut[one] for one in columns) for name, columns in self.sources.items()},
            columns={name: cells[rows] for name, cells in self.columns.items()},
        )

    def keep(self, rows: Mask) -> None:
        if rows.all():
            return
        kept = self.taken(np.flatnonzero(rows))
        self.sheet, self.sources, self.columns = kept.sheet, kept.sources, kept.columns
        if not rows.any():
            raise InputError(f"{self.path}: no rows of data under the header; add at least one")

    def drop_footers(self, time: Column, *, trailing: bool, also: str = r"^\d") -> None:
        """Totals and remarks: rows with no time that say so, have one cell, or if `trailing` come after the last."""
        timed = matching(time.text, _TIMELIKE) | matching(time.text, also) & ~matching(time.text, _TOTAL)
        if not timed.any() or timed.all():
            return
        rows = np.flatnonzero(~timed)
        texts = [column.text.take(rows) for column in self.sheet.columns]
        total = np.any([matching(text, _TOTAL + r"[^/]{0,30}$|^#") for text in texts[:3]], axis=0)
        total |= matching(time.text.take(rows), _TOTAL)
        filled = np.sum([matching(text, ".") for text in texts], axis=0)
        few = filled <= max(len(texts) // 2, 2)
        after = (rows > np.flatnonzero(timed)[-1]) & trailing
        footers = rows[total | (filled == 1) | (after & few)]
        if len(footers):
            self.assume(f"not read, as totals or remarks with no time: {self.at(self.lines[footers])}")
            remarks = zip(*(column.text.take(footers[-20:]).to_pylist() for column in self.sheet.columns), strict=True)
            self.sheet = replace(self.sheet, footer="\n".join(" ".join(cells).strip() for cells in remarks))
            self.keep(~np.isin(np.arange(len(timed)), footers))

    def refuse_misfits(self) -> None:
        """None of such a row's values can be trusted."""
        rows = np.flatnonzero(np.isin(self.lines, list(self.sheet.misfits)))
        faults = [self.sheet.misfits[line] for line in self.lines[rows]]
        if self.faults is not None:
            self.faults[rows] = faults
        elif faults:
            raise InputError(f"{self.path}, {self.at(self.lines[rows])}: {faults[0]}")


def read_document(path: Path, key: str, keys: FileKeys, notes: list[str]) -> Any:
    """The bytes of a workbook or a Parquet file, the text of a delimited one, or parsed JSON."""
    data = read_bytes(path)
    for mark, fault in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this file is {fault}")
    if data.startswith((b"PK\x03\x04", b"PAR1")):
        return data
    text = as_text(path, data, keys.encoding, key, notes)
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise InputError(f"{path}: this is a web page or XML, not a table; download the data as CSV")
    is_json = re.match(r"\s*(\{|\[\s*[{\]])", text) or (path.suffix.lower() == ".json" and text.strip())
    return typed.parsed_json(path, text, key) if is_json else text


def read_table(
    path: Path, known: Collection[str], key: str, keys: FileKeys, mapped: Iterable[str] = (), document: Any = None
) -> Table:
    """Columns with a `known` name are put to use at once. Those and the `mapped` ones help to find the header."""
    notes: list[str] = []
    ours = {squashed(name): name for name in known}
    sought = {*ours, *map(squashed, (*mapped, *keys.where))} - {""}

    def weigh(cell: str) -> int:
        return 0 if cell[:1].isdigit() or len(cell) > 200 else 2 if squashed(cell) in sought else is_familiar(cell)

    document = read_document(path, key, keys, notes) if document is None else document
    if isinstance(document, Sheet):
        sheet = document
    elif isinstance(document, str):
        sheet = delimited(path, document, weigh)
    elif not isinstance(document, bytes):
        sheet = records(path, document, series=isinstance(keys, SeriesKeys))
    elif document.startswith(b"PAR1"):
        sheet = typed.parquet(path, document)
    else:
        sheet = typed.workbook(path, document, weigh, keys.sheet, key, notes)
    table = Table(path, sheet, key, keys, notes)
    if not len(sheet.lines):
        raise InputError(f"{path}: no rows under the header on {table.at([sheet.header_line])}; add at least one")
    for column in sheet.columns:
        if name := ours.get(squashed(column.name)):
            if name in table.columns:
                raise InputError(
                    f"{path}, {table.at([sheet.header_line])}: column {name} appears more than once; keep one"
                )
            table.use(name, column)
    for name, value in keys.where.items():
        _select(table, table.named(name, "where"), value)
    return table


def _select(table: Table, column: Column, value: str) -> None:
    rows = matching(column.text, f"^{re.escape(value.strip())}$")
    if not rows.any():
        found = ", ".join(map(repr, pc.unique(column.text)[:12].to_pylist()))
        raise InputError(
            f"{table.path}: no row has {column.name} = {value!r}; {table.setting('where')} to one of {found}"
        )
    table.assume(f"{table.key}.where keeps the {rows.sum():,} of {len(rows):,} rows with {column.name} = {value}")
    table.selecting.append(column.name)
    table.keep(rows)
