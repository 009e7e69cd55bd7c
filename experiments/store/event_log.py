"""Streams the message log to Parquet."""

from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evcoord.agents.physics.timeline import Timeline
from evcoord.agents.post import Entry


class EventLog:
    def __init__(self, file: IO[bytes], timeline: Timeline) -> None:
        self._start_us = round(timeline.start.timestamp() * 1e6)
        text, time = pa.string(), pa.timestamp("us", str(timeline.start.tzinfo))
        names = ("seq", "time", "sender", "receiver", "kind", "cause", "detail")
        self._schema = pa.schema(zip(names, (pa.int64(), time, text, text, text, pa.int64(), text), strict=True))
        self._file = file
        self._writer = pq.ParquetWriter(file, self._schema, compression="zstd")

    def write(self, entries: list[Entry]) -> None:
        columns: list[object] = list(zip(*entries, strict=True))
        columns[1] = np.array(columns[1], np.int64) + self._start_us
        arrays = [pa.array(column, field.type) for column, field in zip(columns, self._schema, strict=True)]
        self._writer.write_table(pa.Table.from_arrays(arrays, schema=self._schema))

    def close(self) -> None:
        self._writer.close()
        self._file.close()
