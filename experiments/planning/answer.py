"""A plan's tables, and its answer in words."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evcoord.network.listing import some

from ..report import document
from .reinforcing import Reinforcement, network_of
from .trials import Placement, Trials, as_keys


@dataclass(frozen=True, eq=False)
class Plan:
    assets: pd.DataFrame
    """On today's network, for each policy, year and asset: `overload_share`, `peak_loading_pct`, `first_year`."""
    upgrades: pd.DataFrame
    """For each policy: the `year`, `asset`, `change` and `cost` of each, and its keys for `network.upgrades`."""
    costs: pd.DataFrame
    """For each policy and year: `reinforcement_cost`, `present_cost`, the share that fails, and how drivers fare."""
    answer: list[str]
    remarks: list[str]
    runs: int
    """How many simulations it rests on."""

    def _repr_html_(self) -> str:
        return document.bullets([*self.answer, *self.remarks])


def assets_table(trials: Trials, policies: list[str], years: list[int]) -> pd.DataFrame:
    parts = []
    for policy in policies:
        for year in years:
            each = pd.concat([one.assets for one in trials.placements(policy, year, ())]).groupby("asset", sort=False)
            own = each.agg(
                kind=("kind", "first"),
                overload_share=("over", "mean"),
                peak_loading_pct=("loading_pct", "max"),
                median_loading_pct=("loading_pct", "median"),
                hot_spot_c=("hot_spot_c", "max"),
                life_lost_h=("life_lost_h", "max"),
            )
            parts.append(own.reset_index().assign(policy=policy, year=year))
    table = pd.concat(parts, ignore_index=True)
    beyond = table.year.where(table.overload_share * len(trials.seeds) > trials.may_fail + 0.5)
    table["first_year"] = beyond.groupby([table.policy, table.asset]).transform("min").astype("Int64")
    return table[["policy", "year", *table.columns.drop(["policy", "year"])]]


def upgrades_table(plans: Mapping[str, Reinforcement]) -> pd.DataFrame:
    rows = [
        {"policy": policy, "year": year, "asset": one.upgrade.branch, "change": str(one), "cost": one.cost}
        | as_keys(one.upgrade)
        for policy, plan in plans.items()
        for year in plan.by_year
        for one in plan.new_in(year)
    ]
    keys = "transformer kva line parallel rating_a r_ohm_per_km x_ohm_per_km"
    return pd.DataFrame(rows, columns=["policy", "year", "asset", "change", "cost", *keys.split()])


def costs_table(
    trials: Trials, plans: Mapping[str, Reinforcement], cars: Mapping[int, int], rate: float
) -> pd.DataFrame:
    rows = []
    for policy, plan in plans.items():
        for year, chosen in plan.by_year.items():
            before, after = (trials.placements(policy, year, network) for network in ((), network_of(chosen)))
            cost = float(sum(one.cost for one in plan.new_in(year)))
            rows.append(
                {
                    "policy": policy,
                    "year": year,
                    "reinforcement_cost": cost,
                    "present_cost": cost / (1 + rate) ** (year - min(cars)),
                    "cars": cars[year],
                    "failing_share_before": np.mean([bool(one.faults) for one in before]),
                    "failing_share": np.mean([bool(one.faults) for one in after]),
                    "unmet": ", ".join(plan.unmet.get(year, ())),
                    **_drivers(after),
                }
            )
    return pd.DataFrame(rows)


def _drivers(placements: list[Placement]) -> dict[str, float]:
    summaries = pd.DataFrame([run.summary for one in placements for run in one.runs])
    energy_kwh, sessions = summaries.energy_kwh.sum(), summaries.sessions.sum()
    return {
        "price_per_kwh": summaries.cost.sum() / energy_kwh if energy_kwh else np.nan,
        "mean_wait_h": summaries.mean_wait_h @ summaries.sessions / sessions if sessions else np.nan,
        "short_share": float(np.mean([one.short_share for one in placements])),
    }


def car_years(cars: Mapping[int, int], rate: float) -> float:
    """Discounted, from the first year to the last, with straight lines between those of the curve."""
    years = np.arange(min(cars), max(cars) + 1)
    return float(np.interp(years, list(cars), list(cars.values())) @ (1 + rate) ** -(years - years[0]).astype(float))


def answer_of(upgrades: pd.DataFrame, costs: pd.DataFrame, years_of_cars: float, money: str, tariff: str) -> list[str]:
    """`money` is the currency of the upgrades, and `tariff` that of the drivers' prices."""
    said, present, sound = [], costs.groupby("policy", sort=False).present_cost.sum(), []
    for policy, own in costs.groupby("policy", sort=False):
        last, unmet, needed = own.iloc[-1], own[own.unmet != ""], upgrades[upgrades.policy == policy]
        steps = [f"{some(rows.change, 3)} in {year}" for year, rows in needed.groupby("year")]
        needs = f"needs {'; '.join(steps)}, at a present cost of {present[policy]:,.0f} {money}".strip()
        text = f"With {policy}, the feeder {needs if steps else f'needs no upgrade up to {last.year}'}."
        if len(unmet):
            text = f"With {policy}, no upgrade in the table of costs meets the criteria in {unmet.year.iloc[0]} "
            text += f"({unmet.unmet.iloc[0]})." + f" It fails even with {'; '.join(steps)}." * bool(steps)
        else:
            sound.append(policy)
        if last.cars:
            text += f" In {last.year} its drivers pay {last.price_per_kwh:.3f} {tariff} a kWh, wait "
            text += f"{last.mean_wait_h:.1f} h on average, and are left short in {last.short_share:.1%} of their stays."
        said.append(text)
    for policy in sound[1:] if years_of_cars else ():
        saved = present[sound[0]] - present[policy]
        said.append(
            f"Against {sound[0]}, {policy} {'saves' if saved >= 0 else 'adds'} {abs(saved):,.0f} {money} of "
            f"reinforcement, which is {abs(saved) / years_of_cars:,.2f} {money} for each car and year of the plan."
        )
    return [" ".join(text.split()) for text in said]
