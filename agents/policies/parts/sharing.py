"""Hands out all the power that is safely available and wanted. An allocator only chooses who gets it.

Floors are served first, then needs, wants and ceilings; the last two leave the DNO's reserve alone. Where a tier does
not fit, the allocator proposes shares on a linear model of the limits. AC power flows then correct that model, and
have the last word.
"""

from collections.abc import Callable

import numpy as np

from evcoord.network.arrays import Floats, Ints
from evcoord.network.jit import jit

from ..gridmodel import GridModel
from ..views import AllocatorView

_LEAST_KW = 1e-6
_WEAK = 0.1
"""A claim that weighs on a limit this much less than the heaviest is not stopped by it."""
_CORRECTIONS = 3


class Contest:
    """The steps in which several claims ask for more than there is. Arrays are (steps, claims)."""

    def __init__(self, grid: GridModel, steps: Ints, held_kw: Floats, asked_kw: Floats, safe_share: Floats) -> None:
        self.grid, self.steps, self.held_kw, self.asked_kw = grid, steps, held_kw, asked_kw
        self.first_kw = np.zeros(asked_kw.shape)
        """Handed out before any shares are."""
        safe_kw = asked_kw * safe_share[:, None]
        room = grid.slack(held_kw + safe_kw, steps) + safe_kw @ grid.sensitivity.T
        self.limits = np.flatnonzero((1.3 * asked_kw @ np.maximum(grid.sensitivity, 0.0).T > room).any(axis=0))
        self._use = np.ascontiguousarray(grid.sensitivity[self.limits].T)
        self._room = np.ascontiguousarray(np.maximum(np.nan_to_num(room[:, self.limits]), 0.0))

    def extra_kw(self, shares: Floats, rows: Ints) -> Floats:
        """(cases, claims) go towards the shares as far as the limits allow, then hand out whatever is left.

        `rows` says which of the contest's steps each case is in.
        """
        asked_kw = self.asked_kw[rows]
        return _fill(np.array([self.first_kw[rows], shares * asked_kw, asked_kw]), self._use, self._room[rows])

    def pro_rata(self) -> Floats:
        """Equal shares, except that claims far from a limit are served ahead of those that it stops."""
        weak = self._use < _WEAK * self._use.max(axis=0)
        strong_use, asked_kw = self._use * ~weak, self.asked_kw[None]
        first_kw = _fill(asked_kw, strong_use, self._room)
        room = np.maximum(self._room - first_kw @ np.maximum(self._use * weak, 0.0), 0.0)
        return self.shares_of(_fill(asked_kw, strong_use, room))

    def in_turn(self, key: Floats) -> Floats:
        """The shares that result from serving each claim in full, lowest key first."""
        return self.shares_of(_in_turn(np.argsort(key, axis=1), self.asked_kw, self._use, self._room.copy()))

    def shares_of(self, extra_kw: Floats) -> Floats:
        return np.minimum(extra_kw / np.maximum(self.asked_kw, 1e-12), 1.0)

    def settle(self, shares: Floats) -> Floats:
        """The power of each claim, confirmed by AC power flow."""
        rows = np.arange(len(self.steps))
        for _ in range(_CORRECTIONS):
            extra_kw = self.extra_kw(shares, rows)
            room = self.grid.slack(self.held_kw + extra_kw, self.steps)[:, self.limits] + extra_kw @ self._use
            if (np.abs(room - self._room) <= self.grid.noise[self.limits]).all():
                break
            self._room = np.ascontiguousarray(np.maximum(np.where(np.isnan(room), self._room / 2, room), 0.0))
        else:
            extra_kw = self.extra_kw(shares, rows)
        return self.held_kw + extra_kw * self.grid.reach(self.held_kw, self.held_kw + extra_kw, self.steps)[:, None]


def share_out(view: AllocatorView, choose: Callable[[Contest], Floats]) -> Floats:
    """(claims, steps) allocations. `choose` returns the share of its ask that it would give each claim."""
    if len(view.step_h) == 1 and not view.reserve.any() and view.grid.holds(view.ceiling_kw[:, 0]):
        return view.ceiling_kw
    kw = np.array(view.floor_kw.T, order="C")
    steps = np.flatnonzero(kw.any(axis=1))
    unsafe = steps[~view.grid.holds(kw[steps], steps)]
    if len(unsafe):
        floor_kw = kw.copy()
        kw[unsafe] = 0.0
        raise_to(kw, floor_kw, view.grid, Contest.pro_rata)
    guarded = view.grid.holding_back(view.reserve)
    raise_to(kw, kw + (view.need_kw - view.floor_kw).T, view.grid, Contest.pro_rata)
    raise_to(kw, view.want_kw.T, guarded, choose)
    # Power beyond what is wanted has been turned down once, so it is not worth a search.
    raise_to(kw, kw + (view.ceiling_kw - view.want_kw).T, guarded, Contest.pro_rata)
    return kw.T


def raise_to(kw: Floats, top_kw: Floats, grid: GridModel, choose: Callable[[Contest], Floats]) -> None:
    """Raise (steps, claims) towards the top, in place, as far as the limits allow."""
    asking = top_kw > kw + _LEAST_KW
    steps = np.flatnonzero(asking.any(axis=1))
    if not len(steps):
        return
    held_kw, asked_kw = kw[steps], ((top_kw - kw) * asking)[steps]
    share = grid.reach(held_kw, held_kw + asked_kw, steps)
    kw[steps] = held_kw + asked_kw * share[:, None]
    rows = np.flatnonzero((share < 1) & (asking[steps].sum(axis=1) > 1))
    if len(rows):
        contest = Contest(grid, steps[rows], held_kw[rows], asked_kw[rows], share[rows])
        if len(contest.limits):
            kw[steps[rows]] = contest.settle(choose(contest))


@jit
def _fill(targets_kw: Floats, use: Floats, room: Floats) -> Floats:
    """Progressive filling towards each target in turn: all rise together, and a full limit stops those who use it."""
    targets, cases, claims = targets_kw.shape
    limits = use.shape[1]
    kw = np.zeros((cases, claims))
    rise, rate, left = np.empty(claims), np.empty(limits), np.empty(limits)
    for case in range(cases):
        for limit in range(limits):
            left[limit] = room[case, limit]
        for target in range(targets):
            for limit in range(limits):
                rate[limit] = 0.0
            rising = 0
            for claim in range(claims):
                rise[claim] = max(targets_kw[target, case, claim] - kw[case, claim], 0.0)
                if rise[claim] > 0:
                    rising += 1
                    for limit in range(limits):
                        rate[limit] += use[claim, limit] * rise[claim]
            level = 0.0
            while rising:
                advance, full = 1.0 - level, -1
                for limit in range(limits):
                    if rate[limit] > 1e-13 and max(left[limit], 0.0) < advance * rate[limit]:
                        advance, full = max(left[limit], 0.0) / rate[limit], limit
                level += advance
                for limit in range(limits):
                    left[limit] -= advance * rate[limit]
                for claim in range(claims):
                    if rise[claim] > 0 and (full < 0 or use[claim, full] > 0):
                        kw[case, claim] += level * rise[claim]
                        for limit in range(limits):
                            rate[limit] -= use[claim, limit] * rise[claim]
                        rise[claim] = 0.0
                        rising -= 1
                if full >= 0:
                    rate[full] = min(rate[full], 0.0)
    return kw


@jit
def _in_turn(order: Ints, asked_kw: Floats, use: Floats, room: Floats) -> Floats:
    kw = np.zeros(asked_kw.shape)
    for case in range(len(order)):
        for claim in order[case]:
            most = asked_kw[case, claim]
            for limit in range(use.shape[1]):
                if use[claim, limit] > 0:
                    most = min(most, max(room[case, limit], 0.0) / use[claim, limit])
            for limit in range(use.shape[1]):
                room[case, limit] -= use[claim, limit] * most
            kw[case, claim] = most
    return kw
