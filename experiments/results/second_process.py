"""A second process, in which the referee starts up and solves while the run goes on."""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

Call = Callable[[], Any]
_SERVE = f"import sys, {__name__} as second; second.serve(sys.argv[1])"
_UNUSED = ("matplotlib", "numba", "openpyxl", "plotly", "pyarrow", "xlsxwriter")
"""pandapower and pandas import these if they can, which costs 130 MB."""
_EMPTIED = "pandapower.estimation"
"""pandapower always imports this, and `scipy.stats` with it, which is a fifth of its start. No power flow uses it."""
_hand_over: ContextVar[Callable[[Call], Call] | None] = ContextVar("second_process", default=None)


def later(function: Callable[..., Any], *arguments: Any) -> Call:
    """Start the call in the second process, if there is one. Calling what this returns gives the result."""
    call = partial(function, *arguments)
    return cache(start(call) if (start := _hand_over.get()) else call)


@contextmanager
def available(module: str) -> Iterator[None]:
    """Have a second process for this block, on a machine with a second core. It imports `module` at once."""
    process = _started(module)
    if process is None:
        yield
        return
    waiter = ThreadPoolExecutor(1)

    def start(call: Call) -> Call:
        answer = waiter.submit(_ask, process, call)
        # Whatever went wrong over there, doing the work here gives the result or the real error.
        return lambda: call() if answer.exception() else answer.result()

    token = _hand_over.set(start)
    try:
        yield
    finally:
        _hand_over.reset(token)
        process.kill()
        waiter.shutdown(cancel_futures=True)
        with suppress(OSError):
            process.communicate()


def serve(module: str) -> None:
    """Answer calls until the pipe closes, as it does however the first process ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the answers
    sys.modules.update(dict.fromkeys(_UNUSED))  # type: ignore[arg-type]
    sys.modules[_EMPTIED] = ModuleType(_EMPTIED)
    gc.set_threshold(200_000)
    import_module(module)
    while True:
        pickle.dump(pickle.load(sys.stdin.buffer)(), answers)
        answers.flush()


def _started(module: str) -> "subprocess.Popen[bytes] | None":
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < 2:
        return None
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        return subprocess.Popen([sys.executable, "-P", "-c", _SERVE, module], env=environment, **pipes)
    except OSError:
        return None


def _ask(process: Any, call: Call) -> Any:
    process.stdin.write(pickle.dumps(call))
    process.stdin.flush()
    return pickle.load(process.stdout)
