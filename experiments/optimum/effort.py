"""How much work the optimum may do. It is counted from sizes and iterations, never timed, so that results repeat."""

_ALLOWED = 4e10  # The weights make a unit about a nanosecond of one core.
_FINE_SLOTS = 300_000
_FINE_DENSITY = 1_000_000
_MOST_SLOTS = 500_000
_LIFT = "raise output.optimum_effort to allow more"


class OptimumError(RuntimeError):
    """There is no optimum to show: the case is too large, or the solver failed."""


class OutOfEffortError(OptimumError):
    def __init__(self) -> None:
        super().__init__(f"it needs more work than is allowed; {_LIFT}")


def flow_work(nodes: int) -> float:
    """Of one power flow. A node takes longer on a feeder too large for the processor's cache."""
    return nodes * min(max(60, nodes / 20), 150)


def pivot_work(rows: int, columns_per_day: float, cut_terms: int) -> float:
    """Of one simplex pivot. Days hardly touch, so a pivot passes over the columns of the others."""
    return 5 * rows + 2 * columns_per_day + 2 * cut_terms


def barrier_work(terms: int) -> float:
    """Of one interior-point iteration, with its share of the crossover. Fitted to IEEE-33 with 1,000 to 6,000 cars."""
    return float(0.2 * terms**1.7)


class Effort:
    def __init__(self, scale: float) -> None:
        self.scale, self.spent = scale, 0.0

    @property
    def left(self) -> float:
        return _ALLOWED * self.scale - self.spent

    def affords(self, slots: int, density: int) -> bool:
        """Whether time need not be made coarser. `density` is nodes with cars, squared, times intervals."""
        return slots <= _FINE_SLOTS * self.scale and density <= _FINE_DENSITY * self.scale

    def admit(self, slots: int) -> None:
        """Refuse a programme that is too large, before any memory is taken for it."""
        if slots > (most := _MOST_SLOTS * self.scale):
            raise OptimumError(f"it has {slots:,} charging powers to choose, and {most:,.0f} are allowed; {_LIFT}")

    def spend(self, work: float) -> None:
        """Call it before the work, so that what cannot be finished is not begun."""
        if work > self.left:
            raise OutOfEffortError
        self.spent += work
