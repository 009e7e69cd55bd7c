"""Replacements of transformers and lines, in terms that any kind of feeder has."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Upgrade:
    """A new transformer keeps the old one's percent impedance, taps and percent no-load loss."""

    branch: str
    """As in `transformer t1` or `line 12`."""
    kva: float | None = None
    parallel: int = 1
    """So many of the line side by side."""
    rating_a: float | None = None
    """Of each, as are the next two. What is not given stays."""
    r_ohm_per_km: float | None = None
    x_ohm_per_km: float | None = None

    @property
    def needs_length(self) -> bool:
        return self.r_ohm_per_km is not None or self.x_ohm_per_km is not None


class UnknownBranchError(ValueError):
    def __init__(self, branch: str, known: Iterable[str]) -> None:
        super().__init__(f"there is no {branch}")
        self.branch, self.known = branch, list(known)


@dataclass(frozen=True)
class Asset:
    """A transformer or a line, as far as choosing and costing its replacement goes. What is unknown is NaN."""

    ends: tuple[str, str]
    """Its buses."""
    kv: float
    """Between phases, on its lower side."""
    size: float
    """The kVA of a transformer, or the rated A of a line."""
    length_km: float = math.nan
    r_ohm_per_km: float = math.nan
