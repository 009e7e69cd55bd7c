"""Large feeders and long runs, as ratios to the default run: python benchmarks/feeders.py [MASTER.dss]

MASTER.dss is the master file of the IEEE 8500-node feeder, which is not bundled.
"""

import sys
import tempfile
from pathlib import Path

from timing import BARE, RULES, run, warm_up

from evcoord.experiments import load_run


def main(master=None):
    cases = {
        "default": [],
        "`ieee123`": ["--set", "network.feeder=ieee123"],
        "`lv_schutterwald`": ["--set", "network.feeder=lv_schutterwald"],
        **({"8500 nodes": ["--set", f"network.feeder={master}", "--set", "fleet.size=992"]} if master else {}),
        "`street`, `llf`, a week": ["street", *RULES],
        "`street`, `llf`, a year": ["street", *RULES, "--set", "time.hours=8760"],
    }
    print(f"| Case | Sessions | Time, s | Times the default | Memory, MB | Short | Limits broken |\n{'|---' * 7}|")
    with tempfile.TemporaryDirectory() as name:
        out, first = Path(name, "run"), None
        warm_up(out)
        for case, flags in cases.items():
            cost = run(out, *flags, *BARE)
            first, summary = first or cost, load_run(out).summary
            print(
                f"| {case} | {summary['sessions']:,} | {cost.seconds:.0f} | {cost.seconds / first.seconds:.1f} "
                f"| {cost.megabytes:,.0f} | {summary['sessions_short']} | {summary['violations']} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
