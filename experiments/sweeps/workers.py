"""Where tasks run: this process, local cores, or a Dask cluster. Each hands back outcomes as they come."""

import multiprocessing
import os
import signal
import threading
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import loky

from ..errors import InputError
from ..results.yardsticks import Solved
from .tasks import Outcome, Task, execute

Workers = Callable[[Sequence[Task]], Iterator[tuple[Task, Outcome]]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_S = 15
_NO_WORKER_S = 60
_IDLE_S = 60
_MOST_OPTIMA = 200
_thread = threading.local()


def hire(workers: int | None, cluster: str | None) -> AbstractContextManager[Workers]:
    """`workers` local processes, one for each core by default; 0 runs the tasks in this process."""
    if workers is not None and workers < 0:
        raise InputError(f"--workers {workers}: give the number of processes, or 0 to run in this one")
    if cluster is not None:
        return _dask(cluster)
    return nullcontext(_here) if workers == 0 else _local(workers)


class _Optima:
    """Those that finished runs have solved, to hand to later runs on the same seed."""

    def __init__(self) -> None:
        self._by_seed: defaultdict[int, Solved] = defaultdict(dict)

    def known(self, task: Task) -> Solved:
        return dict(list(self._by_seed[task.table["seed"]].items())[-_MOST_OPTIMA:])

    def learn(self, task: Task, outcome: Outcome) -> Outcome:
        self._by_seed[task.table["seed"]] |= outcome.solved
        return outcome


def _here(tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
    optima = _Optima()
    return ((task, optima.learn(task, execute(task, optima.known(task)))) for task in tasks)


class _Process:
    """One process in a pool of its own, so that a crash takes down one run and says which."""

    def __init__(self, idle_s: float | None = None) -> None:
        self._idle_s = idle_s
        self._pool: Any = None

    def start(self, task: Task, known: Solved) -> "Future[Outcome]":
        self._pool = self._pool or loky.ProcessPoolExecutor(
            1, timeout=self._idle_s, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        try:
            return self._pool.submit(execute, task, known)
        except loky.BrokenProcessPool:  # it was killed between two runs
            self.stop()
            return self.start(task, known)

    def outcome(self, future: "Future[Outcome]") -> Outcome:
        if future.exception() is None:
            return future.result()
        self.stop()
        return Outcome(error="its process died; it may have crashed or run out of memory")

    def stop(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


@contextmanager
def _local(count: int | None) -> Iterator[Workers]:
    processes = [_Process() for _ in range(count or loky.cpu_count())]

    def work(tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        queue, free, optima = deque(tasks), processes[::-1], _Optima()
        running: dict[Future[Outcome], tuple[Task, _Process]] = {}
        while queue or running:
            while queue and free:
                task, process = queue.popleft(), free.pop()
                running[process.start(task, optima.known(task))] = (task, process)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, process = running.pop(future)
                free.append(process)
                yield task, optima.learn(task, process.outcome(future))

    try:
        yield work
    finally:
        for process in processes:
            process.stop()


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _execute_apart(task: Task) -> Outcome:
    """Each thread of a Dask worker hands its runs to a process of its own.

    Runs in threads would share the global random generators, and a crash would be blamed on all of them.
    """
    if not hasattr(_thread, "process"):
        # Dask's nanny starts workers as daemons, which may have no children. Ours leave with their parent.
        multiprocessing.current_process().daemon = False
        _thread.process, _thread.optima = _Process(_IDLE_S), _Optima()
    future = _thread.process.start(task, _thread.optima.known(task))
    return _thread.optima.learn(task, _thread.process.outcome(future))


@contextmanager
def _dask(address: str) -> Iterator[Workers]:
    try:
        import distributed  # noqa: PLC0415 (an extra)
    except ImportError:
        raise InputError("--cluster needs Dask; install evcoord with its `cluster` extra") from None
    if not address.strip():
        raise InputError("--cluster needs the address of a Dask scheduler, such as tcp://HOST:8786")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--cluster {address}: no Dask scheduler answers there ({error}); check the address") from None

    def work(tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        running = {client.submit(_execute_apart, task, key=f"run-{uuid.uuid4().hex}"): task for task in tasks}
        alone_since = time.monotonic()
        while running:
            if client.status != "running":
                raise ConnectionError(f"lost the Dask scheduler at {address}; finished runs are kept, so start again")
            if client.nthreads():
                alone_since = time.monotonic()
            elif time.monotonic() - alone_since > _NO_WORKER_S:
                raise ConnectionError(f"{address} has no workers; start one with `dask worker {address}`")
            time.sleep(0.2)
            for future in [future for future in running if future.done()]:
                try:
                    outcome = future.result(timeout=5)
                except TimeoutError:
                    continue  # Its worker died holding the result, and Dask is running it again.
                except Exception as error:
                    outcome = Outcome(error=f"{type(error).__name__}: {error}")
                yield running.pop(future), outcome

    with client:
        yield work
