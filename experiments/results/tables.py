"""The tables and figures of a simulation. Every figure comes from the recorded stretches of power."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from evcoord.agents.core.objective import Usage
from evcoord.agents.model import Trace
from evcoord.agents.physics.battery import stored_kw
from evcoord.agents.physics.timeline import HOUR_US, Timeline
from evcoord.agents.sites.bill import added_energy_cost
from evcoord.agents.world import Setup
from evcoord.network.arrays import Floats, Ints

from ..scenario.keys import Wear
from .extremes import assets, highest_loading, times_broken, without_evs
from .loading import NO_SOLUTION, Loading, Stretches, assess
from .sites import AtSites
from .v2g import paid_peak_kw, totals, with_owner_figures

SHORT_KWH = 0.01
"""A session is short when more than this is missing from its battery."""
SITE_LIMIT = "limit_kw"
_PART_ROWS = 100_000
_VIOLATIONS = {"limit": "string", "bus": "string", "bound": float, "worst": float, "unit": "string", "minutes": float}


@dataclass(frozen=True)
class Results:
    _figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    loading: Loading
    usage: Usage
    """What the objective scores."""

    @property
    def figures(self) -> dict[str, Any]:
        """Only once the referee has confirmed them."""
        return self._figures | {"verdict_difference_pu": self.loading.verdict_pu()}

    def extended(self, figures: dict[str, Any], tables: dict[str, pd.DataFrame]) -> "Results":
        return Results(self._figures | figures, self.tables | tables, self.loading, self.usage)


def results_of(setup: Setup, trace: Trace, wear: Wear | None = None) -> Results:
    timeline, drawn = setup.tariff.timeline, setup.sessions[: setup.cars]
    if setup.carry_over:
        setup = replace(setup, sessions=[visit.session for visit in trace.visits])
    recorded = trace.stretches[np.lexsort((trace.stretches["meter"], trace.stretches["start_us"]))]
    nodes = np.array([session.node for session in setup.sessions], np.int64)[recorded["meter"]]
    stretches = Stretches(recorded["meter"], nodes, recorded["start_us"], recorded["end_us"], recorded["kw"])
    at_sites, batteries = AtSites(setup, stretches), np.zeros(len(setup.sessions) - setup.cars)
    loading = assess(setup.grid, timeline, at_sites.on_feeder(), trace)
    # A site's battery is in the tables of its site, and in none of the cars'.
    stretches, trace = stretches.of(stretches.session < len(drawn)), replace(trace, visits=trace.visits[: len(drawn)])
    setup = replace(setup, sessions=setup.sessions[: len(drawn)])
    sessions = _sessions(setup, trace, stretches)
    if setup.sites:
        sessions["cost"] = at_sites.session_costs(sessions.cost.to_numpy())
    if setup.carry_over:
        sessions["carried_kwh"] = sessions.requested_kwh - [session.energy_kwh for session in drawn]
        sessions["trip_unmet_kwh"] = np.array([visit.trip_unmet_kwh for visit in trace.visits], float)
    sessions = with_owner_figures(sessions, setup, trace, stretches, wear or Wear(), SHORT_KWH)
    charging = {
        "session": sessions.session.array.take(stretches.session),
        "start": times(timeline, stretches.start_us),
        "end": times(timeline, stretches.end_us),
        "kw": stretches.kw,
    }
    tables = {
        "sessions": sessions,
        "charging": pd.DataFrame(charging),
        "grid": _grid(setup, loading),
        "violations": _violations(setup, loading, at_sites),
        **({"sites": at_sites.table(step_times(timeline))} if setup.sites else {}),
        **({"taps": _taps(setup, trace)} if setup.grid.feeder.controls else {}),
    }
    apart = stretches.of(at_sites.site_of[stretches.session] < 0)
    worn, wait_h = (np.append(sessions[name].to_numpy(float), batteries) for name in ("wear_cost", "wait_h"))
    drawn_apart = apart.session, apart.start_us, apart.end_us, apart.kw
    usage = Usage(*drawn_apart, worn, wait_h, paid_peak_kw(setup, loading), at_sites.flows)
    figures = _figures(setup, trace, sessions, loading)
    if setup.sites:
        figures = _with_sites(figures, sessions, at_sites, tables["violations"])
    if setup.tariff.co2_kg_per_kwh is not None:
        at_meters = sum(added_energy_cost(site, flows, site.tariff.in_co2()) for site, flows in at_sites.flows)
        figures["co2_kg"] = float(setup.tariff.in_co2().cost(*drawn_apart[1:]).sum() + at_meters)
    return Results(figures, tables, loading, usage)


def _with_sites(
    figures: dict[str, Any], sessions: pd.DataFrame, at_sites: AtSites, violations: pd.DataFrame
) -> dict[str, Any]:
    sites = at_sites.figures(sessions)
    at_meters = sum(added_energy_cost(site, flows, site.tariff) for site, flows in at_sites.flows)
    broken = violations[(violations.limit == SITE_LIMIT) & (violations.caused_by == "ev")]
    return figures | {
        "cost": float(sessions.cost[sessions.site == ""].sum() + at_meters),
        "demand_charge": figures["demand_charge"] + sum(site["demand_charge"] for site in sites.values()),
        "violations": figures["violations"] + len(broken),
        "base_violations": figures["base_violations"] + int((violations.limit == SITE_LIMIT).sum()) - len(broken),
        "binding_limit": figures["binding_limit"] or next((f"sites.{name}.limit_kw" for name in broken.bus), None),
        "sessions_turned_away": sum(site["turned_away"] for site in sites.values()),
        "site_bills": sum(site["bill"] for site in sites.values()),
        "sites": sites,
    }


def times(timeline: Timeline, offsets_us: Any) -> pd.DatetimeIndex:
    start = pd.Timestamp(timeline.start).tz_convert("UTC").as_unit("us")
    return (start + pd.to_timedelta(np.asarray(offsets_us, "timedelta64[us]"))).tz_convert(timeline.start.tzinfo)


def step_times(timeline: Timeline, steps: Ints | None = None) -> pd.DatetimeIndex:
    return times(timeline, (np.arange(timeline.steps) if steps is None else steps) * timeline.step_us)


def _sessions(setup: Setup, trace: Trace, stretches: Stretches) -> pd.DataFrame:
    timeline, visits, count = setup.tariff.timeline, trace.visits, len(trace.visits)
    feeder = setup.grid.feeder

    def given(name: str, kind: Any = float) -> Any:
        return np.array([getattr(session, name) for session in setup.sessions], kind)

    def total(values: Any) -> Any:
        return np.bincount(stretches.session, values, count).astype(float)

    requested_kwh, max_kw, arrival_us = given("energy_kwh"), given("max_kw"), given("arrival_us", np.int64)
    departure_us = np.array([visit.departure_us for visit in visits], np.int64)
    if setup.sites:  # A driver there may leave sooner, when charged or tired of the queue.
        departure_us = np.array([it.departure_us if it.left_us is None else it.left_us for it in visits], np.int64)
    need_kwh = np.array([visit.need_kwh for visit in visits], float)
    hours = (stretches.end_us - stretches.start_us) / HOUR_US
    delivered_kwh = total(stretches.kw * hours)
    # The instant of finishing is rounded to a microsecond, which leaves this much dust.
    delivered_kwh = np.where(np.abs(delivered_kwh - requested_kwh) < 2e-6, requested_kwh, delivered_kwh)
    battery = [given(name)[stretches.session] for name in ("efficiency", "discharge_efficiency", "battery_kwh")]
    stored_kwh = total(stored_kw(stretches.kw, battery[0], battery[1], battery[2], setup.circuit) * hours)
    short = need_kwh * given("efficiency") > SHORT_KWH
    left_us, finish_us = np.minimum(departure_us, timeline.end_us), arrival_us.copy()
    np.maximum.at(finish_us, stretches.session, stretches.end_us)
    start_us = left_us.copy()
    np.minimum.at(start_us, stretches.session, stretches.start_us)
    finish_us = np.where(short, left_us, finish_us)
    wait_h = np.maximum((finish_us - arrival_us) / HOUR_US - delivered_kwh / max_kw, 0.0)
    status = np.where(departure_us > timeline.end_us, "plugged_in", np.where(short, "short", "charged"))
    table = {
        "session": given("id", object),
        "ev": given("ev", object),
        "aggregator": [visit.aggregator for visit in visits],
        "bus": [setup.grid.feeder.buses[session.node] for session in setup.sessions],
        **_phase(setup, given("node", np.int64)),
        "arrival": times(timeline, arrival_us),
        "departure": times(timeline, departure_us),
        "max_kw": max_kw,
        "requested_kwh": requested_kwh,
        "delivered_kwh": delivered_kwh,
        "satisfaction": np.clip(1 - need_kwh * (requested_kwh > 0) / np.maximum(requested_kwh, 1e-12), 0.0, 1.0),
        "cost": total(setup.tariff.cost(stretches.start_us, stretches.end_us, stretches.kw)),
        "wait_h": np.where((wait_h < 1e-6) | (requested_kwh == 0), 0.0, wait_h),
        "status": status,
        "short": short,
        "unmet_kwh": np.maximum(need_kwh, 0.0),
        "stored_kwh": stored_kwh,
        "battery_kwh": given("battery_kwh"),
        "soc_arrival": given("soc_arrival"),
        "soc_departure": given("soc_arrival") + stored_kwh / given("battery_kwh"),
        "bid": given("bid"),
        "feeder": [feeder.areas[feeder.buses[session.node]] for session in setup.sessions],
        "stay_h": (left_us - arrival_us) / HOUR_US,
        "finish": times(timeline, finish_us),
        "stated_departure": times(timeline, given("stated_departure_us", np.int64)),
        "preference": [visit.preference for visit in visits],
        "obeys": np.array([visit.obeys for visit in visits], bool),
        "delay_h": (start_us - arrival_us) / HOUR_US * (requested_kwh > 0),
    }
    text = ["session", "ev", "aggregator", "bus", "status", "preference", "feeder"]
    if setup.sites:
        plugged_us = np.array([-1 if visit.plugged_us is None else visit.plugged_us for visit in visits], np.int64)
        names, text = np.array([*(site.name for site in setup.sites), ""], object), [*text, "site"]
        table["site"] = names[given("site_index", np.int64)]
        table["queue_h"] = (np.where(plugged_us < 0, left_us, plugged_us) - arrival_us) / HOUR_US
        table["status"] = np.where((plugged_us < 0) & (status != "plugged_in"), "turned_away", status)
    return pd.DataFrame(table).astype(dict.fromkeys(text, "string"))


def _phase(setup: Setup, nodes: Ints) -> dict[str, Any]:
    """The column `phase`, which only an unbalanced feeder has."""
    phases = setup.grid.feeder.phases
    return {} if phases is None else {"phase": pd.array(phases, "string").take(nodes)}


def long_tables(setup: Setup, loading: Loading) -> dict[str, Iterator[pd.DataFrame]]:
    """Those with a row for each step and place, in parts, so that a long run never holds one whole."""
    steps, feeder = setup.tariff.timeline.steps, setup.grid.feeder
    size = max(_PART_ROWS // max(len(feeder.buses), len(feeder.gauges.names)), 1)
    parts = np.split(np.arange(steps), range(size, steps, size))
    return {
        "buses": (_buses(setup, loading, part) for part in parts),
        "branches": (_branches(setup, loading, part) for part in parts),
    }


def _buses(setup: Setup, loading: Loading, steps: Ints) -> pd.DataFrame:
    grid, timeline = setup.grid, setup.tariff.timeline
    return pd.DataFrame(
        {
            "time": step_times(timeline, steps).repeat(len(grid.feeder.buses)),
            "bus": np.tile(np.array(grid.feeder.buses, object), len(steps)),
            **_phase(setup, np.tile(np.arange(len(grid.feeder.buses)), len(steps))),
            "base_kw": grid.base_kw[steps].ravel(),
            "base_kvar": grid.base_kvar[steps].ravel(),
            "ev_kw": loading.ev_kw[steps].ravel(),
            "vm_pu": loading.flow.vm_pu[steps].ravel(),
        }
    )


def _branches(setup: Setup, loading: Loading, steps: Ints) -> pd.DataFrame:
    """The lines and transformers whose current is watched."""
    gauges, mean_a, peak_a = setup.grid.feeder.gauges, loading.flow.current_a[steps], loading.peak_a[steps]
    percent_per_a = np.where(np.isfinite(gauges.rating_a), 100 / gauges.rating_a, np.nan)
    return pd.DataFrame(
        {
            "time": step_times(setup.tariff.timeline, steps).repeat(len(gauges.names)),
            "branch": pd.array(np.tile(np.array(gauges.names, object), len(steps)), "string"),
            "transformer": np.tile(np.array(gauges.transformer, bool), len(steps)),
            "current_a": mean_a.ravel(),
            "instant_current_a": peak_a.ravel(),
            "loading_pct": (mean_a * percent_per_a).ravel(),
            "instant_loading_pct": (peak_a * percent_per_a).ravel(),
        }
    )


def _taps(setup: Setup, trace: Trace) -> pd.DataFrame:
    """Each of the feeder's own controls at the start, and at each move. `operations` is the positions moved."""
    controls, (moved_us, positions) = setup.grid.feeder.controls, map(np.array, zip(*trace.positions, strict=True))
    operations = np.abs(np.diff(positions, axis=0, prepend=positions[:1]))
    rows, columns = np.nonzero(operations | (moved_us == 0)[:, None])
    table = {
        "time": times(setup.tariff.timeline, moved_us[rows]),
        "control": pd.array([controls[column].name for column in columns], "string"),
        "position": positions[rows, columns] + [controls[column].lowest for column in columns],
        "operations": operations[rows, columns],
    }
    return pd.DataFrame(table)


def _grid(setup: Setup, loading: Loading) -> pd.DataFrame:
    equipment = setup.grid.equipment
    generator_kw, generator_kvar = equipment.dispatch(loading.settings)
    return pd.DataFrame(
        {
            "time": step_times(setup.tariff.timeline),
            "price": setup.tariff.price,
            "base_kw": setup.grid.base_kw.sum(axis=1),
            "ev_kw": loading.ev_kw.sum(axis=1),
            "loss_kw": loading.flow.loss_kw,
            "substation_kw": loading.flow.substation_kw,
            "min_vm_pu": loading.flow.vm_pu.min(axis=1),
            "base_loss_kw": setup.grid.base_flow.loss_kw,
            "instant_min_vm_pu": loading.lowest_vm_pu,
            "instant_peak_kw": loading.peak_kw,
            "instant_substation_kw": loading.substation_peak_kw,
            "capacitor_kvar": loading.settings[:, : equipment.tap] @ [unit.kvar for unit in equipment.capacitors],
            "tap": loading.settings[:, equipment.tap],
            "generator_kw": generator_kw.sum(axis=1),
            "generator_kvar": generator_kvar.sum(axis=1),
        }
    )


def _violations(setup: Setup, loading: Loading, at_sites: AtSites) -> pd.DataFrame:
    """One row for each step and limit that the cars broke or worsened, and for each that the base load breaks."""
    grid, timeline = setup.grid, setup.tariff.timeline
    found = [(*place, "ev", *how) for place, how in loading.violations.items()]
    for step, index in np.argwhere(grid.base_broken).tolist():
        found.append(
            (step, index, "base", grid.limit_at(index, step).at(grid.base_room[step, index]), timeline.step_us)
        )
    found += [
        (step, NO_SOLUTION, "base", np.nan, timeline.step_us)
        for step in np.flatnonzero(~grid.base_flow.solved).tolist()
    ]
    found.sort(key=lambda row: row[:3])
    rows = []
    for step, index, _, worst, length_us in found:
        limit = grid.limit_at(index, step)
        named = (limit.name, limit.bus, limit.bound, worst, limit.unit)
        rows.append((*(named if index != NO_SOLUTION else ("no_solution", None, np.nan, np.nan, "")), length_us / 6e7))
    owners = assets(grid)
    guarded = [None if index == NO_SOLUTION else owners[index][1] for _, index, *_ in found]
    for step, site, cause, bound_kw, worst_kw, length_us in at_sites.violations():
        found.append((step, 0, cause, worst_kw, length_us))
        rows.append((SITE_LIMIT, site, bound_kw, worst_kw, "kW", length_us / 6e7))
        guarded.append(site)
    table = pd.DataFrame(rows, columns=list(_VIOLATIONS)).astype(_VIOLATIONS)
    table.insert(0, "time", step_times(timeline, np.array([row[0] for row in found], np.int64)))
    table = table.assign(caused_by=pd.array([row[2] for row in found], "string"), asset=pd.array(guarded, "string"))
    return table.sort_values("time", kind="stable", ignore_index=True)


def _figures(setup: Setup, trace: Trace, sessions: pd.DataFrame, loading: Loading) -> dict[str, Any]:
    """A figure that a step with no power-flow solution leaves unknown is None, never a sum over the rest."""
    grid, timeline = setup.grid, setup.tariff.timeline
    loss_kw, low_pu = loading.flow.loss_kw.sum(), loading.flow.vm_pu.min(axis=1)

    switches = np.array([setting[: grid.equipment.tap + 1] for _, setting in trace.settings])

    def mean(values: pd.Series, of_none: float = 0.0) -> float:
        return values.mean() if len(values) else of_none

    figures = {
        "sessions": len(sessions),
        "sessions_short": int(sessions.short.sum()),
        "sessions_plugged_in": int((sessions.status == "plugged_in").sum()),
        "sessions_cut_off": int((sessions.short & (sessions.status == "plugged_in")).sum()),
        "energy_kwh": sessions.delivered_kwh.sum(),
        "unmet_kwh": sessions.unmet_kwh.sum(),
        "cost": sessions.cost.sum(),
        "mean_wait_h": mean(sessions.wait_h),
        "mean_satisfaction": mean(sessions.satisfaction, 1.0),
        "worst_tenth_satisfaction": worst_tenth(sessions.satisfaction.to_numpy(float)),
        "fairness": _jain(sessions.satisfaction),
        "control_actions": int(np.diff(switches, axis=0).any(axis=1).sum()),
        "tap_operations": int(np.abs(np.diff([at for _, at in trace.positions], axis=0)).sum()),
        "loss_kwh": loss_kw * timeline.step_h,
        "loss_exact_kwh": loading.loss_exact_kwh,
        "min_vm_pu": loading.lowest_vm_pu.min(),
        "max_vm_pu": loading.highest_vm_pu,
        "peak_kw": loading.peak_kw.max(),
        "export_peak_kw": max(0.0, -loading.least_kw),
        "substation_peak_kw": loading.substation_peak_kw.max(),
        "violations": times_broken(grid, loading.violations),
        "steps_unsolved": int(np.isnan(loading.lowest_vm_pu).sum()),
        "pli": 0.0 if abs(loss_kw) < 1e-6 else 1 - grid.base_flow.loss_kw.sum() / loss_kw,
        "vdi": ((1 - low_pu) ** 2).sum(),
        "cci": sessions.cost.sum() / (100 * timeline.steps),
        "wti": mean((sessions.wait_h / sessions.stay_h).fillna(0.0)),
        **totals(setup, sessions, loading),
        "trips_failed": sum(1 for visit in trace.visits if visit.trip_unmet_kwh > SHORT_KWH),
        "clipped": trace.counts["clipped"],
        "solves_failed": trace.counts["no_plan"],
        "messages_lost": trace.counts["lost"],
        "fallbacks": trace.counts["fallback"],
        "messages_unread": trace.counts["unread"],
        "curtailments": trace.curtailments,
        "curtailed_kwh": trace.curtailed_kwh,
    }
    plain = {name: v if isinstance(v, int) else float(v) if np.isfinite(v) else None for name, v in figures.items()}
    own = {name: value if np.isfinite(value) else None for name, value in trace.figures.items()}
    plain |= highest_loading(grid, loading.peak_a) | without_evs(grid)
    return plain | {"binding_limit": _binding_limit(setup, trace, sessions, loading), "policy_figures": own}


def worst_tenth(satisfaction: Floats) -> float:
    """The mean of the least satisfied tenth of the sessions, rounded up."""
    return float(np.sort(satisfaction)[: -(-len(satisfaction) // 10)].mean()) if len(satisfaction) else 1.0


def _jain(shares: pd.Series) -> float:
    """Jain's fairness index: 1 where all get the same, and 1/n where one gets everything."""
    return shares.sum() ** 2 / (len(shares) * (shares**2).sum()) if shares.any() else 1.0


def _binding_limit(setup: Setup, trace: Trace, sessions: pd.DataFrame, loading: Loading) -> str | None:
    """The limit that the cars broke first and for longest, or else the one that held back most of those left short."""
    if loading.violations:
        _, limit = min(loading.violations, key=lambda place: (place[0], -loading.violations[place][1]))
        return "no_solution" if limit == NO_SOLUTION else str(setup.grid.limits[limit])
    held = Counter(
        visit.held_by for visit, short in zip(trace.visits, sessions.short, strict=True) if short and visit.held_by
    )
    return str(held.most_common(1)[0][0]) if held else None
