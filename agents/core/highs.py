"""The only module that touches HiGHS. Effort is counted in iterations and nodes, never in seconds, so runs repeat."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evcoord.network.arrays import Floats, Ints

NO_LIMIT = 2**31 - 1
Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Rows, columns and values, which are broadcast against each other."""

_OPTIONS = {"output_flag": False, "threads": 1, "presolve": "off"}
# A branch and bound starts from a good solution, and these would take most of its time.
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


class Status(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    OUT_OF_ITERATIONS = auto()
    FAILED = auto()


class Outcome(NamedTuple):
    status: Status
    words: str
    """The status as HiGHS puts it."""
    pivots: int
    """Of the simplex method, or of the active set in a quadratic programme."""
    barrier_steps: int


class Programme:
    """A linear programme that is built block by block. After a change it is solved on from the last solution."""

    def __init__(self, scale: float = 1.0, options: Mapping[str, Any] | None = None) -> None:
        """`scale` is a typical cost, against which HiGHS's tolerances then hold."""
        self._highs, self.scale, self._options = highspy.Highs(), scale, _OPTIONS | dict(options or {})
        _set(self._highs, self._options)
        self.costs, self.least, self.most = np.zeros((3, 0))
        """(columns,) as they were made, or for `costs` last priced."""

    @property
    def size(self) -> tuple[int, int, int]:
        """Rows, columns and entries."""
        return self._highs.getNumRow(), self._highs.getNumCol(), self._highs.getNumNz()

    @property
    def is_warm(self) -> bool:
        return bool(self._highs.getBasis().valid)

    @property
    def solution(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    @property
    def shadow_prices(self) -> Floats:
        """(rows,) what one more unit of each row's bound would add to the cost."""
        return np.array(self._highs.getSolution().row_dual) * self.scale

    def columns(
        self, costs: ArrayLike, least: ArrayLike = 0.0, most: ArrayLike = np.inf, into: Ints | None = None
    ) -> Ints:
        """One for each cost. With `into`, each adds itself to that one of the rows."""
        costs = np.asarray(costs, float)
        count, columns = len(costs), len(self.costs) + np.arange(len(costs))
        least, most = np.full(count, least, float), np.full(count, most, float)
        rows = np.zeros(0, np.int32) if into is None else into.astype(np.int32)
        starts = np.arange(count, dtype=np.int32).clip(max=len(rows))
        self._highs.addCols(count, costs / self.scale, least, most, len(rows), starts, rows, np.ones(len(rows)))
        self.costs = np.append(self.costs, costs)
        self.least, self.most = np.append(self.least, least), np.append(self.most, most)
        return columns

    def rows(self, least: ArrayLike, most: ArrayLike, *entries: Entries) -> Ints:
        """One for each pair of bounds. The entries count rows from the first of these."""
        least, most = (np.array(bound, float) for bound in np.broadcast_arrays(least, most))
        first = self._highs.getNumRow()
        if len(least):
            rows, columns, values = map(np.concatenate, zip(*(_flat(*part) for part in entries), strict=True))
            matrix = sparse.csr_array((values, (rows, columns)), (len(least), len(self.costs)))
            matrix.eliminate_zeros()
            self._highs.addRows(len(least), least, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        return first + np.arange(len(least))

    def price(self, columns: Ints, costs: ArrayLike) -> None:
        self.costs[columns] = costs
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), self.costs[columns] / self.scale)

    def bound(self, columns: Ints, least: ArrayLike, most: ArrayLike) -> None:
        least, most = np.full(len(columns), least, float), np.full(len(columns), most, float)
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), least, most)

    def matrix(self, rows: int) -> sparse.csr_array:
        """The first so many rows."""
        _, starts, columns, values = self._highs.getRowsEntries(rows, np.arange(rows, dtype=np.int32))
        return sparse.csr_array((values, columns, np.append(starts, len(values))), (rows, len(self.costs)))

    def start_again(self, options: Mapping[str, Any]) -> None:
        """Forget the last solution, and solve with these options from now on."""
        self._highs.clearSolver()
        _set(self._highs, options)

    def simplex(self, pivots: int = NO_LIMIT) -> Outcome:
        return _run(self._highs, {"solver": "simplex", "simplex_iteration_limit": pivots})

    def barrier(self, steps: int = NO_LIMIT, pivots: int = NO_LIMIT) -> Outcome:
        """Interior point from cold, which is the quicker where simplex stalls on a full feeder."""
        self._highs.clearSolver()
        return _run(self._highs, {"solver": "ipm", "ipm_iteration_limit": steps, "simplex_iteration_limit": pivots})

    def quadratic(self, hessian: sparse.sparray, pivots: int) -> Outcome:
        """Solve with half of x' `hessian` x added to the cost. It covers the first columns."""
        lower, count = sparse.tril(hessian / self.scale, format="csc"), len(self.costs)
        lower.resize((count, count))
        kind = highspy.HessianFormat.kTriangular
        self._highs.passHessian(count, lower.nnz, kind, lower.indptr, lower.indices, lower.data)
        return _run(self._highs, {"qp_iteration_limit": pivots})

    def branch(self, start: Floats, whole: Ints, held: Ints, nodes: int, gap: float) -> tuple[Floats, float, int]:
        """Branch and bound on a copy, with the `whole` columns as integers and the `held` ones as they are in `start`.

        Returns the best solution found, the bound on its cost, and the nodes that it took.
        """
        highs, columns = highspy.Highs(), np.arange(len(start), dtype=np.int32)
        _set(highs, self._options | _SEARCH_OPTIONS)
        highs.passModel(self._highs.getLp())
        highs.changeColsBounds(len(held), columns[held], start[held], start[held])
        highs.changeColsIntegrality(len(whole), columns[whole], np.ones(len(whole), np.uint8))
        highs.setSolution(len(start), columns, start)
        _run(highs, {"mip_max_nodes": nodes, "mip_abs_gap": gap / self.scale})
        info = highs.getInfo()
        taken = max(info.mip_node_count, 0)
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return start, -np.inf, taken
        found = np.array(highs.getSolution().col_value)
        return found if self.costs @ found < self.costs @ start else start, info.mip_dual_bound * self.scale, taken


def _flat(rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> list[Any]:
    parts = np.asarray(rows, np.int64), np.asarray(columns, np.int64), np.asarray(values, float)
    return [part.ravel() for part in np.broadcast_arrays(*parts)]


def _set(highs: Any, options: Mapping[str, Any]) -> None:
    for option, value in options.items():
        highs.setOptionValue(option, value)


def _run(highs: Any, options: Mapping[str, Any]) -> Outcome:
    known = highspy.HighsModelStatus
    _set(highs, options)
    highs.run()
    if highs.getModelStatus() == known.kNotset:
        highs.setOptionValue("threads", 0)  # A process keeps the thread count of its first solve.
        highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    ours = {
        known.kOptimal: Status.OPTIMAL,
        known.kModelEmpty: Status.OPTIMAL,
        known.kInfeasible: Status.INFEASIBLE,
        known.kUnboundedOrInfeasible: Status.INFEASIBLE,
        known.kIterationLimit: Status.OUT_OF_ITERATIONS,
    }
    pivots = max(info.simplex_iteration_count, 0) + max(info.qp_iteration_count, 0)
    words = highs.modelStatusToString(status)
    return Outcome(ours.get(status, Status.FAILED), words, pivots, max(info.ipm_iteration_count, 0))
