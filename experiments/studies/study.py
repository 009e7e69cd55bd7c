"""What a study states: its cases, its figures in the paper's definitions, and how to judge its findings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .figures import Curve, Exact, Figure
from .findings import Finding
from .measured import Measured


@dataclass(frozen=True)
class Study:
    scenario: str
    cases: Mapping[str, Mapping[str, Any]]
    """Scenario keys by the name of the case. The first is the baseline of `differences.csv`."""
    figures: Mapping[str, Figure]
    findings: Callable[[Measured], Iterable[Finding]]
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
