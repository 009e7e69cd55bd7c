"""Which assets to replace with what, given the placements that fail."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from evcoord.network import Feeder
from evcoord.network.upgrades import Asset, Upgrade

from .tables import Size
from .trials import Placement

_MOST_PARALLEL = 4
_HELD_SHARE, _HELD_PU = 0.97, 0.003
"""This near its limit, an asset or a voltage is what holds a coordinated policy's drivers back."""
_A_LITTLE_MORE = 1.001


class Option(NamedTuple):
    upgrade: Upgrade
    size: float
    ohm_share: float
    """Of the present asset's."""
    cost: float

    def __str__(self) -> str:
        own = self.upgrade
        count = f"{own.parallel} \N{MULTIPLICATION SIGN} " * (own.parallel > 1)
        return f"{own.branch} raised to " + (f"{own.kva:g} kVA" if own.kva else f"{count}{own.rating_a:g} A")


Chosen = dict[str, Option]
"""By asset."""


class Remedies:
    def __init__(self, feeder: Feeder, sizes: Sequence[Size]) -> None:
        self.assets: Mapping[str, Asset] = feeder.assets() if feeder.assets else {}
        self._sizes, self._between = sizes, defaultdict[frozenset[str], list[str]](list)
        for name, asset in self.assets.items():
            self._between[frozenset(asset.ends)].append(name)
        neighbours = defaultdict(list)
        for one, other in feeder.branches:
            neighbours[one].append(other)
            neighbours[other].append(one)
        self._parent: dict[str, str | None] = dict.fromkeys(feeder.source_buses)
        for bus in (reached := list(self._parent)):
            for other in neighbours[bus]:
                if other not in self._parent:
                    self._parent[other] = bus
                    reached.append(other)

    def improved(self, chosen: Chosen, placement: Placement) -> Chosen:
        """With what this placement needs. Overloads come first, since mending them lifts the voltage too."""
        criteria, assets = placement.criteria, placement.assets
        factors = assets.loading_pct / criteria.loading_pct
        if criteria.hot_spot_c is not None:
            factors = factors.mask(assets.kind == "transformer", 0.0)
        if assets.over.any():
            return self._enlarged(chosen, factors[assets.over].to_dict())
        side = max(placement.outside_pu, key=placement.outside_pu.__getitem__)
        if placement.outside_pu[side] > 1e-6 or placement.unsolved:
            return self._stiffened(chosen, placement, "low" if placement.unsolved else side)
        held = assets.index[assets.loading_pct > _HELD_SHARE * criteria.loading_pct]
        if len(held) or placement.outside_pu["low"] < -_HELD_PU:
            return self._enlarged(chosen, dict.fromkeys(held, 0.0))
        return self._stiffened(chosen, placement, "low")

    def options(self, name: str) -> list[Option]:
        """The cheapest first, of the lowest voltage class that serves."""
        if name not in self.assets:
            return []
        asset, kind = self.assets[name], "line" if name.startswith("line ") else "transformer"
        sizes = [size for size in self._sizes if size.kind == kind and size.max_kv >= asset.kv]
        sizes = [size for size in sizes if size.max_kv == min(one.max_kv for one in sizes)]
        options = [option for size in sizes for option in _options(name, asset, size) if math.isfinite(option.cost)]
        return sorted(options, key=lambda option: (option.cost, option.size))

    def _enlarged(self, chosen: Chosen, factors: Mapping[str, float]) -> Chosen:
        """Each by so many times at least, or as far as the table goes."""
        more = {}
        for name, factor in factors.items():
            now = chosen[name].size if name in chosen else self.assets[name].size if name in self.assets else math.inf
            ohm_share = chosen[name].ohm_share if name in chosen else 1.0
            larger = [
                one for one in self.options(name) if one.size > _A_LITTLE_MORE * now and one.ohm_share <= ohm_share
            ]
            if larger:
                more[name] = next(
                    (one for one in larger if one.size >= factor * now), max(larger, key=lambda one: one.size)
                )
        return chosen | more

    def _stiffened(self, chosen: Chosen, placement: Placement, side: str) -> Chosen:
        """Along the way to the worst bus, those that gain most voltage for their cost, until that should do."""
        vm_pu, sign = placement.voltages(side), 1 if side == "low" else -1
        if vm_pu.isna().all():
            return chosen
        way = [(sign * vm_pu).idxmin()]
        while parent := self._parent.get(way[-1]):
            way.append(parent)
        gains = []
        for far, near in pairwise(way):
            for name in self._between[frozenset((far, near))]:
                now = chosen.get(name) or Option(Upgrade(name), self.assets[name].size, 1.0, 0.0)
                for option in self.options(name):
                    gain_pu = sign * (vm_pu[near] - vm_pu[far]) * (1 - option.ohm_share / now.ohm_share)
                    if option.ohm_share < now.ohm_share and gain_pu > 0 and not option.size < now.size:
                        useful_pu = min(gain_pu, max(placement.outside_pu[side], _HELD_PU))
                        gains.append((max(option.cost - now.cost, 1e-9) / useful_pu, name, option, gain_pu))
        more, lacking_pu = dict[str, Option](), placement.outside_pu[side]
        for _, name, option, gain_pu in sorted(gains, key=lambda gain: gain[0]):
            if name not in more and (lacking_pu > 0 or not more):
                more[name], lacking_pu = option, lacking_pu - gain_pu
        return chosen | more


def _options(name: str, asset: Asset, size: Size) -> Iterator[Option]:
    if size.kind == "transformer":
        yield Option(Upgrade(name, kva=size.size), size.size, asset.size / size.size, size.cost)
        return
    r_ohm, x_ohm = (None if math.isnan(ohm) else ohm for ohm in (size.r_ohm_per_km, size.x_ohm_per_km))
    for count in range(1, _MOST_PARALLEL + 1):
        ohm_share = (r_ohm / asset.r_ohm_per_km if r_ohm and asset.r_ohm_per_km else 1.0) / count
        upgrade = Upgrade(name, None, count, size.size, r_ohm, x_ohm)
        yield Option(upgrade, count * size.size, ohm_share, count * size.cost * asset.length_km)
