"""What an aggregator holds from the DNO."""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records, frozen

from ..core.present import SLIGHT_KW
from ..messages import Allocation

UNUSED_KW = 0.01


class Share(NamedTuple):
    """The grant as the cars that follow set-points may use it."""

    total_kw: Floats
    """(steps,)"""
    by_group_kw: Floats
    """(groups, steps). A group is a node where the DNO has planned the devices, and otherwise all of them."""
    group: Ints
    """(sessions,)"""


class Grant:
    """Arrays over steps run from the current one to the horizon."""

    def __init__(self, nodes: int, steps: int) -> None:
        self.by_node_kw = np.zeros((nodes, steps))
        """Negative where the cars are to give more than they draw."""
        self.limit = -1
        """The index of the limit that bound the last allocation."""
        self.words = 0
        """The number of the allocator's reason for it."""
        self.each_kw = 0.0
        self.planned = False
        """Whether the DNO has planned the devices. If not, power may move between the nodes, and the DNO checks."""
        self.scarce = False
        self.network_price = np.zeros((nodes, steps))
        self.declined = np.zeros(steps, bool)
        """Steps in which the scheduler left power unused, and no car has arrived since."""

    @property
    def total_kw(self) -> Floats:
        return np.maximum(self.by_node_kw, 0.0).sum(axis=0)

    def next_step(self) -> None:
        for over_steps in (self.by_node_kw, self.network_price, self.declined):
            over_steps[..., :-1] = over_steps[..., 1:]
            over_steps[..., -1] = 0

    def loses_later_power(self, allocation: Allocation) -> bool:
        later_kw = allocation.by_node_kw[:, 1:].sum(axis=0)
        return bool((later_kw < self.total_kw[1 : len(later_kw) + 1] - UNUSED_KW).any())

    def take(self, allocation: Allocation, limit: int) -> bool:
        """Says whether that changes what the cars may do."""
        kw, plan = allocation.by_node_kw, allocation.plan
        held_kw = self.by_node_kw[:, : kw.shape[1]]
        more_kw = kw - np.maximum(held_kw, 0.0)
        self.limit, self.each_kw = limit, allocation.each_kw
        if allocation.answers is not None:
            self.planned, self.scarce = plan is not None, plan is not None and plan.scarce
        if plan:
            self.network_price[:, : kw.shape[1]] = plan.network_price
            held_kw[:] = kw - plan.sold_kw
        elif self.planned:
            held_kw += more_kw
        else:
            held_kw[:] = kw
            more_kw = more_kw.sum(axis=0)
        return bool(np.abs(more_kw).max() > SLIGHT_KW / 100)

    def keep(self, plan_kw: Floats) -> None:
        """Give back all but this, as (nodes, steps)."""
        self.by_node_kw[:, plan_kw.shape[1] :] = 0.0
        self.by_node_kw[:, : plan_kw.shape[1]] = plan_kw

    def share(self, devices: Records, steps: int, fixed_kw: Floats | None = None) -> Share:
        """What is left beside `fixed_kw`, the (sessions, steps) of the cars that ignore their set-points."""
        total_kw = np.maximum(self.by_node_kw[:, :steps], 0.0).sum(axis=0)
        if fixed_kw is not None:
            total_kw = np.maximum(total_kw - fixed_kw.sum(axis=0), 0.0)
        if not self.planned:
            return Share(frozen(total_kw), total_kw[None], np.zeros(len(devices), np.int64))
        by_node_kw = self.by_node_kw[:, :steps].copy()
        if fixed_kw is not None:
            np.subtract.at(by_node_kw, devices["place"], fixed_kw)
        return Share(frozen(total_kw), frozen(by_node_kw), devices["place"].copy())

    def note_use(self, plan_kw: Floats) -> None:
        """Mark the steps in which this plan, as (sessions, steps), leaves power unused."""
        steps = plan_kw.shape[1]
        self.declined[:steps] |= plan_kw.sum(axis=0) < self.total_kw[:steps] - UNUSED_KW
