"""A DNO that cannot count on being heard.

It clears each allocation and each reported plan as far as the feeder could carry it beside all that others may still
hold, and the rest as they give that back. It repeats a clearance or a cut until a report confirms it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats

from ..clock import Phase, Process
from ..dno import Dno
from ..messages import Allocation, Clearance, Curtail, LoadReport, Request
from ..post import Letter
from ..world import World
from .clearances import Clearances


class RemoteDno(Dno):
    def __init__(self, model: World, allocator: Any) -> None:
        super().__init__(model, allocator)
        self._clearances = Clearances(model, self._books.sites)
        self._heard: dict[str, int] = {}
        """The latest message from each aggregator."""
        self._unswitched: Grid | None = None

    # What it hears

    def _begin_step(self, step: int) -> None:
        super()._begin_step(step)
        if any(outage.agent == self.name for outage in self.model.links.outages):
            # It may not be there to switch, so it must not grant headroom that only switching would make.
            self._unswitched = self.model.grid.under(self.model.grid.equipment.neutral)
        self._waitlist.waiting.clear()
        self._books.expire()
        self._switchgear.withdraw_proposals()
        self._clearances.begin(step)

    def on_request(self, message: Request, letter: Letter) -> None:
        if self._is_news(message, letter):
            self._waitlist.waiting.pop(letter.sender, None)
            super().on_request(message, letter)

    def on_load_report(self, message: LoadReport, letter: Letter) -> None:
        if self._is_news(message, letter):
            super().on_load_report(message, letter)
            # Reports that come at about the same time are taken together.
            self.clock.once(Phase.CHECK, self._clear, max(self.model.links.jitter_us // 4, 1))

    def _is_news(self, message: Request | LoadReport, letter: Letter) -> bool:
        if message.step != self._step or letter.seq <= self._heard.get(letter.sender, -1):
            return False
        assert message.standing
        self._heard[letter.sender] = letter.seq
        self._clearances.hear(letter.sender, message.standing)
        return True

    def _see_taper(self, node: int, less_kw: float, fixed: bool) -> None:
        """What is cleared is safe however little of it is used."""

    # What it does

    def _grant(self, name: str, allocation: Allocation) -> None:
        nodes, kw = self.model.sites[name], allocation.by_node_kw
        self._clearances.want(name, kw, allocation.plan.sold_kw if allocation.plan else None)
        self._clearances.clear(self._grid, [name], self.model.setup.knows_base_load, self._sure_kw())
        cleared_kw = self._clearances.cleared_kw(name)
        self._books.promise(nodes, allocation)
        self._books.expect_at_most(nodes, kw[:, 0])
        self._sent(name, self.send(name, replace(allocation, cleared_kw=cleared_kw)), cleared_kw)

    def _clear(self) -> None:
        if not self._is_out and (waiting := self._clearances.waiting()):
            for name in self._clearances.clear(self._grid, waiting, False, self._sure_kw()):
                self._send_clearance(name)

    def _send_clearance(self, name: str) -> None:
        cleared_kw = self._clearances.cleared_kw(name)
        self._sent(name, self.send(name, Clearance(self._step, cleared_kw)), cleared_kw)

    def _sent(self, name: str, seq: int, cleared_kw: Floats) -> None:
        self._clearances.note_sent(name, seq, cleared_kw)
        if self._switchgear.exists:
            self._check_soon()
        patience_us = self.model.links.patience_us
        self.clock.once(Phase.OFFER, self._remind, patience_us, not_before_us=self.clock.now_us + patience_us)

    def _remind(self) -> None:
        if not self._is_out:
            self.cause = None
            for name in self._clearances.to_remind(self.clock.now_us - self.model.links.patience_us):
                self._send_clearance(name)

    def _sure_kw(self) -> Floats:
        """(sites,) what the allocator promises whatever the limits."""
        cars = self._books.cars[self._books.sites]
        if self._declared.uncoordinated or not self.model.setup.curtails:
            return np.full(len(cars), np.inf)
        return self._declared.guaranteed_kw(cars) if self._declared.guaranteed_kw else np.zeros(len(cars))

    def _cut(self, name: str, curtail: Curtail) -> None:
        self._books.drawn_kw[curtail.nodes] -= curtail.flexible_kw * (1 - curtail.keep)
        self.clock.start(self._insist(name, curtail, self.send(name, curtail)))

    def _insist(self, name: str, curtail: Curtail, seq: int) -> Process:
        step = self._step
        while True:
            yield self.clock.until(self.clock.now_us + self.model.links.patience_us, Phase.CHECK)
            if self._heard[name] > seq or self._step != step:
                return
            if not self._is_out:
                self.cause = seq
                self.send(name, curtail)

    def _operate(self, load_kw: Floats) -> Grid:
        """The equipment is set for all that may be drawn, since the report of it would come too late."""
        most_kw = load_kw.copy()
        if not self._declared.uncoordinated:
            sites = self._books.sites
            most_kw[sites] = np.maximum(load_kw[sites], self._clearances.held_kw[0, :, 0])
        return super()._operate(most_kw)

    @property
    def _grid(self) -> Grid:
        return self._unswitched or self.model.grid

    @property
    def _is_out(self) -> bool:
        return self.model.post.is_out(self.name) or self.clock.now_us >= self.model.timeline.end_us
