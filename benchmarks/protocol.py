"""The two-stage method as published beside the default, and coordination by prices: python benchmarks/protocol.py"""

import argparse
import json
import time

import numpy as np
import pandas as pd

from evcoord.experiments import Scenario, run

PAPER = {"policy.pso.method": "paper", "policy.ga.method": "paper"}
PAIRS = {
    "The default": {},
    "As published": PAPER,
    "As published, `policy.pso.iterations = 0`": PAPER | {"policy.pso.iterations": 0},
    "As published, `policy.ga.generations = 0`": PAPER | {"policy.ga.generations": 0},
}
PRICES = {"policy.allocator": "prices", "policy.objective": "cost", "output.optimum": True}
LINKS = {
    "Perfect": {},
    "Delay of 5 s": {"delay_s": 5},
    "Delay of 60 s": {"delay_s": 60},
    "5 % lost": {"loss_share": 0.05},
    "20 % lost": {"loss_share": 0.2},
}


def figures(keys, seed):
    started = time.process_time()
    result = run(Scenario("two-stage", {"output.baseline": False, "output.optimum": False} | keys), seed=seed)
    seconds, summary, events = time.process_time() - started, result.summary, result.events
    found = {"seconds": seconds, "talk": events.kind.isin(["price", "demand"]).sum(), **summary["policy_figures"]}
    found |= {"loss_sum_kw": result.grid.loss_kw.sum(), "delay_h": result.sessions.delay_h.mean()}
    searches = [json.loads(text) for text in events.detail[events.kind == "search"]]
    for method in ("pso", "ga"):
        own = [search for search in searches if search["method"].startswith(method) and search["first_objective"]]
        gains = [1 - search["final_objective"] / search["first_objective"] for search in own]
        found[f"{method}_gain"] = np.mean(gains) if gains else 0.0
    if summary.get("optimum"):
        found["over"] = summary["cost"] / summary["optimum"]["cost"] - 1
    return summary | found | {"curtailed": summary["curtailed_kwh"] / summary["energy_kwh"]}


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def report_published(seeds):
    figures({"fleet.size": 50}, 0)  # so that no row pays for the imports
    print(
        "| Pair | Short, worst seed | Limits broken | Cost | Wait, h | Delay in connecting, h | Loss, kW summed "
        f"| The swarm's gain | The GA's gain | Times the default |\n{'|---' * 10}|"
    )
    runs = pd.DataFrame(
        figures(keys, seed) | {"pair": pair} for seed in range(seeds) for pair, keys in PAIRS.items()
    ).groupby("pair", sort=False)
    for pair, own in runs:
        print_row(
            *(pair, f"{(own.sessions_short / own.sessions).max():.2%}", str(own.violations.sum())),
            *(f"{own.cost.mean():,.0f}", f"{own.mean_wait_h.mean():.2f}", f"{own.delay_h.mean():.2f}"),
            *(f"{own.loss_sum_kw.mean():,.0f}", f"{own.pso_gain.mean():.2%}", f"{own.ga_gain.mean():.2%}"),
            f"{own.seconds.sum() / runs.seconds.sum().iloc[0]:.1f}",
        )


def report_prices(title, cases, seeds):
    print(
        f"\n| {title} | Over the optimum's cost | Short | Limits broken | Energy curtailed | Prices and answers "
        f"| Iterations a round | Rounds unsettled |\n{'|---' * 8}|"
    )
    for case, keys in cases.items():
        own = pd.DataFrame(figures(PRICES | keys, seed) for seed in range(seeds))
        print_row(
            *(case, f"{own.over.max():z.2%}", str(own.sessions_short.sum()), str(own.violations.sum())),
            *(f"{own.curtailed.max():.2%}", f"{own.talk.mean():,.0f}", f"{own.price_iterations.mean():.1f}"),
            f"{own.price_rounds_unsettled.mean():g}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=5, help="of all but the links, which have one")
    parser.add_argument("--only", choices=("published", "prices", "links"))
    given = parser.parse_args()
    if given.only in (None, "published"):
        report_published(given.seeds)
    if given.only in (None, "prices"):
        report_prices("Prices", {f"`{name}`": {"tariff.prices": name} for name in ("tou", "rtp")}, given.seeds)
    if given.only in (None, "links"):
        report_prices("Links", {name: {"tariff.prices": "rtp", "links": own} for name, own in LINKS.items()}, 1)


if __name__ == "__main__":
    main()
