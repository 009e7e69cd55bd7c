"""A run's step means as load profiles, which pandapower's time series and OpenDSS solve without us."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from evcoord.network import Feeder
from evcoord.network.arrays import Floats
from evcoord.network.engines import opendss
from evcoord.network.flow.three_phase import on_phases

from ..errors import InputError
from ..inputs.grid.build import feeder_of
from ..inputs.preparation import Inputs, prepare
from ..running.result import Run
from ..scenario.layers import read_scenario
from ..store.export import as_csv

Files = tuple[dict[str, bytes], list[str]]
"""By name, and the remarks on them."""


def for_pandapower(run: Run) -> Files:
    network, buses = run.files.json("network.json"), run.buses
    if network.get("phases"):
        fix = "use --to opendss for a feeder from OpenDSS, or --to csv"
        raise InputError(f"--to pandapower: its time series are balanced, and {network['name']} is not; {fix}")
    columns = {"cars_p_mw": buses.ev_kw, "cars_q_mvar": buses.ev_kw * _kvar_per_kw(run)}
    columns |= {"base_p_mw": buses.base_kw, "base_q_mvar": buses.base_kvar}
    files = {"steps.csv": as_csv(run.grid[["time"]].reset_index(names="step"))}
    for name, kw in columns.items():
        table = pd.DataFrame(kw.to_numpy().reshape(len(run.grid), -1) / 1000, columns=network["buses"])
        files[f"{name}.csv"] = as_csv(table.reset_index(names="step", allow_duplicates=True))
    feeder = _inputs(run)[1]
    remarks = [
        "Each file has a row for each step and a column for each bus. The base load is net of generation and storage.",
        *["Some loads follow the voltage. Theirs is the power at 1 pu."] * bool(len(feeder.special.node)),
        *["Generators that hold a voltage need their own kvar, which are not here."] * bool(feeder.holders),
    ]
    return files, remarks + _left_out(run)


def for_opendss(run: Run) -> Files:
    inputs, feeder = _inputs(run)
    grid, solver = inputs.setup.grid, feeder.referee.solve
    solver, steps = getattr(solver, "solve", solver), np.arange(len(run.grid))
    if not isinstance(solver, opendss.solver.Solver):
        raise InputError(f"--to opendss: {grid.feeder.name} is not an OpenDSS feeder; use --to pandapower or --to csv")

    def plain(kw: Floats) -> Floats:
        return on_phases(kw, grid.feeder.thirds) if grid.feeder.thirds else kw

    minutes, cars_kw = inputs.keys.time.step_minutes, plain(run.buses.ev_kw.to_numpy().reshape(len(steps), -1))
    base_kw, base_kvar, extras = grid.cases(np.zeros(grid.base_kw.shape), steps)
    base = solver.profiles("base", plain(base_kw).astype(complex) + 1j * plain(base_kvar), minutes, extras.special_kva)
    off = [f"batchedit {kind}..* enabled=no" for kind in ("load", *opendss.solver.GENERATING)]
    scripts = {"cars.dss": solver.profiles("cars", cars_kw.astype(complex) * (1 + 1j * _kvar_per_kw(run)), minutes)}
    scripts |= {} if grid.feeder.holders else {"base.dss": [*off, *base]}
    remarks = [
        "Redirect base.dss and then cars.dss after your master file. The first replaces its loads and generators.",
        f"Then `set mode=duty stepsize={minutes:g}m number={len(steps)}` and `solve`. Hour 0 is the start of the run, "
        f"{inputs.setup.tariff.timeline.start.isoformat()}.",
    ]
    if grid.feeder.holders:
        remarks[0] = "Redirect cars.dss after your master file. There is no base.dss, since generators hold a voltage."
    return {name: "\n".join([*lines, ""]).encode() for name, lines in scripts.items()}, remarks + _left_out(run)


def _inputs(run: Run) -> tuple[Inputs, Feeder]:
    """Without its policies, so that no file of them is run; and the feeder with no nodes for three-phase cars."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = run.folder or run.save(Path(temporary) / "run").folder
        assert folder
        given = read_scenario(folder / "scenario.toml", folder)
        inputs = prepare({**given, "policy": {}, "links": {}, "output": {"baseline": False}})
        return inputs, feeder_of(inputs.keys)


def _kvar_per_kw(run: Run) -> float:
    return math.tan(math.acos(run.settings["fleet"].get("power_factor", 1.0)))


def _left_out(run: Run) -> list[str]:
    grid = run.grid
    switched = (grid.tap != 1).any() or grid.capacitor_kvar.any() or grid.generator_kw.any()
    said = [
        (switched, "The DNO's capacitors, tap and generators are in grid.parquet, and not here."),
        (run.files.has("taps.parquet"), "The feeder's own controls are left to the engine; see taps.parquet."),
        (run.settings["network"].get("upgrades"), "The run has network.upgrades; make the same changes in the engine."),
    ]
    return [text for applies, text in said if applies]
