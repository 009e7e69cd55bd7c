"""The perfect-foresight optimum: the least total shortfall, and then the least cost at that shortfall.

Time is cut at every arrival, departure and step edge, and a linear programme chooses each car's power in each
interval. Where that would be too large, the intervals are the steps: a car takes at most its rating for the time it
is there, and limits apply to the mean load. That is a relaxation, because the mean of safe loads is safe.

Limits enter as cutting planes. Each solution is checked by AC power flow, the limits that it breaks are linearised
there by finite differences, and the programme is solved again. Sums of load are linear and voltage is concave in load,
so a tangent cuts off no safe schedule, and no safe policy delivers the same energy for less. A limit whose slack is
not concave (an upper voltage, or export through the substation) is held too, but its cuts may exclude safe
schedules; `strict` says whether one of them mattered.

Cuts close in slowly when voltage alone holds back many nodes for many hours. The search then stops at a fixed amount
of work and says that it did not converge.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from evcoord.agents.session import Session
from evcoord.agents.tariff import Tariff
from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints, frozen
from evcoord.network.reach import reach

from .optimum_lp import Cut, Layout, Programme, lay_out

_TOLERANCE = 1e-6  # in each limit's own unit
_PROBE_KW = 0.5
_CUTS_PER_INTERVAL = 6
_OLD_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9)
_MAX_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Optimum:
    cost: float
    energy_kwh: float
    unmet_kwh: float
    delivered_kwh: Floats
    """(sessions,) Only the totals are unique: other splits between sessions and steps may be as good."""
    session_cost: Floats
    """(sessions,)"""
    ev_kw: Floats
    """(steps, nodes) step means"""
    exact: bool
    """Whether limits hold at every instant. If not they hold for step means, and the optimum may be out of reach."""
    converged: bool
    """If not, the schedule breaks a limit or the shortfall is not the least; `cost` still bounds that of its energy."""
    iterations: int
    residual: float
    """The most that any limit is broken by, in its own unit; infinite where the power flow has no solution."""
    missing_kwh: Floats
    """(sessions,) of the request. Discharge loses energy, so this is not the request less `delivered_kwh`."""
    discharged_kwh: float = 0.0
    waypoint_unmet_kwh: float = 0.0
    strict: bool = True
    """If not, a safe schedule may cost a little less."""


def solve(grid: Grid, tariff: Tariff, sessions: Sequence[Session]) -> Optimum:
    """The best that could be done knowing every arrival and real departure, with stays clipped to the run."""
    timeline = tariff.timeline
    # Where the base load alone has no solution, no charging can be shown to be safe.
    layout = lay_out(timeline, sessions, grid.base_flow.solved, len(grid.feeder.buses))
    steps = layout.steps[layout.interval]
    price = np.where(layout.sign > 0, tariff.price[steps], tariff.paid_for_export[steps])
    kw, converged, iterations, residual, strict = np.zeros(0), True, 0, 0.0, True
    if len(layout.max_kw):
        programme = Programme(layout, price / (np.abs([tariff.price, tariff.paid_for_export]).max() or 1.0))
        kw, converged, iterations, residual = _search(grid, programme, layout)
        strict = programme.strict

    kwh = kw * layout.sign * layout.hours[layout.interval]
    delivered_kwh, session_cost = np.zeros((2, len(sessions)))
    np.add.at(delivered_kwh, layout.session, kwh)
    np.add.at(session_cost, layout.session, kwh * price)
    delivered_kwh = np.minimum(delivered_kwh, np.where(layout.two_way, np.inf, layout.requested_kwh))  # rounding only
    missing_kwh = np.maximum(layout.requested_kwh - layout.gained_kwh(kw), 0.0)
    ev_kw = np.zeros(grid.base_kw.shape)
    np.add.at(ev_kw, (steps, layout.node), kwh / timeline.step_h)
    return Optimum(
        cost=float(session_cost.sum()),
        energy_kwh=float(delivered_kwh.sum()),
        unmet_kwh=float(missing_kwh.sum()),
        delivered_kwh=frozen(delivered_kwh),
        session_cost=frozen(session_cost),
        ev_kw=frozen(ev_kw),
        exact=layout.exact,
        converged=converged,
        iterations=iterations,
        residual=residual,
        missing_kwh=frozen(missing_kwh),
        discharged_kwh=float(np.maximum(-kwh, 0.0).sum()),
        waypoint_unmet_kwh=layout.storage.waypoint_unmet_kwh(kw),
        strict=strict,
    )


def _search(grid: Grid, programme: Programme, layout: Layout) -> tuple[Floats, bool, int, float]:
    """The kW of each slot, whether it converged, the number of iterations, and the residual."""
    most_kw, least_kw = (layout.load_kw(layout.max_kw * (layout.sign == sign)) for sign in (1, -1))
    plugged = most_kw > 0
    # Cut wherever a limit could bind from the start, or load would flee to one uncut interval after another.
    for extreme_kw in [most_kw, least_kw] if least_kw.any() else [most_kw]:
        tight = np.flatnonzero(_excess(grid, extreme_kw, layout.steps) > 0)
        programme.add(list(_cuts(grid, layout.steps, plugged, tight, extreme_kw, from_edge=True)))

    iterations, kw = 0, None
    while True:
        iterations += 1
        corner_kw = programme.solve()
        kw = corner_kw if kw is None else _blend(grid, layout, kw, corner_kw)
        residual = float(_excess(grid, layout.load_kw(kw), layout.steps).max())
        converged = residual <= _TOLERANCE and programme.shortfall_is_least(kw)
        if converged or iterations == _MAX_ITERATIONS or programme.exhausted:
            return kw, converged, iterations, residual
        if residual <= _TOLERANCE:
            if not programme.raise_penalty():
                return kw, False, iterations, residual
            kw = None
            continue
        cuts: list[Cut] = []
        # Cuts at the mix are near the optimum; those at the corner make sure that the next solution differs.
        for each_kw in [kw] if kw is corner_kw else [kw, corner_kw]:
            load_kw = layout.load_kw(each_kw)
            broken = np.flatnonzero(_excess(grid, load_kw, layout.steps) > _TOLERANCE)
            cuts += _cuts(grid, layout.steps, plugged, broken, load_kw, from_edge=False)
        if not cuts:
            return kw, False, iterations, residual
        programme.add(cuts)


def _blend(grid: Grid, layout: Layout, old_kw: Floats, new_kw: Floats) -> Floats:
    """The mix of two solutions that breaks the limits least.

    Solutions jump between corners of the cuts, which stand outside a curved limit; a mix lies further in. Neither
    costs more than the optimum, so the mix does not.
    """
    old_load_kw, new_load_kw = layout.load_kw(old_kw), layout.load_kw(new_kw)
    best_share, least = 0.0, _excess(grid, new_load_kw, layout.steps).max()
    for share in _OLD_SHARES if least > _TOLERANCE else ():
        excess = _excess(grid, new_load_kw + share * (old_load_kw - new_load_kw), layout.steps).max()
        if excess < least:
            best_share, least = share, excess
    return new_kw + best_share * (old_kw - new_kw) if best_share else new_kw


def _excess(grid: Grid, load_kw: Floats, steps: Ints) -> Floats:
    """(intervals,) the most that the load breaks any limit by."""
    excess = np.maximum(-grid.slack(load_kw, steps).min(axis=1), 0.0)
    return np.where(load_kw.any(axis=1), np.where(np.isnan(excess), np.inf, excess), 0.0)


def _cuts(
    grid: Grid, steps: Ints, plugged: Bools, intervals: Ints, load_kw: Floats, *, from_edge: bool
) -> Iterator[Cut]:
    """Cuts that exclude the load of these intervals: tangents at it, or where the way to it leaves the safe region."""
    if not len(intervals):
        return
    steps, load_kw = steps[intervals], load_kw[intervals]
    flow = grid.flow(load_kw, steps)
    doubtful = np.array([it.name == "v_max_pu" or (it.name == "substation_kw" and not it.upper) for it in grid.limits])
    # A tangent to such a limit excludes least where it touches the edge.
    far = from_edge | ~flow.solved | (grid.slack(load_kw, steps, flow)[:, doubtful] < -_TOLERANCE).any(axis=1)
    anchors_kw = load_kw.copy()
    if far.any():
        shares, _ = reach(grid.slack, grid.noise, np.zeros_like(load_kw[far]), load_kw[far], steps[far])
        anchors_kw[far] *= shares[:, None]
    for interval, step, anchor_kw, unsafe_kw in zip(intervals, steps, anchors_kw, load_kw, strict=True):
        nodes = np.flatnonzero(plugged[interval])
        weights, room_kw, limits = _tangents(grid, step, nodes, anchor_kw)
        for row in _deepest(weights, room_kw, unsafe_kw[nodes]):
            yield Cut(interval, nodes, weights[row].copy(), room_kw[row], not doubtful[limits[row]])


def _tangents(grid: Grid, step: int, nodes: Ints, anchor_kw: Floats) -> tuple[Floats, Floats, Ints]:
    """Each limit that these nodes affect as `weights @ kW <= room_kw`, with a largest weight of 1; and its index."""
    count = len(nodes)
    probes_kw = np.tile(anchor_kw, (2 * count + 1, 1))
    # Central differences: a one-sided slope would tilt the plane into the safe region.
    probes_kw[np.arange(count), nodes] -= _PROBE_KW
    probes_kw[count + np.arange(count), nodes] += _PROBE_KW
    slack = grid.slack(probes_kw, np.full(len(probes_kw), step))
    used = (slack[:count] - slack[count:-1]).T / (2 * _PROBE_KW)
    largest = np.abs(used).max(axis=1)
    usable = largest > grid.noise / 100  # false for NaN too
    weights = used[usable] / largest[usable, None]
    weights[np.abs(weights) < 1e-9] = 0.0
    room_kw = slack[-1, usable] / largest[usable] + weights @ anchor_kw[nodes]
    return weights, np.maximum(room_kw, 0.0), np.flatnonzero(usable)  # drawing nothing is always safe


def _deepest(weights: Floats, room_kw: Floats, load_kw: Floats) -> Iterator[int]:
    """A few rows that the load breaks. It is moved onto each in turn, which passes over that row's near copies."""
    if not len(weights):
        return
    norms = np.linalg.norm(weights, axis=1)
    for _ in range(_CUTS_PER_INTERVAL):
        depth_kw = (weights @ load_kw - room_kw) / norms
        row = int(np.argmax(depth_kw))
        if depth_kw[row] <= 1e-8:
            return
        yield row
        load_kw = load_kw - weights[row] * (depth_kw[row] / norms[row])
