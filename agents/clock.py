"""The only clock: SimPy, with a fixed order for what happens at one instant."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any

import simpy


class Phase(IntEnum):
    """At one instant, the earliest phase with work left goes next; within a phase, what was scheduled first."""

    MESSAGE = auto()
    FULL = auto()
    LEAVE = auto()
    ARRIVE = auto()
    STEP = auto()
    REQUEST = auto()
    ALLOCATE = auto()
    PLAN = auto()
    REPORT = auto()
    REALLOCATE = auto()
    CHECK = auto()
    OFFER = auto()


class Clock:
    def __init__(self) -> None:
        self._env: Any = simpy.Environment()
        self._due: set[tuple[int, Phase, Callable[[], None]]] = set()
        self.now_us = 0

    def at(self, time_us: int, phase: Phase, action: Callable[..., None], *arguments: Any) -> None:
        event = simpy.Event(self._env)
        event._ok, event._value = True, (action, arguments)  # as SimPy's own Timeout does, which has no priority
        event.callbacks.append(self._fire)
        self._env.schedule(event, phase, time_us - self.now_us)

    def once(self, phase: Phase, action: Callable[[], None]) -> None:
        """Act in that phase of this instant, once however often it is asked for until then."""
        self.at_tick(1, phase, action)

    def at_tick(self, tick_us: int, phase: Phase, action: Callable[[], None], not_before_us: int = 0) -> None:
        """Like `once`, at the next multiple of `tick_us`, which may be now."""
        from_us = max(self.now_us, not_before_us)
        due = (from_us + -from_us % tick_us, phase, action)
        if due not in self._due:
            self._due.add(due)
            self.at(due[0], phase, self._settle, due)

    def run(self, until_us: int) -> None:
        """Run up to `until_us` inclusive, which SimPy's own `run` leaves out."""
        while self._env.peek() <= until_us:
            self._env.step()
        self.now_us = until_us  # even if nothing happens then: cars still plugged in have drawn power up to it

    def _fire(self, event: Any) -> None:
        self.now_us = self._env.now
        action, arguments = event._value
        action(*arguments)

    def _settle(self, due: tuple[int, Phase, Callable[[], None]]) -> None:
        self._due.remove(due)
        due[2]()
