"""Fills a run's files: its inputs, then its log, then its tables, yardsticks and report."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from evcoord.agents import PolicyError
from evcoord.agents.model import Simulation, Trace

from .. import report
from ..inputs.preparation import Inputs
from ..results import yardsticks
from ..results.demand import with_demand
from ..results.extremes import loading_pct
from ..results.planning import baseline_beside, with_planning
from ..results.primary import primary_phases
from ..results.second_process import later
from ..results.sooner import charging_sooner, may_have_waited_too_long
from ..results.tables import Results, long_tables, results_of
from ..results.windows import windows_of
from ..store.event_log import EventLog
from ..store.export import as_csv, as_parquet
from ..store.files import FORMAT, as_json
from ..store.versions import versions
from .result import Run

Progress = Callable[[str, int, int], None]
"""Called with a stage, the steps done in it, and their number."""


def quietly(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


class Recording:
    def __init__(
        self, run: Run, inputs: Inputs, progress: Progress, started: float, solved: yardsticks.Solved | None = None
    ) -> None:
        self._solved = {} if solved is None else solved
        self._run, self._inputs, self._progress = run, inputs, progress
        self._timings = {"inputs": time.perf_counter() - started}
        self._steps = inputs.setup.tariff.timeline.steps
        grid, first = inputs.setup.grid, np.zeros(1, np.int64)
        later(grid.feeder.referee.solve, *grid.cases(0 * grid.base_kw[first], first))  # so that it is ready when needed
        self._store_inputs()
        self.log = EventLog(run.files.create("events.parquet"), inputs.setup.tariff.timeline)

    @contextmanager
    def simulating(self) -> Iterator[None]:
        """If a policy fails inside the block, its error gets the run with the log up to then."""
        try:
            yield
        except BaseException as error:
            self.log.close()
            if isinstance(error, PolicyError):
                failure = {"format": FORMAT, "error": str(error), "versions": versions()}
                self._run.files.write("failure.json", as_json(failure))
                error.run = self._run
            raise

    def finish(self, simulation: Simulation) -> Run:
        """Play what is left, and store the results."""
        run, inputs, keys = self._run, self._inputs, self._inputs.keys
        with self._stage("simulation", self._steps) as tick, self.simulating():
            trace = simulation.play(tick)
        self.log.close()
        figures, tables = self._results(trace)
        for name, table in tables.items():
            run.files.write(f"{name}.parquet", as_parquet(table))
        if len(inputs.left_out):
            run.files.write("left_out.csv", as_csv(inputs.left_out))
        run.files.write("timings.json", as_json({"search_seconds": trace.search_seconds}))
        cars = inputs.setup.sessions[: inputs.setup.cars]
        unused = any(session.discharge_kw for session in cars) and not figures["discharged_kwh"]
        idle = ["Some cars can discharge, but none did: the scheduler does not use discharge, or it did not pay"]
        run.summary = {
            "format": FORMAT,
            **figures,
            "sessions_left_out": len(inputs.left_out),
            "seed": keys.seed,
            "currency": keys.tariff.currency,
            "verdict_engine": inputs.setup.grid.feeder.referee.name,
            "warnings": list(inputs.warnings),
            "idle_settings": list(inputs.idle),
            "notes": [*inputs.notes, *idle * unused],
            "versions": versions(),
        }
        if keys.output.report and run.folder is not None:
            with self._stage("report"):
                run.files.write("report.html", report.render(run).encode())
        timings = self._timings | {"total": sum(self._timings.values())}
        run.summary["timings"] = {f"{name}_s": round(value, 3) for name, value in timings.items()}
        run.files.write("summary.json", as_json(run.summary))
        return run

    def _results(self, trace: Trace) -> tuple[dict[str, Any], dict[str, Any]]:
        setup, keys = self._inputs.setup, self._inputs.keys
        with self._stage("figures"):
            results = self._completed(results_of(setup, trace, keys.wear))
        tables, others, goal = results.tables, {}, yardsticks.goal_of(self._inputs, results)
        beside = pd.DataFrame({"time": tables["grid"].time})
        baseline = None
        if keys.output.baseline:
            with self._stage("baseline", self._steps) as tick:
                baseline = self._completed(yardsticks.uncoordinated(setup, trace, tick))
            tables |= baseline_beside(tables, baseline)
            tables["sessions"]["baseline_cost"] = baseline.tables["sessions"].cost
            tables["sessions"]["baseline_kwh"] = baseline.tables["sessions"].delivered_kwh
            if setup.sites:
                tables["sites"]["baseline_grid_kw"] = baseline.tables["sites"].grid_kw
            columns = ["ev_kw", "loss_kw", "min_vm_pu", "instant_min_vm_pu", "instant_peak_kw"]
            beside = beside.join(baseline.tables["grid"][columns].add_prefix("baseline_"))
            for kind in ("line", "transformer"):
                if (pct := loading_pct(setup.grid, baseline.loading.peak_a, kind == "transformer")) is not None:
                    beside[f"baseline_{kind}_loading_pct"] = pct
        tables |= windows_of(setup, results, baseline)
        for title, other in self._inputs.beside.items():
            with self._stage(title, self._steps) as tick:
                others[title] = self._completed(yardsticks.replayed(other, trace, tick, keys.wear))
        sooner = {}
        if may_have_waited_too_long(trace, results):
            with self._stage("sooner", self._steps) as tick:
                sooner = charging_sooner(setup, trace, results, tick)
        if keys.output.optimum:
            with self._stage("optimum"):
                cheapest, best = yardsticks.optima(self._inputs, trace, goal, self._solved)
            beside["optimum_ev_kw"] = cheapest.ev_kw
            beside["objective_optimum_ev_kw"] = (best or cheapest).ev_kw
        with self._stage("verdict"):
            figures = yardsticks.judged(results, goal, setup.tariff) | sooner
            figures |= {"baseline": yardsticks.judged(baseline, goal, setup.tariff)} if baseline else {}
            if others:
                figures["beside"] = {
                    title: yardsticks.judged(other, goal, setup.tariff) for title, other in others.items()
                }
        if keys.output.optimum:
            figures |= yardsticks.gaps(figures, goal, cheapest, best)
        return figures, tables | {"yardsticks": beside} | long_tables(setup, results.loading)

    def _completed(self, results: Results) -> Results:
        return with_demand(with_planning(results, self._inputs), self._inputs)

    @contextmanager
    def _stage(self, name: str, steps: int = 1) -> Iterator[Callable[[int], None]]:
        started = time.perf_counter()
        self._progress(name, 0, steps)
        yield lambda step: self._progress(name, step, steps)
        self._timings[name] = time.perf_counter() - started

    def _store_inputs(self) -> None:
        files, setup, feeder = self._run.files, self._inputs.setup, self._inputs.setup.grid.feeder
        for name, content in self._inputs.files.items():
            files.write(name, content)
        files.write("scenario.toml", tomli_w.dumps(self._inputs.resolved).encode())
        network = {
            "name": feeder.name,
            "buses": feeder.buses,
            "classes": setup.grid.classes,
            "sources": feeder.source_buses,
            "branches": feeder.branches,
            "transformers": feeder.transformers,
            "phases": feeder.phases,
            "primary_phases": primary_phases(feeder),
            "aggregators": {name: [feeder.buses[n] for n in nodes] for name, nodes in setup.aggregators.items()},
        }
        files.write("network.json", as_json(network))
