"""The largest load that fits at a bus, by AC power flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcoord.network import Grid
from evcoord.network.arrays import Bools, Floats, Ints

NO_SOLUTION, NO_LIMIT = -1, -2
_FIRST_KW, _MOST_KW = 1.0, 1e7
_CLOSE_SHARE, _CLOSE_KW = 1e-5, 1e-4
_MOST_TRIES = 80
_DOUBT, _DOUBTED_STEPS = 1.05, 4
"""The same load uses a limit a little differently in another step, so a few with this much room are tried too."""
_CELLS = 2_000_000
"""Cases x limits at a time, to bound memory."""


class Fit(NamedTuple):
    """Arrays are (cases,)."""

    kw: Floats
    limit: Ints
    """Its index, `NO_SOLUTION`, or `NO_LIMIT` where `kw` is infinite."""
    step: Ints


class Room:
    """A case is a step and a place, whose nodes share the new load evenly."""

    def __init__(self, grid: Grid, other_kw: Floats, places: Sequence[Sequence[int]]) -> None:
        """`other_kw` is (steps, nodes), on top of the base load."""
        self._grid, self._other_kw, self._places = grid, other_kw, places
        self._size = max(_CELLS // len(grid.limits), 1)
        states = [grid.base_kw + other_kw, grid.base_kvar, grid.positions, *grid.limits_by_step_kw.values()]
        _, self.steps, self.repeats = np.unique(np.column_stack(states), axis=0, return_index=True, return_counts=True)
        """The steps that differ, and how often each comes."""
        parts = np.array_split(self.steps, len(self.steps) // self._size + 1)
        slack = np.vstack([grid.slack(other_kw[part], part) for part in parts])
        self._unsolved = np.isnan(slack.sum(axis=1))
        self._broken = np.fmin(slack, 0.0)
        """What the other load breaks anyway. The new one may not worsen it."""
        self._slack = np.nan_to_num(slack - self._broken)
        self._row = np.zeros(len(other_kw), np.int64)
        self._row[self.steps] = np.arange(len(self.steps))

    def load_kw(self, place: Ints, step: Ints, kw: Floats) -> Floats:
        """(cases, nodes) on top of the base load."""
        load_kw = self._other_kw[step]
        for row, own, own_kw in zip(load_kw, place.tolist(), kw.tolist(), strict=True):
            row[list(self._places[own])] += own_kw / len(self._places[own])
        return load_kw

    def at_all_times(self, place: Ints) -> Fit:
        """For each place. It is solved at the heaviest step, and then at any that look tighter from there."""
        return _joined([self._at_all_times(part) for part in np.array_split(place, len(place) // self._size + 1)])

    def in_each_step(self, place: int, most_kw: float) -> Floats:
        """For each of `steps`, up to `most_kw`."""
        parts = np.array_split(self.steps, len(self.steps) // self._size + 1)
        return np.concatenate([self._fit(0 * part + place, part, np.full(len(part), most_kw))[0].kw for part in parts])

    def _at_all_times(self, place: Ints) -> Fit:
        load_kw = (self._grid.base_kw + self._other_kw)[self.steps].sum(axis=1)
        first = int(np.where(self._unsolved, np.inf, load_kw).argmax())
        best, used = self._fit(place, 0 * place + self.steps[first], np.full(len(place), np.inf))
        tried, least = np.zeros((len(place), len(self.steps)), bool), self._slack.min(axis=0)
        tried[:, first], searching = True, np.flatnonzero(best.kw > 0)
        while len(searching):
            rows = np.array([self._tightest(used[case], least, tried[case]) for case in searching])
            # Nothing tells in which step the voltage collapses first.
            blind = (best.limit[searching] == NO_SOLUTION) & ~tried[searching].all(axis=1)
            rows[blind] = tried[searching[blind]].argmin(axis=1)
            searching, rows = searching[rows >= 0], rows[rows >= 0]
            tried[searching, rows] = True
            fit, uses = self._fit(place[searching], self.steps[rows], best.kw[searching])
            lower = fit.kw < best.kw[searching]
            for old, new in zip((*best, used), (*fit, uses), strict=True):
                old[searching[lower]] = new[lower]
            searching = searching[best.kw[searching] > 0]
        return best

    def _tightest(self, used: Floats, least: Floats, tried: Bools) -> int:
        """The untried step with least room for what the load uses of each limit, if that may be too little; or -1."""
        near = np.flatnonzero((used > self._grid.noise) & (least < _DOUBT * used))
        shares = np.where(tried, np.inf, (self._slack[:, near] / used[near]).min(axis=1, initial=np.inf))
        return int(shares.argmin()) if shares.min() < (_DOUBT if tried.sum() < _DOUBTED_STEPS else 1.0) else -1

    def _fit(self, place: Ints, step: Ints, most_kw: Floats) -> tuple[Fit, Floats]:
        """A secant on each limit, kept inside what is known to fit and not to. Also what that load uses of each."""
        grid, idle = self._grid, self._slack[self._row[step]]
        low_kw, high_kw, limit = np.zeros(len(place)), np.full(len(place), np.inf), np.full(len(place), NO_LIMIT)
        last_kw, last = low_kw.copy(), idle.copy()
        kw, left = np.where(np.isfinite(most_kw), most_kw, _FIRST_KW), np.flatnonzero(~self._unsolved[self._row[step]])
        kw[self._unsolved[self._row[step]]], limit[self._unsolved[self._row[step]]] = 0.0, NO_SOLUTION
        for _ in range(_MOST_TRIES):
            if not len(left):
                break
            tried_kw, rows = kw[left], np.arange(len(left))
            slack = grid.slack(self.load_kw(place[left], step[left], tried_kw), step[left])
            slack -= self._broken[self._row[step[left]]]
            solved = ~np.isnan(slack.sum(axis=1))
            fits = solved & ~grid.broken(slack).any(axis=1)
            low_kw[left[fits]], high_kw[left[~fits]] = tried_kw[fits], tried_kw[~fits]
            falls = (last[left] - slack) * np.sign(tried_kw - last_kw[left])[:, None]
            more_kw = np.divide(slack, falls, out=np.full(slack.shape, np.inf), where=falls > grid.noise / 10)
            nearest = more_kw.argmin(axis=1)
            next_kw = tried_kw + more_kw[rows, nearest] * np.abs(tried_kw - last_kw[left])
            last_kw[left[solved]], last[left[solved]] = tried_kw[solved], slack[solved]
            low, high, close_kw = low_kw[left], high_kw[left], _CLOSE_SHARE * tried_kw + _CLOSE_KW
            met = solved & (np.abs(next_kw - tried_kw) < close_kw)
            limit[left[~fits | met]] = np.where(solved, nearest, NO_SOLUTION)[~fits | met]
            inside = solved & (next_kw > low) & (next_kw < high)
            halved_kw = np.where(np.isfinite(high), (low + high) / 2, 10 * low)
            kw[left] = np.where(inside, np.minimum(next_kw, 100 * tried_kw), halved_kw)
            enough, closed = fits & (tried_kw >= np.minimum(most_kw[left], _MOST_KW)), high - low < close_kw
            kw[left[closed]], kw[left[met]] = low[closed], np.minimum(next_kw, tried_kw)[met]
            kw[left[enough]] = most_kw[left[enough]]
            left = left[~(enough | closed | met)]
        kw[left] = low_kw[left]
        return Fit(np.where(kw < 2 * _CLOSE_KW, 0.0, kw), limit, step.copy()), idle - last


def _joined(fits: Sequence[Fit]) -> Fit:
    return Fit(*map(np.concatenate, zip(*fits, strict=True)))
