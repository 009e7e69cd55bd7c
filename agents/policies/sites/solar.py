"""Charging on the surplus, as wallboxes and home batteries do. It knows no prices, and looks no further than now.

Cars take what the PV gives beyond the site's own load, least laxity first. One that can wait no longer, given
its share of the site's limit, takes full power. The battery stores what is still left, and covers what is lacking. A
car at no site charges as under `llf`.
"""

import numpy as np

from evcoord.network.arrays import Floats, Ints

from ..views import Schedule, SchedulerView

_PRESSED_H = 1 / 3600
_SLIGHT_KW = 1e-6


class Solar:
    heeds = ("sites",)

    def schedule(self, view: SchedulerView) -> Schedule:
        site = np.full(len(view.sessions), -1) if view.site_index is None else view.site_index
        sure_kw = _sure_kw(view, site)
        laxity_h = view.laxity_h + view.need_kwh * (1 / view.max_kw - 1 / sure_kw)
        pressed = (laxity_h <= _PRESSED_H) | (site < 0)
        kw = view.fill(np.where(pressed, view.laxity_h, np.inf)) * pressed
        left_kw = view.allocation_kw[0] - kw.sum()
        for number, meter in enumerate(view.sites):
            assert view.stationary is not None
            own = np.flatnonzero(site == number)
            surplus_kw = -meter.own_kw[0] - kw[own].sum()
            for car in own[np.lexsort((view.laxity_h[own], view.stationary[own]))].tolist():
                if view.stationary[car]:
                    most_kw = view.max_kw[car] * (view.soc[car] < 1 - 1e-6)
                    kw[car] = np.clip(min(surplus_kw, left_kw), -view.discharge_kw[car], most_kw)
                elif not pressed[car]:
                    kw[car] = max(min(view.wanted_kw[car], surplus_kw, left_kw), 0.0)
                    kw[car] *= view.min_kw is None or kw[car] >= min(view.min_kw[car], view.max_kw[car])
                    surplus_kw -= kw[car]
                left_kw -= max(kw[car], 0.0) * (view.stationary[car] or not pressed[car])
        slowed = ~pressed & (kw < view.wanted_kw)
        if left_kw > 0 or not any(meter.own_kw[0] < 0 for meter in view.sites):
            view.give_reason("it takes only the sun's surplus, until it can wait no longer", slowed)
        losing = slowed & (kw < sure_kw)
        until_pressed_h = laxity_h[losing] / (1 - kw[losing] / sure_kw[losing])
        return Schedule(kw, again_h=max(until_pressed_h.min(initial=np.inf) - _PRESSED_H / 2, _PRESSED_H / 2))


def _sure_kw(view: SchedulerView, site: Ints) -> Floats:
    """(sessions,) its rating, or if that is less, an even share of the least room at its site during its stay."""
    sure_kw, needy = view.max_kw.copy(), view.need_kwh > 0
    last_step = view.step_h.cumsum().searchsorted(view.departure_h - _PRESSED_H).clip(max=len(view.step_h) - 1)
    for number, meter in enumerate(view.sites):
        own = (site == number) & needy
        share_kw = np.minimum.accumulate(meter.import_room_kw)[last_step[own]] / max(own.sum(), 1)
        sure_kw[own] = share_kw.clip(_SLIGHT_KW, sure_kw[own])
    return sure_kw
