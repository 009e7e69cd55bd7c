"""Sites against the optimum, the price on carbon, and many homes: python benchmarks/sites.py [bills|carbon|homes]"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from evcoord.experiments import Scenario, run

QUIET = {"output.report": False}


def bills(seeds):
    print(
        "| Scenario | Bill | Over the optimum's, mean | Worst seed | Uncoordinated | Limits broken | Short beyond it |"
    )
    print("|---|---|---|---|---|---|---|")
    for name in ("workplace", "depot"):
        runs = [run(Scenario(name, QUIET), seed=seed).summary for seed in seeds]
        best = [one["objective_optimum"] for one in runs]
        bill = np.array([one["site_bills"] for one in runs])
        over = bill / [one["site_bills"] for one in best] - 1
        free = np.mean([one["baseline"]["site_bills"] for one in runs])
        short = sum(one["sessions_short"] - other["sessions_short"] for one, other in zip(runs, best, strict=True))
        broken = sum(one["violations"] for one in runs)
        cells = [f"`{name}`", f"{bill.mean():,.0f}", f"{over.mean():.1%}", f"{over.max():.1%}", f"{free:,.0f}"]
        print("|", " | ".join([*cells, str(broken), str(short)]), "|", flush=True)


def carbon(seeds):
    keys = QUIET | {"output.baseline": False, "output.optimum": False, "tariff.carbon": "carbon"}
    print("| Price a kg | Cost | CO₂, kg | Largest rise on a seed, kg |\n|---|---|---|---|")
    before = None
    for price in (0, 0.1, 0.3, 1, 3):
        runs = [run(Scenario("two-stage", keys | {"policy.carbon_price_per_kg": price}), seed=n).summary for n in seeds]
        kg = np.array([one["co2_kg"] for one in runs])
        rise = "" if before is None else f"{(kg - before).max():+.1f}"
        print(f"| {price} | {np.mean([one['cost'] for one in runs]):,.1f} | {kg.mean():,.1f} | {rise} |", flush=True)
        before = kg


def many_homes(folder, count=200):
    """Each with a car, 5 kW of PV, and a battery of 10 kWh, on the default feeder."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2026-01-14")
    buses = [bus for bus in range(2, 34) if bus not in (4, 7, 8, 14, 24, 25, 29, 30, 31, 32)]
    home = {"load": 0.5, "pv_kw": 5, "battery_kwh": 10, "limit_kw": 17, "export_prices": 0.05}
    sites = {f"home{number}": home | {"bus": str(buses[number % len(buses)])} for number in range(count)}
    cars = {
        "site": list(sites),
        "arrival": (start + pd.to_timedelta(rng.normal(18.5, 2.5, count).clip(13, 24), "h")).round("s"),
        "departure": (start + pd.to_timedelta(rng.normal(31, 0.75, count).clip(29, 32), "h")).round("s"),
        "energy_kwh": rng.uniform(4, 16, count),
        "max_kw": 7.4,
    }
    pd.DataFrame(cars).to_csv(folder / "homes.csv", index=False)
    return Scenario("two-stage", {"sites": sites, "fleet.sessions": folder / "homes.csv"})


def homes(seeds):
    with tempfile.TemporaryDirectory() as folder:
        cases, seconds = {"default": Scenario("two-stage"), "homes": many_homes(Path(folder))}, {}
        for name, scenario in [*cases.items()] * 2:  # The first turn compiles.
            started = time.process_time()
            summary = run(scenario, seed=seeds[0]).summary
            seconds[name] = time.process_time() - started
    over = (summary["site_bills"] - summary["objective_optimum"]["site_bills"]) / len(summary["sites"])
    print(f"200 homes take {seconds['homes'] / seconds['default']:.1f} times the default run.")
    print(f"Each one's bill is {over:.2f} over the optimum's, and {summary['sessions_short']} are short.")


def main():
    parts = {"bills": bills, "carbon": carbon, "homes": homes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=parts)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    given = parser.parse_args()
    for name, part in parts.items():
        if given.only in (None, name):
            part(given.seeds)


if __name__ == "__main__":
    main()
