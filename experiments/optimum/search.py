"""The perfect-foresight optimum: the least total shortfall, and then the least cost, or other goal, at that shortfall.

A linear programme chooses each car's power in each interval. Limits enter as cutting planes: each solution is checked
by AC power flow, the limits that it breaks are linearised there, and the programme is solved again. Every solution is
a bound: no safe policy delivers the same energy for less.

With many nodes the bound settles long before a solution is safe. The search then looks for a safe schedule nearby, and
stops once that is close to the bound. If its effort runs out first, it says that it did not converge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from evcoord.agents.core.limits import SharedLimits
from evcoord.agents.economics import Tariff
from evcoord.agents.physics.session import Session
from evcoord.agents.physics.timeline import HOUR_US
from evcoord.agents.sites.bill import Flows, added_energy_cost, cost_at
from evcoord.agents.sites.site import Site
from evcoord.network import Grid
from evcoord.network.arrays import Floats, frozen

from .cuts import TOLERANCE, Checker
from .effort import Effort, OutOfEffortError
from .goal import Goal
from .layout import lay_out
from .meters import flows_of
from .programme import Case, Programme

_CLOSE_SHARE = 1e-3
_OLD_SHARES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9)
_RISES = (0.1, 0.02, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # of each power's rating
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
    value: float = 0.0
    """Of the goal. No safe schedule that delivers as much has less."""
    mean_wait_h: float | None = None
    """As counted in `value`, if every session's wait counts."""
    at_sites: Sequence[tuple[Site, Flows]] = ()
    """What their devices add to their bills is in `cost`, and in no session's."""
    co2_kg: float | None = None


@dataclass(frozen=True, eq=False)
class _Found:
    x: Floats
    """No safe schedule does better."""
    iterations: int = 0
    residual: float = 0.0
    failure: str = ""
    strict: bool = True
    safe: Floats | None = None
    """A safe solution close to `x`, where that is not safe itself."""


def solve(
    grid: Grid, tariff: Tariff, sessions: Sequence[Session], effort: float = 1.0, goal: Goal | None = None
) -> Optimum:
    """The best that could be done knowing every arrival and real departure, with stays clipped to the run.

    `effort` scales the size and the work that are allowed. Raises `OptimumError` if there is not even a bound.
    """
    timeline, allowed, goal = tariff.timeline, Effort(effort), goal or Goal.least_cost(len(sessions))
    layout = lay_out(grid, goal.objective.prices(tariff), sessions, goal, allowed)
    powers, base_kw = layout.powers, grid.base_kw.sum(axis=1)
    found, wait_h = _Found(np.zeros(0)), np.zeros(0)
    shares = shown = found.x
    idle = sum(cost_at(site, Flows.idle(site), goal.objective.prices(site.tariff)) for site in goal.sites)
    value = goal.peak_price(tariff) * tariff.paid_peaks_kw(base_kw) + goal.objective.shared_weight * idle
    if len(powers.slot):
        search = _Search(grid, Case(layout, sessions, goal, tariff, base_kw), allowed)
        found, programme = search.run(), search.programme
        shares, shown = programme.shares(found.x), programme.shares(found.x if found.safe is None else found.safe)
        value, wait_h = programme.value(found.x), programme.wait_h(found.x)

    kwh, steps = shares * powers.rating_kw * layout.hours[powers.step], layout.steps[powers.step]
    delivered_kwh, session_cost = np.zeros((2, len(sessions)))
    np.add.at(delivered_kwh, powers.device, kwh)
    np.add.at(session_cost, powers.device, kwh * np.where(kwh > 0, tariff.price[steps], tariff.paid_for_export[steps]))
    devices, at_sites = layout.flexibility.devices, flows_of(goal, layout, shares)
    session_cost[devices["site_index"] >= 0], cars = 0.0, ~devices["stationary"]
    co2_kg = None
    if tariff.co2_kg_per_kwh is not None:
        apart_kg = (kwh * tariff.co2_kg_per_kwh[steps])[devices["site_index"][powers.device] < 0].sum()
        co2_kg = float(apart_kg + sum(added_energy_cost(*own, own[0].tariff.in_co2()) for own in at_sites))
    delivered_kwh = np.minimum(delivered_kwh, np.where(layout.two_way, np.inf, layout.balance_kwh))  # rounding only
    missing_kwh = np.maximum(layout.balance_kwh - layout.gained_kwh(shares), 0.0)
    ev_kw = np.zeros(grid.base_kw.shape)
    shown_kwh = layout.load_kw(shown) * layout.hours[:, None]
    np.add.at(ev_kw, layout.steps, shown_kwh / (layout.widths[:, None] * timeline.step_h))
    for step, width in zip(layout.steps, layout.widths, strict=True):
        ev_kw[step + 1 : step + width] = ev_kw[step]
    widest = int(layout.widths.max())
    return Optimum(
        cost=float(session_cost.sum() + sum(added_energy_cost(*own, own[0].tariff) for own in at_sites)),
        energy_kwh=float(delivered_kwh[cars].sum()),
        unmet_kwh=float(missing_kwh.sum()),
        delivered_kwh=frozen(delivered_kwh),
        session_cost=frozen(session_cost),
        ev_kw=frozen(ev_kw),
        exact=layout.exact,
        converged=not found.failure,
        iterations=found.iterations,
        residual=found.residual,
        missing_kwh=frozen(missing_kwh),
        discharged_kwh=float(np.maximum(-kwh, 0.0)[cars[powers.device]].sum()),
        waypoint_unmet_kwh=layout.waypoint_unmet_kwh(shares),
        strict=found.strict,
        failure=found.failure,
        tolerance=0.0 if found.safe is None else _CLOSE_SHARE,
        value=value,
        mean_wait_h=float(wait_h[cars].mean()) if len(wait_h) and goal.wait_weight[cars].all() else None,
        at_sites=at_sites,
        co2_kg=co2_kg,
        merged_minutes=widest * timeline.step_us * 60 / HOUR_US if widest > 1 else 0.0,
    )


class _Search:
    def __init__(self, grid: Grid, case: Case, effort: Effort) -> None:
        self._case, self._layout, self._effort = case, case.layout, effort
        self._checker = Checker(grid, case.layout, effort)
        self._doubtful: list[SharedLimits] = []
        self.programme = Programme(case, effort)

    def run(self) -> _Found:
        programme, effort, layout = self.programme, self._effort, self._layout
        found, x, safe, next_try = None, None, None, _FIRST_TRY_WORK * effort.scale
        try:
            # Cut wherever a limit could bind from the start, or load would flee to one uncut interval after another.
            for sign in (1, -1):
                all_on = (sign * layout.powers.rating_kw > 0).astype(float)
                self._add(self._checker.cuts(layout.load_kw(all_on), from_edge=True))
            for iteration in range(1, _MAX_ITERATIONS + 1):
                corner = programme.solve()
                found = _Found(corner, iteration, np.inf, _UNSETTLED, self._is_strict(corner))
                if x is None and effort.spent < effort.left and programme.tighten():
                    self._cut(corner)
                    continue
                x, residual = self._blend(x, corner)
                found = replace(found, residual=residual)
                best = replace(found, x=x)
                if residual > TOLERANCE:
                    if not self._close(safe, corner):
                        # Cuts at the mix are near the optimum; those at the corner make the next solution differ.
                        added = sum(map(self._cut, [x] if x is corner else [x, corner]))
                        if not added or effort.spent > next_try or iteration % _TRY_EVERY == 0:
                            safe, next_try = self._safe_near(x), 1.5 * effort.spent
                        if not self._close(safe, corner):
                            if added:
                                continue
                            break
                    best = replace(found, safe=safe)
                if programme.shortfall_is_least(best.x):
                    return replace(best, failure="")
                if not programme.raise_penalty():
                    break
                x = None
        except OutOfEffortError as error:
            if found is None:
                # Without the grid the cars do not touch, which is quick to solve and still a bound.
                self.programme = Programme(self._case, Effort(effort.scale / 2))
                found = _Found(self.programme.solve(), 0, np.inf)
            return replace(found, failure=str(error))
        assert found
        return found

    def _load_kw(self, x: Floats) -> Floats:
        return self._layout.load_kw(self.programme.shares(x))

    def _residual(self, x: Floats) -> float:
        return float(self._checker.excess(self._load_kw(x)).max())

    def _cut(self, x: Floats) -> int:
        cuts = self._checker.cuts(self._load_kw(x))
        self._add(cuts)
        return len(cuts)

    def _add(self, cuts: list[SharedLimits]) -> None:
        self._doubtful += [cut for cut in cuts if self._checker.doubtful[cut.names].any()]
        self.programme.add(cuts)

    def _is_strict(self, x: Floats) -> bool:
        """Whether the solution leans on no cut that may exclude safe loads."""
        load_kw = self._load_kw(x)
        touched = (
            cut.names[load_kw[cut.steps[0]] @ cut.weights >= cut.headroom_kw[:, 0] - 1e-5] for cut in self._doubtful
        )
        return not any(self._checker.doubtful[names].any() for names in touched)

    def _blend(self, old: Floats | None, new: Floats) -> tuple[Floats, float]:
        """The mix of two solutions that breaks the limits least, and by how much.

        Solutions jump between corners of the cuts, which stand outside a curved limit; a mix lies further in. Neither
        costs more than the optimum, so the mix does not.
        """
        best, least = new, self._residual(new)
        if old is not None and least > TOLERANCE:
            for share in _OLD_SHARES:
                if (residual := self._residual(mix := new + share * (old - new))) < least:
                    best, least = mix, residual
        return best, least

    def _safe_near(self, x: Floats) -> Floats | None:
        """A safe solution, found by letting each power rise less and less: tangents are true over short moves."""
        programme, safe = self.programme, None
        for rise in _RISES:
            programme.cap(np.minimum(programme.shares(x) + rise, 1.0))
            x = programme.solve()
            if self._residual(x) <= TOLERANCE:
                safe = x
                break
            if not self._cut(x) and not rise:
                break
        programme.cap(1.0)
        return safe

    def _close(self, safe: Floats | None, bound: Floats) -> bool:
        """Energy that the safe solution lacks is also charged to its cost, at the highest price."""
        if safe is None:
            return False
        programme = self.programme
        lacking_kwh, value = max(programme.short_kwh(safe) - programme.short_kwh(bound), 0.0), programme.value(bound)
        dearer = abs(programme.value(safe) - value) + lacking_kwh * programme.dearest
        energy_kwh = np.abs(self._layout.gained_kwh(programme.shares(bound))).sum()
        return bool(lacking_kwh <= _CLOSE_SHARE * energy_kwh and dearer <= _CLOSE_SHARE * abs(value))
