"""Lists and counts in messages about a feeder."""

from collections.abc import Iterable, Mapping


def some(names: Iterable[object], most: int = 8) -> str:
    every = [str(name) for name in names]
    return ", ".join(every[:most]) + (f" and {len(every) - most:,} more" if len(every) > most else "")


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
