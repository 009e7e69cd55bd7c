"""A feeder with its base load, limits and equipment over the steps of a run: the read-only grid model."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints, frozen
from ..controls import settled
from ..equipment import Equipment
from ..feeder import Extras, Feeder
from .limits import Limit, Limits, LimitTable, beside_base
from .rough import Anchor
from .solver import Flow, PowerFlow

_PROBE_KW = 0.1
_LARGE_NODES = 1000
_LARGE_MARGIN = 0.01
"""On a large feeder plans leave this share of the room, or each car anywhere would tip some full line over."""
_NOTHING = Equipment()
_BY_STEP = (
    *("base_kw", "base_kvar", "base_total_kw", "_special_kva", "_plain_kva", "base_room", "_lift_pu"),
    *(f"base_flow.{name}" for name in ("vm_pu", "substation_kw", "loss_kw", "current_a")),
)


class Grid:
    """Answers "what if the cars drew this?".

    Methods take `ev_kw` as (cases, nodes), `steps` as (cases,), the step of the run that each case is in, and
    optionally the equipment's `settings`, one row for all cases or one for each. The base load is measured at rest:
    capacitors out, tap at neutral, generators off. The feeder's own controls stand at `positions`.
    """

    def __init__(
        self,
        feeder: Feeder,
        classes: Sequence[str],
        base_kw: Floats,
        base_kvar: Floats,
        limits: Limits,
        equipment: Equipment = _NOTHING,
        special_kva: Complexes | None = None,
        *,
        hours: Floats | None = None,
        kvar_per_kw: float = 0.0,
    ) -> None:
        """`special_kva` is the part of the base load in the feeder's special loads, as (steps, loads). `hours` is
        the time of day of each step, for controls on a clock. The cars draw `kvar_per_kw`."""
        if special_kva is None and len(feeder.special.node):
            raise ValueError(f"{feeder.name} has special loads, so special_kva must be given")
        self.feeder, self.equipment = feeder, equipment
        self.classes = tuple(classes)
        """The load class of each node."""
        self.base_kw = frozen(np.array(base_kw, float))
        """(steps, nodes)"""
        self.base_kvar = frozen(np.array(base_kvar, float))
        special_kva = special_kva if len(feeder.special.node) else None
        self.base_total_kw = frozen(self.base_kw.sum(axis=1))
        """(steps,)"""
        self._special_kva, self._plain_kva = special_kva, None
        if special_kva is not None:
            self._plain_kva = (
                self.base_kw + 1j * self.base_kvar - feeder.special.at_nodes(special_kva, len(feeder.buses))
            )
        self._settings: Floats | None = None
        self._settings_by_step: Floats | None = None
        self._power_flow = PowerFlow(feeder)
        self._table = LimitTable(feeder, classes, limits)
        self.limits = self._table.limits
        self.limits_by_step_kw = limits.by_step_kw
        """Those that vary, by name."""
        self.noise = self._table.noise
        """(limits,) slack smaller than this is rounding."""
        self._hours, self._kvar_per_kw = hours, kvar_per_kw
        self._last: list[Any] = [None, None]
        """The last single case and its solution. The allocator, the controls and the DNO often ask for the same."""
        self._anchor: Anchor | None = None
        self._warm = False
        """Whether a single case starts from the last. Only a run's own grid may, or runs would not repeat exactly."""
        self._learning: dict[str, Any] = {}
        self.positions: Ints = np.zeros((len(self.base_kw), len(feeder.controls)), np.int64)
        """(steps, controls) where the base load alone takes them. A simulation keeps the present ones in its `own`."""
        standing = np.array([control.rest for control in feeder.controls])
        for step in range(len(self.base_kw) if feeder.controls else 0):
            standing = self.positions[step] = self.settle(np.zeros(len(feeder.buses)), step, standing)
        frozen(self.positions)
        steps = np.arange(len(self.base_kw))
        self.base_flow = _frozen(self._power_flow.solve(*self.cases(np.zeros(self.base_kw.shape), steps)))
        self.base_room = frozen(np.nan_to_num(self._table.slack(self.base_kw, self.base_flow, steps), copy=False))
        """(steps, limits) what the base load leaves of each; negative past it, and 0 with no solution.

        It is the only table of that size that is kept, since a year's has millions of cells.
        """
        self.large = len(feeder.buses) > _LARGE_NODES
        """Whether a power flow costs more than all else that follows an event."""
        curved = _LARGE_MARGIN * self.large * np.array([limit.unit != "kW" for limit in self.limits])
        self._kept, self._none_kept = np.array([100 * self.noise, curved]), np.zeros((2, len(self.limits)))
        self._use = np.zeros((len(feeder.buses), len(self.limits)))
        self._measured = np.zeros(len(feeder.buses), bool)
        self._probed = int(np.argmax(np.nan_to_num(self.base_flow.substation_kw, nan=-np.inf)))
        self.most_use = np.zeros(len(self.limits))
        """(limits,) the most that a kW uses, among the nodes that have been asked about."""
        self._loss_share = np.zeros(len(feeder.buses))

    def limit_at(self, index: int, step: int) -> Limit:
        """One of `limits`, with the bound that it has in this step."""
        limit = self.limits[index]
        if index not in self._table.eased_kw:
            return limit
        eased_kw = self._table.eased_kw[index][min(step, len(self.base_kw) - 1)]
        return replace(limit, bound=float(limit.bound + eased_kw if limit.upper else limit.bound - eased_kw))

    def under(self, setting: Floats, by_step: Floats | None = None) -> "Grid":
        """The same grid, with this setting wherever a method is given none, and so with no further lift to plan on."""
        grid = copy.copy(self)
        vars(grid).update(_settings=setting, _settings_by_step=by_step, _anchor=None, _lift_pu=None)
        return grid

    def own(self) -> "Grid":
        """The same grid, with `positions` that may be changed, and which may `learn`."""
        grid = copy.copy(self)
        vars(grid).update(
            positions=self.positions.copy(), _last=[None, None], _anchor=None, _learning={}, _warm=self.large
        )
        return grid

    def learn(self, truth: "Grid", step: int) -> None:
        """Replace one step's forecast of the base load, and all that follows from it, by the truth."""
        if not self._learning:
            for name in _BY_STEP:
                if (rows := attrgetter(name)(self)) is not None:
                    self._learning[name] = rows.copy()
            views = {name: frozen(rows.view()) for name, rows in self._learning.items()}
            flow = {name.partition(".")[2]: views.pop(name) for name in list(views) if "." in name}
            vars(self).update(views, base_flow=Flow(**flow))
        for name, rows in self._learning.items():
            rows[step] = attrgetter(name)(truth)[step]
        self._last[0] = None

    def settle(self, ev_kw: Floats, step: int, positions: Ints, setting: Floats | None = None) -> Ints:
        """Where the feeder's controls come to rest from these positions, with this load as (nodes,)."""

        def phasors_pu(tried: Ints) -> Any:
            return self.flow(ev_kw[None], np.array([step]), setting, tried[None], phasors=True).phasors_pu[0]  # type: ignore[index]

        return settled(self.feeder.controls, positions, 0.0 if self._hours is None else self._hours[step], phasors_pu)

    def lifted(self) -> "Grid":
        """The same grid, with each step's `strongest` setting."""
        return self.under(self.equipment.neutral, self.strongest)

    def cases(
        self, ev_kw: Floats, steps: Ints, settings: Floats | None = None, positions: Ints | None = None
    ) -> tuple[Floats, Floats, Extras]:
        """What a solver is given: kW, kvar and the extras."""
        if self._plain_kva is None:
            kw, kvar = self.base_kw.take(steps, 0) + ev_kw, self.base_kvar.take(steps, 0)
        else:
            kva = self._plain_kva.take(steps, 0)
            kw, kvar = kva.real + ev_kw, kva.imag
        if self._kvar_per_kw:
            kvar += self._kvar_per_kw * ev_kw
        special_kva = None if self._special_kva is None else self._special_kva[steps]
        positions = None if not self.feeder.controls else self.positions[steps] if positions is None else positions
        if settings is None:
            settings = self._settings if self._settings_by_step is None else self._settings_by_step[steps]
        if settings is None or len(self.equipment.ladder) + len(self.equipment.generators) == 1:
            return kw, kvar, Extras(special_kva, positions=positions)
        equipment, nodes = self.equipment, kw.shape[1]
        settings = np.broadcast_to(settings, (len(kw), len(equipment.neutral)))
        if equipment.generators:
            injected_kw, injected_kvar = equipment.injected(settings, nodes)
            kw, kvar = kw - injected_kw, kvar - injected_kvar
        shunt_kvar = equipment.shunt_kvar(settings, nodes) if equipment.capacitors else None
        return kw, kvar, Extras(special_kva, shunt_kvar, settings[:, equipment.tap], positions)

    def flow(
        self,
        ev_kw: Floats,
        steps: Ints,
        settings: Floats | None = None,
        positions: Ints | None = None,
        phasors: bool = False,
    ) -> Flow:
        if len(steps) > 1 or not len(steps):
            return self._power_flow.solve(*self.cases(ev_kw, steps, settings, positions), phasors)
        kw, kvar, extras = self.cases(ev_kw, steps, settings, positions)
        phasors = phasors or self._warm or bool(self.feeder.controls)
        parts = (kw, kvar, steps, extras.shunt_kvar, extras.source_scale, extras.positions)
        key = [phasors, *[part is None or part.tobytes() for part in parts]]
        if key != self._last[0]:
            near_pu = self._last[1].phasors_pu[0] if self._warm and self._last[1] and self._last[1].solved[0] else None
            self._last[:] = key, _frozen(self._power_flow.solve(kw, kvar, extras, phasors, near_pu))
        return self._last[1]

    def values(self, ev_kw: Floats, steps: Ints, flow: Flow | None = None) -> Floats:
        """(cases, limits): the voltage, power or current that each limit bounds."""
        return self._table.values(self.base_kw.take(steps, 0) + ev_kw, flow or self.flow(ev_kw, steps))

    def slack(self, ev_kw: Floats, steps: Ints, flow: Flow | None = None, planning: bool = False) -> Floats:
        """(cases, limits): room left to each limit in its own unit; NaN where there is no solution.

        It is negative only where the cars break a limit, or worsen one that the base load breaks. For
        `planning`, it includes `planning_at`.
        """
        steps = np.asarray(steps, np.int64)
        slack = self._table.slack(self.base_kw.take(steps, 0) + ev_kw, flow or self.flow(ev_kw, steps), steps)
        beside_base(slack, self.base_room, steps, self._kept if planning else self._none_kept)
        if planning and self._lift_pu is not None:
            slack[:, : self._lift_pu.shape[1]] += self._lift_pu[steps]
        return slack

    def rough_slack(self, ev_kw: Floats, step: int) -> Floats:
        """(limits,) as `slack`, but on a large feeder only estimated where no limit can be broken."""
        anchor, key = self._anchor, (step, self.positions[step].tobytes())
        if anchor and anchor.key == key:
            nodes = np.flatnonzero(ev_kw != anchor.kw)
            if anchor.moved(ev_kw, nodes, self.use_by_node(nodes), self.noise):
                return anchor.slack.copy()
        slack = self.slack(ev_kw[None], np.array([step]))[0]
        self._anchor = Anchor(key, ev_kw, slack) if self.large else None
        return slack

    @cached_property
    def strongest(self) -> Floats:
        """(steps, columns) the setting that lifts the voltage most without the base load breaking an upper limit."""
        steps, nodes = np.arange(len(self.base_kw)), len(self.feeder.buses)
        rungs = self.equipment.on_rungs(self.equipment.neutral)[self.equipment.neutral_rung :]
        settings = np.tile(rungs[0], (len(steps), 1))
        for setting in rungs[:0:-1]:
            slack = self.under(setting).slack(np.zeros((len(steps), nodes)), steps)
            too_high = self.broken(slack)[:, nodes : 2 * nodes].any(axis=1)
            settings[steps[~too_high]], steps = setting, steps[too_high]
            if not len(steps):
                break
        return frozen(settings)

    @cached_property
    def _lift_pu(self) -> Floats | None:
        """(steps, nodes) what voltage control can add to the room above the lower limit."""
        if len(self.equipment.ladder) == 1:
            return None
        lifted = self.flow(np.zeros(self.base_kw.shape), np.arange(len(self.base_kw)), self.strongest)
        lift_pu = np.nan_to_num(lifted.vm_pu - self.base_flow.vm_pu)
        return frozen(np.maximum(lift_pu + np.minimum(self.base_room[:, : lift_pu.shape[1]], 0.0), 0.0))

    def margin_at(self, steps: Any, limits: Any = slice(None)) -> Floats:
        """(steps, limits) how far inside each limit plans stay, so that rounding never crosses it."""
        room = np.maximum(self.base_room[steps, limits], 0.0)
        return np.minimum(room, self._kept[0, limits] + self._kept[1, limits] * room)

    def planning_at(self, steps: Any, limits: Any = slice(None)) -> Floats:
        """(steps, limits) what plans add to `slack`: the lift that voltage control can give, less the margin."""
        if self._lift_pu is None:
            return -self.margin_at(steps, limits)
        added, lift_pu = -self.margin_at(steps), self._lift_pu[steps]
        added[..., : lift_pu.shape[-1]] += lift_pu
        return added[..., limits]

    # The same for the whole run, made afresh each time. All are (steps, limits).
    margin = property(lambda self: self.margin_at(slice(None)))
    planning_slack = property(lambda self: self.planning_at(slice(None)))
    base_values = property(lambda self: self._table.values(self.base_kw, self.base_flow))
    base_slack = property(lambda self: np.maximum(self.base_room, 0.0))
    base_excess = property(lambda self: np.minimum(self.base_room, 0.0))
    base_broken = property(lambda self: self.base_room < -self.noise)

    def broken(self, slack: Floats) -> Bools:
        """Where `slack` is negative beyond rounding."""
        return slack < -10 * self.noise

    def sensitivity(self, nodes: Ints) -> Floats:
        """(limits, nodes): the slack that one more kW at a node uses, measured at the highest base load."""
        return self.use_by_node(nodes)[nodes].T

    def loss_share(self, nodes: Ints) -> Floats:
        """(nodes,) the loss that one more kW adds, likewise."""
        self.use_by_node(nodes)
        return self._loss_share[nodes]

    def use_by_node(self, nodes: Ints) -> Floats:
        """(all nodes, limits): the same, with no copy made. Only the rows of `nodes` are sure to be filled in."""
        if not self._measured[nodes].all():
            new = np.unique(nodes[~self._measured[nodes]])
            for batch in np.array_split(new, len(new) // 256 + 1):
                probes_kw = np.zeros((len(batch) + 1, len(self._measured)))
                probes_kw[np.arange(len(batch)), batch] = _PROBE_KW
                flow = self.flow(probes_kw, steps := np.full(len(probes_kw), self._probed))
                slack = self.slack(probes_kw, steps, flow)
                self._loss_share[batch] = np.nan_to_num(flow.loss_kw[:-1] - flow.loss_kw[-1]) / _PROBE_KW
                used = np.nan_to_num(slack[-1] - slack[:-1])
                self._use[batch] = used * (np.abs(used) >= np.minimum(self.noise, 1e-8) / 10) / _PROBE_KW
                np.maximum(self.most_use, self._use[batch].max(axis=0), out=self.most_use)
            self._measured[new] = True
        return self._use


def _frozen(flow: Flow) -> Flow:
    for array in vars(flow).values():
        if array is not None:
            frozen(array)
    return flow
