"""From a file of prices, load or weather to the one table in it that holds the series."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from evcoord.experiments.scenario.file_keys import MeterKeys, SeriesKeys

from ..table.reader import Table, read_document, read_table
from .blocks import one_block
from .weather import as_weather, weather_sheet


def open_series(
    path: Path, known: Collection[str], key: str, keys: SeriesKeys, document: Any = None, notes: Collection[str] = ()
) -> Table:
    """`document` and its `notes` are those of `read_document`, if the caller has needed them already."""
    notes, warnings = list(notes), list[str]()
    document = read_document(path, key, keys, notes) if document is None else document
    if isinstance(document, str):
        document = weather_sheet(path, document) or one_block(path, document, key, keys, warnings)
    id_column = keys.id_column if isinstance(keys, MeterKeys) else None
    table = read_table(path, known, key, keys, (keys.column or "", id_column or "", *keys.time_columns), document)
    table.notes[:0] = notes
    table.warnings += warnings
    as_weather(table)
    return table
