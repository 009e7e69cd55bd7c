"""What the tests that start and kill real processes share."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

POLICIES = """
import os, pathlib, sys, time

class Held:
    '''Where HOLD names a folder, signs in there and waits for the file `go`.'''

    def schedule(self, view):
        if folder := os.environ.get("HOLD"):
            pathlib.Path(folder, f"held-{os.getpid()}").touch()
            while not pathlib.Path(folder, "go").exists():
                time.sleep(0.05)
        return view.max_kw / 2

class Raises:
    def schedule(self, view):
        raise ValueError("no plan")

class Exits:
    def schedule(self, view):
        sys.exit(3)

class Dies:
    def schedule(self, view):
        os._exit(1)
"""


def until(holds):
    deadline = time.monotonic() + 180
    while not (found := holds()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


@contextmanager
def started(module, *arguments, cwd, **environment):
    """A module's `main` in a process group of its own, which ends with the block."""
    # A background job inherits Ctrl-C as ignored.
    code = f"import signal; signal.signal(2, signal.default_int_handler); from {module} import main; main()"
    line, environment = [sys.executable, "-c", code, *map(str, arguments)], os.environ | environment
    with subprocess.Popen(line, cwd=cwd, env=environment, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def living(group):
    """The processes of a group that still run."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process.pid)
    return found
