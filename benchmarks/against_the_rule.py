"""The default pair beside a rule that never waits, and beside the optimum, on days that are unlike the paper's."""

import logging
import tempfile
from pathlib import Path

import pandas as pd
from scenarios import draw, winter_weeks

from evcoord.experiments import Scenario, run

DRAWN = 60
RULE = {"policy.allocator": "proportional", "policy.scheduler": "llf", "output.optimum": False}
ALLOWANCE = 0.005
"""Of all the energy asked for, which the pair may leave undelivered beyond what the rule leaves."""
CLOSE = 0.01
"""To the optimum's cost, on a loose feeder."""


def compared(scenario):
    """The rule has perfect links."""
    logging.getLogger("evcoord").setLevel(logging.ERROR)
    pair = run(scenario)
    keys = {name: table for name, table in scenario.given.items() if name != "links"}
    rule, summary = run(Scenario(keys, RULE)).summary, pair.summary
    best = summary["objective_optimum"] or summary["optimum"]
    return {
        "unmet_kwh": summary["unmet_kwh"],
        "rule_unmet_kwh": rule["unmet_kwh"],
        "more_unmet": (summary["unmet_kwh"] - rule["unmet_kwh"]) / pair.sessions.requested_kwh.sum(),
        "violations": summary["violations"],
        "gap": (summary["objective"] - summary["objective_bound"]) / abs(summary["objective_bound"]),
        "cost": summary["cost"],
        "rule_cost": rule["cost"],
        "best_cost": best["cost"],
    }


def drawn(number):
    with tempfile.TemporaryDirectory() as folder:
        scenario, traits, loose = draw(number, Path(folder))
        return {"number": number, "traits": ", ".join(traits), "loose": loose} | compared(scenario)


def report_draws(firsts=(0, DRAWN)):
    print(
        "| Draws | Within 0.5 % of the rule | Undelivered beyond the rule: median | worst | Limits broken "
        "| Loose feeders | within 1 % of the optimum | Their gap: median | worst | Tight feeders' gap: median | worst |"
    )
    print("|---" * 11 + "|")
    missed = []
    for first in firsts:
        runs = pd.DataFrame(map(drawn, range(first, first + DRAWN)))
        loose, tight = runs.gap[runs.loose], runs.gap[~runs.loose]
        print(
            f"| {first} to {first + DRAWN - 1} | {(runs.more_unmet <= ALLOWANCE).sum()} "
            f"| {runs.more_unmet.median():z.2%} | {runs.more_unmet.max():z.2%} | {runs.violations.sum()} "
            f"| {len(loose)} | {(loose <= CLOSE).sum()} | {loose.median():z.2%} | {loose.max():z.2%} "
            f"| {tight.median():z.2%} | {tight.max():z.2%} |",
            flush=True,
        )
        missed.append(runs[(runs.more_unmet > ALLOWANCE) | (runs.violations > 0) | (runs.loose & (runs.gap > CLOSE))])
    print("\nThose that miss:", pd.concat(missed).to_string(index=False), sep="\n")


def report_log(path):
    scenario = winter_weeks(path)
    print(f"Two winter weeks of {path.name}, under a limit of {scenario['limits.grid_kw']:g} kW:")
    print(pd.Series(compared(scenario)).to_string(float_format="{:.4f}".format))
