"""Reads `configs/published/`. Nothing that runs a scenario imports this."""

import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

from ..scenario.bundled import bundled
from ..scenario.layers import read_toml


class Published(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    source: str
    cases: dict[str, str]
    """What each case is, in words."""
    assumed: list[str]
    departures: list[str]
    """Where the paper cannot be followed."""
    methods: list[str] = []
    """How the published algorithms differ from our default, where both are run."""
    same_figure: dict[str, str] = {}
    """Our figures that are another reading of one of the paper's."""
    same_as: dict[str, str] = {}
    """Our cases that are another reading of one of the paper's."""
    figures: dict[str, list[dict[str, Any]]]
    """For each figure, rows of case = value. Keys with a dot are scenario keys, and say where the row applies."""

    def value(self, figure: str, case: str, where: Mapping[str, Any] | None = None) -> float:
        """NaN if the paper gives none."""
        case = self.same_as.get(case, case)
        for row in self.figures.get(self.same_figure.get(figure, figure), ()):
            if case in row and all((where or {}).get(key) == row[key] for key in row if "." in key):
                return float(row[case])
        return math.nan


def read_published(study: str) -> Published:
    return Published(**read_toml(bundled("published", ".toml")[study]))
