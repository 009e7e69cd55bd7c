"""Turns a scheduler's answer, or a cut by the DNO, into the roster's plan and an order for each car."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats, Ints, Records

from ..core.present import SLIGHT_KW
from ..messages import Curtail
from ..world import Setup
from .answers import Answer, with_guarantee, within_bounds
from .grant import Grant, Share
from .meters import within_meters
from .outlook import Outlook
from .reasons import ALLOCATION, CHARGER, CURTAILED, POLICY, QUEUE, SITE, explained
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
            own, group = devices[rows], share.group[rows]
            kw = _fitted_kw(own, plan_kw[rows, 0], (room_kw, group), answer, outlook.step_h[0])
            lost, retry_h = take_up(rows, devices, kw, orders)
            if answer.site_index is not None:
                rounded = (orders["reason"][rows] == CHARGER) & (kw < plan_kw[rows, 0]) & (own["locked_h"] <= 0)
                least_kw = np.maximum(own["min_kw"], own["step_kw"])
                no_room = rounded & (_site_left_kw(answer, kw)[answer.site_index] < least_kw)
                orders["reason"][rows[no_room]] = SITE
                # More from the DNO helps only a car that its allocation holds back.
                left_kw = room_kw - np.bincount(group, kw, len(room_kw))
                lost = bool((rounded & ~no_room & (left_kw[group] < least_kw)).any())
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
        return rows[_site_left_kw(answer, plan_kw[rows, 0])[site] < 1e-3]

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


def _site_left_kw(answer: Answer, kw: Floats) -> Floats:
    """(sites + 1,) under each one's limit now. The last, which is infinite, is for the cars at none."""
    assert answer.site_index is not None
    drawn_kw = np.bincount(answer.site_index % (len(answer.sites) + 1), kw, len(answer.sites) + 1)
    return np.array([*(meter.import_room_kw[0] for meter in answer.sites), np.inf]) - drawn_kw


def _fitted_kw(devices: Records, kw: Floats, room: tuple[Floats, Ints], answer: Answer, step_h: float) -> Floats:
    """Site by site, so that what rounding frees at one does not go on another's bill."""
    if answer.site_index is None:
        return fitted_kw(devices, kw, [room], step_h)
    kw, (room_kw, group) = kw.copy(), room
    for site in np.unique(answer.site_index).tolist():
        own = answer.site_index == site
        rooms = [(room_kw - np.bincount(group, kw * ~own, len(room_kw)), group[own])]
        rooms += [(answer.sites[site].import_room_kw[:1], 0 * group[own])] if site >= 0 else []
        kw[own] = fitted_kw(devices[own], kw[own], rooms, step_h)
    return kw


def _blame_the_site(rows: Ints, orders: Records) -> None:
    """For those that would take more, and have no reason from their scheduler."""
    reason = orders["reason"][rows]
    held = np.isin(reason, (QUEUE, ALLOCATION)) | ((reason == POLICY) & (orders["words"][rows] == 0))
    held &= orders["kw"][rows] >= 0
    orders["reason"][rows[held]], orders["limit"][rows[held]] = SITE, -1
