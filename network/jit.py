"""The compiler for inner loops."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _optional(use_cache: Callable[..., Any]) -> Callable[..., Any]:
    """A cache that is full, unwritable or damaged then costs only the time to compile."""

    def attempt(cache: Any, *arguments: Any) -> Any:
        try:
            return use_cache(cache, *arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                cache.flush()  # Its index may be damaged, or point to a file that was not replaced.
            return None

    return attempt


# Numba has no setting for this, and pandapower caches functions too, so it is changed for the whole process.
for _method in ("load_overload", "save_overload"):
    setattr(FunctionCache, _method, _optional(getattr(FunctionCache, _method)))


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
