"""A rolling MILP: at the start of each step, plan every stay for least cost, and carry out the first step.

Sabillon Antunez et al., IEEE Trans. Sustainable Energy (2016), Eq. 1, 8-10, 17-23 and 48-52. A car charges, idles or
discharges at its rating: binary for the next steps, relaxed after them. Discharge comes before any charge and leaves a
reserve. Expected cars take their room, generators are dispatched, and energy not delivered has a price.

The paper carries every voltage and current as a variable. Here the network is a few tangents to our AC flow, for the
limits that bind, and the step that is carried out is checked by that flow. The paper's events fall on steps; between
ours the plan is mended. A car that would otherwise leave short may take less than its rating, if no more fits.

Whole steps and discharging first suit the paper's long charges, but cost a car that needs a few steps much of its
saving. So they hold only with `paper_rules`; otherwise any share of a step can be bought or sold, in any order.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from evcoord.network.arrays import Bools, Floats

from ...core.limits import SharedLimits
from ..context.memory import Memory
from ..views import PolicySettings, Schedule, SchedulerView
from .cars import Cars, cars_of
from .mending import Mending
from .model import Model, Terms
from .network import Network
from .solver import NoSolutionError

_CUT_ROUNDS = 12
_CUT_EFFORT = 0.3
_WHOLE_ROUNDS = 3
_LATE_SOLVES = 2
_TOLERANCE_KW = 1.0
_KEPT_AT_LEAST = 0.75
"""Of the headroom, by the AC flow. To insist on all of it takes many more cuts."""
_NEAR_KW = 20.0
"""A cut this close to the plan is kept for the next solve."""
_SHORT_KWH = 0.01


@dataclass
class _Memory:
    """Of one aggregator. Steps are known by their end."""

    time: datetime
    generator_kva: NDArray[np.complex128]
    charging: set[str] = field(default_factory=set)
    has_charged: set[str] = field(default_factory=set)
    short: set[str] = field(default_factory=set)
    rationed_kw: Floats | None = None
    """The allocation of the last solve: infinite where every car fitted."""
    step_time: datetime | None = None
    late_solves: int = 0
    """In this step, after its first instant."""
    overloaded: bool = False
    """Whether the last plan could not serve the fleet."""
    failures: int = 1
    """Solves in a row that gave nothing. To have no plan yet counts as one."""
    buses: tuple[str, ...] = ()
    cuts: list[tuple[int, SharedLimits]] = field(default_factory=list)
    supply: dict[int, Floats] = field(default_factory=dict)


class Milp:
    heeds = ("cost", "prices", "discharge", "generators", "expected", "later steps")

    dispatches = True

    class Settings(PolicySettings):
        paper_rules: bool = Field(
            default=False, description="A car takes whole steps at its rating, and discharges only before it charges"
        )
        binary_steps: int = Field(default=3, ge=1, description="Steps planned as whole, with `paper_rules`")
        shortfall_price_per_kwh: float = Field(
            default=10, gt=0, le=1e6, description="Of energy not delivered; at least 20 times the dearest price is used"
        )
        losses: bool = Field(default=True, description="Also pay for the losses that a car or generator adds")
        headroom: float = Field(
            default=0.04, ge=0, lt=1, description="Share of the feeder's room that plans leave free in later steps"
        )
        gap: float = Field(default=0.01, ge=0, le=1, description="A plan this close to the bound is good enough")
        nodes: int = Field(default=20, ge=0, le=10**9, description="Most nodes in a branch and bound; 0 is none")
        search_cars: int = Field(default=12, ge=1, description="Most cars whose plans a branch and bound reopens")
        iterations: int = Field(
            default=100_000,
            ge=1,
            le=10**9,
            description="Most simplex iterations in a solve; with no plan by then, it falls back",
        )
        car_steps: int = Field(
            default=30_000, ge=1, description="Most cars x steps in a solve; a larger run is refused"
        )

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or self.Settings()
        self._memories: Memory[dict[str, _Memory]] = Memory(dict)
        self.max_car_steps = self._settings.car_steps

    def schedule(self, view: SchedulerView) -> Schedule:
        memory, plan_kw = self._recall(view), None
        has_charged = np.array([session in memory.has_charged for session in view.sessions], bool)
        has_charged &= self._settings.paper_rules
        if view.new_step:
            memory.late_solves, memory.step_time = 0, view.time
        if view.new_step or _has_more(view, memory):
            memory.late_solves += view.time != memory.step_time
            try:
                plan_kw, memory.failures = self._solve(view, memory, has_charged), 0
            except NoSolutionError as error:
                memory.failures += 1
                way = "cars charge as soon as the limits allow" if memory.failures > 1 else "the last plan is kept"
                view.notes.append(("no_plan", {"fallback": way, "problem": str(error)}))
        if plan_kw is None:
            last_kw = np.where(has_charged[:, None], np.maximum(view.planned_kw, 0.0), view.planned_kw)
            mending = Mending(view, last_kw, memory.generator_kva)
            mending.carry_on()
        else:
            mending = Mending(view, plan_kw, memory.generator_kva)
        schedule = mending.schedule(at_once=memory.failures > 1)
        if plan_kw is not None and mending.stopped:
            view.note(repaired="the AC check switched cars off", cars=mending.stopped)
        memory.charging = {view.sessions[car] for car in np.flatnonzero(np.asarray(schedule.kw)[:, 0] > 0)}
        return schedule

    def _recall(self, view: SchedulerView) -> _Memory:
        memories = self._memories.of(view)
        memory = memories.get(view.aggregator)
        if memory is None:
            memory = memories[view.aggregator] = _Memory(view.time, np.zeros(len(view.generators), complex))
        if view.time.timestamp() > memory.time.timestamp():
            memory.has_charged = (memory.has_charged | memory.charging).intersection(view.sessions)
            memory.time = view.time
        return memory

    def _solve(self, view: SchedulerView, memory: _Memory, has_charged: Bools) -> Floats:
        settings = self._settings
        cars = cars_of(view, has_charged)
        network = Network(view, cars.buses)
        ends = np.round(view.time.timestamp() + 3600 * view.step_h.cumsum()).astype(int).tolist()
        cuts, supply = self._carried_over(memory, cars, network, ends)

        def model_of(whole: bool) -> Model:
            limits = settings.shortfall_price_per_kwh, settings.headroom, settings.iterations
            model = Model(view, cars, supply, Terms(settings.binary_steps * whole, settings.paper_rules, *limits))
            model.add(cuts)
            return model

        # A full feeder has no room to waste on whole steps, and to round them there takes very long.
        model = model_of(whole := settings.paper_rules and not memory.overloaded)
        x = self._relaxed(model, network, cuts, until_overloaded=whole)
        memory.overloaded = model.overloaded(x)
        if whole and memory.overloaded:
            x = self._relaxed(model := model_of(False), network, cuts)
        first, gap = float(model.solver.costs @ x), 0.0
        if model.binary.any():
            x, first, gap = self._rounded(model, network, cuts, x)
        points, solver = model.points(x), model.solver
        near = (_near(cut, points[cut.steps[0]], settings.headroom) for cut in cuts)
        memory.cuts = [(ends[cut.steps[0]], cut) for cut in near if len(cut.names)]
        memory.rationed_kw = np.where(model.rationed, view.allocation_kw, np.inf)
        generator_kw, generator_kvar = np.split(points[0, len(cars.buses) :], 2)
        memory.generator_kva = generator_kw + 1j * generator_kvar
        effort = {"gap": round(gap, 6), "nodes": solver.nodes, "binaries": int(model.binary.sum())}
        effort["cuts"] = sum(len(cut.names) for cut in cuts)
        view.note_search("milp", solver.iterations, first, float(solver.costs @ x), **effort)
        _name_the_short(view, memory, model.short_kwh(x))
        return model.plan_kw(x)

    def _relaxed(
        self, model: Model, network: Network, cuts: list[SharedLimits], until_overloaded: bool = False
    ) -> Floats:
        """Solve with shares of steps, and add to `cuts` what the AC flow objects to, until it agrees."""
        x, tolerance_kw = model.solver.relaxed(), _tolerance_kw(model) + 0.01
        for _ in range(_CUT_ROUNDS):
            # The rest is for rounding. The next solve goes on from these cuts, and this step is checked anyway.
            spent = model.solver.iterations > _CUT_EFFORT * self._settings.iterations
            if (
                spent
                or (until_overloaded and model.overloaded(x))
                or not _cut_off(model, network, cuts, x, tolerance_kw)
            ):
                break
            x = model.solver.relaxed()
        return x

    def _rounded(
        self, model: Model, network: Network, cuts: list[SharedLimits], x: Floats
    ) -> tuple[Floats, float, float]:
        """As `_made_whole`, again while the AC flow objects."""
        settings, found = self._settings, self._made_whole(model, x)
        checked = settings.binary_steps if len(model.cars.flexibility.devices) <= settings.search_cars else 1
        tolerance_kw = np.where(np.arange(model.steps) < checked, _tolerance_kw(model), np.inf)
        with suppress(NoSolutionError):
            for left in reversed(range(_WHOLE_ROUNDS)):
                if not _cut_off(model, network, cuts, found[0], tolerance_kw) or not left:
                    break
                found = self._made_whole(model, self._relaxed(model, network, cuts))
        return found

    def _carried_over(
        self, memory: _Memory, cars: Cars, network: Network, ends: list[int]
    ) -> tuple[list[SharedLimits], Floats]:
        """The last solve's cuts and loss factors, which still hold unless a bus is new."""
        keep = np.zeros(0, np.int64)
        if set(cars.buses) <= set(memory.buses):
            units = np.arange(network.size - len(cars.buses))
            keep = np.concatenate([np.searchsorted(memory.buses, cars.buses), len(memory.buses) + units]).astype(int)
        else:
            memory.cuts, memory.supply = [], {}
        step_of = {end: step for step, end in enumerate(ends)}
        cuts = [
            cut._replace(steps=np.array([step_of[end]]), weights=cut.weights[keep])
            for end, cut in memory.cuts
            if end in step_of
        ]
        supply = {end: memory.supply[end][keep] for end in ends if end in memory.supply}
        for step, end in enumerate(ends):
            if end not in supply:
                supply[end] = network.supply(step) if self._settings.losses else network.lossless
        memory.buses, memory.supply, memory.cuts = cars.buses, supply, []
        return cuts, np.array([supply[end] for end in ends])

    def _made_whole(self, model: Model, relaxed: Floats) -> tuple[Floats, float, float]:
        """A solution with whole binaries, the cost of the first one found, and the gap."""
        settings, solver = self._settings, model.solver
        turnover, bound = max(model.turnover(relaxed), 1e-9), float(solver.costs @ relaxed)
        allowance = settings.gap * turnover + 1e-9
        # The first step comes last, so that it can take up what rounding the others has lost.
        steps = np.unique(model.step[model.binary])[::-1]
        groups = [np.flatnonzero(model.binary & (model.step == step)) for step in steps]
        # Few cars have fractions, and it is far quicker to move those alone.
        found, held = list[Floats](), model.held(~model.split(relaxed))
        with suppress(NoSolutionError):
            found.append(solver.dive(relaxed, groups, ~model.gives, held, allowance))
        if not found or solver.costs @ found[0] > bound + allowance:
            try:
                found.append(solver.dive(relaxed, groups, ~model.gives, held[:0], allowance))
            except NoSolutionError:
                if not found:
                    raise
        x, first = min(found, key=lambda x: float(solver.costs @ x)), float(solver.costs @ found[0])
        if settings.nodes and solver.costs @ x > bound + allowance:
            # Reopen the cars whose plans the rounding has changed most.
            changed = np.abs(model.costs_by_car(x) - model.costs_by_car(relaxed))
            free = np.isin(np.arange(len(changed)), np.argsort(-changed, kind="stable")[: settings.search_cars])
            x, proved = solver.search(x, np.flatnonzero(model.binary), model.held(~free), settings.nodes, allowance)
            bound = max(bound, proved) if free.all() else bound
        return (
            x,
            first,
            max(float(solver.costs @ x) - bound, 0.0) / max(turnover, float(np.abs(solver.costs * x).sum())),
        )


def _near(cut: SharedLimits, point: Floats, headroom: float) -> SharedLimits:
    near = point @ cut.weights > (1 - headroom) * cut.headroom_kw[:, 0] - _NEAR_KW
    return SharedLimits(cut.weights[:, near], cut.headroom_kw[near], cut.steps, cut.names[near])


def _tolerance_kw(model: Model) -> Floats:
    return np.where(np.arange(model.steps) > 0, _TOLERANCE_KW, 0.0)


def _cut_off(model: Model, network: Network, cuts: list[SharedLimits], x: Floats, tolerance_kw: Floats) -> bool:
    new = network.cuts(model.points(x), model.kept(x) * _KEPT_AT_LEAST, tolerance_kw)
    model.add(new)
    cuts.extend(new)
    return bool(new)


def _has_more(view: SchedulerView, memory: _Memory) -> bool:
    """Whether an allocation has brought power where the last solve lacked it.

    Over slow links it comes after the step has begun. That is worth a solve only if the plan leaves a car short.
    """
    if view.time != memory.step_time and (not memory.short or memory.late_solves >= _LATE_SOLVES):
        return False
    if memory.rationed_kw is None or len(memory.rationed_kw) != len(view.step_h):
        return False
    return bool((view.allocation_kw > memory.rationed_kw + view.max_kw.min(initial=np.inf) / 2).any())


def _name_the_short(view: SchedulerView, memory: _Memory, short_kwh: Floats) -> None:
    short = {name: kwh for name, kwh in zip(view.sessions, short_kwh.tolist(), strict=False) if kwh > _SHORT_KWH}
    for session, kwh in short.items():
        if session not in memory.short:
            view.note(shortfall="the plan leaves this car short", session=session, short_kwh=round(kwh, 3))
    memory.short = set(short)
