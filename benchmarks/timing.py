"""Times whole processes, and the memory that they and their children hold together."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import NamedTuple

import psutil

EVCOORD = [sys.executable, "-c", "from evcoord.experiments.cli import main; main()"]
BARE = ["--no-report", "--set", "output.baseline=false", "--set", "output.optimum=false"]
RULES = ["--set", "policy.allocator=proportional", "--set", "policy.scheduler=llf"]


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measured(command):
    started, peak = time.perf_counter(), 0
    child = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    process = psutil.Process(child.pid)
    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(lambda: (child.wait(), time.perf_counter()))
        while not wait([ended], 0.2).done:
            with suppress(psutil.Error):
                peak = max(peak, sum(map(_held_bytes, [process, *process.children(recursive=True)])))
    if ended.result()[0]:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    return Cost(ended.result()[1] - started, peak / 1e6)


def seconds(command):
    """The time alone. Reading a process's memory takes a share of a core, which a command that uses both would miss."""
    started = time.perf_counter()
    subprocess.run([str(word) for word in command], check=True, capture_output=True)
    return time.perf_counter() - started


def _held_bytes(process):
    """Pages that the processes share count once, where the system can tell."""
    memory = process.memory_full_info()
    return getattr(memory, "pss", memory.rss)


def run(out, *flags):
    return measured([*EVCOORD, "run", *flags, "--out", out, "--force"])


def warm_up(out):
    """Compile the kernels, which happens once after installing, and the modules, as installing does."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    run(out, "--set", "fleet.size=300", "--set", "limits.grid_kw=3800", *BARE)
    run(out, "--set", "fleet.size=300", "--set", "limits.grid_kw=3800", *BARE, *RULES)
