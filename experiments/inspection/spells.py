"""A car's stay as spells of one power and one recorded cause, and those as stretches that a sentence can tell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from .entries import Entry
from .lines import limit_of

HOUR_US = 3_600_000_000
_BRIEF_US = 300_000_000
"""Full power for less than this, between two spells with one cause, is told with them."""
_FULL = ("full", "taper")


@dataclass(frozen=True)
class Spell:
    start_us: int
    end_us: int
    detail: dict[str, Any]

    @property
    def kw(self) -> float:
        return self.detail["kw"]

    @property
    def is_full(self) -> bool:
        """A battery in its taper is at full power, for it."""
        return self.detail["reason"] in _FULL

    @property
    def cause(self) -> tuple[object, ...]:
        """Whether the car or the queue is too long for an allocation, the cause is the same."""
        reason = "full" if self.is_full else self.detail["reason"].replace("queue", "allocation")
        return reason, limit_of(self.detail), self.detail.get("words"), self.kw < 0


def obeyed(entries: Sequence[Entry]) -> list[Entry]:
    """The set-points that cars followed. On unreliable links they log those themselves, as they do a site's cuts."""
    kind = "applied" if any(entry.kind == "applied" for entry in entries) else "setpoint"
    return [entry for entry in entries if entry.kind in (kind, "limited")]


def spells_of(setpoints: Sequence[Entry], until_us: int) -> list[Spell]:
    """Each set-point for as long as it stood; one replaced in the same instant never did."""
    ends_us = [*(min(entry.time_us, until_us) for entry in setpoints[1:]), until_us]
    return [
        Spell(e.time_us, end_us, e.detail) for e, end_us in zip(setpoints, ends_us, strict=False) if end_us > e.time_us
    ]


def as_metered(spells: Sequence[Spell], charging: Sequence[dict[str, Any]]) -> Iterator[Spell]:
    """The spells with the power that flowed. A battery may take less than its set-point, or stop by itself."""
    for spell in spells:
        inside = [row for row in charging if row["start"] < spell.end_us and row["end"] > spell.start_us]
        edges = {spell.start_us, spell.end_us, *(row[edge] for row in inside for edge in ("start", "end"))}
        for start_us, end_us in pairwise(sorted(at for at in edges if spell.start_us <= at <= spell.end_us)):
            kw = next((row["kw"] for row in inside if row["start"] <= start_us < row["end"]), 0.0)
            own = {"kw": kw, "reason": "taper" if kw else "stopped", "limit": None, "words": None}
            yield Spell(start_us, end_us, spell.detail | (own if abs(kw - spell.kw) > 1e-3 else {"kw": kw}))


def stretches_of(spells: Sequence[Spell]) -> list[list[Spell]]:
    """Neighbours with one cause, together. The first of each stretch has that cause."""
    stretches: list[list[Spell]] = []
    for spell in spells:
        if stretches and stretches[-1][0].cause == spell.cause:
            stretches[-1].append(spell)
        elif len(stretches) > 1 and stretches[-2][0].cause == spell.cause and _is_a_brief_burst(stretches[-1]):
            burst = stretches.pop()
            stretches[-1] += [*burst, spell]
        else:
            stretches.append([spell])
    return stretches


def _is_a_brief_burst(stretch: Sequence[Spell]) -> bool:
    return stretch[0].is_full and stretch[-1].end_us - stretch[0].start_us < _BRIEF_US


def too_late_us(spells: Sequence[Spell], max_kw: float, unmet_kwh: float) -> int | None:
    """From when even full power would have left the car short; None if that was so from its arrival.

    That is when the power that it went on to forgo first falls below what it lacked in the end.
    """
    for spell in reversed(spells):
        forgone_kw = 0.0 if spell.is_full else max_kw - spell.kw
        forgone_kwh = forgone_kw * (spell.end_us - spell.start_us) / HOUR_US
        if forgone_kwh >= unmet_kwh > 0:
            return spell.end_us - round(unmet_kwh / forgone_kw * HOUR_US)
        unmet_kwh -= forgone_kwh
    return None


def because(detail: dict[str, Any]) -> str:
    limit, words = limit_of(detail), detail.get("words")
    held = f"the DNO was bound by {limit}" if limit else "the DNO's allocator gave no more"
    if words and detail["reason"] in ("queue", "allocation"):
        return f'because the allocation was too small, for which the DNO\'s allocator gave the reason "{words}"'
    if words:
        return f'because, in its scheduler\'s words, "{words}"'
    return {
        "price": "to use a cheaper hour",
        "queue": f"because other cars went first in an allocation too small for all: {held}",
        "allocation": f"because the allocation was too small: {held}",
        "curtailed": f"because the DNO curtailed it for {limit or 'a power flow with no solution'}",
        "network": f"because the scheduler kept within {limit or 'a limit of the network'}",
        "policy": "because the scheduler chose so, with power to spare",
        "deferred": "because the DNO planned it for a later step that is no dearer, with less load or loss",
        "charger": "because its charger could not offer the power planned, or could not switch again yet",
        "site": "because its site's limit left it no more",
        "taper": "because its battery was nearly full, and took no more",
        "stopped": "because its battery had reached its request, its reserve or its top",
        "unheard": "because no set-point had reached it yet",
        "expired": "because its set-point had expired, and the next had not reached it",
        "unanswered": "because its aggregator had no answer from the DNO, and kept to what it held",
    }.get(detail["reason"], f"for the reason `{detail['reason']}`")
