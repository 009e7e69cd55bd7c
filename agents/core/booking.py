"""The booking kernel: each device in turn takes its best plan in the headroom that the others leave.

Power that eases a limit, such as one car's discharge, makes no headroom for another device.
"""

from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Bools, Floats, Ints, Records
from evcoord.network.jit import jit, jit_in_place

from .devices import is_relaxed, laxity_h
from .flexibility import Flexibility
from .limits import SharedLimits
from .objective import WAYPOINT_SHARE, Costs, unmet_cost
from .one_device import SLIGHT_KWH, TINY, best_plan, gain_in, power_for, scratch


class Plan(NamedTuple):
    kw: Floats
    """(slots,)"""
    left_kw: Floats
    """(limits, steps) the headroom beside it."""


class Booking(NamedTuple):
    """An *order* lists devices, and the first chooses first."""

    flexibility: Flexibility
    costs: Costs
    limits: SharedLimits
    """Over all the steps."""

    def alone(self) -> Floats:
        """The best plan of each device, if there were no limits."""
        return _alone(self.flexibility, self.costs)

    def holding(self, kw: Floats) -> Plan:
        """This plan as it is, whether or not it fits."""
        plan = Plan(kw.copy(), self.limits.headroom_kw.copy())
        _hold_all(self.flexibility, self.limits.weights, plan)
        return plan

    def keep(self, kw: Floats, order: Ints) -> Plan:
        """As much of this plan as fits, and as the devices can use."""
        plan = Plan(np.zeros(len(kw)), self.limits.headroom_kw.copy())
        _keep(self.flexibility, self.limits.weights, plan, order, kw)
        return plan

    def rebook(self, plan: Plan, order: Ints) -> Plan:
        """Let these devices book again, in place."""
        if len(order):
            _rebook(self.flexibility, self.costs, self.limits.weights, plan, order)
        return plan

    def afresh(self, order: Ints) -> Plan:
        """Let all the devices book, from an empty plan."""
        return self.rebook(self.keep(np.zeros(len(self.costs.buy)), order), order)

    def scores(self, orders: Ints) -> Floats:
        """The `score` of booking afresh in each of (orders, devices)."""
        return _scores(self.flexibility, self.costs, self.limits.weights, self.limits.headroom_kw, orders)

    def score(self, kw: Floats) -> float:
        """What a plan adds to the objective, with the energy that it leaves unmet."""
        return _score(self.flexibility, self.costs, kw)

    def missing_kwh(self, kw: Floats) -> Floats:
        """(devices,) the most by which a plan falls short of each one's request or way-points."""
        return _missing_kwh(self.flexibility, kw)

    def astray(self, kw: Floats) -> Bools:
        """(devices,) those that a plan leaves short, or charges beyond their request."""
        flexibility, short = self.flexibility, self.missing_kwh(kw) > 0
        if not flexibility.devices["discharge_kw"].any():
            return short
        return short | (flexibility.by_device(flexibility.gain_kwh(kw)) > flexibility.due_kwh + SLIGHT_KWH)

    def spare_h(self, plan: Plan) -> Floats:
        """(devices,) for how long each could still draw its rating after this step, beside the plan."""
        return _spare_h(self.flexibility, self.limits.weights, plan)


def by_laxity(devices: Records) -> Ints:
    """The order in which those who can wait least come first."""
    return laxity_h(devices).argsort(kind="stable")


def by_haste(devices: Records) -> Ints:
    """The order for least waiting: by the energy that it takes to end a unit of waiting.

    Those who need over half of their remaining stay come before all, by laxity.
    """
    relaxed = is_relaxed(devices)
    haste = devices["need_kwh"] / (devices["wait_weight"] + TINY)
    return np.lexsort((np.where(relaxed, haste, laxity_h(devices)), relaxed))


@jit_in_place
def _hold(weights: Floats, slots: Records, kw: Floats, left_kw: Floats, times: float) -> None:
    """Take one device's plan from the headroom (`times` 1), or give it back (-1)."""
    for limit in range(len(weights)):
        if weights[limit]:
            for turn in range(len(slots)):
                left_kw[limit, slots[turn].step] -= times * max(weights[limit] * kw[turn], 0.0)


@jit_in_place
def _fit(weights: Floats, slots: Records, left_kw: Floats, own: Records) -> None:
    """Narrow a device's power to what is left. What it must draw or give stands, whether or not it fits."""
    for turn in range(len(slots)):
        own[turn].least_kw, own[turn].most_kw = slots[turn].least_kw, slots[turn].most_kw
    for limit in range(len(weights)):
        weight = weights[limit]
        for turn in range(len(slots) if weight else 0):
            bound_kw = max(left_kw[limit, slots[turn].step], 0.0) / weight
            if weight > 0:
                own[turn].most_kw = max(min(own[turn].most_kw, bound_kw), own[turn].least_kw)
            else:
                own[turn].least_kw = min(max(own[turn].least_kw, bound_kw), own[turn].most_kw)


@jit
def _alone(flexibility: Flexibility, costs: Costs) -> Floats:
    kw, first = np.zeros(len(flexibility.slots)), flexibility.first
    own, ways = scratch(flexibility)
    for index in range(len(flexibility.devices)):
        _fit(np.zeros(0), flexibility.slots[first[index] : first[index + 1]], np.zeros((0, 0)), own)
        best_plan(flexibility, costs, index, own, ways, kw[first[index] : first[index + 1]])
    return kw


@jit_in_place
def _hold_all(flexibility: Flexibility, weights: Floats, plan: Plan) -> None:
    for index, device in enumerate(flexibility.devices):
        span = slice(flexibility.first[index], flexibility.first[index + 1])
        _hold(weights[device.place], flexibility.slots[span], plan.kw[span], plan.left_kw, 1.0)


@jit
def _rebook(flexibility: Flexibility, costs: Costs, weights: Floats, plan: Plan, order: Ints) -> None:
    own, ways = scratch(flexibility)
    for index in order:
        span = slice(flexibility.first[index], flexibility.first[index + 1])
        slots, kw, used = flexibility.slots[span], plan.kw[span], weights[flexibility.devices[index].place]
        _hold(used, slots, kw, plan.left_kw, -1.0)
        _fit(used, slots, plan.left_kw, own)
        best_plan(flexibility, costs, index, own, ways, kw)
        _hold(used, slots, kw, plan.left_kw, 1.0)


@jit
def _keep(flexibility: Flexibility, weights: Floats, plan: Plan, order: Ints, wanted_kw: Floats) -> None:
    for index, slot in enumerate(flexibility.slots):
        plan.kw[index] = min(max(0.0, slot.least_kw), slot.most_kw)
    _hold_all(flexibility, weights, plan)
    own = scratch(flexibility)[0]
    for index in order:
        device, span = flexibility.devices[index], slice(flexibility.first[index], flexibility.first[index + 1])
        slots, kw, wanted = flexibility.slots[span], plan.kw[span], wanted_kw[span]
        if not wanted.any():
            continue
        _hold(weights[device.place], slots, kw, plan.left_kw, -1.0)
        _fit(weights[device.place], slots, plan.left_kw, own)
        level_kwh = 0.0
        for turn, slot in enumerate(slots):
            gain_kwh = gain_in(device, slot, wanted[turn])
            gain_kwh = min(max(gain_kwh, slot.least_kwh - level_kwh), slot.most_kwh - level_kwh)
            power_kw = power_for(device, slot, gain_kwh) if abs(gain_kwh) > TINY else 0.0
            kw[turn] = min(max(power_kw, own[turn].least_kw), own[turn].most_kw)
            level_kwh += gain_in(device, slot, kw[turn])
        _hold(weights[device.place], slots, kw, plan.left_kw, 1.0)


@jit
def _spare_h(flexibility: Flexibility, weights: Floats, plan: Plan) -> Floats:
    spare_h, own = np.zeros(len(flexibility.devices)), scratch(flexibility)[0]
    for index, device in enumerate(flexibility.devices):
        start = flexibility.first[index]
        slots = flexibility.slots[start : flexibility.first[index + 1]]
        _fit(weights[device.place], slots, plan.left_kw, own)
        for turn in range(1, len(slots)):
            more_kw = min(own[turn].most_kw, slots[turn].most_kw - plan.kw[start + turn])
            spare_h[index] += max(more_kw, 0.0) * slots[turn].hours / device.max_kw
    return spare_h


@jit_in_place
def _shortfalls(flexibility: Flexibility, index: int, kw: Floats) -> tuple[float, float, float]:
    """What a device's plan leaves for after the last step, lacks at departure, and lacks at its way-points."""
    device, level_kwh, waypoints_kwh = flexibility.devices[index], 0.0, 0.0
    for at in range(flexibility.first[index], flexibility.first[index + 1]):
        level_kwh += gain_in(device, flexibility.slots[at], kw[at])
        waypoints_kwh += max(flexibility.slots[at].wanted_kwh - level_kwh - SLIGHT_KWH, 0.0)
    open_kwh = max(flexibility.due_kwh[index] - level_kwh - SLIGHT_KWH, 0.0)
    later_kwh = min(open_kwh, flexibility.later_kwh[index])
    return later_kwh, open_kwh - later_kwh, waypoints_kwh


@jit
def _missing_kwh(flexibility: Flexibility, kw: Floats) -> Floats:
    missing_kwh = np.empty(len(flexibility.devices))
    for index in range(len(missing_kwh)):
        _, departure_kwh, waypoints_kwh = _shortfalls(flexibility, index, kw)
        missing_kwh[index] = max(departure_kwh, waypoints_kwh)
    return missing_kwh


@jit
def _score(flexibility: Flexibility, costs: Costs, kw: Floats) -> float:
    total, all_h = 0.0, flexibility.step_h.sum()
    for index, device in enumerate(flexibility.devices):
        finish_h = 0.0
        for at in range(flexibility.first[index], flexibility.first[index + 1]):
            if abs(kw[at]) > TINY:
                gain_kwh = gain_in(device, flexibility.slots[at], kw[at])
                total += gain_kwh * (costs.buy[at] if gain_kwh > 0 else costs.sell[at])
                finish_h = flexibility.slots[at].start_h + abs(gain_kwh) / device.max_kw
        later_kwh, missing_kwh, waypoints_kwh = _shortfalls(flexibility, index, kw)
        if later_kwh:
            total += later_kwh * costs.later[index]
            finish_h = all_h + later_kwh / device.max_kw
        if missing_kwh:
            beyond_kwh = max(device.need_kwh - flexibility.due_kwh[index], 0.0) if device.need_kwh else 0.0
            unmet = unmet_cost(beyond_kwh + missing_kwh, device.requested_kwh)
            total += costs.unmet * (unmet - unmet_cost(beyond_kwh, device.requested_kwh))
            finish_h = device.departure_h
        total += WAYPOINT_SHARE * costs.unmet * waypoints_kwh
        if device.requested_kwh > 0:
            total += device.wait_weight * finish_h
    return total


@jit
def _scores(flexibility: Flexibility, costs: Costs, weights: Floats, headroom_kw: Floats, orders: Ints) -> Floats:
    scores, nothing = np.empty(len(orders)), np.zeros(len(flexibility.slots))
    for index, order in enumerate(orders):
        plan = Plan(nothing.copy(), headroom_kw.copy())
        _keep(flexibility, weights, plan, order, nothing)
        _rebook(flexibility, costs, weights, plan, order)
        scores[index] = _score(flexibility, costs, plan.kw)
    return scores
