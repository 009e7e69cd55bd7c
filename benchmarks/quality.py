"""The two-stage method against the optimum, and how long drivers wait: python benchmarks/quality.py [SEEDS]"""

import sys

import pandas as pd

from evcoord.experiments import Scenario, run

CROWDED = {"fleet.home_buses": ["15", "16", "17", "18"]}
CASES = [
    ("default", "cost", "tou", {}),
    ("default", "cost", "rtp", {}),
    ("default", "cost", "dawn", {}),
    ("homes at 15-18", "cost", "tou", CROWDED),
    ("homes at 15-18", "cost", "rtp", CROWDED),
    ("1,400 EVs", "cost", "rtp", {"fleet.size": 1400}),
    ("default", "both", "tou", {}),
    ("default", "both", "rtp", {}),
    ("default", "wait", "tou", {}),
    ("default", "wait", "rtp", {}),
]


def main(seeds):
    print("| Fleet | Objective | Prices | Short | Limits broken | Cost | Gap, worst | Mean wait, h | Worst seed, h |")
    print("|---" * 9 + "|")
    for fleet, objective, prices, keys in CASES:
        settings = {"policy.objective": objective, "tariff.prices": prices, "output.baseline": False, **keys}
        runs = pd.DataFrame([run(Scenario(settings=settings), seed=seed).summary for seed in range(seeds)])
        print(
            f"| {fleet} | `{objective}` | `{prices}` | {runs.sessions_short.sum()} | {runs.violations.sum()} "
            f"| {runs.cost.mean():,.0f} | {runs.gap.astype(float).max(skipna=False):.2%} "
            f"| {runs.mean_wait_h.mean():.2f} | {runs.mean_wait_h.max():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
