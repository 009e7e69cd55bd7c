"""The DNO's record of what each node draws, and has been promised."""

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Floats, Ints

from ..messages import Allocation, LoadReport

_DOUBT = 2.0
"""A sensitivity may be out by this factor."""


class Books:
    """Arrays are by node, and those over steps run from the current one to the horizon."""

    def __init__(self, nodes: int, sites: Ints, steps: int) -> None:
        """Only `sites` can have load."""
        self.sites = sites
        self.plan_kw = np.zeros((nodes, steps))
        """Reported plans, or allocations not yet reported on. Negative for discharge."""
        self.drawn_kw = np.zeros(nodes)
        self.fixed_kw = np.zeros(nodes)
        """The part of that which follows no set-points."""
        self.idle_kw = np.zeros(nodes)
        """Held by an aggregator beside that, and so not free to be offered."""
        self.freed_kw = np.zeros(nodes)
        """The part of that which its sales have freed."""
        self.cars = np.zeros(nodes)
        """How many want energy."""
        self.round_step = -1
        """In which bids were last shared out over later steps."""
        self.slack = np.zeros(0)
        """(limits,) as last checked."""

    def next_step(self) -> None:
        self.plan_kw[self.sites, :-1] = self.plan_kw[self.sites, 1:]
        self.plan_kw[:, -1] = self.freed_kw[:] = 0.0

    def enter(self, report: LoadReport) -> None:
        nodes = report.nodes
        self.plan_kw[nodes] = 0.0
        self.plan_kw[nodes, : report.plan_kw.shape[1]] = report.plan_kw
        self.drawn_kw[nodes], self.fixed_kw[nodes], self.cars[nodes] = (
            report.plan_kw[:, 0],
            report.fixed_kw,
            report.cars,
        )
        self.idle_kw[nodes] = self.freed_kw[nodes] = report.held_kw

    def promise(self, nodes: Ints, allocation: Allocation) -> None:
        kw, plan = allocation.by_node_kw, allocation.plan
        before_kw = self.plan_kw[nodes, : kw.shape[1]]
        self.idle_kw[nodes] += positive(kw[:, 0] - positive(before_kw[:, 0]))
        self.plan_kw[nodes, : kw.shape[1]] = (
            kw - plan.sold_kw if plan else np.where(kw > 0, kw, before_kw.clip(max=0.0))
        )

    def expect_at_most(self, nodes: Ints, kw: Floats) -> None:
        """While a report is on its way: they draw no more than this, and may come to use all of it."""
        self.drawn_kw[nodes] = np.minimum(self.drawn_kw[nodes], np.maximum(kw, self.fixed_kw[nodes]))
        self.idle_kw[nodes] = positive(kw - positive(self.drawn_kw[nodes]))

    def expire(self) -> None:
        """All set-points have run out, and the plans for the new step are yet to be confirmed."""
        self.drawn_kw = self.fixed_kw.copy()
        self.idle_kw = positive(self.plan_kw[:, 0] - self.fixed_kw)

    def enter_taper(self, node: int, less_kw: float, fixed: bool) -> None:
        self.drawn_kw[node] -= less_kw
        self.fixed_kw[node] = max(self.fixed_kw[node] - less_kw * fixed, 0.0)
        self.idle_kw[node] += less_kw

    def leans_on(self, grid: Grid, node: int) -> bool:
        """Whether a limit that this node's load eases could be broken, now that some load has fallen away."""
        if not len(self.slack):
            return False
        use = grid.use_by_node(np.array([node]))[node]
        return bool((self.slack + _DOUBT * self.idle_kw.sum() * use < 0).any(where=use < 0))


class PeakMeter:
    """The highest step mean of all load so far."""

    def __init__(self, step_us: int) -> None:
        self.peak_kw = 0.0
        self._step_us, self._since_us, self._kw, self._mean_kw = step_us, 0, 0.0, 0.0

    def read(self, now_us: int, cars_kw: float) -> None:
        """To be told whenever the cars' load has changed."""
        self._mean_kw += self._kw * (now_us - self._since_us) / self._step_us
        self._since_us, self._kw = now_us, cars_kw

    def close_step(self, now_us: int, base_kw: float) -> None:
        self.read(now_us, self._kw)
        self.peak_kw, self._mean_kw = max(self.peak_kw, base_kw + self._mean_kw), 0.0


def positive(kw: Floats) -> Floats:
    return np.maximum(kw, 0.0)
