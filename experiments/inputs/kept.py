"""Lets one scenario be prepared for many seeds, with its files read once."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Given = ParamSpec("_Given")
_Read = TypeVar("_Read")


class Kept:
    def __init__(self) -> None:
        self.seed: int | None = None
        """In place of the scenario's."""
        self._results: dict[object, Any] = {}

    def once(self, read: Callable[_Given, _Read], /, *args: _Given.args, **kwargs: _Given.kwargs) -> _Read:
        """What `read` returned the first time. It must not depend on the seed."""
        if read not in self._results:
            self._results[read] = read(*args, **kwargs)
        return self._results[read]
