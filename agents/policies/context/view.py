"""What every view has: the time, a random stream, and the ways in which a policy can speak besides its answer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import frozen

from ...errors import AnswerError, marks
from ...streams import stream

Over = Literal["sum", "mean", "min", "max", "last"]


class Memories(WeakKeyDictionary[Any, Any]):
    """What each `Memory` holds in one run."""

    def __repr__(self) -> str:
        return "Memories()"


_OUTSIDE_ANY_RUN = Memories()


@dataclass(frozen=True)
class Message:
    """What `on_message` gets. The payload is the receiver's own copy, and its arrays are read-only."""

    sender: str
    kind: str
    payload: dict[str, Any]


class Sent(NamedTuple):
    to: str
    kind: str
    payload: dict[str, Any]
    after_s: float | None = None
    """Of a reminder."""


class Figure(NamedTuple):
    name: str
    value: float
    over: Over


class Reason(NamedTuple):
    text: str
    where: ArrayLike


@dataclass(frozen=True, kw_only=True, eq=False)
class View:
    time: datetime
    seed: np.random.Generator | tuple[object, ...] = field(repr=False)
    agent: str = ""
    """The name of the policy's own agent."""
    link_s: float = 0.0
    """The longest that a message takes, if it arrives. It is 0 on perfect links."""
    notes: list[tuple[str, dict[str, Any]]] = field(default_factory=list, repr=False)
    said: list[Sent | Figure | Reason] = field(default_factory=list, repr=False)
    """What the methods below have been told. The agent acts on it when the policy returns."""
    memories: Memories = field(default_factory=lambda: _OUTSIDE_ANY_RUN, repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The agent's own random stream."""
        return stream(*self.seed) if isinstance(self.seed, tuple) else self.seed

    def send(self, to: str, kind: str, **payload: Any) -> None:
        """Post a message to an agent by its name, to `"dno"`, or to all other `"aggregators"`.

        The payload is numbers, text and arrays, or lists and dictionaries of them.
        """
        self.said.append(Sent(to, kind, copied(payload)))

    def remind(self, after_s: float, kind: str, **payload: Any) -> None:
        """Have the policy's own `on_message` called after this long, and after the messages that arrive by then."""
        if not (_is_number(after_s) and 0 <= after_s < math.inf):
            raise AnswerError(f"asked for a reminder after {after_s!r} s, which is not a number from 0 up")
        self.said.append(Sent(self.agent, kind, copied(payload), float(after_s)))

    def note(self, **detail: Any) -> None:
        """Write an entry of kind `note` in the agent's log."""
        self.notes.append(("note", detail))

    def note_search(
        self, method: str, iterations: int, first: float, final: float, history: ArrayLike | None = None, **detail: Any
    ) -> None:
        """Log a search with its first and final objective, and the best after each iteration.

        The agent adds the time that it took.
        """
        found: dict[str, Any] = {"first_objective": float(first), "final_objective": float(final)}
        if history is not None:
            found["history"] = history.tolist() if isinstance(history, np.ndarray) else copied(history)
        self.notes.append(("search", {"method": method, "iterations": iterations, **found, **detail}))

    def note_figure(self, name: str, value: float, over: Over = "sum") -> None:
        """Add a value to one of the run's `policy_figures`. `over` says how all agents' values make the figure."""
        if not (_is_number(value) and math.isfinite(value)):
            raise AnswerError(f"gave the figure {name!r} the value {value!r:.60}, which is not a finite number")
        self.said.append(Figure(name, float(value), over))

    def give_reason(self, text: str, where: ArrayLike = True) -> None:
        """Say why the sessions or claims that `where` marks get less than they could use. `explain` quotes it."""
        self.said.append(Reason(str(text), np.array(where)))


def reasons_in(view: View, rows: int) -> list[str] | None:
    """(rows,) the last that the policy gave for each, or empty; None if it gave none."""
    texts = None
    for said in view.said:
        if isinstance(said, Reason):
            texts = texts or [""] * rows
            for row in np.flatnonzero(marks(said.where, rows)).tolist():
                texts[row] = said.text
    return texts


def copied(value: Any) -> Any:
    """So that agents share no state, and the log can hold it."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return frozen(value.copy())
    if isinstance(value, np.generic):
        return copied(value.item())
    if isinstance(value, int) and abs(value) >= 2**63:
        raise AnswerError("sent a whole number of over 63 bits; send it as a float or as text")
    if value is None or isinstance(value, str | int | float | date):
        return value
    if isinstance(value, Mapping) and all(isinstance(key, str | int | float | np.generic) for key in value):
        return {copied(key): copied(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(copied, value))
    raise AnswerError(
        f"sent a {type(value).__name__}; send numbers, text and arrays of them, or lists and dictionaries of those"
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)
