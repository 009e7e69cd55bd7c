"""Array types, and the compiler for inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=NDArray[Any])
_Function = TypeVar("_Function", bound=Callable[..., Any])


def frozen(array: _Array) -> _Array:
    """Make the array read-only, in place."""
    array.setflags(write=False)
    return array


def jit(function: _Function) -> _Function:
    """Compile with Numba, keeping the result on disk where some cache folder can be written."""
    try:
        return cast(_Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(_Function, numba.njit(error_model="numpy")(function))
