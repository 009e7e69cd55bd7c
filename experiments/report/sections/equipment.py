"""How hard the transformers and lines work, and what the DNO switched."""

import re
from typing import Any

import numpy as np
import orjson
import pandas as pd
import pyarrow.compute as pc

from evcoord.experiments.inspection.lines import switchings

from ..charts import BLUE, GREEN, INK, PALETTE, PURPLE, band, chart, limit, steps, time_chart
from ..document import note, side_by_side, table
from ..facts import Facts, counted, when
from .grid import uncoordinated

MAX_BRANCHES = 25
MAX_ACTIONS = 500
IDLE_PCT = 0.05
_SIDE_AND_PHASE = re.compile(r"( \((to|[hml]v|winding \d+)\))?(\.[abc])?$")


def loading(facts: Facts) -> str:
    if not facts.run.files.has("branches.parquet"):
        return ""
    branches = facts.run.branches
    rated = branches.groupby("branch").loading_pct.transform("count") > 0
    lines = ~branches.transformer
    return (
        _rated(facts, branches[rated & ~lines], "transformer")
        + _rated(facts, branches[rated & lines], "line")
        + _currents(facts, branches[lines & (~rated | bool(facts.limit("current_a")))])
    )


def highest_pct(facts: Facts, kind: str) -> Any:
    """(steps,) the loading of the most loaded `transformer` or `line` at any instant; None if none has a rating."""
    if not facts.run.files.has("branches.parquet"):
        return None
    own = facts.run.branches[facts.run.branches.transformer == (kind == "transformer")]
    if not own.instant_loading_pct.notna().any():
        return None
    return np.fmax.reduce(_by_step(facts, own, "instant_loading_pct"), axis=1)


def _rated(facts: Facts, branches: pd.DataFrame, kind: str) -> str:
    if branches.empty:
        return ""
    mean_pct, instant_pct = (_by_step(facts, branches, name) for name in ("loading_pct", "instant_loading_pct"))
    traces = [
        band("All, step means", mean_pct.min(axis=1), mean_pct.max(axis=1), "rgba(31,111,178,0.2)"),
        steps("Highest instant", instant_pct.max(axis=1), INK, line={"color": INK, "width": 1}),
        *uncoordinated(facts, f"{kind}_loading_pct", name="Uncoordinated, highest instant"),
        *limit("Limit", facts.limit("loading_pct"), "%"),
    ]
    # A branch is watched at each end, winding and phase.
    every = branches.groupby("branch").instant_loading_pct.max()
    every = every.groupby(lambda name: _SIDE_AND_PHASE.sub("", name)).max()
    peaks = every.nlargest(MAX_BRANCHES)
    if peaks.iloc[0] < IDLE_PCT:
        return note(f"No rated {kind} carries load.")
    names = peaks.index.str.removeprefix(f"{kind} ")
    bars = [{"type": "bar", "x": names, "y": peaks, "marker": {"color": BLUE}, "yhoverformat": ".1f"}]
    which = f"Each {kind}" if len(peaks) == len(every) else f"The {len(peaks)} most loaded {kind}s"
    at = np.nanargmax(np.fmax.reduce(instant_pct, axis=1))
    text = f"Current as a share of the rating, in {counted(len(every), kind)}. The highest is {peaks.iloc[0]:,.1f} %,"
    text += f" in {peaks.index[0]}, in the step from {when(facts.run.grid.time.iloc[at])}."
    beside = facts.yardsticks.get(f"baseline_{kind}_loading_pct")
    if beside is not None and beside.notna().any():
        text += f" Uncoordinated charging reaches {beside.max():,.1f} %,"
        text += f" in the step from {when(facts.run.grid.time.iloc[beside.argmax()])}."
    drawn = time_chart(facts.clock, traces, "Loading, %", title=f"{kind.capitalize()}s")
    if len(every) > 1:
        drawn += chart(bars, "", "Highest instant, %", title=which, height=260, xaxis={"type": "category"})
    return note(text) + drawn


def _currents(facts: Facts, lines: pd.DataFrame) -> str:
    if lines.empty:
        return ""
    traces = [
        steps("Highest line, step mean", _by_step(facts, lines, "current_a").max(axis=1), BLUE),
        *limit("Limit", facts.limit("current_a"), "A"),
    ]
    return time_chart(facts.clock, traces, "Current, A", title="Highest line current")


def _by_step(facts: Facts, branches: pd.DataFrame, column: str) -> Any:
    """(steps, branches)"""
    return branches[column].to_numpy(float).reshape(facts.clock.steps, -1)


def taps(facts: Facts) -> str:
    """The feeder's own regulators and switched capacitors."""
    if not facts.run.files.has("taps.parquet"):
        return ""
    moves, clock = facts.run.files.frame("taps"), facts.clock
    ends_h, traces, rows = (np.arange(clock.steps) + 1) * clock.step_h - 1e-7, list[Any](), []
    controls = sorted(moves.groupby("control", sort=False), key=lambda named: -named[1].operations.sum())
    for (name, own), colour in zip(controls, PALETTE, strict=False):
        standing = own.position.to_numpy()[np.searchsorted(clock.hours(own.time), ends_h) - 1]
        traces.append(steps(name, standing, colour, "d"))
    for name, own in controls[:MAX_ACTIONS]:
        positions = (own.position.iloc[0], own.position.min(), own.position.max())
        rows.append([name, f"{own.operations.sum():,}", *map(str, positions)])
    text = f"{counted(int(moves.operations.sum()), 'operation')}, each a move by one position"
    if (beside := (facts.summary.get("baseline") or {}).get("tap_operations")) is not None:
        text += f", against {beside:,} with uncoordinated charging"
    text += ". The chart has the position at the end of each step"
    text += f", of the {len(traces)} that move most" * (len(traces) < len(controls))
    header = ["Control", "Operations", "At the start", "Lowest", "Highest"]
    return note(f"{text}.") + time_chart(clock, traces, "Position") + table(header, rows)


def control(facts: Facts) -> str:
    grid, network = facts.run.grid, facts.settings["network"]
    charts = []
    if network.get("capacitors_kvar"):
        charts.append(("Capacitors", "Switched in, kvar", [steps("Capacitors", grid.capacitor_kvar, BLUE)]))
    if network.get("tap_positions", 1) > 1:
        charts.append(("Tap changer", "Ratio, pu", [steps("Tap", grid.tap, PURPLE, ".4f")]))
    said = _actions(facts) if charts else ""
    if network.get("generators"):
        both = [steps("kW", grid.generator_kw, GREEN), steps("kvar", grid.generator_kvar, INK, dash="dot")]
        charts.append(("Generators", "Output, kW and kvar", both))
    drawn = [time_chart(facts.clock, traces, unit, title=title, height=220) for title, unit, traces in charts]
    return side_by_side(*drawn) + said if drawn else ""


def _actions(facts: Facts) -> str:
    controls = [row for batch in facts.log() for row in batch.filter(pc.equal(batch["kind"], "control")).to_pylist()]
    actions = np.array(list(switchings(orjson.loads(row["detail"]) for row in controls)), object)
    done = np.flatnonzero(actions != "")
    if not len(done):
        return note("The DNO switched nothing.")
    rows = [
        [f"{controls[n]['time']:%d %b %H:%M:%S %Z}", actions[n], f"#{controls[n]['seq']}"] for n in done[:MAX_ACTIONS]
    ]
    text = f"The DNO switched its equipment {counted(len(done), 'time')}."
    text += f" These are the first {len(rows):,}; `evcoord log --kind control` has all." * (len(rows) < len(done))
    return note(text) + table(["Time", "Action", "Message"], rows, 2)
