"""How a policy can fail, and the check of what it returns."""

from typing import Any

import numpy as np

from evcoord.network.arrays import Bools, Floats


class PolicyError(RuntimeError):
    """A policy raised, or returned something unusable. The message names it, the agent and the simulated time."""

    run: Any = None
    """The failed run, whose `events` are the log up to the failure."""


class AnswerError(ValueError):
    """Completes the sentence "the policy ..."."""


def marks(where: Any, rows: int) -> Bools:
    """(rows,) from one truth value, or one for each."""
    if where.dtype.kind != "b" or where.shape not in ((), (rows,)):
        raise AnswerError(f"gave a reason where {where!r:.60}; mark its {rows} rows with true or false")
    return np.broadcast_to(where, rows)


def numbers(answer: Any, *shapes: tuple[int, ...], infinite: bool = False) -> Floats:
    """A copy of a policy's answer as floats in one of these shapes."""
    try:
        array = np.asarray(answer)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        if array.dtype.kind not in "biuf":
            raise AnswerError(f"returned {answer!r:.60}, not an array of numbers of shape {expected}")
        raise AnswerError(f"returned shape {array.shape}, not {expected}")
    if not np.isfinite(array).all() and (not infinite or np.isnan(array).any()):
        raise AnswerError("returned NaN" if np.isnan(array).any() else "returned an infinite number")
    return np.array(array, float, order="C")
