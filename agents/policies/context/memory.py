"""What a policy remembers from one decision to the next."""

from collections.abc import Callable
from typing import Generic, TypeVar

from .view import View

_Kept = TypeVar("_Kept")


class Memory(Generic[_Kept]):
    """State that starts afresh in each run, even if one policy object serves several.

    Make it in `__init__`, as `self.started = Memory(set)`, and use it as `self.started.of(view)`.
    """

    def __init__(self, start: Callable[[], _Kept]) -> None:
        self._start = start

    def of(self, view: View) -> _Kept:
        """What it holds in the view's run: at first, what `start` returns."""
        if self not in view.memories:
            view.memories[self] = self._start()
        return view.memories[self]
