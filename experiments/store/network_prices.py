"""The prices that policies sent, as a table. They are stored in the log."""

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .files import RunFiles


def network_prices(files: RunFiles, step_times: pd.Series) -> pd.DataFrame:
    """For each step and bus, the last word of the `price` messages. Their `per_kwh` starts at the step of sending."""
    starts_us = pa.array(step_times).cast(pa.timestamp("us", "UTC")).cast(pa.int64()).to_numpy()
    by_bus: dict[str, np.ndarray] = {}
    for batch in files.batches("events", 50_000):
        sent = batch.filter(pc.equal(batch["kind"], pa.scalar("price")))
        first_steps = starts_us.searchsorted(sent["time"].cast(pa.int64()).to_numpy(), "right") - 1
        for first, text in zip(first_steps.tolist(), sent["detail"].to_pylist(), strict=True):
            per_kwh = orjson.loads(text).get("per_kwh")
            for bus, prices in per_kwh.items() if isinstance(per_kwh, dict) else ():
                ahead = np.ravel(prices)[: len(starts_us) - first]
                if ahead.dtype.kind in "if":
                    if bus not in by_bus:
                        by_bus[bus] = np.full(len(starts_us), np.nan)
                    by_bus[bus][first : first + len(ahead)] = ahead
    table = {
        "time": pd.DatetimeIndex(step_times).repeat(len(by_bus)),
        "bus": pd.array([*by_bus] * len(starts_us), "string"),
        "per_kwh": np.array([*by_bus.values()], float).T.ravel(),
    }
    return pd.DataFrame(table).dropna().reset_index(drop=True)
