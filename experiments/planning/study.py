"""`plan`: what overloads in which year, and whether it is cheaper to reinforce or to coordinate."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, Problems
from ..inputs.preparation import Inputs, prepare
from ..results.headline.caveats import caveats, notes
from ..results.headline.several import gist
from ..running.entrants import entrants_of, own_pair
from ..running.recording import Progress, quietly
from ..running.scenario import DEFAULT, Scenario, as_scenario
from ..store.export import as_csv
from ..sweeps.folder import SweepFolder
from ..sweeps.plan import seeds_from
from ..sweeps.tasks import DUTY, Task
from ..sweeps.workers import hire
from .answer import Plan, answer_of, assets_table, car_years, costs_table, upgrades_table
from .page import render_plan
from .reinforcing import network_of, reinforce
from .remedies import Remedies
from .tables import Size, read_costs, read_uptake
from .trials import Criteria, Trials, filling
from .weeks import critical_weeks, noon_of

_LEAN = {"output": {"baseline": False, "optimum": False, "report": False}}
_NOT_CHEAPEST = (
    "The upgrades suffice: each year was run again with them. They are not shown to be the cheapest, and a policy's "
    "own cost, such as that of its equipment, is not counted."
)


@dataclass(frozen=True)
class Terms:
    """The planner's criteria, beside `limits.loading_pct`, `limits.v_min_pu` and `limits.v_max_pu`."""

    mean_minutes: float | None = None
    """Loading and voltage are judged on means over so long; by default a step, and 0 for any instant."""
    hot_spot_c: float | None = None
    """Judges the transformers in place of their loading."""
    short_share: float = 0.01
    """Of the stays, which may be left short."""
    risk: float = 0.05
    """The share of placements that may fail."""
    rate: float = 0.05
    """Of discount, a year."""
    costs: str | Path = "usual"
    weeks: Sequence[str | date] = ()
    """Their first days; by default the critical ones are found."""
    days: int = 7


@dataclass(frozen=True, eq=False)
class Study:
    """The runs to make, checked but not yet begun."""

    tasks: dict[str, Task]
    inputs: Inputs
    uptake: pd.DataFrame
    """With each share rounded to whole homes, so that years which are alike are run once."""
    weeks: dict[str, datetime]
    seeds: list[int]
    criteria: Criteria
    terms: Terms
    sizes: list[Size]
    money: str
    report: bool


def plan(
    scenario: Scenario | str | Path = DEFAULT,
    uptake: str | Path = "uptake.csv",
    policies: Sequence[str] = (),
    seeds: int | Sequence[int] = 20,
    *,
    terms: Terms | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Plan:
    """For each policy, what overloads in which year of the `uptake` file, and upgrades with which the criteria hold.

    Policies are named as for `compare`; by default, uncoordinated and the scenario's own. Each seed is a placement of
    the cars, heat pumps and PV. With `out`, runs that are already there are not run again.
    """
    study = make_study(scenario, Path(uptake), policies, seeds, terms or Terms())
    return carry_out(study, None if out is None else Path(out), workers, cluster, progress or quietly)


def make_study(
    scenario: Scenario | str | Path,
    uptake_file: Path,
    policies: Sequence[str],
    seeds: int | Sequence[int],
    terms: Terms,
    changed: Mapping[str, Any] | None = None,
) -> Study:
    scenario, problems = as_scenario(scenario, changed or {}), Problems()
    with problems.gathering():
        criteria = _criteria(scenario, terms)
    with problems.gathering():
        uptake = read_uptake(uptake_file)
    with problems.gathering():
        sizes, money = read_costs(str(terms.costs))
    with problems.gathering():
        chosen = seeds_from(seeds, scenario["seed"])
    weeks: dict[str, datetime] = {}
    for day in terms.weeks:
        try:
            weeks[f"named {len(weeks) + 1}"] = noon_of(date.fromisoformat(str(day)))
        except ValueError:
            problems.append(f"--week {day}: give its first day, such as 2026-01-12")
    if isinstance(policies, str) or not all(isinstance(policy, str) for policy in policies):
        problems.append("give the policies as a list of names or of file.py:Class, so that they can reach the workers")
    problems.raise_any()

    shares = uptake.iloc[-1].to_dict()
    weeks = weeks or critical_weeks(scenario, shares, terms.days)
    last = {"homes": shares, "time.hours": 24 * terms.days, **_LEAN}
    each_week = [scenario.with_settings(last | {"time.start": start}) for start in weeks.values()]
    inputs = [prepare(one.given) for one in each_week][0]  # noqa: RUF015 (every week's files are checked)
    entrants = entrants_of(each_week[0], policies or ["uncoordinated", own_pair(scenario)])
    tasks = {name: Task.of(entrant, f"{DUTY} {criteria.mean_steps}") for name, (entrant, _) in entrants.items()}
    uptake = uptake.map(lambda share: inputs.homes.count(share) / len(inputs.homes.nodes))
    return Study(tasks, inputs, uptake, weeks, chosen, criteria, terms, sizes, money, scenario["output.report"])


def _criteria(scenario: Scenario, terms: Terms) -> Criteria:
    shares = {"short-share": terms.short_share, "risk": terms.risk, "rate": terms.rate}
    problems = [
        f"--{name} {value:g}: must be from 0 to below 1; write 5 % as 0.05"
        for name, value in shares.items()
        if not 0 <= value < 1
    ]
    step_minutes = scenario["time.step_minutes"]
    steps = 1.0 if terms.mean_minutes is None else terms.mean_minutes / step_minutes
    if not (0 <= steps <= 1440 / step_minutes and abs(steps - round(steps)) < 1e-9):
        problems.append(
            f"--mean-minutes {terms.mean_minutes:g}: give 0, or whole steps of {step_minutes:g} up to a day"
        )
    if terms.hot_spot_c is not None and not 40 <= terms.hot_spot_c <= 250:
        problems.append(f"--hot-spot {terms.hot_spot_c:g}: give the °C, such as 120")
    if not 1 <= terms.days <= 364:
        problems.append(f"--days {terms.days}: must be from 1 to 364")
    if problems:
        raise InputError(*problems)
    loading_pct, *band = (scenario[f"limits.{name}"] for name in ("loading_pct", "v_min_pu", "v_max_pu"))
    return Criteria(loading_pct, round(steps), terms.hot_spot_c, band[0], band[1], terms.short_share, terms.risk)


def carry_out(
    study: Study, out: Path | None, workers: int | None, cluster: str | None, progress: Progress, skips: bool = True
) -> Plan:
    folder, years, policies, terms = SweepFolder(out), study.uptake.index.tolist(), list(study.tasks), study.terms
    feeder, homes = study.inputs.setup.grid.feeder, study.inputs.homes
    remedies, cars = Remedies(feeder, study.sizes), study.uptake.ev_share.map(homes.count).to_dict()
    with hire(workers, cluster) as hired:
        asked = {"uptake": study.uptake.to_dict(), "seeds": study.seeds, "terms": asdict(terms), "sizes": study.sizes}
        folder.open({"tasks": {name: task.key for name, task in study.tasks.items()}, "asked": repr(asked)})
        fill, weeks = filling(folder, hired, progress), list(study.weeks.values())
        trials = Trials(study.tasks, study.uptake, weeks, study.seeds, study.criteria, fill, folder, skips)
        trials.run_all("today's network", [(policy, year, ()) for policy in policies for year in years])
        assets = assets_table(trials, policies, years)
        plans = {policy: reinforce(policy, years, trials, remedies) for policy in policies}
        upgrades, costs = upgrades_table(plans), costs_table(trials, plans, cars, terms.rate)
        final = [
            trials.placements(policy, years[-1], network_of(plans[policy].by_year[years[-1]])) for policy in policies
        ]
    summaries = [run.summary for placements in final for one in placements for run in one.runs]
    said = {gist(text): text for tell in (caveats, notes) for summary in summaries[::-1] for text in tell(summary)}
    answer = answer_of(upgrades, costs, car_years(cars, terms.rate), study.money, summaries[0]["currency"])
    usual = ["The unit costs are examples, and partly assumed; give your own with --costs."] * (terms.costs == "usual")
    remarks = [_NOT_CHEAPEST, *usual, *(f"In {years[-1]}: {text}" for text in said.values())]
    result = Plan(assets, upgrades, costs, answer, remarks, trials.runs)
    files = {f"{name}.csv": as_csv(getattr(result, name)) for name in ("assets", "upgrades", "costs")}
    if out is not None and study.report:
        files["report.html"] = render_plan(result, feeder, remedies.assets, study.money, described(study)).encode()
    folder.close(files)
    return result


def described(study: Study) -> list[list[str]]:
    criteria, terms, step_minutes = study.criteria, study.terms, study.inputs.keys.time.step_minutes
    when = f"on means over {criteria.mean_steps * step_minutes:g} minutes" if criteria.mean_steps else "at any instant"
    heat = f"; for transformers, a hot spot of {criteria.hot_spot_c:g} °C instead" if criteria.hot_spot_c else ""
    weeks = ", ".join(f"{start:%Y-%m-%d} ({name.split()[0]})" for name, start in study.weeks.items())
    return [
        ["Homes", f"{len(study.inputs.homes.nodes):,}"],
        ["Placements", f"{len(study.seeds)}, of which a share of {criteria.risk:g} may fail"],
        ["Periods", f"{24 * terms.days} h from noon on {weeks}"],
        ["Loading", f"Up to {criteria.loading_pct:g} %, {when}{heat}"],
        ["Voltage", f"{criteria.v_min_pu:g} to {criteria.v_max_pu:g} pu, {when}"],
        ["Drivers", f"Left short in at most {100 * criteria.short_share:g} % of their stays"],
        ["Discount rate", f"{100 * terms.rate:g} % a year, to {study.uptake.index[0]}"],
    ]
