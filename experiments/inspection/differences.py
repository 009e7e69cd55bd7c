"""Where two runs part: in their settings, in their logs, and in how their cars fared."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..scenario.layers import flat
from ..store.run_data import RunData
from .entries import Entry, Log, rows
from .lines import as_line

_CAUSES, _CARS, _FIELDS = 6, 10, 5
_SAME = 1e-6
_FARED = {"delivered_kwh": "kWh", "cost": "cost", "wait_h": "h of waiting"}
_Row = dict[str, Any]


def diff(a: RunData, b: RunData) -> str:
    """In words. A failed run has only settings and a log."""
    settings, parting = list(_settings(a, b)), list(_parting(Log(a), Log(b)))
    finished = all(run.files.has("summary.json") for run in (a, b))
    cars = list(_cars(a, b)) if finished else []
    if not (settings or parting or cars):
        return f"The two runs are the same: in their settings and input files, and in all {len(Log(a)):,} log entries."
    parts = [
        settings or ["The settings and input files are the same."],
        parting or [f"The logs are the same, in all {len(Log(a)):,} entries."],
        cars or ["Every car fared the same." if finished else "A run that failed has no results for its cars."],
    ]
    return "\n\n".join("\n".join(part) for part in parts)


def _settings(a: RunData, b: RunData) -> Iterator[str]:
    """With the input files and the versions, since either can part two runs of the same settings."""
    found = {"Settings": _differing(flat(a.settings), flat(b.settings))}
    files = [{name: run.files.read(name) for name in run.files.names() if name.startswith("inputs/")} for run in (a, b)]
    shared = sorted(files[0].keys() & files[1].keys())
    found["Input files"] = [_first_line(name, files[0][name], files[1][name]) for name in shared]
    found["Versions"] = _differing(_versions(a), _versions(b))
    for title, lines in found.items():
        if any(lines):
            yield f"{title} that differ:"
            yield from (f"  {line}" for line in lines if line)


def _versions(run: RunData) -> dict[str, Any]:
    return run.files.json("summary.json" if run.files.has("summary.json") else "failure.json").get("versions", {})


def _differing(a: dict[str, Any], b: dict[str, Any]) -> list[str]:
    def shown(table: dict[str, Any], key: str) -> str:
        return str(table[key]) if key in table else "not set"

    # By their text, since NaN is unequal to itself.
    keys = [key for key in a | b if a.get(key) != b.get(key) and shown(a, key) != shown(b, key)]
    return [f"{key}: {shown(a, key):.200} in A, {shown(b, key):.200} in B" for key in keys]


def _first_line(name: str, a: bytes, b: bytes) -> str:
    if a == b:
        return ""
    if b"\0" in a + b:
        return name
    lines = a.splitlines(keepends=True), b.splitlines(keepends=True)
    alike = next((n for n, (one, other) in enumerate(zip(*lines, strict=False)) if one != other), min(map(len, lines)))
    return f"{name}, from line {alike + 1:,}"


def _parting(a: Log, b: Log) -> Iterator[str]:
    seq = _first_unlike(a.table, b.table)
    if seq is None:
        return
    yield f"The logs part at entry #{seq}" + (f", after {seq:,} that are the same." if seq else ", their first.")
    entries = a.entry(seq), b.entry(seq)
    for title, log, entry in zip("AB", (a, b), entries, strict=True):
        if entry is None:
            yield f"In {title}, the log ends before it."
            continue
        chain = [entry]
        while chain[0].cause is not None and len(chain) <= _CAUSES and (cause := log.entry(chain[0].cause)):
            chain.insert(0, cause)
        yield f"In {title}{', after its causes' * (len(chain) > 1)}:"
        yield from (f"  {as_line(own, log)}" for own in chain)
    if entries[0] and entries[1] and (fields := _unlike_fields(entries[0], entries[1])):
        yield f"Their contents differ in {', '.join(fields[:_FIELDS])}{', ...' * (len(fields) > _FIELDS)}."


def _first_unlike(a: pa.Table, b: pa.Table) -> int | None:
    shared, found = min(len(a), len(b)), []
    for name in a.column_names:
        one, other = a[name].slice(0, shared), b[name].slice(0, shared)
        unlike = pc.coalesce(pc.not_equal(one, other), pc.xor(pc.is_null(one), pc.is_null(other)))
        found += pc.indices_nonzero(unlike.combine_chunks())[:1].to_pylist()
    return min(found) if found else None if len(a) == len(b) else shared


def _unlike_fields(a: Entry, b: Entry) -> list[str]:
    """A line of the log does not show them all."""
    if (a.sender, a.receiver, a.kind) != (b.sender, b.receiver, b.kind):
        return []
    return [name for name in a.detail | b.detail if a.detail.get(name) != b.detail.get(name)]


def _cars(a: RunData, b: RunData) -> Iterator[str]:
    in_a, in_b = ({row["session"]: row for row in rows(run.files.table("sessions"))} for run in (a, b))
    for title, own, other in (("A", in_a, in_b), ("B", in_b, in_a)):
        if only := [name for name in own if name not in other]:
            yield f"Sessions only in {title}: {len(only):,} ({', '.join(only[:_CARS])}{', ...' * (len(only) > _CARS)})."
    pairs = [(in_a[name], in_b[name]) for name in in_a if name in in_b]
    unlike = [pair for pair in pairs if any(_apart(pair, figure) > _SAME for figure in _FARED)]
    if not unlike:
        return
    usual = {figure: sum(abs(row[figure]) for pair in pairs for row in pair) / len(pairs) for figure in _FARED}
    unlike.sort(key=lambda pair: -sum(_apart(pair, figure) / usual[figure] for figure in _FARED if usual[figure]))
    most = "; these most so, against the means of the runs" * (len(unlike) > _CARS)
    yield f"Of the {len(pairs):,} sessions in both, {len(unlike):,} fared differently{most} (A -> B):"
    for one, other in unlike[:_CARS]:
        figures = (f"{unit} {one[figure]:z,.2f} -> {other[figure]:z,.2f}" for figure, unit in _FARED.items())
        short = " and ".join(title for title, row in (("A", one), ("B", other)) if row["short"])
        yield f"  {one['session']} (EV {one['ev']}): {', '.join(figures)}{short and f'; short in {short}'}"


def _apart(pair: tuple[_Row, _Row], figure: str) -> float:
    return abs(pair[0][figure] - pair[1][figure])
