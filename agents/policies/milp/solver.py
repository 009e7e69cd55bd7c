"""Solves the MILP within a set number of iterations: relaxed, and then made whole by rounding."""

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints

from ...core.highs import Programme, Status

_STEEPEST_EDGE = {"simplex_dual_edge_weight_strategy": 2}
_WHOLE = 1e-6
_TRIES = 4
_STALL = 3_000
_PIVOTS_PER_STEP = 300  # of interior point, in the time taken


class NoSolutionError(Exception):
    """The solver ran out of iterations, or found nothing."""


class Solver:
    def __init__(self, typical_cost: float, iterations: int, once: bool = False) -> None:
        """`once` if nothing will be rounded. Interior point then takes over where simplex stalls on a full feeder."""
        self.programme = Programme(typical_cost, _STEEPEST_EDGE)
        self._allowed, self.iterations, self.nodes = iterations, 0, 0
        self._once, self._stalled = once, False

    @property
    def costs(self) -> Floats:
        return self.programme.costs

    def relaxed(self) -> Floats:
        if (x := self._solve()) is None:
            raise NoSolutionError("HiGHS found no feasible point")
        return x

    def dive(self, x: Floats, groups: list[Ints], may_rise: Bools, held: Ints, allowance: float) -> Floats:
        """Make each group of columns whole in turn, solving again for the rest. The held columns stay as they are."""
        self.programme.bound(held, x[held], x[held])
        try:
            for group in groups:
                x = self._rounded(x, np.setdiff1d(group, held), may_rise, allowance / len(groups))
            return x
        finally:
            every = np.arange(len(x))
            self.programme.bound(every, self.programme.least, self.programme.most)

    def _rounded(self, x: Floats, group: Ints, may_rise: Bools, allowance: float) -> Floats:
        """Fractions are rounded down. Where that costs more than the allowance, they go up and others give way."""
        best, enough = None, self.costs @ x + allowance
        least, most = np.zeros(len(x)), np.ones(len(x))
        for attempt in range(_TRIES):
            whole = np.floor(x[group] + _WHOLE)
            parts = group[x[group] - whole > _WHOLE]
            self.programme.bound(group, whole, whole)
            found = self._solve() if len(parts) else x
            if found is not None and (best is None or self.costs @ found < self.costs @ best):
                best = found
            if not len(parts) or attempt == _TRIES - 1 or (best is not None and self.costs @ best <= enough):
                break
            rise = may_rise[parts] & ((x[parts] >= 0.5) | (attempt > 0) | (x[parts].max() < 0.5))
            least[parts[rise]], most[parts[~may_rise[parts]]] = 1.0, 0.0
            self.programme.bound(group, least[group], most[group])
            if (found := self._solve()) is None:
                break
            x = found
        whole = np.zeros(len(group)) if best is None else best[group].round()
        self.programme.bound(group, whole, whole)
        return self.relaxed() if best is None else best

    def search(self, x: Floats, binary: Ints, held: Ints, nodes: int, allowance: float) -> tuple[Floats, float]:
        """Branch and bound from `x`, with the held columns as they are. Returns the best found and its bound."""
        found, bound, taken = self.programme.branch(x, binary, held, nodes, allowance)
        self.nodes += taken
        return found, bound

    def _solve(self) -> Floats | None:
        """None if infeasible."""
        left = max(self._allowed - self.iterations, 0)
        if not self._stalled:
            outcome = self.programme.simplex(min(left, _STALL) if self._once else left)
            self.iterations += outcome.pivots
            self._stalled = self._once and left > _STALL and outcome.status == Status.OUT_OF_ITERATIONS
        if self._stalled:
            outcome = self.programme.barrier(left // _PIVOTS_PER_STEP, left)
            self.iterations += _PIVOTS_PER_STEP * outcome.barrier_steps
        if outcome.status not in (Status.OPTIMAL, Status.INFEASIBLE):
            raise NoSolutionError(f"HiGHS stopped: {outcome.words}")
        return self.programme.solution if outcome.status == Status.OPTIMAL else None
