"""The perfect-foresight optimum: the least total shortfall, and then the least cost at that shortfall.

A linear programme chooses each car's power in each interval. Limits enter as cutting planes: each solution is checked
by AC power flow, the limits that it breaks are linearised there, and the programme is solved again. Every solution is
a bound: no safe policy delivers the same energy for less.

With many nodes the bound settles long before a solution is safe. The search then looks for a safe schedule nearby, and
stops once that is close to the bound. If its effort runs out first, it says that it did not converge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.network import Grid
from evcoord.network.arrays import Floats, frozen

from .cuts import TOLERANCE, Checker
from .effort import Effort, OutOfEffortError
from .layout import Layout, lay_out
from .programme import Programme

_CLOSE_SHARE = 1e-3
_OLD_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9)
_RISES = (0.1, 0.02, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # of each slot's rating
_FIRST_TRY_WORK = 1e9
_TRY_EVERY = 40
_MAX_ITERATIONS = 200
_UNSETTLED = "its search did not converge on a schedule that passes the AC check"


@dataclass(frozen=True, eq=False)
class Optimum:
    cost: float
    energy_kwh: float
    unmet_kwh: float
    delivered_kwh: Floats
    """(sessions,) Only the totals are unique: other splits between sessions and steps may be as good."""
    session_cost: Floats
    """(sessions,)"""
    ev_kw: Floats
    """(steps, nodes) step means"""
    exact: bool
    """Whether limits hold at every instant. If not they hold for step means, and the optimum may be out of reach."""
    converged: bool
    """If not, the schedule breaks a limit or the shortfall is not the least; `cost` still bounds that of its energy."""
    iterations: int
    residual: float
    """The search's last breach of a limit, as `Checker.excess` counts it; infinite with no power-flow solution."""
    missing_kwh: Floats
    """(sessions,) of the request. Discharge loses energy, so this is not the request less `delivered_kwh`."""
    discharged_kwh: float = 0.0
    waypoint_unmet_kwh: float = 0.0
    strict: bool = True
    """If not, a safe schedule may cost a little less."""
    tolerance: float = 0.0
    """If not 0, the figures are bounds, and `ev_kw` is a safe schedule within this share of their cost and energy."""
    merged_minutes: float = 0.0
    """If not 0, limits hold for the means of runs of equal steps, up to this long."""
    failure: str = ""
    """Why it did not converge."""


@dataclass(frozen=True, eq=False)
class _Found:
    kw: Floats
    """(slots,) No safe schedule does better."""
    iterations: int = 0
    residual: float = 0.0
    failure: str = ""
    strict: bool = True
    safe_kw: Floats | None = None
    """A safe schedule close to `kw`, where that is not safe itself."""


def solve(grid: Grid, tariff: Tariff, sessions: Sequence[Session], effort: float = 1.0) -> Optimum:
    """The best that could be done knowing every arrival and real departure, with stays clipped to the run.

    `effort` scales the size and the work that are allowed. Raises `OptimumError` if there is not even a bound.
    """
    timeline, allowed = tariff.timeline, Effort(effort)
    layout = lay_out(grid, tariff, sessions, allowed)
    steps = layout.steps[layout.interval]
    price = np.where(layout.sign > 0, tariff.price[steps], tariff.paid_for_export[steps])
    found = _Found(np.zeros(0))
    if len(layout.max_kw):
        scaled = price / (np.abs([tariff.price, tariff.paid_for_export]).max() or 1.0)
        found = _Search(grid, layout, scaled, allowed).run()

    kw = found.kw
    kwh = kw * layout.sign * layout.hours[layout.interval]
    delivered_kwh, session_cost = np.zeros((2, len(sessions)))
    np.add.at(delivered_kwh, layout.session, kwh)
    np.add.at(session_cost, layout.session, kwh * price)
    delivered_kwh = np.minimum(delivered_kwh, np.where(layout.two_way, np.inf, layout.requested_kwh))  # rounding only
    missing_kwh = np.maximum(layout.requested_kwh - layout.gained_kwh(kw), 0.0)
    ev_kw = np.zeros(grid.base_kw.shape)
    shown_kwh = layout.load_kw(kw if found.safe_kw is None else found.safe_kw) * layout.hours[:, None]
    np.add.at(ev_kw, layout.steps, shown_kwh / (layout.widths[:, None] * timeline.step_h))
    for step, width in zip(layout.steps, layout.widths, strict=True):
        ev_kw[step + 1 : step + width] = ev_kw[step]
    widest = int(layout.widths.max())
    return Optimum(
        cost=float(session_cost.sum()),
        energy_kwh=float(delivered_kwh.sum()),
        unmet_kwh=float(missing_kwh.sum()),
        delivered_kwh=frozen(delivered_kwh),
        session_cost=frozen(session_cost),
        ev_kw=frozen(ev_kw),
        exact=layout.exact,
        converged=not found.failure,
        iterations=found.iterations,
        residual=found.residual,
        missing_kwh=frozen(missing_kwh),
        discharged_kwh=float(np.maximum(-kwh, 0.0).sum()),
        waypoint_unmet_kwh=layout.storage.waypoint_unmet_kwh(kw),
        strict=found.strict,
        failure=found.failure,
        tolerance=0.0 if found.safe_kw is None else _CLOSE_SHARE,
        merged_minutes=widest * timeline.step_us * 60 / HOUR_US if widest > 1 else 0.0,
    )


class _Search:
    """Schedules are (slots,) kW."""

    def __init__(self, grid: Grid, layout: Layout, price: Floats, effort: Effort) -> None:
        self._layout, self._effort = layout, effort
        self._cost = price * layout.sign * layout.hours[layout.interval]
        self._dearest = np.abs(price).max()
        self._checker = Checker(grid, layout, effort)
        # Cut wherever a limit could bind from the start, or load would flee to one uncut interval after another.
        extremes_kw = [layout.load_kw(layout.max_kw * (layout.sign == sign)) for sign in (1, -1)]
        cuts = [cut for load_kw in extremes_kw for cut in self._checker.cuts(load_kw, from_edge=True)]
        self._programme = Programme(layout, price, effort)
        self._programme.add(cuts)

    def run(self) -> _Found:
        programme, effort = self._programme, self._effort
        found, kw, safe_kw, next_try = None, None, None, _FIRST_TRY_WORK * effort.scale
        try:
            for iteration in range(1, _MAX_ITERATIONS + 1):
                corner_kw = programme.solve()
                kw, residual = self._blend(kw, corner_kw)
                found = best = _Found(kw, iteration, residual, _UNSETTLED, programme.strict)
                if residual > TOLERANCE:
                    if not self._close(safe_kw, corner_kw):
                        # Cuts at the mix are near the optimum; those at the corner make the next solution differ.
                        added = sum(map(self._cut, [kw] if kw is corner_kw else [kw, corner_kw]))
                        if not added or effort.spent > next_try or iteration % _TRY_EVERY == 0:
                            safe_kw, next_try = self._safe_near(kw), 1.5 * effort.spent
                        if not self._close(safe_kw, corner_kw):
                            if added:
                                continue
                            break
                    best = replace(found, kw=corner_kw, safe_kw=safe_kw)
                if programme.shortfall_is_least(best.kw):
                    return replace(best, failure="")
                if not programme.raise_penalty():
                    break
                kw = None
        except OutOfEffortError as error:
            if found is None:
                raise
            return replace(found, failure=str(error))
        assert found
        return found

    def _residual(self, kw: Floats) -> float:
        return float(self._checker.excess(self._layout.load_kw(kw)).max())

    def _cut(self, kw: Floats) -> int:
        cuts = self._checker.cuts(self._layout.load_kw(kw))
        self._programme.add(cuts)
        return len(cuts)

    def _blend(self, old_kw: Floats | None, new_kw: Floats) -> tuple[Floats, float]:
        """The mix of two solutions that breaks the limits least, and by how much.

        Solutions jump between corners of the cuts, which stand outside a curved limit; a mix lies further in. Neither
        costs more than the optimum, so the mix does not.
        """
        best_kw, least = new_kw, self._residual(new_kw)
        if old_kw is not None and least > TOLERANCE:
            for share in _OLD_SHARES:
                if (residual := self._residual(mix_kw := new_kw + share * (old_kw - new_kw))) < least:
                    best_kw, least = mix_kw, residual
        return best_kw, least

    def _safe_near(self, kw: Floats) -> Floats | None:
        """A safe schedule, found by letting each power rise less and less: tangents are true over short moves."""
        max_kw, safe_kw = self._layout.max_kw, None
        for rise in _RISES:
            self._programme.cap(np.minimum(kw + rise * max_kw, max_kw))
            kw = self._programme.solve()
            if self._residual(kw) <= TOLERANCE:
                safe_kw = kw
                break
            if not self._cut(kw) and not rise:
                break
        self._programme.cap(max_kw)
        return safe_kw

    def _close(self, safe_kw: Floats | None, bound_kw: Floats) -> bool:
        """Energy that the safe schedule lacks is also charged to its cost, at the highest price."""
        if safe_kw is None:
            return False
        lacking_kwh = max(self._programme.short_kwh(safe_kw) - self._programme.short_kwh(bound_kw), 0.0)
        dearer = abs(self._cost @ (safe_kw - bound_kw)) + lacking_kwh * self._dearest
        energy_kwh = np.abs(self._layout.gained_kwh(bound_kw)).sum()
        return bool(lacking_kwh <= _CLOSE_SHARE * energy_kwh and dearer <= _CLOSE_SHARE * abs(self._cost @ bound_kw))
