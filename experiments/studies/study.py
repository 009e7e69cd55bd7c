"""What a study states: its cases, its figures in the paper's definitions, and how to judge its findings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..errors import InputError, suggest
from ..stored import Run
from . import STUDIES

if TYPE_CHECKING:
    from .findings import Finding
    from .measured import Measured


@dataclass(frozen=True)
class Figure:
    title: str
    spec: str
    """Its format, such as `.2f`."""
    of: Callable[[Run], float]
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
    of: Callable[[Run], Any]
    without_evs: Callable[[Run], Any] | None = None
    limit: tuple[str, str] | None = None
    """A key of `limits`, and its unit."""


@dataclass(frozen=True)
class Study:
    scenario: str
    cases: Mapping[str, Mapping[str, Any]]
    """Scenario keys by the name of the case. The first is the baseline of `differences.csv`."""
    figures: Mapping[str, Figure]
    findings: Callable[["Measured"], Iterable["Finding"]]
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Every case runs in each combination of these."""
    tied: Mapping[tuple[str, Any], Mapping[str, Any]] = field(default_factory=dict)
    """More scenario keys that go with one varied key and value."""
    seeds: int = 3
    exact: Mapping[str, Exact] = field(default_factory=dict)
    curves: Sequence[Curve] = ()
    bars: Sequence[str] = ()
    """The figures to draw beside the published ones."""
    whole_runs: bool = False


def find_study(name: str) -> Study:
    if name not in STUDIES:
        raise InputError(f'"{name}" is not a study; {suggest(name, STUDIES)}')
    return import_module(f".{STUDIES[name]}", __package__).STUDY


def summary(key: str, scale: float = 1.0) -> Callable[[Run], float]:
    """A figure of `summary.json`; NaN where the run leaves it unknown."""
    return lambda run: float("nan") if run.summary[key] is None else scale * run.summary[key]


def step_h(run: Run) -> float:
    return run._settings()["time"]["step_minutes"] / 60


LOAD = Curve(
    "Load, kW", ",.0f", lambda run: run.grid.base_kw + run.grid.ev_kw, lambda run: run.grid.base_kw, ("grid_kw", "kW")
)
LOSS = Curve("Loss, kW", ",.1f", lambda run: run.grid.loss_kw, lambda run: run.grid.base_loss_kw)
VOLTAGE = Curve("Lowest voltage, pu", ".4f", lambda run: run.grid.min_vm_pu, limit=("v_min_pu", "pu"))
COST = Curve("Charging cost in each step", ",.2f", lambda run: run.grid.price * run.grid.ev_kw * step_h(run))
