"""Carries out what policies say: their messages go by the same post as the agents' own, and their figures add up."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import get_args

from .clock import Clock, Phase
from .errors import AnswerError
from .kinds import KINDS
from .messages import NETWORK, Talk
from .policies.context.view import Figure, Over, Sent
from .post import Letter, Post

EVERY_AGGREGATOR = "aggregators"
_NAME = re.compile(r"\w[\w.-]*")
_MINUTE_US = 60_000_000


class Exchange:
    """Addresses the policies' messages, and stops an exchange that does not fall silent."""

    def __init__(self, clock: Clock, post: Post, aggregators: Iterable[str], most_per_minute: int) -> None:
        self._clock, self._post, self._aggregators, self._most = clock, post, tuple(aggregators), most_per_minute
        self._minute, self._counts = 0, Counter[tuple[str, str]]()

    def send(self, sender: str, sent: Sent, cause: int | None) -> None:
        self._check(sent)
        everyone = sent.to == EVERY_AGGREGATOR
        for receiver in [name for name in self._aggregators if name != sender] if everyone else [sent.to]:
            self._count(sender, receiver, sent.kind)
            self._post.send(sender, receiver, Talk(sent.kind, sent.payload), cause)

    def remind(self, sender: str, sent: Sent, cause: int | None, hear: Callable[[Talk, Letter], None]) -> None:
        """A reminder crosses no link, so it is never late or lost."""
        assert sent.after_s is not None
        self._check(sent)
        self._count(sender, sender, sent.kind)
        now_us = self._clock.now_us
        letter = Letter(self._post.log(sender, sender, sent.kind, sent.payload, cause), sender, now_us)
        self._clock.at(now_us + round(sent.after_s * 1e6), Phase.REMIND, hear, Talk(sent.kind, sent.payload), letter)

    def _check(self, sent: Sent) -> None:
        if not _is_name(sent.kind):
            raise AnswerError(f"sent the kind {sent.kind!r:.60}; name it with letters, digits and underscores")
        if sent.kind in KINDS:
            raise AnswerError(f"sent the kind {sent.kind!r}, which the agents use themselves; give it another name")
        known = isinstance(sent.to, str) and (sent.to == EVERY_AGGREGATOR or self._post.knows(sent.to))
        if not known or sent.to == NETWORK:
            raise AnswerError(
                f'sent {sent.kind!r} to {sent.to!r:.60}, which is no agent; send to "dno", "aggregators", an EV, or '
                f"an aggregator such as {next(iter(self._aggregators), 'agg-2')!r}"
            )

    def _count(self, sender: str, receiver: str, kind: str) -> None:
        """By the minute and not the instant, since a link with a tiny delay makes no endless exchange finite."""
        if (minute := self._clock.now_us // _MINUTE_US) != self._minute:
            self._minute, self._counts = minute, Counter()
        self._counts[sender, receiver] += 1
        if self._counts[sender, receiver] > self._most:
            raise AnswerError(
                f"sent {receiver} more than {self._most:,} messages within a minute, the last of kind {kind!r}, in an "
                "exchange that does not fall silent. Answer only when something has changed, or, if the exchange "
                "does end, raise policy.messages_per_minute"
            )


@dataclass
class _Tally:
    over: Over
    value: float
    count: int = 1


class Figures:
    """The policies' own figures, over all agents and the whole run."""

    def __init__(self) -> None:
        self._tallies: dict[str, _Tally] = {}

    def add(self, figure: Figure) -> None:
        name, value, over = figure
        if not _is_name(name):
            raise AnswerError(f"named a figure {name!r:.60}; name it with letters, digits and underscores")
        if over not in get_args(Over):
            raise AnswerError(f"gave the figure {name!r} over = {over!r:.60}, not one of {', '.join(get_args(Over))}")
        tally = self._tallies.get(name)
        if tally is None:
            self._tallies[name] = _Tally(over, value)
            return
        if tally.over != over:
            raise AnswerError(f"gave the figure {name!r} over = {over!r}, but it was {tally.over!r} before")
        chosen = {"min": min(tally.value, value), "max": max(tally.value, value), "last": value}
        tally.value = chosen.get(over, tally.value + value)
        tally.count += 1

    def values(self) -> dict[str, float]:
        return {name: own.value / (own.count if own.over == "mean" else 1) for name, own in self._tallies.items()}


def _is_name(text: object) -> bool:
    return isinstance(text, str) and bool(_NAME.fullmatch(text))
