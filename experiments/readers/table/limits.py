"""The most that a data file may hold. Each is checked before the work that it bounds."""

from pathlib import Path

from evcoord.experiments.errors import InputError

MOST = {
    "bytes": 1_000_000_000,
    "bytes once unpacked": 1_000_000_000,
    "rows": 5_000_000,
    "columns": 2_000,
    "cells": 100_000_000,
}


def refuse_over(path: Path, what: str, count: int) -> None:
    if count > MOST[what]:
        raise InputError(f"{path}: {count:,} {what}, and the limit is {MOST[what]:,}; cut it to the part you need")


def refuse_large_table(path: Path, rows: int, columns: int) -> None:
    for what, count in (("rows", rows), ("columns", columns), ("cells", rows * columns)):
        refuse_over(path, what, count)
