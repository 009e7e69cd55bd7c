"""Moves an aggregator's cars towards their orders, within what has been cleared."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evcoord.network.arrays import Floats

from ..core.booking import by_laxity
from ..core.present import SLIGHT_KW, offered
from ..links import Links
from ..messages import Standing
from ..planning.cars import Cars
from ..planning.reasons import ALLOCATION, FULL, POLICY, QUEUE, UNANSWERED

_LEAST_RISE_KW = 0.01
_DUST_KW = 1e-10


class Sent(NamedTuple):
    time_us: int
    kw: float
    reason: int
    limit: int
    words: int


def _same(one: Sent, other: Sent) -> bool:
    return abs(one.kw - other.kw) <= _DUST_KW and one[2:] == other[2:]


class Steering:
    """Arrays with two rows have the kW drawn, and the kW given back."""

    def __init__(self, cars: Cars, links: Links, steps: int) -> None:
        self._cars, self._links = cars, links
        self.held_kw = np.zeros((2, len(cars.nodes), steps))
        """From the current step on."""
        self._heard = -1
        self._sent: dict[str, list[Sent]] = {}
        """By session, the set-points of this step."""
        self.astray = False
        """Whether some car does not yet draw what it was last sent."""

    def next_step(self, fallback_kw: Floats) -> None:
        """Set-points have expired. `fallback_kw` is (nodes,)."""
        self.held_kw[..., :-1] = self.held_kw[..., 1:]
        self.held_kw[..., -1] = 0.0
        self.held_kw[0, :, 0] = np.maximum(self.held_kw[0, :, 0], fallback_kw)
        roster = self._cars.roster
        roster.stays["allowed_kw"] = 0.0
        self._sent = {name: own[-1:] for name, own in self._sent.items() if own[-1].kw == 0 and name in roster}

    def take(self, cleared_kw: Floats, seq: int) -> None:
        if seq > self._heard:
            self._heard, steps = seq, cleared_kw.shape[2]
            self.held_kw[..., :steps] = np.maximum(self.held_kw[..., :steps], cleared_kw)

    def unheard(self, session: str) -> None:
        """The car says that no set-point has reached it, so the last goes again."""
        if own := self._sent.get(session):
            own[-1] = own[-1]._replace(reason=-1)

    def standing(self, now_us: int, reporting: bool) -> Standing:
        """A report gives back all that is not planned. A request keeps it, in case that no answer comes."""
        liable_kw, wanted_kw = self._by_node(self._liable_kw(now_us)), None
        if reporting:
            wanted_kw = self._wanted_kw()
            kept_kw = wanted_kw.copy()
            kept_kw[..., 0] = np.maximum(kept_kw[..., 0], liable_kw)
            self.held_kw = np.minimum(self.held_kw, kept_kw)
        held_kw = self.held_kw.copy()
        held_kw[..., 0] = np.maximum(held_kw[..., 0], liable_kw)
        return Standing(self._heard, held_kw, wanted_kw)

    def can_give_back(self, now_us: int) -> bool:
        used_kw = np.maximum(self._wanted_kw()[..., 0], self._by_node(self._liable_kw(now_us)))
        return bool((self.held_kw[..., 0] > used_kw + _LEAST_RISE_KW).any())

    def setpoints(self, now_us: int, unanswered: bool) -> Iterator[tuple[int, Sent]]:
        """Those to send, by row: down at once, up as cleared power comes free, and again where nothing has happened.

        While the DNO is `unanswered`, power cannot move between nodes, so cars that wait take what is left at theirs.
        """
        roster, devices = self._cars.roster, self._cars.outlook().devices
        drawn_kw, liable_kw = self._cars.read_meters(), self._liable_kw(now_us)
        free_kw, self.astray = self.held_kw[..., 0] - self._by_node(liable_kw), False
        waiting = np.isin(roster.orders["reason"], (QUEUE, ALLOCATION)) & unanswered
        for row in sorted(by_laxity(devices).tolist(), key=waiting.__getitem__):
            device, (kw, reason, limit, words) = devices[row], roster.orders.item(row)
            kw = device["max_kw"] if waiting[row] else min(kw, device["max_kw"])
            if device["fixed_kw"] or kw * device["stopped"] > 0:
                kw = 0.0
            if reason == FULL and kw < device["max_kw"] - SLIGHT_KW:  # It goes on by the plan of the last step.
                reason = UNANSWERED
            way, place = int(kw < 0), device["place"]
            may_kw = liable_kw[way, row] + free_kw[way, place] * (free_kw[way, place] > _LEAST_RISE_KW)
            if abs(kw) > liable_kw[way, row] + max(free_kw[way, place], 0.0) + SLIGHT_KW:
                kw, reason, limit = np.copysign(may_kw, kw), UNANSWERED, -1
            kw = float(offered(kw, device))
            if not (device["min_kw"] or device["step_kw"]):  # Nothing will check, so even rounding may not add up.
                kw = float(np.copysign(min(abs(kw), liable_kw[way, row] + max(free_kw[way, place], 0.0)), kw)) + 0.0
            order = Sent(now_us, kw, reason if reason >= 0 else POLICY, limit, words)
            own = self._sent.setdefault(roster.sessions[row], [])
            astray = not device["fixed_kw"] and abs(drawn_kw[row] - order.kw) > SLIGHT_KW
            self.astray |= astray
            tapered = bool(own) and not astray and own[-1].kw > order.kw >= device["max_kw"]
            changed = not own or (not _same(own[-1], order) and not tapered)
            if changed or (astray and now_us >= own[-1].time_us + self._links.retry_us):
                free_kw[way, place] -= max(abs(order.kw) - liable_kw[way, row], 0.0)
                roster.stays["allowed_kw"][row] = max(roster.stays["allowed_kw"][row], order.kw)
                own.append(order)
                yield row, order

    def _liable_kw(self, now_us: int) -> Floats:
        """(2, sessions) the most that each car may come to do with no further word."""
        self._cars.outlook()
        most_kw = self._cars.read_meters().tolist()
        least_kw, since_us = most_kw.copy(), now_us - self._links.flight_us
        for row, session in enumerate(self._cars.roster.sessions):
            for sent in reversed(self._sent.get(session, ())):
                if sent.time_us < since_us:
                    break
                most_kw[row], least_kw[row] = max(most_kw[row], sent.kw), min(least_kw[row], sent.kw)
        return np.maximum([most_kw, np.negative(least_kw)], 0.0)

    def _wanted_kw(self) -> Floats:
        """(2, nodes, steps)"""
        roster, wanted_kw = self._cars.roster, np.zeros(self.held_kw.shape)
        self._cars.outlook()
        for way, sign in enumerate((1.0, -1.0)):
            np.add.at(
                wanted_kw[way, :, : roster.plan_kw.shape[1]], roster.cars["place"], (sign * roster.plan_kw).clip(0.0)
            )
        return wanted_kw

    def _by_node(self, kw: Floats) -> Floats:
        places = self._cars.roster.cars["place"]
        return np.array([np.bincount(places, own, len(self._cars.nodes)) for own in kw], float)
