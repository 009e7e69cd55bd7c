"""pandapower's `DiscreteTapControl`. The admittance at each tap is pandapower's own."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pandapower.pypower.idx_bus import BASE_KV
from scipy.linalg import block_diag

from evcoord.network.arrays import Complexes, Ints
from evcoord.network.controls import Control, tap_ratio

from .checks import TITLES, names_of
from .solver import converges

_MOST_POSITIONS = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class TapChanger(Control):
    """It moves one tap at a time, and stops as soon as its bus is inside the band."""

    junction: int
    band_pu: tuple[float, float]
    raising: int
    """1 if a higher tap raises the voltage, or -1."""

    def wanted(self, position: int, phasors_pu: Complexes, hour: float) -> int:
        vm_pu = abs(phasors_pu[self.junction])
        move = self.raising * (int(vm_pu < self.band_pu[0]) - int(vm_pu > self.band_pu[1]))
        return min(max(position + move, 0), len(self.ratio) - 1)


class _Plan(NamedTuple):
    kind: str
    row: int
    """The transformer's index in its table."""
    taps: range
    branches: Ints
    """Its rows among pandapower's branches."""
    fields: dict[str, Any]


def taps_of(
    solved: Any, controllers: Any, gauge_at: Mapping[tuple[int, int], int]
) -> tuple[tuple[Control, ...], tuple[tuple[str, int, float], ...]]:
    """The controls, and where the referee finds each one's tap. `gauge_at` is by branch and end."""
    plans = [plan for index, row in controllers.iterrows() for plan in _plans(solved, f"controller {index}", row)]
    if len(names := [plan.fields["name"] for plan in plans]) > len(set(names)):
        raise ValueError(f"two controllers move {max(names, key=names.count)}; take one out of service")
    net, found = copy.deepcopy(solved) if plans else solved, [list[Complexes]() for _ in plans]
    for position in range(max((len(plan.taps) for plan in plans), default=0)):
        moving = [(plan, own) for plan, own in zip(plans, found, strict=True) if position < len(plan.taps)]
        for plan, _ in moving:
            net[plan.kind].loc[plan.row, "tap_pos"] = plan.taps[position]
        if not converges(net):
            raise ValueError(f"pandapower finds no solution with {names[0]} at tap {moving[0][0].taps[position]}")
        for plan, own in moving:
            own.append(block_diag(*(_block(net._ppc["internal"], branch) for branch in plan.branches)))
    controls, model = [], solved._ppc["internal"]
    for plan, admittance in zip(plans, map(np.array, found), strict=True):
        if np.array_equal(admittance[0], admittance[-1]) and len(admittance) > 1:
            raise ValueError(f"the taps of {plan.fields['name']} change nothing; check its tap_changer_type and steps")
        ends = model["branch"][plan.branches, :2].real.astype(np.int64).ravel()
        gauges = tuple(
            (gauge_at[place], at, 1 / (3**0.5 * model["bus"][ends[at], BASE_KV].real))
            for at in range(len(ends))
            if (place := (plan.branches[at // 2], at % 2)) in gauge_at
        )
        ratio = tap_ratio(admittance, plan.fields["rest"])
        controls.append(TapChanger(ends=ends, admittance=admittance, ratio=ratio, gauges=gauges, **plan.fields))
    return tuple(controls), tuple((plan.kind, plan.row, plan.taps[0]) for plan in plans)


def _block(model: Any, branch: int) -> Complexes:
    ends = model["branch"][branch, :2].real.astype(int)
    return 1000 * model["baseMVA"] * np.array([model[side][[branch]].toarray()[0, ends] for side in ("Yf", "Yt")])


def _plans(net: Any, title: str, row: Any) -> Iterator[_Plan]:
    """One for each of its transformers that is fed. pandapower 2 had other names for the settings."""
    given, model = vars(row.object), net._ppc["internal"]
    kind, side = given.get("element", given.get("trafotable")), given.get("side")
    try:
        indices = np.ravel(given.get("element_index", given.get("tid"))).astype(int)
        bands_pu = [np.broadcast_to(np.array(given[f"vm_{end}_pu"], float), len(indices)) for end in ("lower", "upper")]
        own = {"trafo": net.trafo, "trafo3w": net.trafo3w}[kind].loc[indices]
        buses, level = own[f"{side}_bus"], float(np.min(row.get("level", 0)))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{title}: its transformer, side or band is missing; create it again") from None
    for (index, trafo), bus, low, high in zip(own.iterrows(), buses, *bands_pu, strict=True):
        blocks = np.arange(3 if kind == "trafo3w" else 1) * len(net[kind])
        branches = net._pd2ppc_lookups["branch"][kind][0] + net[kind].index.get_loc(index) + blocks
        branches = (np.cumsum(model["branch_is"]) - 1)[branches[model["branch_is"][branches]]]
        junction = net._pd2ppc_lookups["bus"][bus]
        if not len(branches) or junction in model["ref"] or not 0 <= junction < len(model["V"]):
            continue
        now = trafo.tap_neutral if np.isnan(trafo.tap_pos) else trafo.tap_pos
        least, now, most = taps = np.array([trafo.tap_min, now, trafo.tap_max], float)
        if not (least <= now <= most <= least + _MOST_POSITIONS and not (taps % 1).any() and low < high):
            raise ValueError(f"{title}: it needs a band, and whole tap_min, tap_pos and tap_max in order; correct them")
        against = [trafo.tap_side == "hv", side == "hv", trafo.tap_step_percent < 0]
        against.append(np.cos(np.radians(float(trafo.tap_step_degree or 0))) < 0)
        fields = {
            "name": f"{TITLES[kind]} {names_of(net[kind])[index]}",
            "rest": int(now - least),
            "lowest": int(least),
        }
        fields |= {"delay_s": level, "junction": junction, "band_pu": (low, high), "raising": (-1) ** int(sum(against))}
        yield _Plan(kind, index, range(int(least), int(most) + 1), branches, fields)
