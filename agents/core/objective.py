"""The objective: named terms that score a finished run, and give planners their prices.

Each driver's part is `cost_weight` x (energy and wear) + `wait_weight` x hours of waiting. The demand charge and
the bills of sites are everyone's. Energy that is not delivered comes before all of them, so planners give it a price
that outweighs the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evcoord.network.arrays import Floats, Ints, Records, frozen
from evcoord.network.jit import jit

from ..economics import Tariff
from ..physics.session import FULL_KWH
from ..sites.bill import Flows, cost_at
from ..sites.site import Site
from .flexibility import Flexibility


def _nothing(tariff: Tariff) -> float:
    return 0.0


@dataclass(frozen=True)
class Term:
    """What one term adds to the objective for each unit of what the cars do."""

    bought: Callable[[Tariff], ArrayLike] = _nothing
    """For each kWh drawn, by step."""
    sold: Callable[[Tariff], ArrayLike] = _nothing
    """Taken off for each kWh given back, by step."""
    peak: Callable[[Tariff], float] = _nothing
    """For each kW of the highest step mean of all load."""
    wear: float = 0.0
    """For each unit of money that the batteries lose."""
    waiting: float = 0.0
    """For each unit of money that the drivers' waiting is worth to them."""


TERMS = {
    "energy": Term(bought=attrgetter("price"), sold=attrgetter("paid_for_export")),
    "demand charge": Term(peak=attrgetter("demand_charge_per_kw")),
    "carbon": Term(
        bought=attrgetter("carbon_price"), sold=lambda tariff: tariff.carbon_price * tariff.export_saves_co2
    ),
    "wear": Term(wear=1.0),
    "waiting": Term(waiting=1.0),
}
"""A term that is added here is followed by the planners, the optimum, the figures and the learning reward."""


class Usage(NamedTuple):
    """What some sessions did, in a whole run or a part of one."""

    session: Ints
    """(stretches of constant power,) as are the next three."""
    start_us: Ints
    end_us: Ints
    kw: Floats
    wear_cost: Floats
    """(sessions,) as is the next."""
    wait_h: Floats
    peak_kw: float
    """Summed over the periods of the demand charge."""
    at_sites: Sequence[tuple[Site, Flows]] = ()
    """The stretches leave out the devices there."""


class Score(NamedTuple):
    by_session: Floats
    shared: float

    @property
    def total(self) -> float:
        return float(self.by_session.sum() + self.shared)


@dataclass(frozen=True)
class Objective:
    """With `both` it is the paper's CCI + WTI in money: each session's cost + `stay_value` x wait / stay."""

    name: str = "both"
    cost_weight: float = 1.0
    wait_weight: float = 1.0
    stay_value: float = 3.6
    hour_value: float | None = None
    """If given, each hour of waiting is worth this, whatever the stay."""
    terms: Mapping[str, Term] = field(default_factory=lambda: dict(TERMS))

    def weights(self, preference: str, stay_h: float) -> tuple[float, float]:
        """The weight of a session's cost, and of each hour that it waits."""
        per_h = self.stay_value / max(stay_h, 1 / 60) if self.hour_value is None else self.hour_value
        match preference or self.name:
            case "cost":
                return 1.0, 0.0
            case "wait":
                return 0.0, self._waiting * (per_h or 1.0)
        return self.cost_weight, self._waiting * self.wait_weight * per_h

    @property
    def shared_weight(self) -> float:
        """Of the costs that are no one driver's."""
        return self.weights("", 1.0)[0]

    @property
    def wear_weight(self) -> float:
        return sum(term.wear for term in self.terms.values())

    @property
    def _waiting(self) -> float:
        return sum(term.waiting for term in self.terms.values())

    def prices(self, tariff: Tariff) -> Tariff:
        """All the terms together, as one tariff."""
        terms, none = self.terms.values(), np.zeros(len(tariff.price))
        bought = sum((np.asarray(term.bought(tariff), float) for term in terms), none)
        sold = sum((np.asarray(term.sold(tariff), float) for term in terms), none)

        def peak(price_per_kw: float) -> float:
            return sum(term.peak(replace(tariff, demand_charge_per_kw=price_per_kw)) for term in terms)

        return replace(
            tariff,
            price=frozen(bought),
            export_price=frozen(sold),
            demand_charge_per_kw=peak(tariff.demand_charge_per_kw),
            demand_charges=tuple(one._replace(price_per_kw=peak(one.price_per_kw)) for one in tariff.demand_charges),
        )

    def score(self, prices: Tariff, usage: Usage, weights: Floats) -> Score:
        """At its own `prices`. `weights` is (2, sessions): those of cost, and of waiting."""
        by_stretch = prices.cost(usage.start_us, usage.end_us, usage.kw)
        cost = np.bincount(usage.session, by_stretch, weights.shape[1]) + self.wear_weight * usage.wear_cost
        at_sites = sum(cost_at(site, flows, self.prices(site.tariff)) for site, flows in usage.at_sites)
        shared = self.shared_weight * (prices.demand_charge_per_kw * usage.peak_kw + at_sites)
        return Score(weights[0] * cost + weights[1] * usage.wait_h, shared)


class Costs(NamedTuple):
    """The objective as a planner sees it: what each kWh of level adds, with its driver's weight."""

    buy: Floats
    """(slots,) for a kWh gained."""
    sell: Floats
    """(slots,) taken off for a kWh lost."""
    later: Floats
    """(devices,) for a kWh that is left until after the last step."""
    unmet: float
    """For the first kWh that a device lacks when it leaves; see `unmet_cost`."""

    def plus(self, flexibility: Flexibility, per_kwh: Floats) -> "Costs":
        """With this added for each kWh at the meter, as (places, steps): a price on losses or on congestion."""
        per_kwh = np.array(per_kwh, order="C")  # Numba would compile again for another layout.
        buy, sell, most = _plus(flexibility.devices, flexibility.slots, self.buy, self.sell, per_kwh)
        return Costs(buy, sell, self.later, max(self.unmet, OUTWEIGHS * most))


WAYPOINT_SHARE = 0.1
"""A kWh missing at a way-point, as a share of one missing at departure. The first gives way to the second."""
OUTWEIGHS = 1000.0
"""An unmet kWh costs this many times the most that delivering one can, so that no saving is worth a shortfall."""


def costs_of(
    flexibility: Flexibility, price: Floats, export_price: Floats, wear_per_kwh: float, in_turn: bool = False
) -> Costs:
    """From the prices of the objective, by step. `wear_per_kwh` is that of a kWh taken from a battery and put back.

    Unless a device may charge and discharge `in_turn` within a step, it never seems to pay to do both.
    """
    prices = np.array([price, export_price])
    buy, sell, later, dearest = _costs(flexibility.devices, flexibility.slots, prices, wear_per_kwh)
    return Costs(buy, sell if in_turn else np.minimum(sell, buy), later, OUTWEIGHS * (dearest or 1.0))


@jit
def _costs(
    devices: Records, slots: Records, prices: Floats, wear_per_kwh: float
) -> tuple[Floats, Floats, Floats, float]:
    buy, sell, later, dearest = np.empty(len(slots)), np.empty(len(slots)), np.empty(len(devices)), 0.0
    for index, slot in enumerate(slots):
        device = devices[slot.device]
        earned = (prices[1, slot.step] * device.discharge_efficiency - wear_per_kwh) * device.efficiency
        buy[index] = device.cost_weight * prices[0, slot.step]
        sell[index] = device.cost_weight * earned
    mean_price, top_price = prices[0].mean(), np.abs(prices).max()
    for index, device in enumerate(devices):
        later[index] = device.cost_weight * mean_price
        dearest = max(dearest, device.cost_weight * top_price + device.wait_weight / device.max_kw)
    return buy, sell, later, dearest


@jit
def _plus(devices: Records, slots: Records, buy: Floats, sell: Floats, per_kwh: Floats) -> tuple[Floats, Floats, float]:
    buy, sell, most = buy.copy(), sell.copy(), 0.0
    for index, slot in enumerate(slots):
        device = devices[slot.device]
        added = per_kwh[device.place, slot.step]
        buy[index] += added
        sell[index] += min(added * device.efficiency * device.discharge_efficiency, added)
        most = max(most, added)
    return buy, sell, most


@jit
def unmet_cost(missing_kwh: float, requested_kwh: float) -> float:
    """In units of `Costs.unmet`. It rises faster than the energy, so that a shortfall is shared."""
    return missing_kwh * (1 + missing_kwh / max(requested_kwh, missing_kwh, FULL_KWH))
