"""Carries messages between agents, and logs each with the one that caused it. Its links may be unreliable."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

from .clock import Clock, Phase
from .links import Links
from .messages import NETWORK, Message
from .streams import stream

Entry = tuple[int, int, str, str, str, int | None, str]
"""seq, time_us, sender, receiver, kind, cause, detail as JSON"""
Sink = Callable[[list[Entry]], None]

_BATCH = 20_000


class Letter(NamedTuple):
    seq: int
    sender: str
    sent_us: int


class Post:
    def __init__(self, clock: Clock, sink: Sink | None, links: Links | None, seed: int) -> None:
        self._clock, self._sink, self._links, self._seed = clock, sink, links, seed
        self._streams: dict[str, np.random.Generator] = {}
        self._entries: list[Entry] = []
        self._seq = -1
        self._inboxes: dict[str, Callable[[Message, Letter], None]] = {}
        self.counts: Counter[str] = Counter()
        """Of the entries in the log, by kind."""
        self.seconds: dict[int, float] = {}
        """Wall time of the searches in the log, by seq. It is kept apart so that the log repeats exactly."""

    def register(self, name: str, inbox: Callable[[Message, Letter], None]) -> None:
        self._inboxes[name] = inbox

    def knows(self, name: str) -> bool:
        return name in self._inboxes

    def send(self, sender: str, receiver: str, message: Message, cause: int | None) -> int:
        seq = self.log(sender, receiver, message.kind, message.detail() if self._sink else {}, cause)
        letter, links = Letter(seq, sender, self._clock.now_us), self._links
        if links is None or receiver == NETWORK:
            self._clock.at(letter.sent_us, Phase.MESSAGE, self._inboxes[receiver], message, letter)
            return seq
        if sender not in self._streams:
            self._streams[sender] = stream(self._seed, "links", sender)
        lost, repeated, *lateness = self._streams[sender].random(4).tolist()
        if lost < links.loss_share:
            self._lose(receiver, message, letter, "link")
            return seq
        for share in lateness[: 1 + (repeated < links.duplicate_share)]:
            due_us = letter.sent_us + links.delay_us + round(share * links.jitter_us)
            self._clock.at(due_us, Phase.MESSAGE, self._deliver, receiver, message, letter)
        return seq

    def is_out(self, agent: str) -> bool:
        outages = self._links.outages if self._links else ()
        return any(out.agent == agent and out.start_us <= self._clock.now_us < out.end_us for out in outages)

    def log(self, sender: str, receiver: str, kind: str, detail: dict[str, Any], cause: int | None) -> int:
        self._seq += 1
        self.counts[kind] += 1
        if self._sink:
            text = orjson.dumps(detail, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)
            # orjson's bytes keep the kilobytes of their buffer, however short they are.
            self._entries.append((self._seq, self._clock.now_us, sender, receiver, kind, cause, text.decode()))
            if len(self._entries) >= _BATCH:
                self.flush()
        return self._seq

    def flush(self) -> None:
        entries, self._entries = self._entries, []
        if self._sink and entries:
            self._sink(entries)

    def _deliver(self, receiver: str, message: Message, letter: Letter) -> None:
        if self.is_out(receiver):
            self._lose(receiver, message, letter, "outage")
        else:
            self._inboxes[receiver](message, letter)

    def _lose(self, receiver: str, message: Message, letter: Letter, why: str) -> None:
        about = {"session": session} if (session := getattr(message, "session", None)) else {}
        self.log(letter.sender, receiver, "lost", {"message": message.kind, "why": why, **about}, letter.seq)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
