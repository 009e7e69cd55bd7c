"""What every agent has: a name, a mailbox, and a guarded way to consult its policy."""

import time
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import mesa

from .errors import AnswerError, PolicyError
from .messages import Message
from .policies.parts.declarations import Declarations
from .policies.views import View
from .post import Letter
from .world import World

_Answer = TypeVar("_Answer")


class Agent(mesa.Agent):
    """A message of kind `k` is handled by the method `on_k`."""

    model: World

    def __init__(self, model: World, name: str, policy: Any) -> None:
        super().__init__(model)
        self.name = name
        self.policy = policy
        self.clock = model.clock
        self.cause: int | None = None
        """The log entry that the agent is acting on."""
        model.post.register(name, self._receive)

    @cached_property
    def _declared(self) -> Declarations:
        return Declarations.of(self.policy)

    def send(self, receiver: str, message: Message) -> int:
        return self.model.post.send(self.name, receiver, message, self.cause)

    def log(self, kind: str, **detail: Any) -> int:
        return self.model.post.log(self.name, self.name, kind, detail, self.cause)

    def consult(self, method: str, view: View, read: Callable[[Any], _Answer]) -> _Answer:
        """Ask the policy, and log its notes. `read` checks the answer and raises `AnswerError`."""
        started = time.perf_counter()
        try:
            answer = getattr(self.policy, method)(view)
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            problem = f"raised {type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
            raise self._failure(problem, view) from error
        self._log_notes(view, time.perf_counter() - started)
        try:
            return read(answer)
        except AnswerError as error:
            raise self._failure(str(error), view) from None

    def count_clip(self, what: str, excess_kw: float) -> None:
        self.log("clipped", policy=type(self.policy).__name__, over=what, excess_kw=round(excess_kw, 4))

    def _receive(self, message: Message, letter: Letter) -> None:
        self.cause = letter.seq
        getattr(self, f"on_{message.kind}")(message, letter)

    def _log_notes(self, view: View, seconds: float) -> None:
        for kind, detail in view.notes:
            seq = self.model.post.log(self.name, self.name, kind, detail, self.cause)
            if kind == "search":
                self.model.post.seconds[seq] = round(seconds / len(view.notes), 6)

    def _failure(self, problem: str, view: View) -> PolicyError:
        policy = type(self.policy).__name__
        self.log("error", policy=policy, problem=problem)
        return PolicyError(f"policy {policy} of {self.name} failed at {view.time.isoformat()}: it {problem}")
