"""A DNO that cannot count on being heard.

It books for each aggregator the most that it may be using: its fallback level, its last word, and whatever it has been
granted since. It grants only what is safe to use in full, repeats an allocation until the aggregator reports, and makes
no offers.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from evcoord.network import Grid, Limit
from evcoord.network.arrays import Floats, Ints

from ..clock import Phase, Process
from ..dno import Dno
from ..messages import Allocation, LoadReport, Request
from ..policies.parts.sharing import Contest, share_out
from ..policies.views import AllocatorView, Grants
from ..post import Letter
from ..world import World


class RemoteDno(Dno):
    def __init__(self, model: World, allocator: Any) -> None:
        super().__init__(model, allocator)
        self._heard: dict[str, int] = {}
        """The latest message from each aggregator."""
        self._cautious = any(outage.agent == self.name for outage in model.links.outages)
        if self._cautious:
            # It may not be there to switch, so it must not grant room that only switching would make.
            self._grid = self._grid.under(self._grid.equipment.neutral)

    def _begin_step(self, step: int) -> None:
        super()._begin_step(step)
        if self._cautious and self.model.setup.forecast:
            self._grid = self.model.grid.under(self._grid.equipment.neutral)
        self._requests, self._drawn_kw = {}, self._fixed_kw.copy()  # Set-points have expired.
        self._proposed = self._grid.equipment.neutral.copy()
        self._book_fallbacks(slice(None))

    def on_request(self, message: Request, letter: Letter) -> None:
        if self._is_news(message, letter):
            self._booked_kw[message.nodes] = 0.0
            self._booked_kw[message.nodes, : message.tiers_kw.shape[2]] = message.tiers_kw[0]
            self._book_fallbacks(message.nodes)
            self._drawn_kw[message.nodes] = np.minimum(self._drawn_kw[message.nodes], self._booked_kw[message.nodes, 0])
            self._take(message, letter)
            # The requests that open a step are answered together, or the first to arrive would take everything.
            gathered_us = self._step * self.model.timeline.step_us + self.model.links.flight_us
            self.clock.once(Phase.ALLOCATE, self._asked.ring, not_before_us=gathered_us)

    def on_load_report(self, message: LoadReport, letter: Letter) -> None:
        if self._is_news(message, letter):
            super().on_load_report(message, letter)
            self._book_fallbacks(message.nodes)
            self._requests.pop(letter.sender, None)
            self._waitlist.waiting.clear()

    def _is_news(self, message: Request | LoadReport, letter: Letter) -> bool:
        news = message.step == self._step and letter.seq > self._heard.get(letter.sender, -1)
        if news:
            self._heard[letter.sender] = letter.seq
        return news

    def _book_fallbacks(self, nodes: Ints | slice) -> None:
        fallback_kw = self.model.fallback_kw[nodes, self._step : self._step + self._booked_kw.shape[1]]
        steps = fallback_kw.shape[1]
        self._booked_kw[nodes, :steps] = np.maximum(self._booked_kw[nodes, :steps], fallback_kw)

    def _answer_requests(self) -> None:
        super()._answer_requests()
        self.clock.once(Phase.CHECK, self._changed.ring)

    def _vetted(self, view: AllocatorView, kw: Floats) -> Floats:
        """A cut would come too late, so a step's grants that break a limit are scaled back before they are sent.

        A grant below the floor frees nothing until the aggregator has said so.
        """
        liable_kw = np.maximum(kw, view.floor_kw)
        steps = np.flatnonzero(liable_kw.any(axis=0) & self._coordinates)
        unsafe = steps[~view.grid.holds(liable_kw.T[steps], steps)] if len(steps) else steps
        if len(unsafe):
            need_kw, want_kw = np.minimum([view.need_kw, view.want_kw], liable_kw)
            granted = replace(view, need_kw=need_kw, want_kw=want_kw, ceiling_kw=liable_kw)
            kw[:, unsafe] = np.minimum(kw, share_out(granted, Contest.pro_rata))[:, unsafe]
        return kw

    def _grant(self, name: str, kw: Floats, limit: Limit | None, plan: Grants | None) -> None:
        nodes, steps = self.model.sites[name], kw.shape[1]
        self._booked_kw[nodes, :steps] = np.maximum(self._booked_kw[nodes, :steps], kw)
        allocation = Allocation(self._step, kw.sum(axis=0), limit, kw, self._heard.get(name))
        self.send(name, allocation)
        self.clock.start(self._insist(name, allocation, self.cause))

    def _insist(self, name: str, allocation: Allocation, cause: int | None) -> Process:
        while True:
            yield self.clock.until(self.clock.now_us + self.model.links.patience_us, Phase.ALLOCATE)
            if allocation.answers != self._heard.get(name) or allocation.step != self._step:
                return
            if not self.model.post.is_out(self.name):
                self.cause = cause
                self.send(name, allocation)

    def _curtail(self, grid: Grid) -> None:
        """Until a report shows that the cut was made, the check finds the same excess and sends it again."""
        sent = self.model.post.counts["curtail"]
        super()._curtail(grid)
        if self.model.post.counts["curtail"] > sent:
            self.clock.once(
                Phase.CHECK, self._changed.ring, not_before_us=self.clock.now_us + self.model.links.patience_us
            )

    def _operate(self, load_kw: Floats) -> Grid:
        """The equipment is set for all that may be drawn, since the report of it would come too late."""
        return super()._operate(np.maximum(load_kw, self._booked_kw[:, 0]) if self._coordinates else load_kw)
