"""The linear programme behind the optimum. It knows the grid only by the cuts that it is given.

Its columns are the power of each slot (one car in one interval), the load of each node in each interval, which keeps
cuts short, and each session's shortfall. The shortfall carries a penalty, which is raised until a solve for shortfall
alone does no better. A constraint on it would turn infeasible with each new cut; a penalty keeps every solve warm.

A car that can discharge has a second slot in each interval. Battery levels and way-points add columns of their own,
and a kWh missing at a way-point counts as one missing at departure does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from evcoord.agents.session import Session
from evcoord.agents.timeline import HOUR_US, Timeline
from evcoord.network.arrays import Bools, Floats, Ints

from .optimum_storage import Storage, storage_of

_MOST_EXACT_SLOTS = 10_000
_PIVOTS_PER_ROW = 2
_SPARE_PIVOTS = 2_000
_MOST_PIVOTS = 150_000
_NO_LIMIT = 2**31 - 1
# Strategy 0 picks dual simplex after new cuts, and primal after new costs.
_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off", "simplex_strategy": 0}
_PENALTIES = (1e2, 1e4, 1e6, 1e8)  # for a kWh short, where the largest price is 1
_CLOSE_KWH = 1e-6
_CLOSE_SHARE = 1e-7


class OptimumError(RuntimeError):
    """The solver failed on a programme that always has a solution."""


class Cut(NamedTuple):
    """In this interval, `weights @ kW[nodes] <= room_kw`."""

    interval: int
    nodes: Ints
    weights: Floats
    room_kw: float
    strict: bool = True
    """Whether it is sure to exclude no safe load."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The intervals of a run, and the slots in which a car can charge or discharge."""

    exact: bool
    nodes: int
    requested_kwh: Floats
    """(sessions,)"""
    steps: Ints
    """(intervals,)"""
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

    def gained_kwh(self, kw: Floats) -> Floats:
        """(sessions,) from (slots,)."""
        return np.bincount(self.session, kw * self.gain_kwh, len(self.requested_kwh)).astype(float)

    def load_kw(self, kw: Floats) -> Floats:
        """(intervals, nodes) from (slots,)."""
        load_kw = np.zeros((len(self.steps), self.nodes))
        np.add.at(load_kw, (self.interval, self.node), kw * self.sign)
        return load_kw


def lay_out(timeline: Timeline, sessions: Sequence[Session], open_steps: Bools, nodes: int) -> Layout:
    """Intervals between events if that makes few slots, and otherwise steps."""
    stays_us = np.array([(each.arrival_us, each.departure_us) for each in sessions], np.int64).reshape(-1, 2)
    arrival_us, departure_us = stays_us.clip(0, timeline.end_us).T
    requested_kwh = np.array([each.energy_kwh for each in sessions], float)
    rating_kw = np.array([each.max_kw for each in sessions], float)
    discharge_kw = np.array([each.discharge_kw for each in sessions], float)
    round_trip = np.array([each.efficiency * each.discharge_efficiency for each in sessions], float)
    two_way = discharge_kw > 0
    active = np.flatnonzero((departure_us > arrival_us) & ((requested_kwh > 0) | two_way) & (rating_kw > 0))
    waypoints_us = np.array([at for n in active for at, _ in sessions[n].waypoints if at < departure_us[n]], np.int64)

    step_edges_us = np.arange(timeline.steps + 1) * timeline.step_us
    event_edges_us = np.unique(np.concatenate([step_edges_us, arrival_us[active], departure_us[active], waypoints_us]))
    for edges_us in (event_edges_us, step_edges_us):
        first = np.searchsorted(edges_us, arrival_us[active], side="right") - 1
        counts = np.searchsorted(edges_us, departure_us[active]) - first
        if counts @ (1 + two_way[active]) <= _MOST_EXACT_SLOTS:
            break
    steps = edges_us[:-1] // timeline.step_us
    session = np.repeat(active, counts)
    interval = np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts)
    usable = open_steps[steps[interval]]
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
        nodes=nodes,
        requested_kwh=requested_kwh,
        steps=steps,
        hours=np.diff(edges_us) / HOUR_US,
        session=session,
        interval=interval,
        node=np.array([each.node for each in sessions], np.int64)[session],
        max_kw=max_kw,
        sign=sign,
        gain_kwh=gain_kwh,
        two_way=two_way,
        storage=storage_of(sessions, session, np.column_stack([start_us, end_us]), gain_kwh, max_kw, timeline.end_us),
    )


class Programme:
    def __init__(self, layout: Layout, price: Floats) -> None:
        """`price` is (slots,), for each kWh at the meter, scaled so that none is beyond 1."""
        import highspy

        self._highs = highspy.Highs()
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._refused = highspy.HighsModelStatus.kNotset
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        slots, sessions = len(layout.session), len(layout.requested_kwh)

        places, place = np.unique(layout.interval * layout.nodes + layout.node, return_inverse=True)
        self._layout = layout
        self._load_column = np.full((len(layout.steps), layout.nodes), -1)
        self._load_column.flat[places] = slots + np.arange(len(places))
        storage, levels = layout.storage, len(layout.storage.level_kwh)
        self._short = slice(slots + len(places) + levels, None)
        self._doubtful: list[Cut] = []
        self._kw: Floats = np.zeros(slots)
        self._pivots = 0
        self._penalties = list(_PENALTIES)

        hours = layout.hours[layout.interval]
        possible_kwh = np.minimum(layout.requested_kwh, layout.gained_kwh(layout.max_kw * (layout.sign > 0)))
        self._possible_kwh = possible_kwh
        shorts = storage.waypoints + sessions
        upper = np.concatenate(
            [layout.max_kw, np.full(len(places), np.inf), storage.level_kwh[:, 1], np.full(shorts, np.inf)]
        )
        lower = np.concatenate(
            [np.zeros(slots), np.full(len(places), -np.inf), storage.level_kwh[:, 0], np.zeros(shorts)]
        )
        self._highs.addVars(len(upper), lower, upper)
        self._costs = np.zeros(len(upper))
        self._costs[:slots] = hours * layout.sign * price
        self._costs[self._short] = self._penalties.pop(0)
        self._set_costs(self._costs)

        energy = sparse.coo_array((layout.gain_kwh, (layout.session, np.arange(slots))), (sessions, slots))
        load = sparse.coo_array((layout.sign, (place, np.arange(slots))), (len(places), slots))
        rows = [
            [energy, None, None, sparse.eye_array(sessions)],
            [load, -sparse.eye_array(len(places)), None, None],
            [storage.matrix[:, :slots], None, storage.matrix[:, slots:], None],
        ]
        least = np.concatenate([possible_kwh, np.zeros(len(places)), storage.bounds[:, 0]])
        most = np.concatenate(
            [np.where(layout.two_way, np.inf, possible_kwh), np.zeros(len(places)), storage.bounds[:, 1]]
        )
        matrix = sparse.block_array(rows, format="csr")
        self._add_rows(least, most, matrix.indptr[:-1].astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

    def add(self, cuts: Sequence[Cut]) -> None:
        self._doubtful += [cut for cut in cuts if not cut.strict]
        if cuts:
            self._add_rows(
                np.full(len(cuts), -np.inf),
                np.array([cut.room_kw for cut in cuts]),
                np.cumsum([0, *(len(cut.nodes) for cut in cuts[:-1])]),
                np.concatenate([self._load_column[cut.interval, cut.nodes] for cut in cuts]),
                np.concatenate([cut.weights for cut in cuts]),
            )

    @property
    def exhausted(self) -> bool:
        """Whether to give up. Counted in pivots, not seconds, so that results repeat."""
        return self._pivots > _MOST_PIVOTS + len(self._layout.max_kw)

    @property
    def strict(self) -> bool:
        """Whether the last solution leans on no cut that may exclude safe loads."""
        load_kw = self._layout.load_kw(self._kw)
        return all(cut.weights @ load_kw[cut.interval, cut.nodes] < cut.room_kw - 1e-5 for cut in self._doubtful)

    def solve(self) -> Floats:
        """(slots,) kW"""
        self._kw = self._run()[: len(self._layout.max_kw)].clip(0.0, self._layout.max_kw)
        return self._kw

    def shortfall_is_least(self, kw: Floats) -> bool:
        """Whether these slot powers deliver all that the cuts allow, whatever the cost."""
        short_kwh = np.maximum(self._possible_kwh - self._layout.gained_kwh(kw), 0.0).sum()
        short_kwh += self._layout.storage.waypoint_unmet_kwh(kw)
        if short_kwh <= _CLOSE_KWH:
            return True
        costs = np.zeros_like(self._costs)
        costs[self._short] = 1.0
        self._set_costs(costs)
        least_kwh = self._run()[self._short].sum()
        self._set_costs(self._costs)
        return bool(short_kwh <= least_kwh + _CLOSE_KWH + _CLOSE_SHARE * self._possible_kwh.sum())

    def raise_penalty(self) -> bool:
        """False if it can go no higher."""
        if not self._penalties:
            return False
        self._costs[self._short] = self._penalties.pop(0)
        self._set_costs(self._costs)
        return True

    def _set_costs(self, costs: Floats) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def _add_rows(self, lower: Floats, upper: Floats, starts: Ints, columns: Ints, values: Floats) -> None:
        self._highs.addRows(len(upper), lower, upper, len(values), starts, columns, values)

    def _run(self) -> Floats:
        highs = self._highs
        # Simplex is the quicker unless a large fleet is congested. Then it takes minutes from cold, so it is cut short.
        cold_pivots = _SPARE_PIVOTS + _PIVOTS_PER_ROW * highs.getNumRow()
        highs.setOptionValue("simplex_iteration_limit", _NO_LIMIT if highs.getBasis().valid else cold_pivots)
        highs.setOptionValue("solver", "simplex")
        highs.run()
        self._pivots += highs.getInfo().simplex_iteration_count
        if highs.getModelStatus() != self._optimal:
            highs.setOptionValue("simplex_iteration_limit", _NO_LIMIT)
            highs.setOptionValue("solver", "ipm")
            if highs.getModelStatus() == self._refused:
                highs.setOptionValue("threads", 0)  # a process keeps the thread count of its first solve
            highs.clearSolver()
            highs.run()
        if (status := highs.getModelStatus()) != self._optimal:
            raise OptimumError(f"HiGHS found no optimum: {highs.modelStatusToString(status)}")
        return np.array(highs.getSolution().col_value)
