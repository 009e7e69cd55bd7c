"""The read-only grid model in a view."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network import Flow, Grid, Limit
from evcoord.network.arrays import Bools, Floats, Ints, frozen
from evcoord.network.flow.reach import reach

from ..core.tangents import Tangents

_PROBE_SHARE = 0.05


class GridModel:
    """Answers "what if the rows of the view drew this?" with full AC power flows.

    `kw` is (rows,) for one case, or (cases, rows) for many, which is far faster. `steps` gives the step of each.
    """

    def __init__(
        self,
        grid: Grid,
        nodes: Ints,
        first_step: int,
        steps: int,
        reserve: Floats | None = None,
        generators: tuple[int, ...] = (),
    ) -> None:
        self._grid, self._nodes, self._first, self._steps = grid, nodes, first_step, steps
        self._reserve, self._generators = reserve, generators

    @property
    def limits(self) -> tuple[Limit, ...]:
        return self._grid.limits

    @property
    def step(self) -> int:
        """The number in the run of the view's first step."""
        return self._first

    @property
    def steps(self) -> int:
        """How many the view has."""
        return self._steps

    @property
    def noise(self) -> Floats:
        """(limits,) slack smaller than this is rounding."""
        return self._grid.noise

    @property
    def large(self) -> bool:
        """Whether a power flow is so slow that a search should go by `sensitivity` and `loss_share`."""
        return self._grid.large

    @property
    def base_kw(self) -> Floats:
        """(steps,) the whole feeder's load without cars."""
        return self._grid.base_total_kw[self._first : self._first + self._steps].copy()

    @property
    def classes(self) -> tuple[str, ...]:
        """(rows,) the load class of each."""
        return tuple(self._grid.classes[node] for node in self._nodes.tolist())

    def class_kw(self, name: str) -> Floats:
        """(steps,) the load of one class without cars."""
        return self._grid.base_kw[self._first : self._first + self._steps] @ (np.array(self._grid.classes) == name)

    @property
    def bus_kw(self) -> Floats:
        """(rows, steps) the load without cars at the bus of each."""
        return self._grid.base_kw[self._first : self._first + self._steps, self._nodes].T

    @property
    def base_loss_kw(self) -> Floats:
        return self._grid.base_flow.loss_kw[self._first : self._first + self._steps]

    @cached_property
    def sensitivity(self) -> Floats:
        """(limits, rows) about how much slack one more kW uses."""
        return frozen(self._grid.sensitivity(self._nodes))

    @property
    def base_peak_kw(self) -> float:
        """The highest load without cars in the whole run, as far as it is known."""
        return float(self._grid.base_total_kw.max())

    @property
    def loss_share(self) -> Floats:
        """(rows,) about how much loss one more kW adds, at the highest base load."""
        return self._grid.loss_share(self._nodes)

    def use(self, limits: Ints) -> Floats:
        """(rows, these limits) of `sensitivity`, which on a large feeder is too large to make often."""
        return self._grid.use_by_node(self._nodes)[np.ix_(self._nodes, limits)]

    def idle_slack(self, limits: Ints) -> Floats:
        """(these limits, steps) of `slack` with no cars, with no power flow."""
        steps = slice(self._first, self._first + self._steps)
        return (np.maximum(self._grid.base_room[steps, limits], 0.0) + self._grid.planning_at(steps, limits)).T

    def base_use(self, limits: Ints) -> Floats:
        """(these limits, steps) about how much slack the base load uses, from that which a little more of it would."""
        steps = np.arange(self._first, self._first + self._steps)
        more_kw = _PROBE_SHARE * self._grid.base_kw[steps]
        slack = self._grid.slack(more_kw, steps, self._grid.flow(more_kw, steps), planning=True)
        return np.nan_to_num(self.idle_slack(limits) - slack[:, limits].T) / _PROBE_SHARE

    def holding_back(self, reserve: Floats) -> "GridModel":
        """The same model with this much less slack, as (steps, limits)."""
        return GridModel(self._grid, self._nodes, self._first, self._steps, reserve, self._generators)

    def at(self, buses: Sequence[str]) -> "GridModel":
        """The same model with these buses as its rows."""
        nodes = np.array([self._grid.feeder.node_of[bus] for bus in buses], np.int64)
        return GridModel(self._grid, nodes, self._first, self._steps, self._reserve, self._generators)

    def flow(self, kw: ArrayLike, steps: ArrayLike = 0, generator_kva: ArrayLike | None = None) -> Flow:
        """Voltages and losses of each case. `generator_kva` is kW + 1j x kvar, as (cases, the view's generators)."""
        cases_kw, steps = _cases(kw, steps)
        return self._grid.flow(self._by_node(cases_kw), self._first + steps, self._settings(generator_kva, len(steps)))

    def slack(self, kw: ArrayLike, steps: ArrayLike = 0, generator_kva: ArrayLike | None = None) -> Floats:
        """(cases, limits) room left to each limit in its own unit: negative past it, NaN with no solution.

        Voltage includes the lift that the DNO's capacitors and tap changer can give.
        """
        slack = self._slack(*_cases(kw, steps), generator_kva)
        return slack if np.ndim(kw) == 2 else slack[0]

    def tangents(self, most_cuts: int) -> Tangents:
        """Makes shared limits from those that a load breaks, with the slopes of `sensitivity`."""
        return Tangents(self._slack, self.noise, self.use, most_cuts)

    def holds(self, kw: ArrayLike, steps: ArrayLike = 0) -> Bools:
        """(cases,) whether every limit holds."""
        allowance: Any = self.noise + self._grid.margin_at(self._first + np.asarray(steps)) / 2
        if self._grid.large and np.ndim(kw) == 1 and self._reserve is None:
            step = self._first + int(np.asarray(steps))
            slack = self._grid.rough_slack(self._by_node(np.array([kw], float))[0], step)
            return (slack + self._grid.planning_at(step) >= -allowance).all(axis=-1)
        return (self.slack(kw, steps) >= -allowance).all(axis=-1)

    def reach(self, start_kw: ArrayLike, end_kw: ArrayLike, steps: ArrayLike = 0) -> Floats:
        """(cases,) the largest share of the way from start to end that breaks no limit, and worsens no broken one."""
        ends_kw, steps = _cases(end_kw, steps)
        starts_kw = np.broadcast_to(np.asarray(start_kw, float), ends_kw.shape)
        shares = reach(self._slack, self.noise, starts_kw, ends_kw, steps)[0]
        return shares if np.ndim(end_kw) == 2 else shares[0]

    def _settings(self, generator_kva: ArrayLike | None, cases: int) -> Floats | None:
        if generator_kva is None:
            return None
        settings = np.tile(self._grid.equipment.neutral, (cases, 1))
        kw, kvar = self._grid.equipment.dispatch(settings)
        kva = np.asarray(generator_kva, complex)
        kw[:, list(self._generators)], kvar[:, list(self._generators)] = kva.real, kva.imag
        return settings

    def _slack(self, kw: Floats, steps: Ints, generator_kva: ArrayLike | None = None) -> Floats:
        by_node_kw, run_steps = self._by_node(kw), self._first + steps
        flow = self._grid.flow(by_node_kw, run_steps, self._settings(generator_kva, len(steps)))
        slack = self._grid.slack(by_node_kw, run_steps, flow, planning=True)
        return slack if self._reserve is None else slack - self._reserve[steps]

    @cached_property
    def _distinct(self) -> bool:
        return len(set(self._nodes.tolist())) == len(self._nodes)

    def _by_node(self, kw: Floats) -> Floats:
        by_node_kw = np.zeros((len(kw), len(self._grid.feeder.buses)))
        if self._distinct:
            by_node_kw[:, self._nodes] = kw
        else:
            np.add.at(by_node_kw.T, self._nodes, kw.T)
        return by_node_kw


def _cases(kw: ArrayLike, steps: ArrayLike) -> tuple[Floats, Ints]:
    cases_kw = np.atleast_2d(np.asarray(kw, float))
    return cases_kw, np.zeros(len(cases_kw), np.int64) + np.asarray(steps, np.int64)
