"""From a scenario to everything that a run needs. All files are read and all problems found here, before it starts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcoord.agents.core.objective import Objective
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats, frozen

from ..errors import InputError, Problems
from ..readers.table.account import Account
from ..scenario.keys import Keys
from ..scenario.layers import Table, nested, overlay
from ..scenario.policy_tables import without_foreign_settings
from ..wear import marginal_cost_per_kwh
from .defaults import keys_of
from .fleet.at_homes import at_homes, sized_by_homes
from .fleet.at_sites import at_sites
from .fleet.build import as_sessions, expected_of, sessions_of
from .fleet.chargers import circuit_of
from .fleet.demand import Demand, demand_of, implausible
from .fleet.earlier import Earlier
from .fleet.phases import too_large_for_one_phase, with_three_phase_cars
from .forecast import forecast_of
from .grid.build import aggregators_of, classes_of, equipment_of, feeder_of, grid_of
from .grid.homes import Homes, homes_kw, homes_notes, homes_of
from .grid.notes import feeder_notes
from .grid.over_time import confirm_shapes
from .grid.own_loads import own_loads_of
from .idle import idle_keys, idle_warnings
from .kept import Kept
from .links import links_of
from .policies import OBJECT, Maker, Modules, load_policies
from .portable import pack
from .series import check_added, currency_of, series_of
from .sites import batteries_of, check_sites, site_notes, site_warnings, sites_from, tariff_of
from .size import refuse_too_large

_BUSY_SESSIONS, _BATCH_S = 20_000, 60
_SESSIONS_A_DAY = 1320
"""Weighs waiting against cost for a sessions file, whose own count would be foresight. It is the default fleet's."""
_PLUG_INS_A_DAY = 0.5
"""The same for each car with habits: trials find three or four a week."""
_PAPER_STEPS = 48
"""The paper's CCI divides by its own number of steps. A driver's patience does not depend on ours."""


@dataclass(frozen=True)
class Inputs:
    keys: Keys
    setup: Setup
    beside: dict[str, Setup]
    """The same drivers under the policies of `output.beside`."""
    remarks: tuple[str, ...]
    accounts: dict[str, Account]
    """How each file was understood, by the key that names it."""
    left_out: pd.DataFrame
    """Sessions of the file that take no part, each with its line and reason."""
    resolved: Table
    """Every setting, with paths into `files`."""
    files: dict[str, bytes]
    ambient_c: Floats
    """(steps,)"""
    demand: Demand
    homes: Homes
    idle: tuple[str, ...] = ()
    """Settings that can have no effect, each with what would make it count."""
    idle_here: frozenset[str] = frozenset()
    """The keys that have no effect on `setup`, whether or not a run beside it uses them."""
    fleet_warnings: tuple[str, ...] = ()
    site_warnings: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        of_files = dict.fromkeys(text for account in self.accounts.values() for text in account.warnings)
        return (*self.setup.grid.feeder.warnings, *of_files, *self.fleet_warnings, *self.site_warnings, *self.idle)

    @property
    def notes(self) -> tuple[str, ...]:
        return (*dict.fromkeys(note for account in self.accounts.values() for note in account.notes), *self.remarks)


def prepare(
    given: Table, objects: Mapping[str, Any] | None = None, kept: Kept | None = None, modules: Modules | None = None
) -> Inputs:
    """`objects` are policies by role. Raises `InputError` with every problem of the keys, files and policies.

    With the `kept` of an earlier call, only the `setup` and `keys` follow its seed. `modules` are the policy files
    that the run has imported already.
    """
    kept = kept or Kept()
    (keys, problems), objects, notes = kept.once(keys_of, given), objects or {}, list[str]()
    keys = keys if kept.seed is None else keys.model_copy(update={"seed": kept.seed})
    # Against a default that stands in for a bad time, good files would seem not to cover the run.
    times_known = not any(problem.startswith("time") for problem in problems)
    timeline = _timeline(keys)
    modules = {} if modules is None else modules
    makers = load_policies(keys.policy, objects, problems, modules)
    found = kept.once(series_of, keys, timeline if times_known else None, problems, notes)
    series = {key: frozen(np.array(one.values, float)) for key, one in found.items()}
    tariff = keys.tariff.model_copy(update={"currency": currency_of(keys, found, problems, notes)})
    keys = keys.model_copy(update={"tariff": tariff})
    with problems.gathering():
        feeder = kept.once(feeder_of, keys)
        classes = classes_of(keys, feeder, problems)
        equipment = equipment_of(keys, feeder, problems)
        check_added(keys, feeder, problems)
        check_sites(keys, feeder, problems)
        homes = homes_of(keys, feeder, classes, problems)
        written, keys = keys, sized_by_homes(keys, homes)
        air_c = series.get("thermal.ambient_c")
        taken = sessions_of(keys, timeline if times_known else None, feeder, classes, problems, notes, kept, air_c)
        doubts = (*taken.warnings, *implausible(taken.table, keys, timeline)) if not problems else ()
        taken = at_sites(at_homes(taken, keys, homes, feeder), keys, timeline) if not problems else taken
        table = taken.table
        table, feeder = with_three_phase_cars(table, feeder, keys)
        classes += [classes[own[0]] for own in feeder.thirds]
        with problems.gathering():
            loads = Kept() if keys.load.household_kwh or feeder.thirds else kept  # These change with the seed.
            own, meters = (
                loads.once(own_loads_of, keys, feeder, classes, timeline, notes) if times_known else ([], None)
            )
        surveyed = "scheduler" in makers and makers["scheduler"].declared.surveys
        aggregators = aggregators_of(keys, feeder, table, problems, taken.buses if surveyed else ())
        links = links_of(keys, timeline if times_known else None, aggregators, problems, notes)
    beside = _beside(given, keys, problems, modules) if keys.output.baseline and not problems else {}
    problems.raise_any()

    prices = tariff_of(keys, timeline, series)
    sites = sites_from(keys, feeder, prices, found)
    added_kw = homes_kw(keys, homes, timeline, series, len(feeder.buses))
    for site in sites:
        added_kw[:, site.nodes] += site.base_kw[:, None] / len(site.nodes)
    grid_from = partial(grid_of, keys, feeder, classes, equipment, timeline, own, added_kw)
    grid = grid_from(series)
    notes[:0] = feeder_notes(keys, grid, own) + kept.once(confirm_shapes, keys, grid, timeline)
    notes += site_notes(keys, sites) + homes_notes(keys, homes, series)
    policy = keys.policy
    sessions = as_sessions(table, keys, timeline, feeder, notes)
    weights = (policy.cost_weight, policy.wait_weight, _stay_value(keys), policy.wait_value_per_h)
    objective = Objective(policy.objective, *weights)
    setup = Setup(
        grid=grid,
        tariff=prices,
        sessions=sessions + batteries_of(keys, feeder, timeline, circuit_of(keys)),
        sites=sites,
        aggregators=aggregators,
        allocator=makers["allocator"],
        schedulers={name: makers.get(f"schedulers.{name}", makers["scheduler"]) for name in aggregators},
        driver=makers["driver"],
        seed=keys.seed,
        objective=objective,
        horizon_steps=max(math.ceil(min(policy.horizon_hours / timeline.step_h, timeline.steps) - 1e-9), 1),
        reserve_share=policy.reserve_share,
        rounds=policy.rounds,
        links=links,
        round_steps=max(round(policy.round_minutes / keys.time.step_minutes), 1),
        batch_us=_batch_us(keys, timeline, len(table), notes),
        circuit=circuit_of(keys),
        forecast=forecast_of(keys, grid, timeline, series, grid_from),
        min_switch_us=round(keys.charger.min_switch_s * 1e6),
        early_margin_us=round(policy.early_margin_h * HOUR_US),
        wear_per_kwh=objective.wear_weight * marginal_cost_per_kwh(keys.wear),
        expected=expected_of(sessions, keys, timeline, feeder, notes),
        expected_wrong_share=keys.fleet.expected_wrong_share
        if keys.fleet.expected in ("fleet", keys.fleet.sessions)
        else 1.0,
        earlier_days=Earlier(taken, keys, timeline, feeder, objective),
        arrivals_margin_sd=policy.arrivals_margin_sd,
        carry_over=keys.fleet.carry_over,
        curtails=policy.curtailment,
        messages_per_minute=policy.messages_per_minute,
    )
    for name in aggregators:
        maker = makers.get(f"schedulers.{name}", makers["scheduler"])
        if most := maker.declared.max_car_steps:
            refuse_too_large(setup, name, maker.name, most)
    idle = kept.once(idle_keys, written, setup, makers, given, taken.placed)
    warnings = kept.once(idle_warnings, idle, {title: one.idle_here for title, one in beside.items()}, written, given)
    schedulers = [maker for key, maker in makers.items() if key.startswith("scheduler")]
    blind = {maker.name for maker in schedulers if maker.heeds("prices") and not maker.heeds("sites")}
    accounts = {"fleet.habits" if keys.fleet.habits else "fleet.sessions": taken.account} if taken.account else {}
    accounts |= {key: one.account for key, one in found.items()} | ({"load.meters": meters} if meters else {})
    return Inputs(
        keys,
        setup,
        {title: one.setup for title, one in beside.items()},
        tuple(notes),
        accounts,
        taken.left_out,
        *kept.once(pack, _resolved(written, makers, objects)),
        series["thermal.ambient_c"]
        if "thermal.ambient_c" in series
        else np.full(timeline.steps, keys.thermal.ambient_c),
        demand_of(table, keys, timeline),
        homes,
        tuple(warnings),
        frozenset(idle),
        (*too_large_for_one_phase(table, feeder, keys), *doubts),
        tuple(site_warnings(keys, setup, blind)),
    )


def _beside(given: Table, keys: Keys, problems: Problems, modules: Modules) -> dict[str, Inputs]:
    runs = {}
    for title, settings in keys.output.beside.items():
        with problems.gathering():
            table = nested(settings)
            policy = table.get("policy")
            if len(table) != 1 or not isinstance(policy, dict) or "driver" in policy or ".py:" in str(policy):
                raise InputError(
                    f"output.beside.{title}: give only keys that begin with `policy.`, "
                    "of built-in allocators and schedulers"
                )
            own = overlay(given, table | {"output": {"baseline": False}})
            runs[title] = prepare(without_foreign_settings([own], [given])[0], modules=modules)
    return runs


def _timeline(keys: Keys) -> Timeline:
    time, zone = keys.time, ZoneInfo(keys.time.zone)
    start = time.start.astimezone(zone) if time.start.tzinfo else time.start.replace(tzinfo=zone)
    return Timeline(start, round(time.step_minutes * 60e6), round(time.hours * 60 / time.step_minutes))


def _batch_us(keys: Keys, timeline: Timeline, sessions: int, notes: list[str]) -> int:
    """The batch length, shortened if need be so that a whole number of them make a step."""
    seconds = keys.policy.batch_seconds
    if seconds == "auto":
        seconds = _BATCH_S if sessions > _BUSY_SESSIONS * max(keys.time.hours / 24, 1) else 0
        if seconds:
            notes.append(f"With so many sessions, aggregators act every {seconds} s; policy.batch_seconds = 0 is exact")
    if not seconds:
        return 1
    least = math.ceil(timeline.step_us / max(seconds * 1e6, 1e3))
    return next(
        (timeline.step_us // count for count in range(least, 2 * least + 1) if timeline.step_us % count == 0), 1
    )


def _stay_value(keys: Keys) -> float:
    """CCI divides cost by 100 x steps and WTI divides by sessions, which sets what waiting a whole stay is worth."""
    fleet = keys.fleet
    sessions: float = _SESSIONS_A_DAY
    if not (fleet.sessions or keys.sites):
        sessions = fleet.size * (_PLUG_INS_A_DAY if fleet.habits else 2 - fleet.home_share - fleet.work_share)
    return 100 * _PAPER_STEPS / max(sessions, 1)


def _resolved(keys: Keys, makers: Mapping[str, Maker], objects: Mapping[str, Any]) -> Table:
    table = keys.model_dump(exclude_none=True)
    policy = table["policy"]
    for key, maker in makers.items():
        if key in objects:
            policy[key] = OBJECT + maker.name
        if maker.settings is not None:
            for name in [name for name in policy if name.lower() == maker.name.lower()]:
                del policy[name]
            policy[maker.name] = maker.settings.model_dump(mode="json", exclude_none=True)
    return table
