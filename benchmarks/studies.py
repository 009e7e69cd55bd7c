"""Time and memory of `evcoord run` on each bundled scenario, and of the quick commands: python benchmarks/studies.py

Each is the whole command with its baseline, optimum and report, and the better of two, so compiling does not count.
"""

import tempfile
from pathlib import Path

from timing import EVCOORD, measured

STUDIES = ("two-stage", "satisfaction", "priority", "levelling", "unbalanced")


def main():
    print("| Command | Time, s | Times the first | Memory, MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        default = Path(name, STUDIES[0])
        commands = {f"run {study}": ["run", study, "--out", Path(name, study), "--force"] for study in STUDIES}
        commands |= {"explain RUN ev0007": ["explain", default, "ev0007"], "log RUN": ["log", default]}
        first = None
        for title, words in (commands | {"--help": ["--help"]}).items():
            cost = min(measured([*EVCOORD, *words]) for _ in range(2))
            first = first or cost
            ratio = cost.seconds / first.seconds
            print(f"| `evcoord {title}` | {cost.seconds:.1f} | {ratio:.2f} | {cost.megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
