"""Load levelling: cars charge and discharge for the least sum of squared load, and keep their way-points.

Lu et al., IET Smart Grid 3 (2020), Eq. 3-24. Cars that are alike form a pool with one schedule, as the paper's
collective battery does. The paper plans one day for cars that are always there, with no network. Here a car is planned
when it arrives, beside the plans of the rest, and again when its plan has grown old. Between searches the plan is
mended to fit the allocation and the limits. A swarm takes one pool at a time, and repairs the particles that it checks:
a car that cannot discharge must get exactly its request, which no random point does.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import Field

from evcoord.agents.streams import SeededGlobals
from evcoord.network.arrays import Floats, Ints

from ..context.memory import Memory
from ..views import PolicySettings, SchedulerView
from .exact import QpError, level_exactly
from .plan import SLIGHT, Plan
from .search import Search, inertias

_MOVED_KW = 0.01
_SHORT_KWH = 1e-4


@dataclass
class _Memory:
    """Of one aggregator. Times are hours since the epoch."""

    changed_h: float = -np.inf
    """When a car last came, or a plan had to be mended."""
    searched_h: dict[str, float] = field(default_factory=dict)


class Levelling:
    heeds = ("discharge", "later steps")

    class Settings(PolicySettings):
        method: Literal["improved", "plain", "qp"] = Field(
            default="improved", description="The improved swarm, a plain one, or the exact quadratic programme"
        )
        scope: Literal["region", "area", "bus"] = Field(
            default="region", description="The load that a car levels: all of it, its load class's, or its bus's"
        )
        inertia: Literal["linear", "quadratic"] = Field(
            default="linear", description="How the improved swarm's inertia falls from 0.9 to 0.4"
        )
        particles: int = Field(default=30, ge=2, le=10_000, description="Particles")
        iterations: int = Field(default=40, ge=1, le=10**6, description="Moves of the swarm in each search")
        passes: int = Field(default=1, ge=1, le=1000, description="Searches for each pool of cars, in turn")
        qp_pools: int = Field(default=12, ge=1, le=200, description="Most pools of like cars in one QP")
        replan_hours: float = Field(
            default=3, ge=0, description="A plan this old is searched again, if anything has changed since"
        )

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or self.Settings()
        self._memories: Memory[dict[str, _Memory]] = Memory(dict)

    def schedule(self, view: SchedulerView) -> Floats:
        plan = Plan(view, self._settings.scope)
        plan.mend(view.laxity_h)
        new, due = self._due(view, moved=bool(np.abs(plan.kw - view.planned_kw).max() > _MOVED_KW))
        if len(due):
            held_kw, first, short_kwh = plan.kw.copy(), plan.squares(), plan.short_kwh().sum()
            pools = plan.pools(due)
            exact = self._settings.method == "qp"
            iterations, detail = (
                self._solve(view, plan, pools) if exact else _search(self._settings, view, plan, pools, new)
            )
            plan.mend(view.laxity_h)
            if plan.short_kwh().sum() > short_kwh + _SHORT_KWH:
                plan.kw = held_kw
            if iterations:
                view.note_search(f"levelling {self._settings.method}", iterations, first, plan.squares(), **detail)
        return _at_the_meter(view, plan.kw)

    def _due(self, view: SchedulerView, moved: bool) -> tuple[set[int], Ints]:
        """The cars that are new, and all those to be searched for, the most pressed first."""
        now_h = view.time.timestamp() / 3600
        memory = self._memories.of(view).setdefault(view.aggregator, _Memory())
        searched_h = np.array([memory.searched_h.get(session, -np.inf) for session in view.sessions])
        new = np.isinf(searched_h)
        if moved or new.any():
            memory.changed_h = now_h
        old = (searched_h < memory.changed_h) & (searched_h <= now_h - self._settings.replan_hours + 1e-6)
        due = new | (old & view.new_step)
        memory.searched_h = dict(zip(view.sessions, np.where(due, now_h, searched_h).tolist(), strict=True))
        order = np.argsort(view.laxity_h, kind="stable")
        return set(np.flatnonzero(new).tolist()), order[due[order]]

    def _solve(self, view: SchedulerView, plan: Plan, pools: list[Ints]) -> tuple[int, dict[str, Any]]:
        size, iterations = self._settings.qp_pools, 0
        for _ in range(self._settings.passes if len(pools) > size else 1):
            for first in range(0, len(pools), size):
                try:
                    iterations += level_exactly(plan, pools[first : first + size])
                except QpError as error:
                    view.note(fallback="the improved swarm plans these cars", problem=str(error))
                    _search(Levelling.Settings(), view, plan, pools[first : first + size], set())
        return iterations, {"pools": len(pools)}


def _search(
    settings: Levelling.Settings, view: SchedulerView, plan: Plan, pools: list[Ints], new: set[int]
) -> tuple[int, dict[str, Any]]:
    improved = settings.method == "improved"
    weights = inertias(settings.inertia if improved else "constant", settings.iterations)
    search = Search(improved, settings.particles, weights, view.rng)
    with SeededGlobals(view.rng):
        for done in range(settings.passes):
            for pool in pools:
                search.level(plan, pool, resume=done > 0 or pool[0] not in new)
    moves = len(search.history)
    share = search.checked / max(moves * settings.particles, 1)  # R of Eq. 21
    return moves, {"history": np.array(search.history), "pools": len(pools), "checked_share": round(share, 6)}


def _at_the_meter(view: SchedulerView, kw: Floats) -> Floats:
    """Where efficiency depends on the rate, draw now what stores the planned energy, as far as the allocation goes."""
    if view.circuit is not None:
        planned_kw, charging = kw[:, 0].copy(), kw[:, 0] > SLIGHT
        for _ in range(4):
            stored_kw = np.where(charging, view.stored_kw(kw[:, 0]), 1.0)
            needed_kw = np.minimum(kw[:, 0] * planned_kw * view.efficiency / stored_kw, view.max_kw)
            kw[:, 0] = np.where(charging, needed_kw, planned_kw)
    charge_kw = np.maximum(kw, 0.0)
    over_kw = np.maximum(kw.sum(axis=0) - view.allocation_kw, 0.0)
    return kw - charge_kw * over_kw / np.maximum(charge_kw.sum(axis=0), SLIGHT)
