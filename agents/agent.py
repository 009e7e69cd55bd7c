"""What every agent has: a name, a mailbox, and a guarded way to consult its policy."""

import time
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import mesa
import numpy as np

from .clock import Phase
from .errors import AnswerError, PolicyError
from .messages import Message, Talk
from .policies.context import view as views
from .policies.context.view import View
from .policies.parts.declarations import Declarations
from .post import Letter
from .world import World

_Answer = TypeVar("_Answer")


class Agent(mesa.Agent):
    """A message of kind `k` is handled by the method `on_k`, and one from a policy by its own policy."""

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

    def consult(self, method: str, view: View, read: Callable[[Any], _Answer], *more: Any) -> _Answer:
        """Ask the policy, and carry out what it says besides. `read` checks the answer and raises `AnswerError`."""
        started = time.perf_counter()
        try:
            answer = getattr(self.policy, method)(view, *more)
        except AnswerError as error:
            raise self._failure(str(error), view) from None
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            problem = f"raised {type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"
            raise self._failure(problem, view) from error
        self._log_notes(view, time.perf_counter() - started)
        try:
            self._carry_out_words(view)
            return read(answer)
        except AnswerError as error:
            raise self._failure(str(error), view) from None

    def count_clip(self, what: str, excess_kw: float) -> None:
        self.log("clipped", policy=type(self.policy).__name__, over=what, excess_kw=round(excess_kw, 4))

    def _receive(self, message: Message, letter: Letter) -> None:
        if isinstance(message, Talk):  # By then the step has begun, and the cars of this instant are in.
            self.clock.at(self.clock.now_us, Phase.TALK, self._hear, message, letter)
        else:
            self.cause = letter.seq
            getattr(self, f"on_{message.kind}")(message, letter)

    def _hear(self, talk: Talk, letter: Letter) -> None:
        if self.clock.now_us >= self.model.timeline.end_us or self.model.post.is_out(self.name):
            return
        before, self.cause = self.cause, letter.seq
        message = views.Message(letter.sender, talk.kind, views.copied(talk.payload))
        if not self._declared.on_message:
            self.log("unread", message=talk.kind, policy=type(self.policy).__name__)
        elif self.consult("on_message", self._view_now(), self._read_again, message):
            self._decide_again()
            return
        self.cause = before

    def _view_now(self) -> View:
        """What its policy sees when a message comes."""
        raise NotImplementedError

    def _read_again(self, answer: Any) -> bool:
        if answer is not None and not isinstance(answer, int | np.bool_):
            raise AnswerError(f"returned {answer!r:.60} from on_message; return True to decide again, or nothing")
        return bool(answer)

    def _decide_again(self) -> None:
        raise NotImplementedError

    def _carry_out_words(self, view: View) -> None:
        for said in view.said:
            if isinstance(said, views.Figure):
                self.model.figures.add(said)
            elif isinstance(said, views.Sent) and said.after_s is None:
                self.model.exchange.send(self.name, said, self.cause)
            elif isinstance(said, views.Sent):
                self.model.exchange.remind(self.name, said, self.cause, self._hear)

    def _log_notes(self, view: View, seconds: float) -> None:
        for kind, detail in view.notes:
            seq = self.model.post.log(self.name, self.name, kind, detail, self.cause)
            if kind == "search":
                self.model.post.seconds[seq] = round(seconds / len(view.notes), 6)

    def _failure(self, problem: str, view: View) -> PolicyError:
        policy = type(self.policy).__name__
        self.log("error", policy=policy, problem=problem)
        return PolicyError(f"policy {policy} of {self.name} failed at {view.time.isoformat()}: it {problem}")
