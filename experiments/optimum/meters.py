"""The sites of a run, as the optimum's programme takes them and as its schedule leaves them."""

import numpy as np

from evcoord.agents.core.meter import Meter, PaidPeak
from evcoord.agents.sites.bill import Bill, Flows
from evcoord.agents.sites.site import Site
from evcoord.network.arrays import Floats

from .goal import Goal
from .layout import Layout


def meters_of(goal: Goal, layout: Layout) -> list[Meter]:
    meters, weight, steps = [], goal.objective.shared_weight, layout.steps
    for site in goal.sites:
        prices = goal.objective.prices(site.tariff)
        peaks = tuple(
            PaidPeak(weight * charge.price_per_kw, np.isin(steps, charge.steps))
            for charge in prices.demand_charges
            if weight * charge.price_per_kw
        )
        buy, sell = weight * prices.price[steps], weight * prices.paid_for_export[steps]
        meters.append(Meter(site.name, site.own_kw[steps], site.limit_kw[steps], buy, sell, peaks))
    return meters


def own_energy_cost(goal: Goal) -> float:
    """Of the sites' own load and PV, which the programme pays for and the objective does not count."""
    bills = [Bill.of(Flows.idle(site), goal.objective.prices(site.tariff)) for site in goal.sites]
    return goal.objective.shared_weight * sum(bill.bought - bill.sold for bill in bills)


def sells_dearer(goal: Goal) -> bool:
    """Whether a site is ever paid more than it pays. The programme takes the lower, so its value is then no bound."""
    tariffs = [goal.objective.prices(site.tariff) for site in goal.sites]
    return any((tariff.paid_for_export > tariff.price).any() for tariff in tariffs)


def flows_of(goal: Goal, layout: Layout, shares: Floats) -> list[tuple[Site, Flows]]:
    powers, edges_us = layout.powers, layout.edges_us
    kw = np.zeros((len(goal.sites) + 1, len(layout.steps)))
    np.add.at(kw, (layout.flexibility.devices["site_index"][powers.device], powers.step), shares * powers.rating_kw)
    return [(site, Flows.of(site, edges_us[:-1], edges_us[1:], own)) for site, own in zip(goal.sites, kw, strict=False)]
