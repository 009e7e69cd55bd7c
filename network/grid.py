"""A feeder with its base load and limits over the steps of a run: the read-only grid model."""

from collections.abc import Sequence

import numpy as np

from .arrays import Bools, Floats, Ints, frozen
from .feeder import Feeder
from .limits import Limits, LimitTable
from .powerflow import Flow, PowerFlow

_PROBE_KW = 0.1


class Grid:
    """Answers "what if the cars drew this?". Cars draw at unity power factor.

    Methods take `ev_kw` as (cases, nodes) and `steps` as (cases,), the step of the run that each case is in.
    """

    def __init__(
        self, feeder: Feeder, classes: Sequence[str], base_kw: Floats, base_kvar: Floats, limits: Limits
    ) -> None:
        self.feeder = feeder
        self.classes = tuple(classes)
        """The load class of each node."""
        self.base_kw = frozen(np.array(base_kw, float))
        """(steps, nodes)"""
        self.base_kvar = frozen(np.array(base_kvar, float))
        self._power_flow = PowerFlow(feeder)
        self._table = LimitTable(feeder, classes, limits)
        self.limits = self._table.limits
        self.noise = self._table.noise
        """(limits,) slack smaller than this is rounding."""
        self.base_flow = self._power_flow.solve(self.base_kw, self.base_kvar)
        for array in vars(self.base_flow).values():
            frozen(array)
        self.base_values = frozen(self._table.values(self.base_kw, self.base_flow))
        slack = np.nan_to_num(self._table.slack(self.base_values))
        self.base_broken: Bools = frozen(slack < -self.noise)
        """(steps, limits) where the base load alone breaks a limit."""
        self.base_slack = frozen(np.maximum(slack, 0.0))
        self._base_excess = np.minimum(slack, 0.0)
        self.margin = frozen(np.minimum(self.base_slack, 100 * self.noise))
        """(steps, limits) how far inside each limit plans stay, so that rounding never crosses it."""
        self._sensitivities: dict[int, Floats] = {}

    def flow(self, ev_kw: Floats, steps: Ints) -> Flow:
        return self._power_flow.solve(self.base_kw[steps] + ev_kw, self.base_kvar[steps])

    def values(self, ev_kw: Floats, steps: Ints, flow: Flow | None = None) -> Floats:
        """(cases, limits): the voltage or power that each limit bounds."""
        return self._table.values(self.base_kw[steps] + ev_kw, flow or self.flow(ev_kw, steps))

    def slack(self, ev_kw: Floats, steps: Ints, flow: Flow | None = None) -> Floats:
        """(cases, limits): room left to each limit in its own unit; NaN where there is no solution.

        It is negative only where the cars break a limit, or worsen one that the base load breaks.
        """
        return self._table.slack(self.values(ev_kw, steps, flow)) - self._base_excess[steps]

    def broken(self, slack: Floats) -> Bools:
        """Where `slack` is negative beyond rounding."""
        return slack < -10 * self.noise

    def sensitivity(self, nodes: Ints) -> Floats:
        """(limits, nodes): the slack that one more kW at a node uses, measured at the highest base load."""
        new = [node for node in dict.fromkeys(nodes.tolist()) if node not in self._sensitivities]
        if new:
            step = np.argmax(np.nan_to_num(self.base_flow.substation_kw, nan=-np.inf))
            probes_kw = np.zeros((len(new) + 1, len(self.feeder.buses)))
            probes_kw[np.arange(len(new)), new] = _PROBE_KW
            slack = self.slack(probes_kw, np.full(len(probes_kw), step))
            used = np.nan_to_num(slack[-1] - slack[:-1])
            used[np.abs(used) < self.noise / 10] = 0.0
            self._sensitivities.update(zip(new, used / _PROBE_KW, strict=True))
        columns = [self._sensitivities[node] for node in nodes.tolist()]
        return np.array(columns).reshape(len(nodes), len(self.limits)).T
