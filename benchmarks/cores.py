"""How much faster a sweep is on two cores than on one: python benchmarks/cores.py [SEEDS] [FLAG]...

Each is the whole command, from start-up to the written report. Further flags go to `evcoord sweep`.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

SWEEP = [sys.executable, "-c", "from evcoord.experiments.cli import main; main()", "sweep"]


def timed(out, *flags):
    start = time.perf_counter()
    subprocess.run([*SWEEP, "--out", out, *flags], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start, pd.read_parquet(out / "results.parquet")


def main(seeds="12", *more):
    flags = ["--vary", "policy.objective=cost,both", "--seeds", seeds, *more]
    with tempfile.TemporaryDirectory() as name:
        # Compiling the kernels once must not count against the first of the two.
        timed(Path(name, "warm"), "--seeds", "1", "--set", "fleet.size=20")
        (one_s, one), (two_s, two) = (timed(Path(name, count), *flags, "--workers", count) for count in "12")
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    print(f"{len(one)} runs: one worker {one_s:.1f} s, two workers {two_s:.1f} s, ratio {one_s / two_s:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
