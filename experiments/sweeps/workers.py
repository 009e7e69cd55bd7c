"""Where tasks run: this process, local cores, or a Dask cluster. Each hands back outcomes as they come."""

import os
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..errors import InputError
from .tasks import Outcome, Task, execute

Workers = Callable[[Sequence[Task]], Iterator[tuple[Task, Outcome]]]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_S = 15
_NO_WORKER_S = 60


def hire(workers: int | None, cluster: str | None) -> AbstractContextManager[Workers]:
    """`workers` local processes, one for each core by default; 0 runs the tasks in this process."""
    if workers is not None and workers < 0:
        raise InputError(f"--workers {workers}: give the number of processes, 1 or more")
    if cluster is not None:
        return _dask(cluster)
    return nullcontext(lambda tasks: ((task, execute(task)) for task in tasks)) if workers == 0 else _local(workers)


@contextmanager
def _local(count: int | None) -> Iterator[Workers]:
    import loky

    # Each process has a pool of its own, so a crash takes down one run and says which.
    def new_pool() -> Any:
        return loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)

    pools: list[Any] = [None] * (count or loky.cpu_count())

    def work(tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        queue, free = deque(tasks), list(reversed(range(len(pools))))
        running: dict[Future[Outcome], tuple[Task, int]] = {}
        while queue or running:
            while queue and free:
                task, slot = queue.popleft(), free.pop()
                pools[slot] = pools[slot] or new_pool()
                running[pools[slot].submit(execute, task)] = (task, slot)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, slot = running.pop(future)
                free.append(slot)
                if future.exception():
                    pools[slot].shutdown(kill_workers=True)
                    pools[slot] = None
                    yield task, Outcome(error="its process died; it may have crashed or run out of memory")
                else:
                    yield task, future.result()

    try:
        yield work
    finally:
        for pool in filter(None, pools):
            pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent or os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[Workers]:
    try:
        import distributed
    except ImportError:
        raise InputError("--cluster needs Dask; install evcoord with its `cluster` extra") from None
    if not address.strip():
        raise InputError("--cluster needs the address of a Dask scheduler, such as tcp://HOST:8786")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"--cluster {address}: no Dask scheduler answers there ({error}); check the address") from None

    def work(tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        running = {client.submit(execute, task, key=f"run-{task.key}-{uuid.uuid4().hex[:6]}"): task for task in tasks}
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
