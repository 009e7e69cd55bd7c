"""Selects entries of the log."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from functools import cached_property
from itertools import accumulate
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

from evcoord.agents.kinds import KINDS

from ..errors import InputError, suggest
from ..store.run_data import RunData

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Entry:
    seq: int
    time_us: int
    """Since 1970, so that differences are right over a clock change."""
    sender: str
    receiver: str
    kind: str
    cause: int | None
    detail: dict[str, Any]


class Log:
    def __init__(self, run: RunData) -> None:
        self._run = run
        self.table = _in_microseconds(run.files.table("events"))
        settings = run.settings["time"]
        self.zone = ZoneInfo(settings["zone"])
        start = settings["start"]
        self.start_us = _microseconds(start if start.tzinfo else start.replace(tzinfo=self.zone))
        self.end_us = self.start_us + round(settings["hours"] * 3.6e9)
        self.step_us = round(settings["step_minutes"] * 6e7)

    def __len__(self) -> int:
        return len(self.table)

    def entry(self, seq: int) -> Entry | None:
        """As it is stored, without the time that a search took."""
        for row in self.table.slice(seq, 1).to_pylist():
            *head, detail = row.values()
            return Entry(*head, json.loads(detail))  # type: ignore[call-arg]
        return None

    @cached_property
    def agents(self) -> list[str]:
        return list(
            dict.fromkeys(name for side in ("sender", "receiver") for name in self.table[side].unique().to_pylist())
        )

    @cached_property
    def policy_kinds(self) -> list[str]:
        """Those of the messages that the run's policies sent."""
        return [kind for kind in self.table["kind"].unique().to_pylist() if kind not in KINDS]

    def time(self, time_us: int) -> datetime:
        return (_EPOCH + timedelta(microseconds=time_us)).astimezone(self.zone)

    def zone_mark(self, time_us: int) -> str:
        """The offset from UTC, where a clock change makes the clock time alone mislead; otherwise nothing."""
        when = self.time(time_us)
        twice = when.replace(fold=0).utcoffset() != when.replace(fold=1).utcoffset()
        return f" {when:%z}" if twice or when.utcoffset() != self.time(self.start_us).utcoffset() else ""

    def entries(
        self, agents: Sequence[str] = (), kinds: Sequence[str] = (), since: str | None = None, until: str | None = None
    ) -> Iterator[Entry]:
        """Those to or from any of `agents`, of any of `kinds`, from `since` to `until` inclusive."""
        table = self.table
        every = KINDS if set(kinds) <= set(KINDS) else (*self.policy_kinds, *KINDS)
        problems = [f"--kind {kind}: no such kind; {suggest(kind, every)}" for kind in kinds if kind not in every]
        known = {*self.agents, "dno"} if agents else set()
        problems += [
            f"--agent {name}: not in this run; {suggest(name, self.agents)}" for name in agents if name not in known
        ]
        if problems:
            raise InputError(*problems)
        since_us = self._instant("--from", since, self.start_us) if since else None
        until_us = self._instant("--to", until, self.start_us + 1 if since_us is None else since_us) if until else None
        if since_us is not None and until_us is not None and until_us < since_us:
            raise InputError(f"--to {until} is before --from {since}; swap them")
        if agents:
            table = table.filter(pc.or_(_among(table["sender"], agents), _among(table["receiver"], agents)))
        if kinds:
            table = table.filter(_among(table["kind"], kinds))
        seconds = self._run.files.json("timings.json")["search_seconds"] if self._run.files.has("timings.json") else {}
        for batch in table.to_batches(20_000):
            for seq, time_us, *middle, detail in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                if until_us is not None and time_us > until_us:
                    return
                if since_us is None or time_us >= since_us:
                    took = {"seconds": seconds[str(seq)]} if str(seq) in seconds else {}
                    yield Entry(seq, time_us, *middle, json.loads(detail) | took)  # type: ignore[call-arg]

    def _instant(self, flag: str, text: str, after_us: int) -> int:
        """An ISO time, or a clock time, which means the first such from `after_us` on."""
        try:
            if not re.fullmatch(r"\d{1,2}:[\d:.]+", text.strip()):
                when = datetime.fromisoformat(text.strip())
                return _microseconds(when if when.tzinfo else when.replace(tzinfo=self.zone))
            hour, _, rest = text.strip().partition(":")
            clock = time.fromisoformat(f"{'00' if hour == '24' else hour.zfill(2)}:{rest}")
        except ValueError:
            raise InputError(f"{flag} {text}: write a time as 18:30 or 2026-01-14T18:30") from None
        days = (self.time(after_us).date() + timedelta(days=ahead) for ahead in range(2))
        candidates = [_microseconds(datetime.combine(day, clock, self.zone)) for day in days]
        inside = [at for at in candidates if after_us <= at <= self.end_us]
        return inside[0] if inside else min(candidates, key=lambda at: max(after_us - at, at - self.end_us))


def rows(table: pa.Table, column: str | None = None, values: Sequence[str] = ()) -> list[dict[str, Any]]:
    """Rows as dictionaries with times in microseconds; only those whose `column` is among `values`, if given."""
    table = _in_microseconds(table)
    return (table.filter(_among(table[column], values)) if column else table).to_pylist()


def _among(column: pa.ChunkedArray, values: Sequence[str]) -> pa.ChunkedArray:
    # Making an Arrow array from Python values would import pandas, which costs more than the whole command.
    ends = accumulate((len(value.encode()) for value in values), initial=0)
    offsets = b"".join(end.to_bytes(4, "little") for end in ends)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer("".join(values).encode())]
    return pc.is_in(column, pa.Array.from_buffers(pa.string(), len(values), buffers).cast(column.type))


def _in_microseconds(table: pa.Table) -> pa.Table:
    for index, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            column = table[index].cast(pa.timestamp("us", field.type.tz)).cast(pa.int64())
            table = table.set_column(index, field.name, column)
    return table


def _microseconds(when: datetime) -> int:
    return (when - _EPOCH) // timedelta(microseconds=1)
