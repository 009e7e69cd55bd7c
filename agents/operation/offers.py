"""Who is offered the room that comes free between rounds."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints

from ..messages import LoadReport
from .room import LEAST_OFFER_KW, in_turn, room_at


class Offer(NamedTuple):
    nodes: Ints
    more_kw: Floats
    seq: int
    """Of the report that asked for it."""


class Waitlist:
    """The aggregators that would use more now, the longest waiting first."""

    def __init__(self, nodes: int, owner: Mapping[int, str], batched: bool, instant_us: int = 1) -> None:
        """`instant_us` is how long one exchange of offers and reports may take."""
        self._instant_us = instant_us
        self._owner, self._batched, self._wanted_kw = owner, batched, np.zeros(nodes)
        self.waiting: dict[str, tuple[LoadReport, int]] = {}
        self._made = (-1, 0)
        """An instant, and the number of offers made in it."""
        self._offered: dict[str, list[int]] = {}
        """The instants of the last two offers to each aggregator."""

    def note(self, name: str, report: LoadReport, seq: int) -> None:
        self._wanted_kw[report.nodes] = report.wish.more_kw
        if report.wish.more_kw.any():
            self.waiting[name] = (report, seq)
        else:
            self.waiting.pop(name, None)

    def note_cut(self, name: str, now_us: int) -> None:
        """Nothing is offered in the instant of a cut."""
        self.waiting.pop(name, None)
        self._made = (now_us // self._instant_us, 2 * len(self._wanted_kw))

    def offers(self, grid: Grid, slack: Floats, now_us: int) -> Iterator[dict[str, Offer]]:
        """To try in turn until one is granted. Each is for one aggregator, unless events are handled in batches."""
        instant = now_us // self._instant_us
        made = self._made[1] if self._made[0] == instant else 0
        if made >= 2 * len(self._wanted_kw) or not self.waiting:
            return
        nodes = self._wanted_kw.nonzero()[0]
        least_kw = max(report.wish.least_kw for report, _ in self.waiting.values())
        up_to_kw = self._wanted_kw.sum() if self._batched else 2 * LEAST_OFFER_KW + least_kw
        room_kw, most_kw = room_at(grid, slack, nodes, up_to_kw)[0], dict[str, float]()
        for node, kw in zip(nodes.tolist(), room_kw.tolist(), strict=True):
            if kw > LEAST_OFFER_KW:
                most_kw[self._owner[node]] = max(most_kw.get(self._owner[node], 0.0), kw)
        able = (name for name in self.waiting if name in most_kw and self._can_use(name, most_kw[name], instant))
        queue = deque(sorted(able, key=self._turn))
        while queue:
            offers: dict[str, Offer] = {}
            left_kw = room_kw.max() if self._batched else 0.0
            while queue and (left_kw > 0 or not offers):
                report, seq = self.waiting.pop(name := queue.popleft())
                more_kw = report.wish.more_kw
                if report.wish.worth is not None:
                    more_kw = in_turn(slack, grid.use_by_node(nodes), report.nodes, more_kw)
                self._offered[name] = [*self._offered.get(name, [])[-1:], instant]
                offers[name], left_kw = Offer(report.nodes, more_kw, seq), left_kw - report.wish.more_kw.sum()
            self._made = (instant, made + 1)
            yield offers

    def _can_use(self, name: str, room_kw: float, instant: int) -> bool:
        """Chargers with steps of current may hand an offer back, so they get one in an instant, and bidders two."""
        report = self.waiting[name][0]
        most = 1 if report.wish.least_kw else 2 if report.wish.worth is not None else math.inf
        return room_kw >= report.wish.least_kw and self._offered.get(name, []).count(instant) < most

    def _turn(self, name: str) -> tuple[bool, float]:
        report = self.waiting[name][0]
        return not report.wish.urgent, -(report.wish.worth or 0.0)
