"""Carries messages between agents, and logs each with the one that caused it."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

from .clock import Clock, Phase
from .messages import Message

Entry = tuple[int, int, str, str, str, int | None, bytes]
"""seq, time_us, sender, receiver, kind, cause, detail as JSON"""
Sink = Callable[[list[Entry]], None]

_BATCH = 20_000


class Letter(NamedTuple):
    seq: int
    sender: str
    sent_us: int


class Post:
    def __init__(self, clock: Clock, sink: Sink | None) -> None:
        self._clock = clock
        self._sink = sink
        self._entries: list[Entry] = []
        self._seq = -1
        self._inboxes: dict[str, Callable[[Message, Letter], None]] = {}
        self.counts: Counter[str] = Counter()
        """Of the entries in the log, by kind."""
        self.seconds: dict[int, float] = {}
        """Wall time of the searches in the log, by seq. It is kept apart so that the log repeats exactly."""

    def register(self, name: str, inbox: Callable[[Message, Letter], None]) -> None:
        self._inboxes[name] = inbox

    def send(self, sender: str, receiver: str, message: Message, cause: int | None) -> int:
        seq = self.log(sender, receiver, message.kind, message.detail() if self._sink else {}, cause)
        self._carry(receiver, message, Letter(seq, sender, self._clock.now_us))
        return seq

    def _carry(self, receiver: str, message: Message, letter: Letter) -> None:
        self._clock.at(letter.sent_us, Phase.MESSAGE, self._inboxes[receiver], message, letter)

    def log(self, sender: str, receiver: str, kind: str, detail: dict[str, Any], cause: int | None) -> int:
        self._seq += 1
        self.counts[kind] += 1
        if self._sink:
            text = orjson.dumps(detail, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS)
            self._entries.append((self._seq, self._clock.now_us, sender, receiver, kind, cause, text))
            if len(self._entries) >= _BATCH:
                self.flush()
        return self._seq

    def flush(self) -> None:
        entries, self._entries = self._entries, []
        if self._sink and entries:
            self._sink(entries)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
