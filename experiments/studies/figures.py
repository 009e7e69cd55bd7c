"""How a paper's figures and curves are taken from a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..store.run_data import RunData


@dataclass(frozen=True)
class Figure:
    title: str
    spec: str
    """Its format, such as `.2f`."""
    of: Callable[[RunData], float]
    """A run has `summary`, `grid` and `sessions`, or everything if the study has `whole_runs`."""


@dataclass(frozen=True)
class Exact:
    """A figure that needs no simulation."""

    title: str
    spec: str
    values: Callable[[], Mapping[str, float]]
    """By the name of the row."""


@dataclass(frozen=True)
class Curve:
    """A value for each step, drawn with the cases overlaid."""

    title: str
    spec: str
    of: Callable[[RunData], Any]
    without_evs: Callable[[RunData], Any] | None = None
    limit: tuple[str, str] | None = None
    """A key of `limits`, and its unit."""


def summary(key: str, scale: float = 1.0) -> Callable[[RunData], float]:
    """A figure of `summary.json`; NaN where the run leaves it unknown."""
    return lambda run: float("nan") if run.summary[key] is None else scale * run.summary[key]


def step_h(run: RunData) -> float:
    return run.settings["time"]["step_minutes"] / 60


LOAD = Curve(
    "Load, kW", ",.0f", lambda run: run.grid.base_kw + run.grid.ev_kw, lambda run: run.grid.base_kw, ("grid_kw", "kW")
)
LOSS = Curve("Loss, kW", ",.1f", lambda run: run.grid.loss_kw, lambda run: run.grid.base_loss_kw)
VOLTAGE = Curve("Lowest voltage, pu", ".4f", lambda run: run.grid.min_vm_pu, limit=("v_min_pu", "pu"))
COST = Curve("Charging cost in each step", ",.2f", lambda run: run.grid.price * run.grid.ev_kw * step_h(run))
