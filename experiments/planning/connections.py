"""`connect`: the largest new load that fits at each bus, and what a flexible connection would lose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evcoord.agents.model import Simulation
from evcoord.network import Grid
from evcoord.network.engines.verdict import confirm

from ..errors import InputError, Problems
from ..inputs.grid.build import known_buses
from ..inputs.preparation import prepare
from ..results.extremes import without_evs
from ..results.headline.caveats import caveats
from ..results.tables import results_of, step_times
from ..running.recording import Progress, quietly
from ..running.scenario import DEFAULT, Scenario, as_scenario
from ..store.export import as_csv
from ..store.files import FORMAT, as_json
from ..store.folder import check_free, staged
from ..store.versions import versions
from .room import NO_LIMIT, NO_SOLUTION, Fit, Room

_MARKER = "connections.json"
_CONFIRMED = 12
"""The feeder's own engine solves the answers at this many buses again."""


@dataclass(frozen=True, eq=False)
class Connections:
    table: pd.DataFrame
    """For each bus: `firm_kw`, the `limit` that binds and the `time`; with `kw`, `curtailed_h` and `curtailed_kwh`."""
    remarks: list[str]


def connect(
    scenario: Scenario | str | Path = DEFAULT,
    at: Sequence[str | int] = (),
    *,
    kw: float | None = None,
    with_cars: bool = False,
    out: str | Path | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Connections:
    """The largest constant load that fits in every step, at each bus alone; by default at all of them.

    With `kw`, also what a connection of that size would lose if it were turned down whenever it did not fit. The load
    is on top of the base load, and `with_cars` of the scenario's charging too, which does not give way.
    """
    if kw is not None and not 0 < kw < math.inf:
        raise InputError(f"--kw {kw}: give the size of the connection, above 0")
    if out is not None:
        check_free(Path(out), force, _MARKER)
    tell, unused = progress or quietly, {"output.baseline": False}
    inputs = prepare(as_scenario(scenario, unused).given)
    setup, grid, problems = inputs.setup, inputs.setup.grid, Problems()
    named = [at] if isinstance(at, str | int) else at
    buses = known_buses("--at", dict.fromkeys(map(str, named)), grid.feeder, problems) or list(grid.feeder.nodes_of)
    problems.raise_any()

    timeline, other_kw = setup.tariff.timeline, np.zeros(grid.base_kw.shape)
    if with_cars:
        trace = Simulation(setup).play(lambda step: tell("charging", step, timeline.steps))
        other_kw = results_of(setup, trace).loading.ev_kw
    tell("buses", 0, 1)
    room = Room(grid, other_kw, [grid.feeder.sockets[bus] for bus in buses])
    fit = room.at_all_times(np.arange(len(buses)))
    limits = [_named(grid, *own) for own in zip(fit.limit.tolist(), fit.step.tolist(), strict=True)]
    times = step_times(timeline, fit.step).where(fit.limit != NO_LIMIT)
    table = pd.DataFrame({"bus": buses, "firm_kw": fit.kw, "limit": limits, "time": times})
    if kw is not None:
        lost_kw = np.zeros((len(buses), len(room.steps)))
        for place in np.flatnonzero(fit.kw < kw).tolist():
            tell("curtailment", place, len(buses))
            lost_kw[place] = kw - room.in_each_step(place, kw)
        hours = room.repeats * timeline.step_h
        table = table.assign(curtailed_h=(lost_kw > 0) @ hours, curtailed_kwh=lost_kw @ hours)

    besides = f"the step means of the scenario's {setup.cars:,} sessions" if with_cars else "no cars; see --with-cars"
    remarks = [
        *caveats(without_evs(grid) | {"warnings": [text for text in inputs.warnings if text not in inputs.idle]}),
        f"Each bus is taken alone, over {inputs.keys.time.hours:g} h from {timeline.start:%Y-%m-%d %H:%M}, "
        f"on top of the base load and {besides}.",
        f"The new load has a power factor of {inputs.keys.fleet.power_factor:g}, from fleet.power_factor, and is even "
        "over the bus's phases.",
        *["Taps and capacitors stand where the base load puts them."] * _has_controls(grid),
        *_confirmation(grid, room, fit),
    ]
    if out is not None:
        with staged(Path(out), force, _MARKER) as folder:
            (folder / "connections.csv").write_bytes(as_csv(table))
            (folder / _MARKER).write_bytes(as_json({"format": FORMAT, "remarks": remarks, "versions": versions()}))
    return Connections(table, remarks)


def _has_controls(grid: Grid) -> bool:
    return bool(grid.feeder.controls) or len(grid.equipment.ladder) > 1


def _named(grid: Grid, limit: int, step: int) -> str:
    return {NO_LIMIT: "none", NO_SOLUTION: "no_solution"}.get(limit) or str(grid.limit_at(limit, step))


def _confirmation(grid: Grid, room: Room, fit: Fit) -> list[str]:
    """At a collapse the engines may differ, so those answers are left out."""
    bounded = np.flatnonzero(fit.limit >= 0)
    if not len(bounded):
        return []
    places = np.unique(bounded[np.linspace(0, len(bounded) - 1, _CONFIRMED).round().astype(int)])
    load_kw, steps = room.load_kw(places, fit.step[places], fit.kw[places]), fit.step[places]
    difference_pu = confirm(grid.feeder.referee, grid.cases(load_kw, steps), steps, grid.flow(load_kw, steps).vm_pu)
    return [
        f"{grid.feeder.referee.name} solved the answers at {len(places)} of the buses again, and its voltages agree to "
        f"within {difference_pu:.0e} pu."
    ]
