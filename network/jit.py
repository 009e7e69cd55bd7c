"""The compiler for inner loops."""

import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: _Function, **options: bool) -> _Function:
    """Compile with Numba, keeping the result on disk where some cache folder can be written."""
    function.__qualname__ += f"_{_fingerprint(function):08x}"  # the name of its cache file
    try:
        return cast(_Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(error_model="numpy", **options)(function))


def jit_in_place(function: _Function) -> _Function:
    """For a kernel that makes no array. Counting references to those that it is passed would take half of its time."""
    return jit(function, _nrt=False)


def _fingerprint(function: Any) -> int:
    """Of the constants and kernels that it sees. Numba compiles them in, but watches only its own file."""
    seen = [function.__code__.co_code, [c for c in function.__code__.co_consts if isinstance(c, int | float)]]
    for name, value in function.__globals__.items():
        if isinstance(value, int | float):
            seen.append((name, value))
        elif hasattr(value, "py_func"):
            seen.append(value.py_func.__qualname__)
    return zlib.crc32(repr(seen).encode())
