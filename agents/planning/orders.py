"""Turns a scheduler's answer, or a cut by the DNO, into the roster's plan and an order for each car."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Ints, Records

from ..core.present import SLIGHT_KW
from ..messages import Curtail
from ..world import Setup
from .answers import Answer, with_guarantee, within_bounds
from .grant import Grant, Share
from .meters import within_meters
from .outlook import Outlook
from .reasons import ALLOCATION, CURTAILED, POLICY, QUEUE, SITE, explained
from .roster import Roster
from .rounding import RETRY_H, fitted_kw, take_up


class Decision(NamedTuple):
    orders: Records
    wants_more: bool = False
    again_h: float = np.inf
    """When to ask again at the latest."""


class Orders:
    def __init__(self, roster: Roster, grant: Grant, setup: Setup, clipped: Callable[[str, float], None]) -> None:
        """`clipped` is told what an answer exceeded, and by how many kW."""
        self._roster, self._grant, self._setup, self._clipped = roster, grant, setup, clipped

    def from_answer(self, answer: Answer, outlook: Outlook, rows: Ints, share: Share) -> Decision:
        """`rows` are those of the cars that the scheduler was shown."""
        plan_kw, orders, devices = self._roster.plan_kw, self._roster.orders.copy(), outlook.devices
        over_kw = within_bounds(answer.kw, rows, devices, outlook.step_h, share.total_kw, plan_kw)
        for what, excess_kw in zip(("rating", "allocation"), over_kw, strict=True):
            if excess_kw > SLIGHT_KW:
                self._clipped(what, excess_kw)
        room_kw, at_limit = share.by_group_kw[:, 0].copy(), self._keep_site_limits(answer, rows)
        if self._grant.each_kw and plan_kw[rows, 0].sum() > share.total_kw[0] - 1e-3:
            willing = ~np.logical_or.reduce(answer.said[[0, 2, 3]])
            plan_kw[rows, 0] = with_guarantee(plan_kw[rows, 0], devices[rows], self._grant.each_kw, willing)
        orders["kw"][rows], orders["limit"][rows] = plan_kw[rows, 0], self._grant.limit
        orders["words"][rows] = self._grant.words
        wants_more, again_h = explained(rows, devices, answer.said, room_kw, share.group, orders), answer.again_h
        if len(at_limit):
            _blame_the_site(at_limit, orders)
            wants_more = bool(np.isin(orders["reason"][rows], (QUEUE, ALLOCATION)).any())
        if self._setup.stepped and len(rows):
            rooms = [(room_kw, share.group[rows])]
            if answer.site_index is not None:
                rooms.append((np.array([meter.import_room_kw[0] for meter in answer.sites]), answer.site_index))
            kw = fitted_kw(devices[rows], plan_kw[rows, 0], rooms, outlook.step_h[0])
            lost, retry_h = take_up(rows, devices, kw, orders)
            plan_kw[rows, 0] = kw
            wants_more, again_h = wants_more or lost, min(again_h, retry_h)
        if self._setup.early_margin_us and (giving := plan_kw[:, 0] < 0).any():
            again_h = min(again_h, devices["departure_h"][giving].min())
        return Decision(orders, wants_more, again_h)

    def _keep_site_limits(self, answer: Answer, rows: Ints) -> Ints:
        """Turn the plan down to fit. Returns the rows of the cars whose site can now take no more."""
        if answer.site_index is None:
            return rows[:0]
        plan_kw, site = self._roster.plan_kw, answer.site_index
        plan_kw[rows] = within_meters(plan_kw[rows], site, answer.sites)
        drawn_kw = np.bincount(site + 1, plan_kw[rows, 0], len(answer.sites) + 1)
        full = drawn_kw > [np.inf, *(meter.import_room_kw[0] - 1e-3 for meter in answer.sites)]
        return rows[full[site + 1]]

    def from_cut(self, cut: Curtail, outlook: Outlook, nodes: Ints) -> Decision:
        """A cut that is heard twice, or after the plan has fallen anyway, takes no more than it meant to."""
        kw, orders, devices = self._roster.plan_kw[:, 0], self._roster.orders.copy(), outlook.devices
        flexible, at = devices["fixed_kw"] == 0, nodes.searchsorted(cut.nodes)
        now_kw = np.bincount(devices["place"], kw * flexible, len(nodes))[at]
        keep = np.ones(len(nodes))
        keep[at] = np.divide(cut.keep * cut.flexible_kw, now_kw, out=keep[at], where=now_kw * cut.flexible_kw > 0)
        rows = np.flatnonzero((keep[devices["place"]] < 1) & (kw != 0) & flexible)
        own, again_h = devices[rows], np.inf
        kw[rows] *= keep[own["place"]]
        if self._grant.each_kw:
            kw[rows] = with_guarantee(kw[rows], own, self._grant.each_kw, np.ones(len(rows), bool))
        if self._setup.stepped and len(rows):
            own["locked_h"] = 0.0  # Safety outranks the switching time.
            room_kw = np.bincount(own["place"], kw[rows].clip(0.0)).astype(float)
            kw[rows] = fitted_kw(own, kw[rows], [(room_kw, own["place"])], 0.0)
            again_h = RETRY_H  # Rounding cuts more than was asked.
        orders["kw"][rows], orders["reason"][rows], orders["limit"][rows] = kw[rows], CURTAILED, self._grant.limit
        return Decision(orders, again_h=again_h)


def _blame_the_site(rows: Ints, orders: Records) -> None:
    """For those that would take more, and have no reason from their scheduler."""
    reason = orders["reason"][rows]
    held = np.isin(reason, (QUEUE, ALLOCATION)) | ((reason == POLICY) & (orders["words"][rows] == 0))
    held &= orders["kw"][rows] >= 0
    orders["reason"][rows[held]], orders["limit"][rows[held]] = SITE, -1
