"""Bad input, reported all at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MOST_SHOWN = 40


class InputError(ValueError):
    """Each of `problems` names the file, row or key, and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = [f"{len(self.problems)} problems:", *(f"  - {problem}" for problem in self.problems[:_MOST_SHOWN])]
        if len(self.problems) > _MOST_SHOWN:
            lines.append(f"  and {len(self.problems) - _MOST_SHOWN} more")
        return "\n".join(lines)


class Problems(list[str]):
    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep the problems of an `InputError` raised inside, and go on."""
        try:
            yield
        except InputError as error:
            self.extend(error.problems)

    def raise_any(self) -> None:
        if self:
            raise InputError(*dict.fromkeys(self))


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: its likely fix, or the choices."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.7)
    close = close or [name for name in names if sorted(name.lower()) == sorted(word.lower())]
    close = close or [name for name in names if len(name) == len(word) > 2 and sum(map(str.__ne__, name, word)) == 1]
    if close:
        return f"did you mean {close[0]}?"
    return f"choose from {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"
