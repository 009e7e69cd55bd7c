"""A reproduced study."""

from dataclasses import dataclass

import pandas as pd

from ..sweeps.result import Sweep
from .catalogue import find_study
from .findings import Finding
from .measured import Measured
from .study import Study


@dataclass(frozen=True, eq=False)
class Reproduction:
    name: str
    table: pd.DataFrame
    """One row for each setting, figure and case: `published`, and our `mean` with its 95 % interval."""
    findings: list[Finding]
    changed: list[str]
    """The inputs that differ from the study's."""
    _measured: Measured

    @property
    def study(self) -> Study:
        """Its cases, figures and curves."""
        return find_study(self.name)

    @property
    def measured(self) -> Measured:
        """Each figure in each run."""
        return self._measured

    @property
    def sweep(self) -> Sweep:
        return self.measured.sweep

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format="{:,.4g}".format)
