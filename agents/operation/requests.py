"""The requests of the current step, as the DNO keeps them: to answer, and to decide on again if its policy wishes."""

import numpy as np

from evcoord.network.arrays import Floats

from ..core.present import SLIGHT_KW
from ..messages import Allocation
from ..planning.tiers import FLOOR, WANT
from .books import Books, positive
from .claims import Asked


class Requests:
    def __init__(self, books: Books, kept: bool) -> None:
        """Only if they are `kept` can they be decided on again."""
        self._books, self._kept = books, kept
        self._unanswered: dict[str, Asked] = {}
        self._unreported: dict[str, Asked] = {}
        """Those that still say how their aggregators stand."""
        self._most: dict[str, Asked] = {}
        """For each aggregator, the most that it has asked for in the step."""
        self._allocated_kw: dict[str, Floats] = {}
        self._again = False

    def next_step(self) -> None:
        self._unanswered, self._unreported, self._most, self._allocated_kw = {}, {}, {}, {}

    def add(self, name: str, ask: Asked) -> None:
        self._unanswered[name] = ask
        if self._kept:
            self._unreported[name] = ask
            before_kw = self._most.get(name, ask).tiers_kw
            steps = max(ask.tiers_kw.shape[2], before_kw.shape[2])
            most_kw = np.maximum(_padded(ask.tiers_kw, steps), _padded(before_kw, steps))
            self._most[name] = Asked(ask.nodes, most_kw, ask.seq)

    def note_report(self, name: str) -> None:
        self._unreported.pop(name, None)

    def note_allocation(self, name: str, allocation: Allocation) -> None:
        if self._kept:
            self._allocated_kw[name] = allocation.by_node_kw

    def reopen(self) -> None:
        self._again = True

    def take(self) -> dict[str, Asked]:
        """Those to decide on now."""
        asks = self.standing() if self._again else self._unanswered
        self._unanswered, self._again = {}, False
        return asks

    def standing(self) -> dict[str, Asked]:
        """Each aggregator's request. Once it has reported, its plan is the floor under all that it has asked for."""
        asks = {}
        for name, most in self._most.items():
            tiers_kw, unreported = most.tiers_kw.copy(), self._unreported.get(name)
            if unreported:
                tiers_kw[:WANT] = _padded(unreported.tiers_kw[:WANT], tiers_kw.shape[2])
            else:
                tiers_kw[:WANT] = positive(self._books.plan_kw[most.nodes, : tiers_kw.shape[2]])
                tiers_kw[WANT:] = np.maximum(tiers_kw[WANT:], tiers_kw[FLOOR])
            asks[name] = (unreported or most)._replace(tiers_kw=tiers_kw, answered=name not in self._unanswered)
        return asks

    def is_repeat(self, name: str, kw: Floats) -> bool:
        """Whether that was the aggregator's last allocation. It has given back what it could not use of it."""
        last_kw = self._allocated_kw.get(name)
        return last_kw is not None and last_kw.shape == kw.shape and bool(np.abs(kw - last_kw).max() < SLIGHT_KW)


def _padded(tiers_kw: Floats, steps: int) -> Floats:
    if tiers_kw.shape[2] == steps:
        return tiers_kw
    return np.pad(tiers_kw, ((0, 0), (0, 0), (0, steps - tiers_kw.shape[2])))
