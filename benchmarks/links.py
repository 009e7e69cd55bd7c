"""What unreliable links cost the drivers of the default study: python benchmarks/links.py [SEEDS]"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from evcoord.experiments import Scenario, run

LOSSY = {"loss_share": 0.2, "jitter_s": 60}
OUT = {"outages": [{"agent": "dno", "start": "18:00", "hours": 2}]}
CASES = {"perfect": {}, "lossy": LOSSY, "DNO out": OUT, "both": LOSSY | OUT}
FIGURES = ["violations", "sessions_short", "unmet_kwh", "cost", "mean_wait_h", "messages_lost", "fallbacks"]


def figures(case, seed):
    settings = {"links": CASES[case], "output.baseline": False, "output.optimum": False}
    summary = run(Scenario("two-stage", settings), seed=seed).summary
    return {"links": case} | {name: summary[name] for name in FIGURES}


if __name__ == "__main__":
    jobs = [(case, seed) for case in CASES for seed in range(int(sys.argv[1]) if sys.argv[1:] else 10)]
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(pool.map(figures, *zip(*jobs, strict=True))).groupby("links", sort=False)
    print(runs.mean().join(runs[FIGURES[:2]].max().add_prefix("most_")).round(2).to_string())
