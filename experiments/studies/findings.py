"""Judges a paper's findings on our runs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..sweeps.statistics import interval, worded
from .measured import Measured, Where, name_of

_WORDS = {True: "holds", False: "does not hold", None: "not settled"}
_TIE = 1e-9


@dataclass(frozen=True)
class Check:
    holds: bool | None
    """None if the seeds do not settle it, or a figure is unknown."""
    evidence: str

    def __str__(self) -> str:
        return f"{self.evidence} ({_WORDS[self.holds]})"


@dataclass(frozen=True)
class Finding:
    claim: str
    checks: Sequence[Check]

    @property
    def holds(self) -> bool | None:
        """Only if every check does."""
        return _all(check.holds for check in self.checks)

    @property
    def verdict(self) -> str:
        held = sum(check.holds is True for check in self.checks)
        return _WORDS[self.holds] + (f" ({held} of {len(self.checks)} hold)" if 0 < held < len(self.checks) else "")


def lower(measured: Measured, figure: str, cases: Sequence[str], than: Sequence[str]) -> list[Check]:
    """In each setting: every one of `cases` is below every one of `than`, paired by seed."""
    return [_ordered(measured, figure, cases, than, where, -1) for where in measured.settings]


def higher(measured: Measured, figure: str, cases: Sequence[str], than: Sequence[str]) -> list[Check]:
    return [_ordered(measured, figure, cases, than, where, 1) for where in measured.settings]


def within(
    measured: Measured, figure: str, cases: Sequence[str], least: float = -math.inf, most: float = math.inf
) -> list[Check]:
    """In each setting: every run of these cases lies in the range."""
    shown, checks = measured.figures[figure], []
    for where in measured.settings:
        values = [value for case in cases for value in measured.values(figure, case, where)]
        known = [value for value in values if not math.isnan(value)]
        holds = _all(None if math.isnan(value) else least - _TIE <= value <= most + _TIE for value in values)
        span = f"{min(known):{shown.spec}} to {max(known):{shown.spec}}" if known else "unknown"
        checks.append(Check(holds, f"{name_of(where)}: {span} in {len(known)} of {len(values)} runs"))
    return checks


def _ordered(
    measured: Measured, figure: str, cases: Sequence[str], than: Sequence[str], where: Where, sign: int
) -> Check:
    spec, verdicts, evidence = measured.figures[figure].spec, [], []
    for case in cases:
        for other in than:
            gap = interval(measured.values(figure, case, where) - measured.values(figure, other, where))
            margin, half = sign * gap["mean"], gap["high"] - gap["mean"] if gap["n"] > 1 else 0.0
            verdicts.append(True if margin - half > _TIE else False if margin + half <= _TIE else None)
            evidence.append(f"{case} - {other} = {worded(gap['mean'], gap['high'], '+' + spec)}")
    return Check(_all(verdicts), f"{name_of(where)}: {'; '.join(evidence)}")


def _all(verdicts: Iterable[bool | None]) -> bool | None:
    found = set(verdicts)
    return False if False in found else True if found == {True} else None
