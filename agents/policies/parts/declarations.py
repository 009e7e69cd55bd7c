"""What a policy may say about itself."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

_Flag = Annotated[bool, BeforeValidator(lambda value: value is True)]
"""Only `True` counts, so that a policy may use the name for something of its own."""


def _if_hook(method: Any) -> Any:
    """Likewise, only a method that takes a view and one more argument counts."""
    try:
        inspect.signature(method).bind("view", "one more")
    except (TypeError, ValueError):
        return None
    return method


_Hook = Annotated[Callable[[Any, Any], Any] | None, BeforeValidator(_if_hook)]


class Declarations(BaseModel):
    """A policy declares each of these by having an attribute of that name. All are optional."""

    model_config = ConfigDict(from_attributes=True, frozen=True)

    heeds: tuple[str, ...] | None = None
    """The optional inputs that it uses, so that idle settings get a warning. Without it, and in a subclass that does
    not repeat it, all count."""

    on_message: _Hook = None
    """`on_message(view, message)` hears what other policies send, and returns true for its agent to decide again."""

    request: _Hook = None
    """A scheduler's `request(view, truthful)` returns the `PowerRequest` to send."""
    bids: _Flag = False
    """A scheduler minimises the view's objective, so the DNO may plan its cars."""
    dispatches: _Flag = False
    """A scheduler sets generators, and is asked in each step even with no cars."""
    surveys: _Flag = False
    """One scheduler object serves all aggregators. Its `survey(view)` is called as each step begins, and its
    `curtailed(aggregator, time, kw)` at each cut."""
    max_car_steps: int | None = None
    """A run in which a scheduler would plan more cars x steps at once is refused."""

    takes_bids: _Flag = False
    """An allocator gets `view.bids`, and may return `Grants`."""
    uncoordinated: _Flag = False
    """An allocator tells the DNO to stand aside: it neither checks nor switches."""
    guaranteed_kw: Callable[[Any], Any] | None = None
    """Gives an allocator's floor for buses with so many cars, below which the DNO does not cut."""
    guaranteed_each_kw: float = 0.0
    """An allocator's floor for each charger, which no scheduler may hand to another."""

    @classmethod
    def of(cls, policy: Any) -> "Declarations":
        declared = cls.model_validate(policy)
        return declared if "heeds" in vars(type(policy)) else declared.model_copy(update={"heeds": None})
