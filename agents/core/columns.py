"""Flexibility and shared limits as the columns and rows of a linear programme.

For a device with slots t, a rating P[t] each way, and shares c[t] and d[t] of it between 0 and 1:

    level[t] = level[t - 1] + hours[t] x (P[t] c[t] - drain x P[t] d[t])
    least[t] <= level[t] <= most[t]
    level[t] + missed[t] >= wanted[t]
    level[last] + later + missing >= due

A device that only charges, towards one request, needs no levels but the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from evcoord.network.arrays import Bools, Floats, Ints

from .flexibility import Flexibility
from .highs import Entries, Programme
from .limits import SharedLimits
from .objective import WAYPOINT_SHARE, Costs


class Load(NamedTuple):
    """Each of these columns puts `kw` times its value on a place in a step."""

    columns: Ints
    step: Ints
    place: Ints
    kw: Floats

    def joined(self, other: "Load") -> "Load":
        columns, step = np.append(self.columns, other.columns), np.append(self.step, other.step)
        return Load(columns, step, np.append(self.place, other.place), np.append(self.kw, other.kw))


class Powers(NamedTuple):
    """A *power* is one slot's, one way: first all that charge, and then all that discharge. Arrays are (powers,)."""

    slot: Ints
    device: Ints
    step: Ints
    place: Ints
    rating_kw: Floats
    """Negative for discharge."""
    gain_kwh: Floats
    """What the whole rating adds to the level."""

    @classmethod
    def of(cls, flexibility: Flexibility) -> "Powers":
        slots = flexibility.slots
        charging, giving = np.flatnonzero(slots["most_kw"] > 0), np.flatnonzero(slots["least_kw"] < 0)
        slot, rating_kw = np.append(charging, giving), np.append(slots["most_kw"][charging], slots["least_kw"][giving])
        device = slots["device"][slot]
        gain_kwh = rating_kw * slots["hours"][slot] * np.where(rating_kw < 0, flexibility.drain[device], 1.0)
        return cls(slot, device, slots["step"][slot], flexibility.devices["place"][device], rating_kw, gain_kwh)


class DeviceColumns:
    """Adds the devices to a programme."""

    def __init__(
        self, programme: Programme, flexibility: Flexibility, costs: Costs, levelled: Bools | None = None
    ) -> None:
        """`levelled` marks the devices that have a level in each slot; by default, those that need it."""
        self.programme, self.flexibility = programme, flexibility
        self.powers = powers = Powers.of(flexibility)
        slots, charges = flexibility.slots, powers.rating_kw > 0
        forced_kw = np.where(charges, slots["least_kw"][powers.slot], slots["most_kw"][powers.slot])
        per_kwh = np.where(charges, costs.buy[powers.slot], costs.sell[powers.slot])
        self.shares = programme.columns(per_kwh * powers.gain_kwh, np.maximum(forced_kw / powers.rating_kw, 0.0), 1.0)
        """(powers,) the column of each, which holds its share of the rating."""
        self.load = Load(self.shares, powers.step, powers.place, powers.rating_kw)
        """What the shared limits bound."""

        self.levelled = np.flatnonzero((needs_levels(flexibility) if levelled is None else levelled)[slots["device"]])
        """The slots that have a level."""
        own = slots[self.levelled]
        pooled = flexibility.devices["pooled"][own["device"]]
        least_kwh = np.where(pooled, np.maximum(own["least_kwh"], own["wanted_kwh"]), own["least_kwh"])
        self.levels = programme.columns(np.zeros(len(own)), np.minimum(least_kwh, own["most_kwh"]), own["most_kwh"])
        chain = self._chain_levels()

        asking = np.flatnonzero((own["wanted_kwh"] > own["least_kwh"]) & ~pooled)
        rows = programme.rows(own["wanted_kwh"][asking], np.inf, (np.arange(len(asking)), self.levels[asking], 1.0))
        self.missed = programme.columns(np.full(len(rows), WAYPOINT_SHARE * costs.unmet), into=rows)
        """(way-points,) the kWh that each lacks."""
        self.missed_slot = self.levelled[asking]

        # The cars of a pool leave one by one, and what they lack then is not made up later.
        rises = np.flatnonzero(pooled & (least_kwh > _before(least_kwh, own["device"])))
        self.lost = programme.columns(np.full(len(rises), costs.unmet), into=chain[rises])
        self.lost_device = own["device"][rises]

        self.request_rows = self._ask_for_requests()
        """(devices,)"""
        self.missing = programme.columns(np.full(len(self.request_rows), costs.unmet), into=self.request_rows)
        """(devices,) the kWh that each lacks at its departure."""
        stays = np.flatnonzero(flexibility.later_kwh)
        programme.columns(costs.later[stays], 0.0, flexibility.later_kwh[stays], into=self.request_rows[stays])

    def kw(self, solution: Floats) -> Floats:
        """The plan, as (slots,)."""
        kw = solution[self.shares].clip(0.0, 1.0) * self.powers.rating_kw
        return np.bincount(self.powers.slot, kw, len(self.flexibility.slots)).astype(float)

    def sum_by_place(self) -> None:
        """Give each place's load in each step a column. It keeps the rows short where limits are many."""
        load, places = self.load, self.load.place.max(initial=0) + 1
        cells, cell = np.unique(load.step * places + load.place, return_inverse=True)
        sums, rows = self.programme.columns(np.zeros(len(cells)), -np.inf), np.arange(len(cells))
        self.programme.rows(np.zeros(len(cells)), 0.0, (cell, load.columns, load.kw), (rows, sums, -1.0))
        self.load = Load(sums, cells // places, cells % places, np.ones(len(cells)))

    def use(self, blocks: Sequence[SharedLimits], load: Load | None = None) -> Entries:
        """The entries of a row for each limit and step of these blocks, in the order of their `headroom_kw.ravel()`."""
        load, places = self.load if load is None else load, len(blocks[0].weights)
        cells, cell = np.unique(load.step * places + load.place, return_inverse=True)
        rows, wanted, weights, first = [], [], [], 0
        for block in blocks:
            place, limit = np.nonzero(block.weights)
            rows.append((first + limit[:, None] * len(block.steps) + np.arange(len(block.steps))).ravel())
            wanted.append((block.steps * places + place[:, None]).ravel())
            weights.append(block.weights[place, limit].repeat(len(block.steps)))
            first += block.headroom_kw.size
        row, key, weight = np.concatenate(rows), np.concatenate(wanted), np.concatenate(weights)
        at = cells.searchsorted(key)
        there = np.append(cells, -1)[at] == key
        by_cell = sparse.csr_array((weight[there], (row[there], at[there])), (first, len(cells)))
        by_column = sparse.csr_array((load.kw, (cell, load.columns)), (len(cells), len(self.programme.costs)))
        found = (by_cell @ by_column).tocoo()
        return found.row, found.col, found.data

    def keep_within(self, limits: SharedLimits) -> Ints:
        """Add the rows that could bind, and return their numbers as (limits, steps), with -1 for the others.

        Power that eases a limit makes no headroom. What must be drawn always fits.
        """
        row, column, value = map(np.asarray, self.use([limits]))
        value = np.maximum(value, 0.0)
        count = limits.headroom_kw.size
        forced_kw = np.bincount(row, value * self.programme.least[column], count)
        headroom_kw = np.maximum(limits.headroom_kw.ravel(), forced_kw)
        binds = np.bincount(row, value, count) > headroom_kw
        kept, numbers = binds[row], np.full(count, -1)
        entries = (binds.cumsum() - 1)[row[kept]], column[kept], value[kept]
        numbers[binds] = self.programme.rows(-np.inf, headroom_kw[binds], entries)
        return numbers.reshape(limits.headroom_kw.shape)

    def _chain_levels(self) -> Ints:
        device, rows = self.flexibility.slots["device"][self.levelled], np.arange(len(self.levelled))
        own = np.flatnonzero(np.isin(self.powers.slot, self.levelled)) if len(rows) else rows
        follows = rows[1:][np.diff(device) == 0]
        gains = self.levelled.searchsorted(self.powers.slot[own]), self.shares[own], self.powers.gain_kwh[own]
        before = follows, self.levels[follows - 1], 1.0
        return self.programme.rows(np.zeros(len(rows)), 0.0, gains, before, (rows, self.levels, -1.0))

    def _ask_for_requests(self) -> Ints:
        flexibility = self.flexibility
        pooled, has_slots = flexibility.devices["pooled"], np.diff(flexibility.first) > 0
        most_kwh = np.full(len(pooled), np.inf)
        most_kwh[has_slots] = flexibility.slots["most_kwh"][flexibility.first[1:][has_slots] - 1]
        least_kwh = np.where(pooled, -np.inf, flexibility.due_kwh)
        most_kwh = np.maximum(most_kwh, least_kwh)  # What is missing counts in this row too.
        return self.programme.rows(least_kwh, most_kwh, (self.powers.device, self.shares, self.powers.gain_kwh))


def needs_levels(flexibility: Flexibility) -> Bools:
    """(devices,) those whose level is bounded before the end."""
    slots = flexibility.slots
    bounded = (slots["least_kw"] < 0) | (slots["wanted_kwh"] > slots["least_kwh"])
    return (flexibility.by_device(bounded) > 0) | flexibility.devices["pooled"]


def _before(values: Floats, device: Ints) -> Floats:
    """Each value's forerunner of the same device, or 0 for its first."""
    before = np.zeros(len(values))
    before[1:] = np.where(np.diff(device) == 0, values[:-1], 0.0)
    return before
