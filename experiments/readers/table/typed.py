"""Workbooks and Parquet as sheets, and JSON parsed. Typed cells become text with one reading, and no formula is run."""

import io
import json
import re
import zipfile
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from evcoord.experiments.errors import InputError

from .limits import MOST, refuse_large_table, refuse_over
from .sheet import HEADER_WITHIN_LINES, Sheet, Weigh, headed, header_score, squashed

_CELL_COLUMN = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]+)\d""")
_SHARED_TEXT = re.compile(rb"""\st\s*=\s*["']s["'][^>]*>\s*<(?:\w+:)?v>\s*(\d{1,9})""")
_FAR_ROW = re.compile(rb"""\sr\s*=\s*["'][A-Za-z]*(\d{5,18})""")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        text = f"{value:.0f}" if value.is_integer() else repr(value)
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.234 could be read as a thousand and more
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):  # a workbook holds times as fractions of a day, which fall just short
        return str((value + timedelta(milliseconds=5)).replace(microsecond=0) if value.microsecond > 995_000 else value)
    return "" if value is None else str(value)


def as_texts(values: Sequence[Any]) -> pa.Array:
    if {date, datetime} <= set(map(type, values)):  # midnight comes as a date
        values = [f"{value} 00:00:00" if type(value) is date else value for value in values]
    return pa.array(list(map(_text, values)), pa.large_string())


def workbook(path: Path, data: bytes, weigh: Weigh, chosen: str | None, key: str, notes: list[str]) -> Sheet:
    try:
        _refuse_large_workbook(path, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        wanted = [sheet.name for sheet in sheets if squashed(sheet.name) == squashed(chosen)] if chosen else names
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in wanted}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the library's panics are not Exceptions
        raise InputError(f"{path}: this workbook is damaged ({error}); save it again, or as CSV") from None

    weigh = cache(weigh)
    found = {}
    for name, grid in grids.items():
        top = [[_text(cell).strip() for cell in row] for row in grid[:HEADER_WITHIN_LINES]]
        if any(map(any, top)):
            index = max(range(len(top)), key=lambda index: header_score(top, index, weigh))
            found[name] = index, top, header_score(top, index, weigh)[1], sum(map(weigh, top[index])) > 1
    best = max((fits[2:] for fits in found.values()), default=None)
    tables = [name for name, fits in found.items() if fits[2:] == best]
    if len(tables) != 1:
        fault = f"has no sheet {chosen!r} with a table" if chosen else f"has {len(tables)} sheets with a table"
        raise InputError(f"{path}: {fault}; set {key}.sheet to one of: {', '.join(names)}")
    (name,) = tables
    if len(found) > 1:
        notes.append(f"{path.name}: only the sheet {name} is read; for another, set {key}.sheet")
    index, top, *_ = found[name]
    rows = grids[name][index + 1 :]
    texts = [as_texts([row[n] for row in rows]) for n in range(len(top[index]))]
    lines, title = np.arange(len(rows)) + index + 2, "\n".join(" ".join(row) for row in top[:index])
    return headed(
        f"workbook, sheet {name}",
        top[index],
        texts,
        lines,
        top[index - 1] if index else (),
        header_line=index + 1,
        place="row",
        title=title,
        title_rows=top[:index],
    )


def _refuse_large_workbook(path: Path, data: bytes) -> None:
    """A sheet is held as a full grid up to its last cell, so one far-off cell costs as much as a full sheet."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        refuse_over(path, "bytes once unpacked", sum(part.file_size for part in parts))
        if not any(part.filename.lower() == "xl/workbook.xml" for part in parts):
            raise InputError(f"{path}: this is an archive, not an xlsx workbook; unpack it, or save it as xlsx or CSV")
        cells, sheets, sizes = 0, list[bytes](), list[int]()
        for content in map(archive.read, parts):
            if b"sheetData" in content:
                letters = max(set(_CELL_COLUMN.findall(content)), key=lambda one: (len(one), one), default=b"A")
                width = sum((code - 64) * 26**n for n, code in enumerate(reversed(letters.upper()[:8])))
                rows = max(map(int, set(_FAR_ROW.findall(content))), default=content.count(b"<row"))
                refuse_large_table(path, rows, width)
                cells += rows * width
                sheets.append(content)
            if b"sst" in content[:500]:
                sizes += map(len, re.split(rb"</(?:\w+:)?si>", content))
    refuse_over(path, "cells", cells)
    if max(sizes, default=0) * cells > MOST["bytes once unpacked"]:  # a shared text is copied into each of its cells
        named = [int(number) for sheet in sheets for number in _SHARED_TEXT.findall(sheet)]
        refuse_over(path, "bytes once unpacked", sum(sizes[number] for number in named if number < len(sizes)))


def parquet(path: Path, data: bytes) -> Sheet:
    try:
        meta = pq.read_metadata(pa.BufferReader(data))
        refuse_large_table(path, meta.num_rows, meta.num_columns)
        size = sum(meta.row_group(n).total_byte_size for n in range(meta.num_row_groups))
        refuse_over(path, "bytes once unpacked", size)
        leaves = [meta.schema.column(n) for n in range(meta.num_columns)]
        flat = [leaf for leaf in leaves if not leaf.max_repetition_level and leaf.length <= 32]
        coded = [leaf.path for leaf in flat if leaf.physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=coded, pre_buffer=False)
        table = file.read([leaf.path for leaf in flat], use_threads=False).flatten()
        chunks = [chunk for column in table.columns if pa.types.is_dictionary(column.type) for chunk in column.chunks]
        sizes = [pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in chunks]
        refuse_over(path, "bytes once unpacked", sum(sizes))
        texts = [_arrow_texts(column) for column in table.columns]
    except (pa.ArrowException, OSError, OverflowError, UnicodeError) as error:
        raise InputError(f"{path}: this Parquet file cannot be read ({error}); save it again, or as CSV") from None
    return headed("Parquet", table.column_names, texts, np.arange(len(table)) + 1, place="row")


def _arrow_texts(column: pa.ChunkedArray) -> pa.Array:
    kind = column.type
    if pa.types.is_duration(kind) or isinstance(kind, pa.BaseExtensionType):
        return as_texts(column.to_pylist())
    if pa.types.is_timestamp(kind) and kind.tz:
        return pc.replace_substring_regex(_arrow_texts(column.cast(pa.timestamp(kind.unit))), "(.)$", r"\1Z")
    text = column.cast(pa.large_string()).combine_chunks()
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return pc.replace_substring_regex(text, r"(\.\d\d\d)$", r"\10")
    return text


def parsed_json(path: Path, text: str, key: str) -> Any:
    """One document, or one on each line."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads("[" + re.sub(r"}\s*\n\s*{", "},\n{", text) + "]")
    except (ValueError, RecursionError) as error:
        fix = "download it again" if text.isascii() else f"download it again, or set {key}.encoding"
        raise InputError(f"{path}: this is not valid JSON ({error}); {fix}") from None
