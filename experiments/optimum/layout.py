"""How the optimum cuts time into intervals. A *slot* is one car's power, one way, in one interval.

Limits apply to each interval's mean load, and a car takes at most its rating for the time it is there. Where cars come
or go inside an interval that is a relaxation, because the mean of safe loads on the same base load is safe.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints

from .effort import Effort
from .storage import Storage, storage_of

_MOST_EXACT_SLOTS = 10_000
_LEAP_CARS = 20
_RUN_MINUTES = (5, 10, 15, 20, 30, 60)


@dataclass(frozen=True, eq=False)
class Layout:
    """The intervals of a run, and the slots in which a car can charge or discharge."""

    exact: bool
    nodes: int
    requested_kwh: Floats
    """(sessions,)"""
    steps: Ints
    """(intervals,) the first step of each."""
    widths: Ints
    """The number of steps that each touches."""
    hours: Floats
    session: Ints
    """(slots,)"""
    interval: Ints
    node: Ints
    max_kw: Floats
    """As a mean over the interval."""
    sign: Floats
    """-1 where the slot discharges; its power is positive all the same."""
    gain_kwh: Floats
    """What each kW does towards the request."""
    two_way: Bools
    """(sessions,)"""
    storage: Storage

    @cached_property
    def possible_kwh(self) -> Floats:
        """(sessions,) as much of each request as the charger could deliver."""
        return np.minimum(self.requested_kwh, self.gained_kwh(self.max_kw * (self.sign > 0)))

    def gained_kwh(self, kw: Floats) -> Floats:
        """(sessions,) from (slots,)."""
        return np.bincount(self.session, kw * self.gain_kwh, len(self.requested_kwh)).astype(float)

    def load_kw(self, kw: Floats) -> Floats:
        """(intervals, nodes) from (slots,)."""
        load_kw = np.zeros((len(self.steps), self.nodes))
        np.add.at(load_kw, (self.interval, self.node), kw * self.sign)
        return load_kw


def lay_out(grid: Grid, tariff: Tariff, sessions: Sequence[Session], effort: Effort) -> Layout:
    """The finest intervals that keep the programme small: between events, parts of steps, steps, or runs of them."""
    timeline = tariff.timeline
    node = np.array([each.node for each in sessions], np.int64)
    stays_us = np.array([(each.arrival_us, each.departure_us) for each in sessions], np.int64).reshape(-1, 2)
    arrival_us, departure_us = stays_us.clip(0, timeline.end_us).T
    requested_kwh = np.array([each.energy_kwh for each in sessions], float)
    rating_kw = np.array([each.max_kw for each in sessions], float)
    discharge_kw = np.array([each.discharge_kw for each in sessions], float)
    round_trip = np.array([each.efficiency * each.discharge_efficiency for each in sessions], float)
    two_way = discharge_kw > 0
    active = np.flatnonzero((departure_us > arrival_us) & ((requested_kwh > 0) | two_way) & (rating_kw > 0))
    due_us = [at for n in active.tolist() for at, _ in sessions[n].waypoints if at < departure_us[n]]
    waypoints_us = np.array(due_us, np.int64)

    def spans(edges_us: Ints) -> tuple[Ints, Ints, int]:
        first = np.searchsorted(edges_us, arrival_us[active], side="right") - 1
        counts = np.searchsorted(edges_us, departure_us[active]) - first
        return first, counts, int(counts @ (1 + two_way[active]))

    step_edges_us = np.arange(timeline.steps + 1) * timeline.step_us
    event_edges_us = np.unique(np.concatenate([step_edges_us, arrival_us[active], departure_us[active], waypoints_us]))
    edges_us = event_edges_us
    if spans(edges_us)[2] > _MOST_EXACT_SLOTS:
        sites = len(np.unique(node[active]))
        ramps_us = _in_ramps(step_edges_us, arrival_us[active], departure_us[active])
        coarser_us = (edges * timeline.step_us for edges in _coarser(grid, tariff))
        for edges_us in chain([np.union1d(step_edges_us, ramps_us)], coarser_us):
            slots = spans(edges_us)[2]
            # A cut has a term for each node with a car, and such cuts are what slows the solver.
            if effort.affords(slots, min(slots, sites * len(edges_us)) * sites):
                break
    first, counts, slots = spans(edges_us)
    effort.admit(slots)
    steps = edges_us[:-1] // timeline.step_us
    session = np.repeat(active, counts)
    interval = np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
    # Where the base load alone has no solution, no charging can be shown to be safe.
    usable = grid.base_flow.solved[steps[interval]]
    session, interval = session[usable], interval[usable]
    giving = np.flatnonzero(two_way[session])
    sign = np.repeat([1.0, -1.0], [len(session), len(giving)])
    session, interval = np.append(session, session[giving]), np.append(interval, interval[giving])
    start_us, end_us = edges_us[interval], edges_us[interval + 1]
    overlap_us = np.minimum(end_us, departure_us[session]) - np.maximum(start_us, arrival_us[session])
    max_kw = np.where(sign > 0, rating_kw[session], discharge_kw[session]) * (overlap_us / (end_us - start_us))
    gain_kwh = (end_us - start_us) / HOUR_US * np.where(sign > 0, 1.0, -1 / round_trip[session])
    return Layout(
        exact=len(edges_us) == len(event_edges_us),
        nodes=len(grid.feeder.buses),
        requested_kwh=requested_kwh,
        steps=steps,
        widths=np.maximum(np.diff(edges_us) // timeline.step_us, 1),
        hours=np.diff(edges_us) / HOUR_US,
        session=session,
        interval=interval,
        node=node[session],
        max_kw=max_kw,
        sign=sign,
        gain_kwh=gain_kwh,
        two_way=two_way,
        storage=storage_of(sessions, session, np.column_stack([start_us, end_us]), gain_kwh, max_kw, timeline.end_us),
    )


def _in_ramps(edges_us: Ints, arrival_us: Ints, departure_us: Ints) -> Ints:
    """Edges that cut in three the steps in which the number of cars leaps.

    A mean over such a step would let its late cars use the room that went unused at its start.
    """
    come, gone = (np.sort(times_us).searchsorted(edges_us, "right") for times_us in (arrival_us, departure_us))
    leaps = np.flatnonzero(np.diff(come) > np.maximum((come - gone)[:-1], _LEAP_CARS))
    return (edges_us[leaps, None] + edges_us[1] * np.array([1, 2]) // 3).ravel()


def _coarser(grid: Grid, tariff: Tariff) -> Iterator[Ints]:
    """Edges, in steps: of every step, then of ever longer runs of steps with the same base load and prices."""
    steps = np.arange(tariff.timeline.steps)
    yield np.append(steps, len(steps))
    new = steps == 0
    for values in (tariff.price, tariff.paid_for_export, grid.base_kw, grid.base_kvar, grid.base_flow.vm_pu):
        new[1:] |= (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    place = steps - np.maximum.accumulate(steps * new)
    for minutes in _RUN_MINUTES:
        width = max(minutes * HOUR_US // 60 // tariff.timeline.step_us, 1)
        yield np.append(np.flatnonzero(place % width == 0), len(steps))
