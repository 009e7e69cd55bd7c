"""`export`: a run's tables as CSV files or a workbook, and its loads as profiles for pandapower and OpenDSS."""

import io
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from ..errors import InputError, suggest
from ..results import headline
from ..running.result import Run, load_run
from ..scenario.layers import flat
from ..store.export import as_csv
from ..store.files import FORMAT, as_json
from ..store.folder import staged
from ..store.versions import versions
from .profiles import Files, for_opendss, for_pandapower

_MARKER = "export.json"
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_575, 32_767


def export(run: Run | str | Path, to: str, out: str | Path, *, force: bool = False) -> list[str]:
    """Write a workbook for `xlsx`, and a folder for `csv`, `pandapower` or `opendss`. Returns remarks on it."""
    run, out = run if isinstance(run, Run) else load_run(run), Path(out)
    if to not in (*_FOLDERS, "xlsx"):
        raise InputError(f"--to {to}: there is no such format; {suggest(to, [*_FOLDERS, 'xlsx'])}")
    if not run.files.has("summary.json"):
        raise InputError(f"{run.folder} is a failed run, which has only its log; read that with `evcoord log`")
    if to == "xlsx":
        return _write_workbook(run, out, force)
    with staged(out, force, _MARKER) as folder:
        files, remarks = _FOLDERS[to](run)
        files[_MARKER] = as_json({"format": FORMAT, "to": to, "remarks": remarks, "versions": versions()})
        for name, content in files.items():
            (folder / name).write_bytes(content)
    return remarks


def _tables(run: Run) -> Iterator[tuple[str, pd.DataFrame]]:
    """All but the log, which `evcoord log --json` writes."""
    summary = run.summary
    yield "headline", pd.DataFrame(headline.rows(summary), columns=headline.header(summary))
    yield "remarks", pd.DataFrame({"remark": headline.remarks(summary)})
    figures = {key: value for key, value in flat(summary).items() if not isinstance(value, list)}
    yield "summary", pd.DataFrame({"figure": list(figures), "value": pd.Series(figures.values(), dtype=object)})
    for name in run.files.names():
        if name.endswith(".parquet") and "/" not in name and name != "events.parquet":
            yield name.removesuffix(".parquet"), run.files.frame(name.removesuffix(".parquet"))


def _as_csv_files(run: Run) -> Files:
    return {f"{name}.csv": as_csv(table) for name, table in _tables(run)}, []


_FOLDERS: dict[str, Callable[[Run], Files]] = {
    "csv": _as_csv_files,
    "pandapower": for_pandapower,
    "opendss": for_opendss,
}


def _write_workbook(run: Run, out: Path, force: bool) -> list[str]:
    if out.suffix.lower() != ".xlsx" or out.is_dir():
        raise InputError(f"--out {out}: a workbook is a file whose name ends in .xlsx")
    if os.path.lexists(out) and not force:
        raise InputError(f"{out} exists; choose another --out, or replace it with --force")
    book, content, remarks = Workbook(write_only=True), io.BytesIO(), list[str]()
    for name, table in _tables(run):
        if len(table) > _SHEET_ROWS:
            remarks.append(f"{name} is left out, since a sheet cannot hold its {len(table):,} rows; --to csv has it.")
            continue
        sheet = book.create_sheet(name)
        # A workbook knows no zones, so the clock time gets its offset beside it.
        for column in table.select_dtypes("datetimetz"):
            table.insert(list(table).index(column) + 1, f"{column}_utc_offset", table[column].dt.strftime("%z"))
            table[column] = table[column].dt.tz_localize(None)
        for row in (table.columns, *table.itertuples(index=False)):
            sheet.append([_cell(sheet, value) for value in row])
    book.save(content)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{out.name}.", dir=out.parent) as folder:
            (whole := Path(folder) / out.name).write_bytes(content.getvalue())
            whole.replace(out)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}; choose another --out") from None
    return remarks


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, str):
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value)[:_CELL_CHARACTERS])
        cell.data_type = "s"  # or text that begins with = would be a formula
        return cell
    return None if pd.isna(value) else str(value) if value in (float("inf"), -float("inf")) else value
