"""A feeder as the engine sees it, whatever its source."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats


@dataclass(frozen=True, eq=False)
class Referee:
    """An independent engine that solves the same feeder."""

    name: str
    tolerance_pu: float
    solve: Callable[[Floats, Floats], Floats]
    """kW and kvar (cases, nodes) -> vm_pu (cases, nodes), NaN where it finds no solution."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """Nodes, their admittance matrix and their nominal load."""

    name: str
    buses: tuple[str, ...]
    """The bus name of each node."""
    admittance: Any
    """Sparse (nodes, nodes), scaled so that V * conj(Y V) is in kVA for V in pu."""
    sources: tuple[int, ...]
    source_pu: NDArray[np.complex128]
    load_kw: Floats
    load_kvar: Floats
    branches: tuple[tuple[str, str], ...]
    """The buses that each closed line or transformer joins."""
    referee: Referee

    @cached_property
    def node_of(self) -> dict[str, int]:
        return {bus: node for node, bus in enumerate(self.buses)}
