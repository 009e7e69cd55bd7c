"""Compares what a release stored with what evcoord gives now."""

import contextlib
import io
import json
from pathlib import Path

import pandas as pd
import pytest

from evcoord.experiments.cli import main


def evcoord(*arguments):
    """What the command prints. It must succeed."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as end:
        main(list(arguments))
    assert end.value.code == 0, err.getvalue()
    return out.getvalue()


def read(path):
    """With no help from evcoord."""
    return pd.read_parquet(path) if path.suffix == ".parquet" else json.loads(path.read_bytes())


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_holds(now, released, at=""):
    """All that was released is there, to rounding. There may be more keys and columns."""
    if isinstance(released, pd.DataFrame):
        assert_holds(rows(now), rows(released), at)
    elif isinstance(released, dict):
        for key in released.keys() - {"timings", "versions"}:
            assert key in now, f"{at} has no {key}"
            assert_holds(now[key], released[key], f"{at}.{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), at
        for number, pair in enumerate(zip(now, released, strict=True)):
            assert_holds(*pair, f"{at}[{number}]")
    elif isinstance(released, pd.Timestamp):
        assert abs(now - released) <= pd.Timedelta("1ms") and now.utcoffset() == released.utcoffset(), at
    else:
        assert now == (pytest.approx(released, rel=1e-6, abs=1e-6) if isinstance(released, float) else released), at


def rows(table):
    if "detail" in table:
        table = table.assign(detail=table.detail.map(json.loads))
    return table.astype(object).where(table.notna(), None).to_dict("records")
