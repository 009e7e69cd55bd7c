"""Views built from a few numbers, to try a policy with no simulation.

Each takes the fields of its view by name. One number stands for every row or step, and the rest have defaults.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network import Grid, Limits, load_feeder
from evcoord.network.arrays import Floats, frozen

from ..core.objective import Objective
from .gridmodel import GridModel
from .views import AllocatorView, DriverView, SchedulerView

_TIME = datetime(2026, 1, 14, 18, tzinfo=UTC)


def scheduler_view(
    need_kwh: ArrayLike,
    departure_h: ArrayLike,
    max_kw: ArrayLike = 7.0,
    allocation_kw: ArrayLike = 1e6,
    price: ArrayLike = 0.2,
    step_h: float = 1.0,
    *,
    objective: str = "both",
    buses: str | Sequence[str] = "2",
    feeder: str = "ieee33",
    load_scale: ArrayLike = 0.6,
    limits: Limits | None = None,
    seed: int = 0,
    **fields: Any,
) -> SchedulerView:
    """The steps run to the last departure; `allocation_kw` and `price` give one number, or one for each."""
    sessions = np.size(need_kwh)
    rows: dict[str, Any] = {"need_kwh": need_kwh, "departure_h": departure_h, "max_kw": max_kw, "arrival_h": 0.0}
    rows |= {"requested_kwh": need_kwh, "battery_kwh": np.nan, "soc": np.nan, "efficiency": 1.0}
    rows |= {"bid": 1.0, "discharge_kw": 0.0, "discharge_efficiency": 1.0, "soc_min": 0.0, "soc_max": 1.0}
    rows |= {"min_kw": 0.0, "step_kw": 0.0, "taper_soc": 1.0}
    rows = {name: _spread(name, fields.pop(name, value), sessions) for name, value in rows.items()}
    soc_requested = rows["soc"] + rows["need_kwh"] * rows["efficiency"] / rows["battery_kwh"]
    rows["soc_requested"] = _spread("soc_requested", fields.pop("soc_requested", soc_requested), sessions)
    steps = max(int(np.ceil(rows["departure_h"].max() / step_h - 1e-9)), np.size(price), np.size(allocation_kw))
    preference = _texts(fields.pop("preference", ""), sessions)
    stays_h = rows["departure_h"] - rows["arrival_h"]
    weights = np.array([Objective(objective).weights(*car) for car in zip(preference, stays_h, strict=True)]).T
    for name, weight in zip(("cost_weight", "wait_weight"), weights, strict=True):
        rows[name] = _spread(name, fields.pop(name, weight), sessions)
    buses = _texts(buses, sessions)
    defaults: dict[str, Any] = {
        "time": _TIME,
        "seed": np.random.default_rng(seed),
        "aggregator": "agg",
        "new_step": True,
        "sessions": tuple(f"s{row}" for row in range(sessions)),
        "buses": buses,
        "preference": preference,
        "step_h": _spread("step_h", step_h, steps),
        "price": _spread("price", price, steps),
        "export_price": _spread("export_price", fields.pop("export_price", price), steps),
        "waypoints": ((),) * sessions,
        "allocation_kw": _spread("allocation_kw", allocation_kw, steps),
        "planned_kw": frozen(np.zeros((sessions, steps))),
        "grid": _grid_model(feeder, buses, _spread("load_scale", load_scale, steps), limits),
    }
    return SchedulerView(**defaults | rows | fields)


def allocator_view(
    buses: Sequence[str],
    ceiling_kw: ArrayLike,
    floor_kw: ArrayLike = 0.0,
    price: ArrayLike = 0.2,
    step_h: float = 1.0,
    *,
    feeder: str = "ieee33",
    load_scale: ArrayLike = 1.0,
    limits: Limits | None = None,
    seed: int = 0,
    **fields: Any,
) -> AllocatorView:
    """Power is (claims,) for one step, or (claims, steps). The feeder carries `load_scale` of its nominal load."""
    claims = len(buses)
    steps = np.shape(ceiling_kw)[1] if np.ndim(ceiling_kw) == 2 else 1
    tiers: dict[str, Any] = {"floor_kw": floor_kw, "need_kw": floor_kw, "want_kw": ceiling_kw, "ceiling_kw": ceiling_kw}
    given = {name: np.asarray(fields.pop(name, kw)) for name, kw in tiers.items()}
    tiers = {name: _spread(name, kw[:, None] if kw.ndim == 1 else kw, claims, steps) for name, kw in given.items()}
    grid = _grid_model(feeder, buses, _spread("load_scale", load_scale, steps), limits)
    defaults: dict[str, Any] = {
        "time": _TIME,
        "seed": np.random.default_rng(seed),
        "aggregators": tuple(f"agg-{bus}" for bus in buses),
        "buses": _texts(buses, claims),
        "step_h": _spread("step_h", step_h, steps),
        "price": _spread("price", price, steps),
        "reserve": frozen(np.zeros((steps, len(grid.limits)))),
        "grid": grid,
        "cars": _spread("cars", fields.pop("cars", 1.0), claims),
        "connections": _texts(buses, claims),
    }
    return AllocatorView(**defaults | tiers | fields)


def driver_view(
    stay_h: ArrayLike, need_kwh: ArrayLike = 10.0, max_kw: ArrayLike = 7.0, *, seed: int = 0, **fields: Any
) -> DriverView:
    sessions = np.size(stay_h)
    defaults: dict[str, Any] = {
        "time": _TIME,
        "seed": np.random.default_rng(seed),
        "evs": tuple(f"ev{row}" for row in range(sessions)),
        "sessions": tuple(f"s{row}" for row in range(sessions)),
        "buses": _texts("2", sessions),
        "preference": _texts("", sessions),
        "stay_h": _spread("stay_h", stay_h, sessions),
        "need_kwh": _spread("need_kwh", need_kwh, sessions),
        "max_kw": _spread("max_kw", max_kw, sessions),
    }
    return DriverView(**defaults | fields)


def _spread(name: str, value: ArrayLike, *shape: int) -> Floats:
    try:
        return frozen(np.array(np.broadcast_to(np.asarray(value, float), shape)))
    except ValueError:
        raise ValueError(f"{name} must be one number or have shape {shape}, not {np.shape(value)}") from None


def _texts(value: str | Sequence[str], rows: int) -> tuple[str, ...]:
    texts = (value,) * rows if isinstance(value, str) else tuple(map(str, value))
    if len(texts) != rows:
        raise ValueError(f"{list(texts)} must be one text, or {rows} of them")
    return texts


def _grid_model(name: str, buses: Sequence[str], load_scale: Floats, limits: Limits | None) -> GridModel:
    feeder, scale = load_feeder(name), load_scale[:, None]
    if unknown := [str(bus) for bus in buses if str(bus) not in feeder.node_of]:
        raise ValueError(f"{name} has no bus {unknown[0]}; its buses are {feeder.buses[0]} to {feeder.buses[-1]}")
    classes = ["residential"] * len(feeder.buses)
    base = (scale * feeder.load_kw, scale * feeder.load_kvar)
    grid = Grid(feeder, classes, *base, limits or Limits(), special_kva=scale * feeder.special.kva)
    return GridModel(grid, np.array([feeder.node_of[str(bus)] for bus in buses]), 0, len(scale))
