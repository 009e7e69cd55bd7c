"""What one run asks of each asset, in the few figures that a plan keeps of it."""

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from ..store.run_data import RunData


def duty_of(run: RunData, mean_steps: int) -> dict[str, pd.DataFrame]:
    """`assets` has each one's highest loading, on means over so many steps or at any instant for 0, and its heat.

    `voltages` has each bus's lowest and highest, and its own in the steps of the feeder's lowest and highest.
    """
    steps, headroom, branches = len(run.grid), run.files.frame("headroom"), run.branches
    gauges = branches.branch[: len(branches) // steps]
    pct = branches["loading_pct" if mean_steps else "instant_loading_pct"].to_numpy().reshape(steps, -1)
    rated = headroom[headroom.limit == "loading_pct"].set_index("place")
    assets = pd.DataFrame({"gauge": gauges, "loading_pct": _highest(pct, mean_steps)})
    assets = assets.join(rated[["name", "kind"]], on="gauge", how="inner").rename(columns={"name": "asset"})
    assets = assets.groupby(["asset", "kind"], sort=False).loading_pct.max().reset_index()
    assets["hot_spot_c"] = assets["life_lost_h"] = np.nan
    if run.files.has("transformers.parquet"):
        heat = run.files.frame("transformers").groupby("transformer")
        assets["hot_spot_c"] = assets.asset.map(heat.hot_spot_c.max()).astype(float)
        assets["life_lost_h"] = assets.asset.map(heat.life_lost_h.sum()).astype(float)

    vm_pu = run.buses.vm_pu.to_numpy().reshape(steps, -1)
    solved = vm_pu[~np.isnan(vm_pu).any(axis=1)]
    vm_pu = _means(solved, mean_steps) if len(solved) else vm_pu
    nodes = pd.DataFrame({"bus": run.buses.bus[: vm_pu.shape[1]]})
    nodes = nodes.assign(low_pu=vm_pu[vm_pu.min(axis=1).argmin()], high_pu=vm_pu[vm_pu.max(axis=1).argmax()])
    voltages = nodes.groupby("bus", sort=False).agg({"low_pu": "min", "high_pu": "max"}).reset_index()
    return {"assets": assets, "voltages": voltages}


def _means(values: np.ndarray, steps: int) -> np.ndarray:
    """Of each run of so many rows."""
    steps = min(max(steps, 1), len(values))
    return uniform_filter1d(values, steps, axis=0)[steps // 2 : len(values) - (steps - 1) // 2] if steps > 1 else values


def _highest(pct: np.ndarray, steps: int) -> np.ndarray:
    """A step with no solution says nothing of an asset. The run fails by that step."""
    return _means(np.nan_to_num(pct), steps).max(axis=0, initial=0.0)
