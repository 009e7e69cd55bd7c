"""What the recorded charging does to the feeder, as step means and at every instant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from evcoord.agents.model import Trace
from evcoord.agents.physics.timeline import Timeline
from evcoord.network import Flow, Grid
from evcoord.network.arrays import Bools, Floats, Ints
from evcoord.network.engines.verdict import confirm

from .second_process import later
from .strain import Strain

_CELLS = 200_000
"""Instants x nodes solved at a time, to bound memory."""
NO_SOLUTION = -1


@dataclass(frozen=True)
class Stretches:
    """Stretches of constant power, as arrays of one length."""

    session: Ints
    node: Ints
    start_us: Ints
    end_us: Ints
    kw: Floats

    def of(self, rows: Bools) -> "Stretches":
        return self if rows.all() else Stretches(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Loading:
    ev_kw: Floats
    """(steps, nodes) step means"""
    flow: Flow
    """Of the step means."""
    lowest_vm_pu: Floats
    """(steps,) at any instant, as are the next two; NaN in a step where some instant has no solution."""
    substation_peak_kw: Floats
    peak_kw: Floats
    loss_exact_kwh: float
    violations: dict[tuple[int, int], tuple[float, int]]
    """(step, limit or NO_SOLUTION) -> the worst value, and the microseconds for which cars broke it."""
    verdict_pu: Callable[[], float]
    """Waits for the referee, and gives its largest difference from us. Raises `VerdictError`."""
    settings: Floats
    """(steps, columns) of the equipment: the switches that stood longest in the step, and the mean dispatch."""
    peak_a: Floats
    """(steps, gauges) at any instant."""
    positions: Ints
    """(steps, controls) those that stood longest in the step."""
    strain: Strain
    highest_vm_pu: float
    """At any instant, as is the next."""
    least_kw: float
    """The sum of all load, which is negative where power flows back."""


def assess(grid: Grid, timeline: Timeline, stretches: Stretches, trace: Trace) -> Loading:
    """Solve every instant at which load or equipment changes. The referee confirms each step and the worst instant."""
    steps = timeline.steps
    changed_us, settings = map(np.array, zip(*trace.settings, strict=True))
    moved_us, positions = map(np.array, zip(*trace.positions, strict=True))
    energy: Floats = np.zeros(grid.base_kw.shape)
    lowest_pu, substation_kw, peak_kw = np.full(steps, np.inf), np.full(steps, -np.inf), np.full(steps, -np.inf)
    peak_a = np.zeros((steps, len(grid.feeder.gauges.names)))
    loss_kwh, worst = 0.0, (np.inf, 0, np.zeros(energy.shape[1]), settings[0], positions[0])
    violations: dict[tuple[int, int], tuple[float, int]] = {}
    strain, highest_pu, least_kw = Strain(grid), -np.inf, np.inf
    for start_us, length_us, ev_kw in _instants(timeline, stretches, np.append(changed_us, moved_us), energy.shape[1]):
        step, setting = start_us // timeline.step_us, settings[np.searchsorted(changed_us, start_us, "right") - 1]
        position = positions[np.searchsorted(moved_us, start_us, "right") - 1]
        flow = grid.flow(ev_kw, step, setting, position)
        firsts = np.flatnonzero(np.diff(step, prepend=-1))
        own, low_pu = step[firsts], flow.vm_pu.min(axis=1)
        energy[own] += np.add.reduceat(ev_kw * length_us[:, None], firsts)
        lowest_pu[own] = np.minimum(lowest_pu[own], np.minimum.reduceat(low_pu, firsts))
        substation_kw[own] = np.maximum(substation_kw[own], np.maximum.reduceat(flow.substation_kw, firsts))
        load_kw = (grid.base_kw[step] + ev_kw).sum(axis=1)
        peak_kw[own] = np.maximum(peak_kw[own], np.maximum.reduceat(load_kw, firsts))
        highest_pu, least_kw = np.maximum(highest_pu, flow.vm_pu.max()), min(least_kw, load_kw.min())
        peak_a[own] = np.maximum(peak_a[own], np.maximum.reduceat(flow.current_a, firsts))
        loss_kwh += float(flow.loss_kw @ length_us) / 3.6e9
        case = int(np.nan_to_num(low_pu, nan=np.inf).argmin())
        if low_pu[case] < worst[0]:
            worst = (low_pu[case], step[case], ev_kw[case].copy(), setting[case], position[case])
        slack = grid.slack(ev_kw, step, flow)
        strain.add(step, length_us, flow, slack)
        # Where the base load breaks a limit anyway, a tap that stands elsewhere is not the cars' doing.
        anyway = grid.base_room[step] < -grid.noise
        if len(apart := np.flatnonzero((position != grid.positions[step]).any(axis=1) & anyway.any(axis=1))):
            idle = 0 * ev_kw[apart], step[apart]
            without = grid.slack(*idle, grid.flow(*idle, setting[apart], position[apart]))
            slack[apart] -= np.fmin(without, 0.0) * anyway[apart]
        _count(violations, grid, (step, length_us, ev_kw), flow, grid.broken(slack))
    cases_kw, cases = np.vstack([energy / timeline.step_us, worst[2]]), np.append(np.arange(steps), worst[1])
    usual = _usual_settings(timeline, changed_us, settings, grid.equipment.tap + 1)
    standing = _usual_settings(timeline, moved_us, positions, positions.shape[1]).astype(np.int64)
    states = np.vstack([usual, worst[3]]), np.vstack([standing, worst[4]])
    flow = grid.flow(cases_kw, cases, *states, phasors=grid.feeder.phases is not None)
    verdict_pu = later(confirm, grid.feeder.referee, grid.cases(cases_kw, cases, *states), cases, flow.vm_pu)
    return Loading(
        cases_kw[:-1],
        replace(flow, **{name: rows[:-1] for name, rows in vars(flow).items() if rows is not None}),
        lowest_pu,
        substation_kw,
        peak_kw,
        loss_kwh,
        violations,
        verdict_pu,
        usual,
        peak_a,
        standing,
        strain,
        highest_pu,
        least_kw,
    )


def _usual_settings(timeline: Timeline, changed_us: Ints, settings: Floats, switches: int) -> Floats:
    edges_us = np.union1d(changed_us, np.arange(timeline.steps + 1) * timeline.step_us)
    step, share = edges_us[:-1] // timeline.step_us, np.diff(edges_us) / timeline.step_us
    standing = settings[np.searchsorted(changed_us, edges_us[:-1], "right") - 1]
    usual = np.zeros((timeline.steps, settings.shape[1]))
    np.add.at(usual, step, standing * share[:, None])
    states, state = np.unique(standing[:, :switches], axis=0, return_inverse=True)
    stood = np.zeros((timeline.steps, len(states)))
    np.add.at(stood, (step, state.ravel()), share)
    usual[:, :switches] = states[stood.argmax(axis=1)]
    return usual


def _instants(
    timeline: Timeline, stretches: Stretches, cuts_us: Ints, nodes: int
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Batches of intervals with constant load: the start, the length and the cars' kW as (intervals, nodes)."""
    times_us = np.concatenate([stretches.start_us, stretches.end_us])
    edges_us = np.union1d(np.append(times_us, cuts_us), np.arange(timeline.steps + 1) * timeline.step_us)
    order = np.argsort(times_us, kind="stable")
    interval = np.searchsorted(edges_us, times_us[order])
    node, change_kw = np.tile(stretches.node, 2)[order], np.concatenate([stretches.kw, -stretches.kw])[order]
    opens = np.repeat([1, -1], len(stretches.kw))[order]
    carried_kw, carried, size = np.zeros(nodes), np.zeros(nodes, np.int64), max(_CELLS // nodes, 64)
    for first in range(0, len(edges_us) - 1, size):
        edges = edges_us[first : first + size + 1]
        span = slice(*np.searchsorted(interval, [first, first + len(edges) - 1]))
        kw, drawing = np.zeros((len(edges) - 1, nodes)), np.zeros((len(edges) - 1, nodes), np.int64)
        np.add.at(kw, (interval[span] - first, node[span]), change_kw[span])
        np.add.at(drawing, (interval[span] - first, node[span]), opens[span])
        drawing = carried + drawing.cumsum(axis=0)
        # A node with no car drawing is exactly 0, whatever rounding the running sum has gathered.
        kw = (carried_kw + kw.cumsum(axis=0)) * (drawing > 0)
        carried_kw, carried = kw[-1], drawing[-1]
        yield edges[:-1], np.diff(edges), kw


def _count(
    found: dict[tuple[int, int], tuple[float, int]],
    grid: Grid,
    cases: tuple[Ints, Ints, Floats],
    flow: Flow,
    broken: Bools,
) -> None:
    step, length_us, ev_kw = cases
    collapsed = ~flow.solved & ev_kw.any(axis=1)
    for own in np.unique(step[collapsed]).tolist():
        before_us = found.get((own, NO_SOLUTION), (np.nan, 0))[1]
        found[own, NO_SOLUTION] = (np.nan, before_us + int(length_us[collapsed & (step == own)].sum()))
    if not broken.any():
        return
    values = grid.values(ev_kw, step, flow)
    for own in np.unique(step[broken.any(axis=1)]).tolist():
        rows = slice(*np.searchsorted(step, [own, own + 1]))
        for limit in np.flatnonzero(broken[rows].any(axis=0)).tolist():
            where = broken[rows, limit]
            value, before_us = found.get((own, limit), (values[rows, limit][where][0], 0))
            seen = np.append(values[rows, limit][where], value)
            value = seen.max() if grid.limits[limit].upper else seen.min()
            found[own, limit] = (float(value), before_us + int(length_us[rows][where].sum()))
