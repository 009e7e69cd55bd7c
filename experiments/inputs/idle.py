"""Finds the settings that were given and can have no effect.

Every key that counts only in some runs has a row in `_NEEDS`: the keys, when they count, and the words for that. A
policy says which of the optional inputs it uses, in `heeds`; one that says nothing is taken to use them all.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np

from evcoord.agents.policies.catalogue import BUILT_IN, built_in
from evcoord.agents.policies.parts.declarations import Declarations
from evcoord.agents.world import Setup

from ..readers.feeders import read_feeder
from ..scenario.bundled import bundled, scenarios
from ..scenario.file_keys import SeriesKeys, ShapeKeys
from ..scenario.keys import Keys
from ..scenario.layers import Table, flat, nested, read_scenario
from ..scenario.site_keys import SiteKeys
from .defaults import keys_of
from .fleet.habits.preset import is_preset
from .policies import Maker
from .series import for_own_files


@dataclass(frozen=True)
class _Run:
    keys: Keys
    setup: Setup
    makers: Mapping[str, Maker]
    places_cars: bool
    """Whether any car's bus was drawn."""

    def heeds(self, what: str) -> bool:
        return any(maker.heeds(what) for key, maker in self.makers.items() if key.startswith("scheduler"))

    def generated(self, pattern: str | None = None) -> bool:
        return not self.keys.fleet.sessions and pattern in (None, self.keys.fleet.pattern)

    @property
    def has_log(self) -> bool:
        return bool(self.keys.fleet.habits) and not is_preset(self.keys.fleet.habits)

    def any_car(self, test: Callable[[Any], object]) -> bool:
        return any(map(test, self.setup.sessions[: self.setup.cars]))

    @property
    def weighs_both(self) -> bool:
        chosen = self.keys.policy.objective == "both" or self.any_car(lambda car: car.preference == "both")
        return self.heeds("objective") and (chosen or self.makers["driver"].heeds("preferences"))

    @property
    def has_transformer(self) -> bool:
        return any(self.setup.grid.feeder.gauges.transformer)

    @property
    def drives_in_ambient(self) -> bool:
        return is_preset(self.keys.fleet.habits) and self.keys.fleet.air_c in ("auto", self.keys.thermal.ambient_c)

    @property
    def has_controls(self) -> bool:
        feeder = read_feeder(self.keys.network.feeder)  # the run's own has lost those that are frozen
        return bool(feeder.controls or feeder.unfollowed_controls)

    def setting(self, policy: str, name: str) -> Any:
        """Its value in this run; None if the policy takes no part."""
        return next((getattr(one.settings, name, None) for one in self.makers.values() if one.name == policy), None)

    def bids(self, sent: bool) -> bool:
        """Whether some aggregator sends bids with its requests, or some sends none."""
        able = [maker.declared.bids for key, maker in self.makers.items() if key.startswith("scheduler")]
        return any(able) and self.makers["allocator"].declared.takes_bids if sent else not all(able)

    def limits(self, name: str) -> bool:
        grid = self.setup.grid
        if name.removesuffix("_kw") in ("residential", "commercial", "industrial"):
            return name.removesuffix("_kw") in grid.classes
        gauges = grid.feeder.gauges
        return not all(gauges.transformer) if name == "current_a" else bool(np.isfinite(gauges.rating_a).any())


_Need = tuple[str, Callable[[_Run], object], str]
_COMMUTING = (
    "home_share work_share work_buses soc_from trip.* home_arrival.* home_departure.* work_arrival.* work_departure.*"
)


def _under(table: str, names: str) -> str:
    return " ".join(f"{table}.{name}" for name in names.split())


_NEEDS: list[_Need] = [
    ("fleet.size fleet.home_buses", lambda run: run.keys.homes.ev_share is None, "no homes.ev_share"),
    ("homes.kw_each homes.at.*", lambda run: run.keys.homes.in_use, "a share of the homes, such as homes.ev_share"),
    ("homes.heat_pump_kw homes.j*_c", lambda run: run.keys.homes.heat_pump_share, "homes.heat_pump_share above 0"),
    ("homes.j*_c", lambda run: not isinstance(run.keys.thermal.ambient_c, str), "no file in thermal.ambient_c"),
    ("homes.pv homes.pv_kw homes.latitude", lambda run: run.keys.homes.pv_share, "homes.pv_share above 0"),
    ("homes.latitude", lambda run: not run.keys.homes.pv, "no file in homes.pv"),
    ("fleet.size", lambda run: run.generated(), "a generated fleet; for fleet.sessions, see sessions.size"),
    (
        _under("fleet", f"nested cars c_rate fast_* pattern overnight_* phase_shares soc_* {_COMMUTING}"),
        lambda run: run.generated(),
        "a generated fleet, which fleet.sessions replaces",
    ),
    (
        _under("fleet", f"c_rate fast_* pattern overnight_* soc_arrival {_COMMUTING}"),
        lambda run: not run.keys.fleet.habits,
        "a fleet without fleet.habits",
    ),
    ("fleet.air_c", lambda run: is_preset(run.keys.fleet.habits), "a preset in fleet.habits"),
    (_under("fleet", _COMMUTING), lambda run: run.generated("commute"), 'fleet.pattern = "commute"'),
    ("fleet.overnight_*", lambda run: run.generated("overnight"), 'fleet.pattern = "overnight"'),
    ("fleet.trip.*", lambda run: run.keys.fleet.soc_from == "trip", 'fleet.soc_from = "trip"'),
    (
        "fleet.soc_arrival",
        lambda run: run.keys.fleet.soc_from == "uniform" or run.generated("overnight"),
        'fleet.soc_from = "uniform"',
    ),
    ("fleet.fast_c_rate", lambda run: run.keys.fleet.fast_share, "fleet.fast_share above 0"),
    (
        "fleet.work_buses fleet.work_arrival.* fleet.work_departure.*",
        lambda run: run.keys.fleet.home_share < 1,
        "fleet.home_share below 1",
    ),
    (
        "fleet.home_buses fleet.home_arrival.* fleet.home_departure.*",
        lambda run: run.keys.fleet.work_share < 1 or run.keys.fleet.habits,
        "fleet.work_share below 1",
    ),
    ("fleet.home_buses fleet.by_load", lambda run: run.places_cars, "sessions that name no bus"),
    (
        "fleet.by_load",
        lambda run: not (run.keys.fleet.home_buses and run.keys.fleet.work_buses),
        "no buses named in fleet.home_buses",
    ),
    (
        "fleet.share " + _under("sessions", "shift_days days fold size max_kw low_rating"),
        lambda run: not run.has_log,
        "a file in fleet.sessions; with fleet.habits, see fleet.size and fleet.cars",
    ),
    (
        "fleet.share sessions.*",
        lambda run: not run.generated() or run.has_log,
        "a file in fleet.sessions; fleet.size sizes a generated fleet",
    ),
    (
        "fleet.three_phase_kw",
        lambda run: run.setup.grid.feeder.phases or run.keys.charger.min_a or run.keys.charger.step_a,
        "a three-phase feeder, charger.min_a or charger.step_a",
    ),
    ("fleet.bid", lambda run: run.heeds("bids"), "{bids}"),
    ("fleet.expected*", lambda run: run.heeds("expected") or run.bids(sent=True), "pso with ga, or {expected}"),
    ("fleet.expected_wrong_share", lambda run: run.keys.fleet.expected != "none", "fleet.expected"),
    (
        _under("battery", "volts ohm_at_10_kwh c_rates charger_efficiencies"),
        lambda run: run.setup.circuit,
        'battery.model = "circuit"',
    ),
    ("battery.*", lambda run: run.any_car(lambda car: car.battery_kwh > 0), "sessions with a battery_kwh"),
    ("fleet.efficiency", lambda run: not (run.setup.circuit and run.generated()), 'battery.model = "constant"'),
    ("v2g.rating_share", lambda run: run.keys.v2g.share, "v2g.share above 0"),
    (
        "v2g.efficiency v2g.soc_* wear.*",
        lambda run: run.any_car(lambda car: car.discharge_kw),
        "cars that can discharge; see v2g.share",
    ),
    (
        "tariff.export_prices export_prices.*",
        lambda run: run.any_car(lambda car: car.discharge_kw) or run.setup.sites,
        "cars that can discharge; see v2g.share",
    ),
    ("v2g.* wear.*", lambda run: run.heeds("discharge"), "{discharge}"),
    ("tariff.export_prices export_prices.*", lambda run: run.heeds("discharge") or run.setup.sites, "{discharge}"),
    ("sites.*.battery_*", lambda run: run.heeds("sites") or run.heeds("discharge"), "{sites}"),
    ("fleet.home_buses fleet.work_buses fleet.by_load", lambda run: not run.keys.fleet.site, "no fleet.site"),
    (
        "tariff.demand_period",
        lambda run: run.keys.tariff.demand_charge_per_kw or any(site.tariff.demand_charges for site in run.setup.sites),
        "a demand charge",
    ),
    ("policy.carbon_price_per_kg", lambda run: run.keys.tariff.carbon is not None, "tariff.carbon"),
    ("policy.carbon_price_per_kg", lambda run: run.heeds("prices"), "{prices}"),
    ("network.controls", lambda run: run.has_controls, "a feeder with controls"),
    ("thermal.[!a]* thermal.ageing", lambda run: run.has_transformer, "a feeder with a transformer"),
    (
        "thermal.ambient_c ambient.*",
        lambda run: run.has_transformer or run.drives_in_ambient or run.keys.homes.heat_pump_share,
        "a feeder with a transformer",
    ),
    ("ambient.*", lambda run: isinstance(run.keys.thermal.ambient_c, str), "a file in thermal.ambient_c"),
    (
        "load.leave_out",
        lambda run: len(run.setup.grid.feeder.devices) < len(read_feeder(run.keys.network.feeder).devices),
        "a feeder whose file has such devices",
    ),
    ("meters.*", lambda run: run.keys.load.meters, "a file in load.meters"),
    (
        "load.shapes.residential shapes.residential.* forecast.shapes.residential",
        lambda run: not run.keys.load.household_kwh,
        "load.household_kwh = 0",
    ),
    ("network.tap_range_pu", lambda run: run.keys.network.tap_positions > 1, "network.tap_positions above 1"),
    ("network.generators", lambda run: run.heeds("generators"), "{generators}"),
    (
        "network.capacitors_kvar.* network.tap_* policy.reserve_share policy.curtailment",
        lambda run: not run.makers["allocator"].declared.uncoordinated,
        "an allocator other than unlimited",
    ),
    *(
        (f"limits.{name}", lambda run, name=name: run.limits(name), needs)
        for name, needs in {
            **{f"{kind}_kw": f"buses in load.classes.{kind}" for kind in ("commercial", "industrial")},
            "residential_kw": "buses that are in no other class",
            "current_a": "a feeder that reports the currents in its lines",
            "loading_pct": "a feeder with ratings",
        }.items()
    ),
    ("policy.objective", lambda run: run.heeds("objective") or run.heeds(run.keys.policy.objective), "{objective}"),
    ("policy.cost_weight policy.wait_weight", lambda run: run.weighs_both, 'the objective "both", and {objective}'),
    (
        "policy.horizon_hours policy.reserve_share policy.rounds policy.round_minutes",
        lambda run: run.heeds("later steps"),
        "{later steps}",
    ),
    (
        "policy.rounds",
        lambda run: run.bids(sent=False) or not run.bids(sent=True),
        "requests without bids: an allocator other than pso, or a scheduler other than ga",
    ),
    ("policy.wait_value_per_h", lambda run: run.weighs_both, 'the objective "both", and {objective}'),
    (
        "charger.volts charger.phase_switching",
        lambda run: run.keys.charger.min_a or run.keys.charger.step_a,
        "charger.min_a or charger.step_a",
    ),
    (
        "charger.phase_switching",
        lambda run: run.any_car(lambda car: car.one_phase_kw),
        "three-phase chargers; see fleet.three_phase_kw",
    ),
    ("forecast.base_error_share forecast.shapes.*", lambda run: run.heeds("later steps"), "{later steps}"),
    ("forecast.prices_published", lambda run: run.heeds("prices"), "{prices}"),
    (
        _under("policy.milp", "binary_steps gap nodes search_cars"),
        lambda run: run.keys.policy.model_dump().get("milp", {}).get("paper_rules"),
        "policy.milp.paper_rules = true",
    ),
    (
        "policy.pso.fair_share",
        lambda run: run.bids(sent=False),
        "requests without bids: a scheduler other than ga",
    ),
    (
        "policy.pso.loss_weight policy.arrivals_margin_sd",
        lambda run: run.bids(sent=True),
        "requests with bids: the allocator pso, and the scheduler ga",
    ),
    *(
        (
            _under(f"policy.{policy}", names),
            lambda run, own=(policy, name), idle=idle: run.setting(*own) not in idle,
            f"policy.{policy}.{name} {needs}",
        )
        for policy, names, name, idle, needs in (
            ("pso", "patience inertia cognitive social", "iterations", [0], "above 0"),
            ("pso", "patience fair_share loss_weight", "method", ["paper"], '= "seeded"'),
            ("ga", "patience every_minutes elite tournament", "method", ["paper"], '= "seeded"'),
            ("capso", "patience inertia cognitive social", "iterations", [0], "above 0"),
            ("ga", "population patience every_minutes elite tournament *_rate", "generations", [0], "above 0"),
            ("mixed", "early_h", "early_share", [0], "above 0"),
            ("levelling", "particles iterations", "method", ["qp"], '= "improved" or "plain"'),
            ("levelling", "inertia", "method", ["qp", "plain"], '= "improved"'),
            ("levelling", "qp_pools", "method", ["improved", "plain"], '= "qp"'),
        )
    ),
    (
        "policy.stay.* policy.mixed.wait_share policy.mixed.cost_share",
        lambda run: run.heeds("objective"),
        "{objective}",
    ),
    (
        "policy.messages_per_minute",
        lambda run: run.makers["allocator"].declared.on_message or any(map(_is_a_users, run.makers.values())),
        "a policy that sends messages, such as prices",
    ),
    ("output.beside.*", lambda run: run.keys.output.baseline, "output.baseline = true"),
    ("links.fallback_share", lambda run: run.setup.links, "links that delay or lose messages"),
    ("output.optimum_effort", lambda run: run.keys.output.optimum, "output.optimum = true"),
]


def idle_keys(keys: Keys, setup: Setup, makers: Mapping[str, Maker], given: Table, places_cars: bool) -> dict[str, str]:
    """The changed keys that have no effect on this one run, each with what would make it count."""
    run, changed, idle = _Run(keys, setup, makers, places_cars), _changed(keys, given), dict[str, str]()
    for patterns, counts, needs in (*_of_other_policies(makers), *_NEEDS, *_of_sites(keys), *_of_files(keys)):
        named = [key for key in changed if any(fnmatchcase(key, pattern) for pattern in patterns.split())]
        if named and not counts(run):
            idle |= dict.fromkeys(named, needs.format_map(_Schedulers()))
            changed = [key for key in changed if key not in named]
    return idle


def idle_warnings(idle: Mapping[str, str], beside: Mapping[str, Container[str]], keys: Keys, given: Table) -> list[str]:
    """For the keys that are idle in the run and in each run `beside` it, which may also give a key its own value."""
    changed = list(idle)
    for title, also_idle in beside.items():
        own = flat(nested(keys.output.beside[title]))
        changed = [key for key in changed if key in also_idle or key in own]
    groups = defaultdict[str, list[str]](list)
    # Reading the bundled scenarios takes a while, and seldom matters.
    for key in changed and _beyond_studies(changed, keys, given):
        groups[idle[key]].append(key)
    return [
        f"{', '.join(named)} {'has no effect; it needs' if len(named) == 1 else 'have no effect; they need'} {needs}"
        for needs, named in groups.items()
    ]


class _Schedulers(dict[str, str]):
    def __missing__(self, what: str) -> str:
        names = [name for name in BUILT_IN["scheduler"] if what in (Declarations.of(built_in(name)()).heeds or ())]
        return f"a scheduler that uses {what}, such as {' or '.join(names)}".replace("uses objective", "follows it")


def _of_other_policies(makers: Mapping[str, Maker]) -> Iterator[_Need]:
    for role, names in BUILT_IN.items():
        for name in names.keys() - {maker.name.lower() for maker in makers.values()}:
            yield f"policy.{name}.*", _never, f'policy.{role} = "{name}"'


def _of_sites(keys: Keys) -> Iterator[_Need]:
    needs = {
        "patience_minutes": "plugs",
        "pv": "pv_kw",
        "battery_kw": "battery_kwh",
        "battery_efficiency": "battery_kwh",
    }
    for name, site in keys.sites.items():
        for key, other in needs.items():
            if not getattr(site, other):
                yield f"sites.{name}.{key}", _never, f"sites.{name}.{other}"


def _of_files(keys: Keys) -> Iterator[_Need]:
    """The settings for reading a file that is not the user's own, or not of the kind that they are for."""
    read: list[tuple[str, SeriesKeys | None, str, dict[str, str | None]]] = [
        ("sessions", None, "fleets", {"fleet.sessions": keys.fleet.sessions or keys.fleet.habits}),
        ("meters", None, "meters", {"load.meters": keys.load.meters}),
        ("ambient", None, "ambient", {"thermal.ambient_c": str(keys.thermal.ambient_c)}),
        ("prices", keys.prices, "prices", {"tariff.prices": keys.tariff.prices}),
        ("export_prices", keys.export_prices, "prices", {"tariff.export_prices": keys.tariff.export_prices}),
    ]
    signals = {"carbon": ("tariff.carbon", keys.tariff.carbon)}
    signals |= {f"limit_files.{name}": (f"limits.{name}", getattr(keys.limits, name)) for name in keys.limit_files}
    for name, site in keys.sites.items():
        signals |= {
            f"sites.{name}.files.{part}": (f"sites.{name}.{part}", getattr(site, part)) for part, _ in site.files
        }
    read += [(table, None, "signals", {key: path}) for table, (key, path) in signals.items() if isinstance(path, str)]
    for name, shape in keys.shapes.items():
        named = {f"{at}.shapes.{name}": getattr(keys, at).shapes.get(name) for at in ("load", "forecast")}
        read.append((f"shapes.{name}", shape, "shapes", named))
    for table, own, folder, named in read:
        key, files = next(iter(named)), [one for one in named.values() if one and one not in bundled(folder, ".csv")]
        books = [is_zipfile(one) for one in files]
        if own and not files and not getattr(own, "blocks", ()):
            yield _under(table, " ".join(for_own_files(own)) + " where.*"), _never, f"a file of your own in {key}"
        if not any(books):
            yield f"{table}.sheet", _never, f"a workbook in {key}"
        elif all(books):
            yield f"{table}.encoding", _never, f"a text file in {key}"


def _is_a_users(maker: Maker) -> bool:
    return not any(maker.name in names for names in BUILT_IN.values())


def _never(run: _Run) -> bool:
    return False


def _changed(keys: Keys, given: Table) -> list[str]:
    """The keys that differ from their defaults."""
    fleet = {"sessions": keys.fleet.sessions, "habits": keys.fleet.habits}
    usual = flat(keys_of({"network": {"feeder": keys.network.feeder}, "fleet": fleet})[0].model_dump())
    for name in keys.policy.model_extra or ():
        if any(name in names for names in BUILT_IN.values()) and hasattr(built_in(name), "Settings"):
            usual |= flat(built_in(name).Settings().model_dump(mode="json"), f"policy.{name}.")
    for name in keys.shapes:
        usual |= flat(ShapeKeys().model_dump(), f"shapes.{name}.")
    for name in keys.sites:
        usual |= flat(SiteKeys(bus="").model_dump(), f"sites.{name}.")
    said = flat(given)
    return [key for key, value in flat(keys.model_dump()).items() if key in said and value != usual.get(key)]


def _beyond_studies(changed: list[str], keys: Keys, given: Table) -> list[str]:
    """Those that also differ from the bundled scenario that this one mostly follows."""
    own, said = flat(keys.model_dump()), flat(given)
    for study in _studies():
        if 2 * sum(key in said and own.get(key) == value for key, value in study.items()) > len(study):
            changed = [key for key in changed if key not in study or own[key] != study[key]]
    return changed


@cache
def _studies() -> list[dict[str, Any]]:
    """What each bundled scenario says. Its defaults are not looked up, since that would read its feeder."""
    tables = [read_scenario(name, Path()) for name in scenarios()]
    return [
        {key: value for key, value in flat(Keys.model_validate(one).model_dump()).items() if key in flat(one)}
        for one in tables
    ]
