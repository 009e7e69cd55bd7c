"""Tables as files."""

import io
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# A spreadsheet that splits at semicolons, as in most of Europe, also starts a cell after each one, quoted or not.
_FORMULA = re.compile(r"^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_ANY_SIGN = re.compile(r"[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")


def as_parquet(table: pd.DataFrame | Iterable[pd.DataFrame]) -> bytes:
    """Of a table, or of its parts in turn."""
    file, writer = io.BytesIO(), None
    for part in [table] if isinstance(table, pd.DataFrame) else table:
        # Without pandas' metadata, text comes back as the reader's ordinary text type.
        rows = pa.Table.from_pandas(part, preserve_index=False, nthreads=1).replace_schema_metadata()
        writer = writer or pq.ParquetWriter(file, rows.schema, compression="zstd")
        writer.write_table(rows)
    assert writer, "a table has at least one part"
    writer.close()
    return file.getvalue()


def as_csv(table: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]).columns
    safe = table.assign(**{name: table[name].astype(object).map(_inert) for name in text})
    safe = safe.assign(
        **{name: _iso(table[name]) for name in table.select_dtypes("datetimetz") if str(table[name].dt.tz) == "UTC"}
    )
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\r\n").encode()


def _iso(times: pd.Series) -> pd.Series:
    """As pandas writes them, which takes it seconds for each million."""
    text = pa.array(times.dt.tz_localize(None)).cast(pa.string())
    return pd.Series(
        pc.replace_substring_regex(text, r"(:\d\d:\d\d)(?:\.0+|(\.\d+))?$", r"\1\2+00:00").to_pylist(),
        times.index,
        object,
    )


def _inert(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) and _ANY_SIGN.search(value) else value
