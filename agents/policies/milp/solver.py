"""HiGHS, with its effort counted in iterations and nodes and never in seconds, so that runs repeat."""

from typing import Any

import highspy
import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off", "simplex_dual_edge_weight_strategy": 2}
# The search starts from a good solution, and these would take most of its time.
_SEARCH_OPTIONS = {
    "presolve": "on",
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
    "mip_rel_gap": 0.0,
}
_WHOLE = 1e-6
_TRIES = 4
_STALL = 3_000
_PIVOTS_PER_STEP = 300  # of interior point, in the time taken


class NoSolutionError(Exception):
    """The solver ran out of iterations, or found nothing."""


class Solver:
    def __init__(self, costs: Floats, least: Floats, most: Floats, iterations: int, once: bool = False) -> None:
        """`once` if nothing will be rounded. Interior point then takes over where simplex stalls on a full feeder."""
        self._highspy, self._highs = highspy, highspy.Highs()
        self.costs, self._least, self._most = costs, least, most
        self._allowed, self.iterations, self.nodes = iterations, 0, 0
        self._once, self._stalled = once, False
        self._scale = float(np.median(np.abs(costs[costs != 0]))) if costs.any() else 1.0
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.addVars(len(costs), least, most)
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs / self._scale)

    def add_rows(self, least: Any, most: Any, matrix: Any) -> None:
        matrix.eliminate_zeros()
        bounds = np.full(matrix.shape[0], least, float), np.full(matrix.shape[0], most, float)
        self._highs.addRows(matrix.shape[0], *bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def relaxed(self) -> Floats:
        if (x := self._solve()) is None:
            raise NoSolutionError("HiGHS found no feasible point")
        return x

    def dive(self, x: Floats, groups: list[Ints], may_rise: Bools, held: Ints, allowance: float) -> Floats:
        """Make each group of columns whole in turn, solving again for the rest. The held columns stay as they are."""
        self._bound(held, x[held], x[held])
        try:
            for group in groups:
                x = self._rounded(x, np.setdiff1d(group, held), may_rise, allowance / len(groups))
            return x
        finally:
            every = np.arange(len(x))
            self._bound(every, self._least, self._most)

    def _rounded(self, x: Floats, group: Ints, may_rise: Bools, allowance: float) -> Floats:
        """Fractions are rounded down. Where that costs more than the allowance, they go up and others give way."""
        best, enough = None, self.costs @ x + allowance
        least, most = np.zeros(len(x)), np.ones(len(x))
        for attempt in range(_TRIES):
            whole = np.floor(x[group] + _WHOLE)
            parts = group[x[group] - whole > _WHOLE]
            self._bound(group, whole, whole)
            found = self._solve() if len(parts) else x
            if found is not None and (best is None or self.costs @ found < self.costs @ best):
                best = found
            if not len(parts) or attempt == _TRIES - 1 or (best is not None and self.costs @ best <= enough):
                break
            rise = may_rise[parts] & ((x[parts] >= 0.5) | (attempt > 0) | (x[parts].max() < 0.5))
            least[parts[rise]], most[parts[~may_rise[parts]]] = 1.0, 0.0
            self._bound(group, least[group], most[group])
            if (found := self._solve()) is None:
                break
            x = found
        whole = np.zeros(len(group)) if best is None else best[group].round()
        self._bound(group, whole, whole)
        return self.relaxed() if best is None else best

    def search(self, x: Floats, binary: Ints, held: Ints, nodes: int, allowance: float) -> tuple[Floats, float]:
        """Branch and bound from `x`, with the held columns as they are. Returns the best found and its bound."""
        highs, columns = self._highspy.Highs(), np.arange(len(x), dtype=np.int32)
        limits = {"mip_max_nodes": nodes, "mip_abs_gap": allowance / self._scale}
        for option, value in (_OPTIONS | _SEARCH_OPTIONS | limits).items():
            highs.setOptionValue(option, value)
        highs.passModel(self._highs.getLp())
        highs.changeColsBounds(len(held), columns[held], x[held], x[held])
        highs.changeColsIntegrality(len(binary), columns[binary], np.ones(len(binary), np.uint8))
        highs.setSolution(len(x), columns, x)
        self._run(highs)
        info = highs.getInfo()
        self.nodes += max(info.mip_node_count, 0)
        if info.primal_solution_status != self._highspy.kSolutionStatusFeasible:
            return x, -np.inf
        found = np.array(highs.getSolution().col_value)
        return found if self.costs @ found < self.costs @ x else x, info.mip_dual_bound * self._scale

    def _bound(self, columns: Ints, least: Floats, most: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), least, most)

    def _solve(self) -> Floats | None:
        """None if infeasible."""
        highs, statuses = self._highs, self._highspy.HighsModelStatus
        left = max(self._allowed - self.iterations, 0)
        if not self._stalled:
            highs.setOptionValue("simplex_iteration_limit", min(left, _STALL) if self._once else left)
            self._run(highs)
            self.iterations += max(highs.getInfo().simplex_iteration_count, 0)
            self._stalled = self._once and left > _STALL and highs.getModelStatus() == statuses.kIterationLimit
        if self._stalled:
            highs.setOptionValue("solver", "ipm")
            highs.setOptionValue("simplex_iteration_limit", left)
            highs.setOptionValue("ipm_iteration_limit", left // _PIVOTS_PER_STEP)
            highs.clearSolver()
            self._run(highs)
            self.iterations += _PIVOTS_PER_STEP * max(highs.getInfo().ipm_iteration_count, 0)
        if (status := highs.getModelStatus()) == statuses.kOptimal:
            return np.array(highs.getSolution().col_value)
        if status in (statuses.kInfeasible, statuses.kUnboundedOrInfeasible):
            return None
        raise NoSolutionError(f"HiGHS stopped: {highs.modelStatusToString(status)}")

    def _run(self, highs: Any) -> None:
        highs.run()
        if highs.getModelStatus() == self._highspy.HighsModelStatus.kNotset:
            highs.setOptionValue("threads", 0)  # a process keeps the thread count of its first solve
            highs.run()
