"""The only clock: SimPy, in whole microseconds, with a fixed order for what happens at one instant."""

from collections.abc import Callable, Generator
from enum import IntEnum, auto
from typing import Any

import simpy

Process = Generator[simpy.Event, Any, None]


class Phase(IntEnum):
    """At one instant, the earliest phase with work left goes next; within a phase, what was scheduled first."""

    MESSAGE = -2  # so that `SETTLED`, a released default, keeps its value
    FULL = auto()
    LEAVE = auto()
    ARRIVE = auto()
    STEP = auto()
    SURVEY = auto()
    TALK = auto()
    REMIND = auto()
    REQUEST = auto()
    ALLOCATE = auto()
    PLAN = auto()
    SITE = auto()
    REPORT = auto()
    REALLOCATE = auto()
    REGULATE = auto()
    CHECK = auto()
    OFFER = auto()
    SETTLED = auto()


_BEFORE_ALL = Phase.MESSAGE - 1


class Clock(simpy.Environment):
    now_us: Any = simpy.Environment.now

    def __init__(self) -> None:
        super().__init__()
        self._phase = _BEFORE_ALL
        self._due: set[tuple[int, Phase, Callable[[], None]]] = set()

    def schedule(self, event: simpy.Event, priority: Any = 0, delay: Any = 0) -> None:
        """SimPy's events take no priority. Those of `until` get their phase, and all others come first."""
        super().schedule(event, self._phase, delay)  # type: ignore[arg-type]
        self._phase = _BEFORE_ALL

    def until(self, time_us: int, phase: Phase) -> simpy.Event:
        """What a process yields to wait for that phase of that instant."""
        self._phase = phase
        return simpy.Timeout(self, time_us - self.now_us)

    def start(self, process: Process) -> None:
        self.process(process).callbacks.append(_raise_failure)

    def at(self, time_us: int, phase: Phase, action: Callable[..., None], *arguments: Any) -> None:
        self.until(time_us, phase).callbacks.append(lambda _: action(*arguments))

    def once(self, phase: Phase, action: Callable[[], None], tick_us: int = 1, not_before_us: int = 0) -> None:
        """Act at the next multiple of `tick_us`, which may be now; once, however often it is asked for until then."""
        from_us = max(self.now_us, not_before_us)
        due = (from_us + -from_us % tick_us, phase, action)
        if due not in self._due:
            self._due.add(due)
            self.until(due[0], phase).callbacks.extend((lambda _: self._due.remove(due), lambda _: action()))


class Bell:
    """Wakes the process that listens to it. A ring while that process is busy is not lost."""

    def __init__(self, clock: Clock) -> None:
        self._rung = clock.event()

    def ring(self) -> None:
        if not self._rung.triggered:
            self._rung.succeed()

    def heard(self) -> Process:
        yield self._rung
        self._rung = self._rung.env.event()


def _raise_failure(process: simpy.Event) -> None:
    if not process.ok:
        raise process.value  # type: ignore[misc]  # SimPy would raise a copy, without its cause
