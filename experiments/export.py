"""Tables as files."""

import io
import re
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_parquet(table: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    # Without pandas' metadata, text comes back as the reader's ordinary text type.
    pq.write_table(
        pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata(), file, compression="zstd"
    )
    return file.getvalue()


def as_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]).columns
    safe = table.assign(**{name: table[name].astype(object).map(_inert) for name in text})
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\r\n").encode()


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
