"""What several sections need from a run folder, worked out once."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..store.run_data import RunData
from .charts import Clock


class Facts:
    def __init__(self, run: RunData) -> None:
        self.run, self.summary, self.settings = run, run.summary, run.settings
        self.network = run.files.json("network.json")
        self.buses: list[str] = list(dict.fromkeys(self.network["buses"]))
        self.clock = Clock(run.grid.time.iloc[0], self.settings["time"]["step_minutes"] / 60, len(run.grid))

    @cached_property
    def yardsticks(self) -> pd.DataFrame:
        return self.run.files.frame("yardsticks")

    @cached_property
    def headroom(self) -> pd.DataFrame | None:
        return self.run.files.frame("headroom") if self.run.files.has("headroom.parquet") else None

    @cached_property
    def phases(self) -> list[str] | None:
        """(nodes,) the phase of the primary feeder that supplies each."""
        return self.network.get("primary_phases") or self.network.get("phases")

    @cached_property
    def vm_pu(self) -> Any:
        """(steps, nodes), NaN where a step has no solution."""
        return self.by_node("vm_pu")

    @cached_property
    def bus_of(self) -> Any:
        """(nodes,) the index into `buses`."""
        return pd.Index(self.buses).get_indexer(self.network["buses"])

    def by_node(self, column: str) -> Any:
        """(steps, nodes), where a node is a bus or one phase of it."""
        return self.run.buses[column].to_numpy(float).reshape(self.clock.steps, -1)

    def by_bus(self, column: str) -> Any:
        """(steps, buses) of a power, summed over the phases."""
        total = np.zeros((self.clock.steps, len(self.buses)))
        np.add.at(total.T, self.bus_of, self.by_node(column).T)
        return total

    def limit(self, key: str) -> float | None:
        bound = self.settings["limits"].get(key)
        return bound if isinstance(bound, int | float) and math.isfinite(bound) else None

    def step_of(self, times: "pd.Series[Any]") -> Any:
        return np.rint(self.clock.hours(times) / self.clock.step_h).astype(int)

    def log(self) -> Iterator[pa.RecordBatch]:
        """In pieces, since a city's log does not fit in memory."""
        return self.run.files.batches("events", 50_000)

    def setting(self) -> str:
        """The feeder, the period and the seed."""
        time = self.settings["time"]
        period = f"{time['hours']:g} h from {self.clock.start:%d %b %Y %H:%M} ({self.clock.start.tz})"
        steps = f"in steps of {time['step_minutes']:g} min"
        return f"{counted(self.summary['sessions'], 'session')} · {period} {steps} · seed {self.summary['seed']}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def when(time: pd.Timestamp) -> str:
    return "-" if pd.isna(time) else f"{time:%d %b %H:%M %Z}"
