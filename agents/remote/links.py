"""How unreliable the links are, and the post that makes them so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, frozen

from ..agent import NETWORK
from ..clock import Clock, Phase
from ..messages import Message
from ..policies.gridmodel import GridModel
from ..policies.views import stream
from ..post import Letter, Post, Sink

_SECOND_US = 1_000_000


@dataclass(frozen=True)
class Outage:
    agent: str
    start_us: int
    end_us: int


@dataclass(frozen=True)
class Links:
    delay_us: int = 0
    jitter_us: int = 0
    """Each message takes up to this much longer, so messages can overtake each other."""
    loss_share: float = 0.0
    duplicate_share: float = 0.0
    outages: tuple[Outage, ...] = ()
    fallback_share: float = 0.5

    @property
    def flight_us(self) -> int:
        """The longest that a message takes. The agents know it."""
        return self.delay_us + self.jitter_us

    @property
    def patience_us(self) -> int:
        """After this long, an answer is not coming."""
        return 2 * self.flight_us + 10 * _SECOND_US

    @property
    def poll_us(self) -> int:
        return max(self.flight_us // 2, 10 * _SECOND_US)

    def is_out(self, agent: str, time_us: int) -> bool:
        return any(out.agent == agent and out.start_us <= time_us < out.end_us for out in self.outages)

    def fallback_kw(self, grid: Grid, chargers: Sequence[int]) -> Floats:
        """(nodes, steps) what may be drawn with no word from the DNO: a share of the most that all can have alike."""
        steps, nodes = len(grid.base_kw), np.unique(np.array(chargers, np.int64))
        fallback_kw = np.zeros(grid.base_kw.shape).T
        if len(nodes):
            top_kw = np.full((steps, len(nodes)), max(10 * np.abs(grid.base_kw).sum(axis=1).max(), 1e3) / len(nodes))
            model = GridModel(grid.under(grid.equipment.neutral), nodes, 0, steps)
            fallback_kw[nodes] = self.fallback_share * top_kw[0, 0] * model.reach(0.0, top_kw, np.arange(steps))
        return frozen(fallback_kw)


class UnreliablePost(Post):
    def __init__(self, clock: Clock, sink: Sink | None, links: Links, seed: int) -> None:
        super().__init__(clock, sink)
        self._links, self._seed = links, seed
        self._streams: dict[str, np.random.Generator] = {}

    def _carry(self, receiver: str, message: Message, letter: Letter) -> None:
        if receiver == NETWORK:
            return super()._carry(receiver, message, letter)
        if letter.sender not in self._streams:
            self._streams[letter.sender] = stream(self._seed, "links", letter.sender)
        links = self._links
        lost, repeated, *lateness = self._streams[letter.sender].random(4).tolist()
        if lost < links.loss_share:
            return self._lose(receiver, message, letter, "link")
        for share in lateness[: 1 + (repeated < links.duplicate_share)]:
            due_us = letter.sent_us + links.delay_us + round(share * links.jitter_us)
            self._clock.at(due_us, Phase.MESSAGE, self._deliver, receiver, message, letter)

    def _deliver(self, receiver: str, message: Message, letter: Letter) -> None:
        if self._links.is_out(receiver, self._clock.now_us):
            self._lose(receiver, message, letter, "outage")
        else:
            self._inboxes[receiver](message, letter)

    def _lose(self, receiver: str, message: Message, letter: Letter, why: str) -> None:
        about = {"session": session} if (session := getattr(message, "session", None)) else {}
        self.log(letter.sender, receiver, "lost", {"message": message.kind, "why": why, **about}, letter.seq)
