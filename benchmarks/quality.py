"""The two-stage method against the optimum: on the default study, on drawn scenarios, and on a charging log."""

import argparse
from pathlib import Path

import pandas as pd
from against_the_rule import report_draws, report_log

from evcoord.experiments import Scenario, run

COST = {"policy.objective": "cost"}
RTP, DAWN = ({**COST, "tariff.prices": name} for name in ("rtp", "dawn"))
MORE = {"fleet.size": 1400}
LARGE_CARS = [{"battery_kwh": 60, "max_kw": 7.4}, {"battery_kwh": 80, "max_kw": 11}]
V2G = {**COST, "fleet.size": 200, "v2g.share": 0.4}
MILP = V2G | {"fleet.size": 60, "network.aggregators": "single", "policy.scheduler": "milp"}
CHARGERS = {"charger.min_a": 6, "charger.step_a": 1, "charger.min_switch_s": 60}
EARLY = {**DAWN, "policy.driver": "mixed", "policy.mixed.early_share": 0.3}
CASES = {
    "`both`": {},
    "`both`, no swarm": {"policy.pso.iterations": 0},
    "`both`, no GA": {"policy.ga.generations": 0},
    "`wait`": {"policy.objective": "wait"},
    "`tou`": COST,
    "`tou`, no swarm": COST | {"policy.pso.iterations": 0},
    "`tou`, `proportional`": COST | {"policy.allocator": "proportional"},
    "`rtp`": RTP,
    "`dawn`": DAWN,
    "`tou`, 1,400 EVs": COST | MORE,
    "`rtp`, 1,400 EVs": RTP | MORE,
    "`dawn`, 1,400 EVs": DAWN | MORE,
    "`tou`, demand charge of 10": COST | {"tariff.demand_charge_per_kw": 10},
    "`tou`, 200 EVs": V2G | {"v2g.share": 0},
    "`tou`, 200 EVs, 40 % V2G": V2G,
    "`both`, 520 EVs of 60 and 80 kWh": {"fleet.size": 520, "fleet.cars": LARGE_CARS},
    "`both`, 2,150 EVs": {"fleet.size": 2150},
    "`priority` study, 449 nodes": {"extends": "priority", "policy.allocator": "pso", "policy.scheduler": "ga"},
    "`milp`, 60 EVs": MILP | {"v2g.share": 0},
    "`milp`, 60 EVs, 40 % V2G": MILP,
    "`rtp`, real chargers": RTP | CHARGERS,
    "`dawn`, real chargers": DAWN | CHARGERS,
    "`rtp`, real chargers, taper": RTP | CHARGERS | {"battery.taper_soc": 0.8},
    "`rtp`, forecast error of 10 %": RTP | {"forecast.base_error_share": 0.1},
    "`dawn`, early leavers": EARLY,
    "`dawn`, early leavers, margin of 2 h": EARLY | {"policy.early_margin_h": 2},
}
COLUMNS = (
    *("Case", "Short", "Limits broken", "Cost", "Optimum's cost", "Objective gap", "Energy", "Satisfaction"),
    *("Worst tenth", "Wait, h", "Added loss, kWh"),
)


def figures(keys, seed):
    settings = {"output.baseline": False, "seed": seed, **keys}
    scenario = Scenario(settings.pop("extends", "two-stage"), settings)
    result = run(scenario)
    summary, grid = result.summary, result.grid
    return summary | {
        "best_cost": summary["optimum"]["cost"],
        "energy_share": 1 - (summary["unmet_kwh"] - summary["optimum"]["unmet_kwh"]) / summary["optimum"]["energy_kwh"],
        "added_loss_kwh": (grid.loss_kw - grid.base_loss_kw).sum() * scenario["time.step_minutes"] / 60,
    }


def report_cases(seeds, wanted):
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for case in wanted or CASES:
        runs = pd.DataFrame([figures(CASES[case], seed) for seed in range(seeds)])
        gap = runs.objective_gap.astype(float).max(skipna=False)
        print(
            f"| {case} | {runs.sessions_short.sum():,} | {runs.violations.sum()} | {runs.cost.mean():,.1f} "
            f"| {runs.best_cost.mean():,.1f} | {'' if pd.isna(gap) else f'{max(gap, 0):.2%}'} "
            f"| {runs.energy_share.min():.2%} | {runs.mean_satisfaction.min():.1%} "
            f"| {runs.worst_tenth_satisfaction.mean():.1%} | {runs.mean_wait_h.mean():.3f} "
            f"| {runs.added_loss_kwh.mean():,.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=5, help="of each case of the default study")
    parser.add_argument("cases", nargs="*", help="only these cases")
    parser.add_argument("--only", choices=("cases", "draws", "log"))
    parser.add_argument("--log", type=Path, help="a charging log of homes that covers January 2020")
    given = parser.parse_args()
    if given.only == "log" and not given.log:
        parser.error("--only log needs --log FILE")
    if given.only in (None, "cases"):
        report_cases(given.seeds, given.cases)
    if given.only in (None, "draws") and not given.cases:
        report_draws()
    if given.only in (None, "log") and given.log:
        report_log(given.log)


if __name__ == "__main__":
    main()
