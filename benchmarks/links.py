"""What unreliable links cost the drivers of the default study: python benchmarks/links.py [SEEDS]"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from evcoord.experiments import Scenario, run

LOSSY = {"loss_share": 0.2, "jitter_s": 60}
OUT = {"outages": [{"agent": "dno", "start": "18:00", "hours": 2}]}
LINKS = {"perfect": {}, "lossy": LOSSY, "DNO out": OUT, "lossy, DNO out": LOSSY | OUT}
CASES = [*(("both", links) for links in LINKS), ("wait", "perfect"), ("wait", "lossy, DNO out")]
FIGURES = ["violations", "sessions_short", "unmet_kwh", "cost", "mean_wait_h", "messages_lost", "fallbacks"]


def figures(objective, links, seed):
    settings = {"links": LINKS[links], "policy.objective": objective, "output": {"baseline": False, "optimum": False}}
    summary = run(Scenario("two-stage", settings), seed=seed).summary
    return {"objective": objective, "links": links} | {name: summary[name] for name in FIGURES}


def main(seeds="10"):
    jobs = [(*case, seed) for case in CASES for seed in range(int(seeds))]
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(pool.map(figures, *zip(*jobs, strict=True))).groupby(["objective", "links"], sort=False)
    print(runs[FIGURES[:2]].sum().join(runs[FIGURES[2:]].mean()).round(2).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
