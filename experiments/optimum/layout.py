"""How the optimum cuts time into intervals.

Limits apply to each interval's mean load, and a car takes at most its rating for the time it is there. Where cars come
or go inside an interval that is a relaxation, because the mean of safe loads on the same base load is safe.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from evcoord.agents.core.columns import Powers
from evcoord.agents.core.devices import devices_of, waypoints_of
from evcoord.agents.core.flexibility import Flexibility, flexibility_between, level_at
from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints, Records

from .effort import Effort
from .goal import Goal
from .taper import cap_levels

_MOST_EXACT_SLOTS = 10_000
_LEAP_CARS = 20
_RUN_MINUTES = (5, 10, 15, 20, 30, 60)


@dataclass(frozen=True, eq=False)
class Layout:
    """The intervals of a run, and the sessions' flexibility with those as its steps and nodes as its places."""

    exact: bool
    nodes: int
    edges_us: Ints
    steps: Ints
    """(intervals,) the first step of each."""
    widths: Ints
    """The number of steps that each touches."""
    flexibility: Flexibility
    waypoints: Records
    """Each at the end of an interval."""
    balance_kwh: Floats
    """(sessions,) the request; negative for a car that arrives beyond it."""

    @property
    def hours(self) -> Floats:
        return self.flexibility.step_h

    @cached_property
    def powers(self) -> Powers:
        return Powers.of(self.flexibility)

    @property
    def two_way(self) -> Bools:
        """(sessions,)"""
        return self.flexibility.devices["discharge_kw"] > 0

    @property
    def possible_kwh(self) -> Floats:
        """(sessions,) as much of each request as the charger could deliver."""
        return self.flexibility.due_kwh

    def gained_kwh(self, shares: Floats) -> Floats:
        """(sessions,) from each power's share of its rating."""
        return np.bincount(self.powers.device, shares * self.powers.gain_kwh, len(self.balance_kwh)).astype(float)

    def levels_kwh(self, shares: Floats) -> Floats:
        """(slots,) likewise."""
        gain_kwh = np.bincount(self.powers.slot, shares * self.powers.gain_kwh, len(self.flexibility.slots))
        return self.flexibility.levels_kwh(gain_kwh.astype(float))

    def load_kw(self, shares: Floats) -> Floats:
        """(intervals, nodes) likewise."""
        load_kw = np.zeros((len(self.steps), self.nodes))
        np.add.at(load_kw, (self.powers.step, self.powers.place), shares * self.powers.rating_kw)
        return load_kw

    def waypoint_unmet_kwh(self, shares: Floats) -> float:
        """The shortfall, summed over the way-points, also of those that no schedule could meet."""
        flexibility, unmet_kwh = self.flexibility, 0.0
        levels_kwh = self.levels_kwh(shares) if len(self.waypoints) else np.zeros(0)
        for device, in_h, soc in self.waypoints.tolist():
            own = slice(flexibility.first[device], flexibility.first[device + 1])
            reached_kwh = np.append(0.0, levels_kwh[own])[flexibility.slots["start_h"][own].searchsorted(in_h - 1e-9)]
            unmet_kwh += max(level_at(flexibility.devices[device], soc) - reached_kwh, 0.0)
        return float(unmet_kwh)


def lay_out(grid: Grid, tariff: Tariff, sessions: Sequence[Session], goal: Goal, effort: Effort) -> Layout:
    """`tariff` has the goal's prices."""
    timeline = tariff.timeline
    edges_us, exact = _edges_us(grid, tariff, sessions, goal, effort)
    steps, edges_h = edges_us[:-1] // timeline.step_us, edges_us / HOUR_US
    devices = devices_of(sessions, cost_weight=goal.cost_weight, wait_weight=goal.wait_weight)
    for time in ("arrival_h", "departure_h"):
        devices[time] = devices[time].clip(0.0, edges_h[-1])
    waypoints = waypoints_of([_at_ends(car, edges_us) for car in sessions])
    flexibility = flexibility_between(devices, edges_h, waypoints)
    slots, balance_kwh = flexibility.slots, np.array([car.balance_kwh for car in sessions], float)
    # Where the base load alone has no solution, no charging can be shown to be safe.
    unusable = ~grid.base_flow.solved[steps[slots["step"]]]
    slots["least_kw"][unusable] = slots["most_kw"][unusable] = 0.0
    flexibility.due_kwh[:] = np.minimum(balance_kwh, flexibility.by_device(slots["most_kw"] * slots["hours"]))
    cap_levels(flexibility, sessions)
    widths = np.maximum(np.diff(edges_us) // timeline.step_us, 1)
    return Layout(
        exact, len(grid.feeder.buses), edges_us, steps, widths, flexibility.as_means(), waypoints, balance_kwh
    )


def _at_ends(car: Session, edges_us: Ints) -> list[tuple[float, float]]:
    """The car's way-points, each moved to the end of its interval and lowered by what it could give until then."""
    moved = []
    for time_us, soc in car.waypoints:
        if time_us <= min(car.departure_us, edges_us[-1]):
            end_us = min(int(edges_us[edges_us.searchsorted(time_us)]), car.departure_us)
            given_kwh = car.discharge_kw * (end_us - time_us) / HOUR_US / car.discharge_efficiency
            moved.append((end_us / HOUR_US, soc - given_kwh / car.battery_kwh))
    return moved


def _edges_us(grid: Grid, tariff: Tariff, sessions: Sequence[Session], goal: Goal, effort: Effort) -> tuple[Ints, bool]:
    """The finest that keep the programme small: between events, parts of steps, steps, or runs of them.

    Also says whether they are the first of those.
    """
    timeline = tariff.timeline
    node = np.array([each.node for each in sessions], np.int64)
    stays_us = np.array([(each.arrival_us, each.departure_us) for each in sessions], np.int64).reshape(-1, 2)
    arrival_us, departure_us = stays_us.clip(0, timeline.end_us).T
    two_way = np.array([each.discharge_kw > 0 for each in sessions], bool)
    asks = np.array([each.energy_kwh > 0 and each.max_kw > 0 for each in sessions], bool)
    active = np.flatnonzero((departure_us > arrival_us) & (asks | two_way))
    due_us = [at for n in active.tolist() for at, _ in sessions[n].waypoints if at < departure_us[n]]
    waypoints_us = np.array(due_us, np.int64)

    def count_powers(edges_us: Ints) -> int:
        first = np.searchsorted(edges_us, arrival_us[active], side="right") - 1
        return int((np.searchsorted(edges_us, departure_us[active]) - first) @ (1 + two_way[active]))

    step_edges_us = np.arange(timeline.steps + 1) * timeline.step_us
    event_edges_us = np.unique(np.concatenate([step_edges_us, arrival_us[active], departure_us[active], waypoints_us]))
    edges_us = event_edges_us
    if count_powers(edges_us) > _MOST_EXACT_SLOTS:
        sites = len(np.unique(node[active]))
        ramps_us = _in_ramps(step_edges_us, arrival_us[active], departure_us[active])
        coarser_us = (edges * timeline.step_us for edges in _coarser(grid, tariff, goal))
        for edges_us in chain([np.union1d(step_edges_us, ramps_us)], coarser_us):
            slots = count_powers(edges_us)
            # A cut has a term for each node with a car, and such cuts are what slows the solver.
            if effort.affords(slots, min(slots, sites * len(edges_us)) * sites):
                break
    effort.admit(count_powers(edges_us))
    return edges_us, len(edges_us) == len(event_edges_us)


def _in_ramps(edges_us: Ints, arrival_us: Ints, departure_us: Ints) -> Ints:
    """Edges that cut in three the steps in which the number of cars leaps.

    A mean over such a step would let its late cars use the room that went unused at its start.
    """
    come, gone = (np.sort(times_us).searchsorted(edges_us, "right") for times_us in (arrival_us, departure_us))
    leaps = np.flatnonzero(np.diff(come) > np.maximum((come - gone)[:-1], _LEAP_CARS))
    return (edges_us[leaps, None] + edges_us[1] * np.array([1, 2]) // 3).ravel()


def _coarser(grid: Grid, tariff: Tariff, goal: Goal) -> Iterator[Ints]:
    """Edges, in steps: of every step, then of ever longer runs of steps with the same base load, limits and prices."""
    steps = np.arange(tariff.timeline.steps)
    yield np.append(steps, len(steps))
    new = np.isin(steps, tariff.period_starts)
    series = [tariff.price, tariff.paid_for_export, grid.base_kw, grid.base_kvar, grid.base_flow.vm_pu]
    series += [] if tariff.co2_kg_per_kwh is None else [tariff.co2_kg_per_kwh]
    for site in goal.sites:
        prices = goal.objective.prices(site.tariff)
        series += [site.own_kw, site.limit_kw, prices.price, prices.paid_for_export]
        series += [np.isin(steps, charge.steps) for charge in prices.demand_charges]
    for values in (*series, *grid.limits_by_step_kw.values()):
        new[1:] |= (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    place = steps - np.maximum.accumulate(steps * new)
    for minutes in _RUN_MINUTES:
        width = max(minutes * HOUR_US // 60 // tariff.timeline.step_us, 1)
        yield np.append(np.flatnonzero(place % width == 0), len(steps))
