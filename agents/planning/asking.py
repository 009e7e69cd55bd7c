"""Words an aggregator's requests and reports."""

import numpy as np

from evcoord.network.arrays import Bools, Floats

from ..core.devices import is_relaxed, waypoints_of
from ..core.flexibility import flexibility_of
from ..messages import LoadReport, Request, Wish
from .cars import Cars
from .grant import UNUSED_KW, Grant
from .outlook import Loading
from .reasons import ALLOCATION, QUEUE
from .round import Round
from .rounding import least_rise_kw
from .stating import OF_CARS, TIERS, as_shown, differing, stated_devices, stated_tiers_kw
from .tiers import CEILING, FLOOR, Ask, tiers_of


def first_request(cars: Cars, grant: Grant, round_: Round, ask: Ask, bids: bool) -> Request:
    """With `bids`, it lets the DNO plan the devices."""
    stays, outlook = cars.roster.stays, cars.outlook()
    new, firm = stays["new"].copy(), stays["firm"].copy()
    if ask == Ask.ROUND and round_.looks_ahead:
        reopened = is_relaxed(outlook.devices) & ~firm
        grant.declined &= not (new | reopened).any()
    far = round_.looks_ahead and (bids or new.any() or ask == Ask.ROUND)
    request = _request(cars, grant, round_.step, ask, firm if ask == Ask.ROUND else new, far, far and bids)
    stays["new"] = False
    stays["firm"] |= ask == Ask.ROUND
    return request


def second_request(cars: Cars, grant: Grant, step: int, short: Bools, at_round: bool) -> Request | None:
    """For the cars that the plan leaves short, and at the start of a round for what others gave back."""
    if not (at_round or short.any()):
        return None
    request = _request(cars, grant, step, Ask.LEFTOVER if at_round else Ask.SHORTFALL, short, True, False)
    more_kw = (request.tiers_kw[CEILING] - request.tiers_kw[FLOOR]).sum(axis=0)
    cars.roster.stays["firm"] |= short
    return request if short.any() or (more_kw > UNUSED_KW).any() else None


def _request(cars: Cars, grant: Grant, step: int, ask: Ask, marked: Bools, far: bool, bids: bool) -> Request:
    roster, outlook = cars.roster, cars.outlook()
    devices, waypoints = outlook.devices.copy(), waypoints_of(outlook.waypoints)
    devices["new"] = roster.stays["new"]
    step_h, misstated = outlook.step_h if far else outlook.step_h[:1], []
    flexibility = flexibility_of(devices, step_h, waypoints)
    tiers_kw = tiers_of(flexibility, roster.plan_kw, ask, marked, grant.declined, len(cars.nodes))
    if cars.stating:
        truthful = as_shown(devices, cars.buses, tiers_kw)
        stated = cars.stating(truthful, bids)
        misstated = differing(stated, truthful, (*OF_CARS, *TIERS))
        flexibility = flexibility_of(stated_devices(devices, stated), step_h, waypoints)
        tiers_kw = tiers_of(flexibility, roster.plan_kw, ask, marked, grant.declined, len(cars.nodes))
        tiers_kw = stated_tiers_kw(tiers_kw, stated, truthful)
    return Request(
        step,
        cars.nodes,
        flexibility,
        waypoints,
        tiers_kw,
        again=ask in (Ask.SHORTFALL, Ask.LEFTOVER),
        round=ask == Ask.ROUND,
        planned_kw=roster.planned_kw(len(outlook.step_h)) if bids else None,
        misstated=tuple(misstated),
    )


def report(cars: Cars, grant: Grant, round_: Round, loading: Loading, stepped: bool) -> LoadReport:
    devices, least_kw, worth = cars.outlook().devices, 0.0, None
    if round_.wants_more and stepped:
        least_kw = least_rise_kw(devices, cars.roster.plan_kw[:, 0])
    if round_.wants_more and grant.planned:
        reason = cars.roster.orders["reason"]
        held_back = (reason == QUEUE) | (reason == ALLOCATION)
        worth = float(np.max(held_back * devices["wait_weight"] / (devices["need_kwh"] + 1e-3), initial=0.0))
    wish = Wish(loading.unused_kw * round_.wants_more, bool(loading.short.any()), least_kw, worth)
    load = (loading.plan_kw, loading.fixed_kw, loading.cars)
    held_kw: Floats | float = 0.0
    if grant.planned and (now_kw := cars.roster.plan_kw[:, 0]).min(initial=0.0) < 0:
        held_kw = np.bincount(devices["place"], -now_kw.clip(max=0.0), len(cars.nodes)).astype(float)
    return LoadReport(round_.step, cars.nodes, cars.buses, *load, wish, cars.generators, cars.dispatch, held_kw)
