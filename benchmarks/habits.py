"""Generated demand beside measured demand, and the time to generate it: python benchmarks/habits.py [LOG [PART...]]

LOG is the private chargers' sessions of Sørensen et al. (Trondheim, CC BY 4.0), with the columns User_ID, Start_plugin,
End_plugout and El_kWh. Without it, only the parts `presets` and `speed` run. The log's own figures are worked out here
with pandas, and not by evcoord's readers.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import timing

from evcoord.agents.physics.timeline import Timeline
from evcoord.experiments import Scenario, run
from evcoord.experiments.inputs.defaults import keys_of
from evcoord.experiments.inputs.fleet.habits.fleet import with_habits
from evcoord.experiments.inputs.grid.build import feeder_of
from evcoord.experiments.inputs.kept import Kept
from evcoord.experiments.peaks import at_once

HOUR, ZONE, SPLITS, GROUPS = pd.Timedelta(hours=1), "Europe/Oslo", 40, 100
SIZES = (5, 10, 20, 30, 46)
MEASURED_KW = {
    3.7: (2.96, 2.08, 1.67, 1.44, 1.29),
    7.4: (4.44, 3.21, 2.57, 2.18, 1.79),
    11: (6.60, 4.40, 3.30, 2.88, 2.46),
}
"""The log's December and January charged at once: the highest quarter-hour for each car, as the median of groups."""


def generated(habits, size, start, days, seed=0, kw=None, kept=None):
    """The sessions that begin in the run, in wall-clock times."""
    cars = {"cars": [{"battery_kwh": kwh, "max_kw": kw} for kwh in (43, 63, 83)]} if kw else {}
    keys, _ = keys_of({"seed": seed, "time": {"zone": ZONE}, "fleet": {"habits": str(habits), "size": size} | cars})
    timeline = Timeline(pd.Timestamp(start, tz=ZONE).to_pydatetime(), 3_600_000_000, 24 * days)
    table = with_habits(keys, timeline, feeder_of(keys), ["2"], None, [], kept or Kept()).table
    table = table[table.arrival >= timeline.start]
    return table.assign(**{at: table[at].dt.tz_convert(ZONE).dt.tz_localize(None) for at in ("arrival", "departure")})


def peak_kw(table, start, days):
    arrival_h, departure_h = (((table[at] - pd.Timestamp(start)) / HOUR).to_numpy() for at in ("arrival", "departure"))
    loads = at_once(arrival_h, departure_h, table.energy_kwh.to_numpy(), table.max_kw.to_numpy())
    return loads.quarter_hours_kw(24 * days).max()


def measured(log):
    table = pd.read_csv(log, sep=";", decimal=",").set_axis(["ev", "arrival", "departure", "energy_kwh"], axis=1)
    table = table.assign(**{at: pd.to_datetime(table[at], dayfirst=True) for at in ("arrival", "departure")})
    return table[table.departure > table.arrival]


def quantiles(values, weights, shares):
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")


def figures(table, weeks, drivers):
    """Each driver counts alike: a session is weighed by 1 / the weeks for which its driver was seen."""
    weight, stay_h = 1 / np.broadcast_to(weeks, len(table)), (table.departure - table.arrival) / HOUR
    found = {
        "plug-ins a week": weight.sum() / drivers,
        "kWh a session": np.average(table.energy_kwh, weights=weight),
        "kWh a day": weight @ table.energy_kwh / drivers / 7,
        "median stay, h": quantiles(stay_h, weight, 0.5),
        "stays under 3 h, %": 100 * np.average(stay_h < 3, weights=weight),
        "stays over 24 h, %": 100 * np.average(stay_h > 24, weights=weight),
    }
    for at in ("arrival", "departure"):
        clock_h, weekend = (table[at] - table[at].dt.floor("D")) / HOUR, (table[at].dt.weekday >= 5).to_numpy()
        for days, own in (("weekday", ~weekend), ("weekend", weekend)):
            hours = quantiles(clock_h[own], weight[own], [0.25, 0.5, 0.75])
            found |= {f"{days} {at}, quartile {n}": hour for n, hour in enumerate(hours, 1)}
    return pd.Series({name: float(value) for name, value in found.items()})


def of_log(table):
    """Of the drivers seen for 8 weeks or more. A driver's first session only opens the time in which we count."""
    arrivals = table.groupby("ev").arrival
    weeks = (arrivals.transform("max") - arrivals.transform("min")) / HOUR / 168
    counted = (weeks >= 8) & (table.arrival > arrivals.transform("min"))
    return figures(table[counted], weeks[counted].to_numpy(), table.ev[counted].nunique())


def of_year(habits, size, seed=0):
    return figures(generated(habits, size, "2019-02-04", 364, seed), 52, size)


def halves(log):
    print(f"Learned from half the drivers: the mean difference from the other half, over {SPLITS} splits")
    table, lines, learned, between = measured(log), Path(log).read_text("utf-8").splitlines(), [], []
    for seed in range(SPLITS):
        half = set(np.random.default_rng(seed).permutation(table.ev.unique())[::2])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "half.csv"
            path.write_text("\n".join([lines[0], *(line for line in lines if line.split(";")[0] in half)]), "utf-8")
            ours = of_year(path, 280, seed)
        taught, other = of_log(table[table.ev.isin(half)]), of_log(table[~table.ev.isin(half)])
        learned.append(ours - other)
        between.append(taught - other)
    found = pd.DataFrame({"learned": pd.DataFrame(learned).abs().mean(), "halves": pd.DataFrame(between).abs().mean()})
    print(found.assign(ratio=found.learned / found.halves).round(2).to_string())


def beside(log):
    print("A year of 1,000 cars")
    found = {"measured": of_log(measured(log)), "learned": of_year(log, 1000)}
    found |= {name: of_year(name, 1000) for name in ("norway", "gb", "de", "us")}
    print(pd.DataFrame(found).round(1).to_string())


def peaks(log):
    print(
        f"Peak, kW a car, in December and January: the median of {GROUPS} fleets, and its difference from the measured"
    )
    for habits in (log, "norway"):
        kept = Kept()
        for kw, real_kw in MEASURED_KW.items():
            fleets = [generated(habits, SIZES[-1], "2019-12-01", 62, seed, kw, kept) for seed in range(GROUPS)]
            ours_kw = [
                np.median([peak_kw(fleet[fleet.ev <= f"ev{size:04}"], "2019-12-01", 62) for fleet in fleets]) / size
                for size in SIZES
            ]
            cells = (f"{n}: {a:.2f} ({a / b - 1:+.0%})" for n, a, b in zip(SIZES, ours_kw, real_kw, strict=True))
            print(f"{Path(habits).name}, {kw} kW:", *cells, sep="  ")


def presets(log):
    print("400 cars, uncoordinated, for two weeks from 12 January: the lowest and highest of five seeds")
    settings = {"time": {"start": "2026-01-12T00:00", "hours": 336, "step_minutes": 60}, "fleet.size": 400}
    settings |= {"policy": {"allocator": "unlimited", "scheduler": "immediate"}, "network.aggregators": "single"}
    settings |= {"output": {"baseline": False, "optimum": False}}
    for name in ("gb", "norway", "de", "us"):
        runs = pd.DataFrame(
            run(Scenario("two-stage", settings | {"fleet.habits": name}), seed=n).summary for n in range(5)
        )
        own = runs[["plug_ins_per_ev_week", "kwh_per_ev_day", "peak_kw_per_ev"]]
        print(f"{name}:", *(f"{key} {one.min():.2f} to {one.max():.2f}" for key, one in own.items()), sep="  ")


def speed(log):
    with tempfile.TemporaryDirectory() as folder:
        command = [*timing.EVCOORD, "run", "--out", Path(folder) / "run", "--force"]
        print(f"The default run: {min(timing.seconds(command) for _ in range(2)):.1f} s")
    # The log's drivers plug in so often that 10,000 of them would pass the 2,000,000 sessions that a run may have.
    for habits, size in {"gb": 10_000, **({log: 8_000} if log else {})}.items():
        started = time.perf_counter()
        count = len(generated(habits, size, "2026-01-01", 365))
        print(
            f"A year of {size:,} cars, {Path(habits).name}: {count:,} sessions in {time.perf_counter() - started:.1f} s"
        )


def main(log=None, *names):
    parts = (halves, beside, peaks, presets, speed) if log else (presets, speed)
    for part in parts:
        if part.__name__ in names or not names:
            part(log)


if __name__ == "__main__":
    main(*sys.argv[1:])
