"""Balanced feeders from tables of impedances, without importing pandapower until it is asked for its verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from evcoord.network.arrays import Floats, frozen
from evcoord.network.devices import LOAD, Device, Part, totals
from evcoord.network.feeder import Extras, Feeder, Gauges, Referee
from evcoord.network.upgrades import Asset, UnknownBranchError, Upgrade

from .. import pandapower


class Branch(NamedTuple):
    start: str
    end: str
    ohm: complex
    """At the voltage of `end`."""
    transformer_kva: float = 0.0


@dataclass(frozen=True)
class Circuit:
    kv: Mapping[str, float]
    """The nominal voltage of each bus. The first is the source, at 1 pu."""
    branches: Sequence[Branch]
    load_kva: Mapping[str, complex]

    def feeder(self, name: str) -> Feeder:
        buses = tuple(self.kv)
        index = {bus: node for node, bus in enumerate(buses)}
        ends = np.array([[index[branch.start], index[branch.end]] for branch in self.branches])
        rows = np.repeat(np.arange(len(ends)), 2)
        across = sparse.csr_matrix((np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), (len(ends), len(buses)))
        kv = np.array([self.kv[branch.end] for branch in self.branches])
        kva = 1000 * kv**2 / np.array([branch.ohm for branch in self.branches])
        rating_kva = np.array([branch.transformer_kva for branch in self.branches])
        rated = np.flatnonzero(rating_kva).tolist()
        names = tuple(f"transformer {self.branches[row].start}/{self.branches[row].end}" for row in rated)
        gauges = Gauges(
            names,
            (sparse.diags(kva / (np.sqrt(3) * kv)) @ across).tocsr()[rated],
            (rating_kva / (np.sqrt(3) * kv))[rated],
            (True,) * len(rated),
            names,
        )
        loads = [Device(f"load {bus}", LOAD, kva, (Part(index[bus]),)) for bus, kva in self.load_kva.items()]
        return Feeder(
            name=name,
            buses=buses,
            admittance=(across.T @ sparse.diags(kva) @ across).tocsr(),
            sources=(0,),
            source_pu=frozen(np.ones(1, complex)),
            **totals(loads, len(buses)),
            branches=tuple(branch[:2] for branch in self.branches),
            referee=Referee("pandapower", 1e-6, self._solve),
            gauges=gauges,
            transformers=tuple(self.branches[row][:2] for row in rated),
            rebuild=partial(self._rebuilt, name),
            assets=self._assets,
        )

    def _named(self) -> dict[str, Branch]:
        return {f"{'transformer' if it.transformer_kva else 'line'} {it.start}/{it.end}": it for it in self.branches}

    def _assets(self) -> dict[str, Asset]:
        return {
            name: Asset(it[:2], self.kv[it.end], it.transformer_kva or np.nan) for name, it in self._named().items()
        }

    def _rebuilt(self, name: str, upgrades: Sequence[Upgrade]) -> Feeder:
        branches = self._named()
        for one in upgrades:
            if (old := branches.get(one.branch)) is None:
                raise UnknownBranchError(one.branch, branches)
            if one.needs_length or one.rating_a:
                raise ValueError(f"its lines have no lengths or ratings, so {one.branch} takes only `parallel`")
            factor = one.kva / old.transformer_kva if one.kva else one.parallel
            branches[one.branch] = old._replace(ohm=old.ohm / factor, transformer_kva=one.kva or 0.0)
        return replace(self, branches=list(branches.values())).feeder(name)

    def _solve(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        return pandapower.copies.circuit_solver(self.kv, self.branches)(load_kw, load_kvar, extras)
