"""Nets with asymmetric elements, in three phases. The sequence matrices and the verdict are `runpp_3ph`'s."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BASE_KV, GS
from scipy import sparse

from evcoord.network.arrays import Floats, frozen
from evcoord.network.devices import GROUND, LOAD, Device, Part, SpecialLoads, totals
from evcoord.network.feeder import Extras, Feeder, Gauges, NoLoss, Referee

from ..reading import Original, confirmed
from .checks import names_of, serving
from .columns import ASYMMETRIC
from .loads import generation_kinds
from .original import loadings_pct
from .profiles import has_profiles
from .solver import quietly

_POWERS = ("load", "sgen", *ASYMMETRIC)
_TURNS = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
_PARTS = [np.outer(turn, turn.conj()) / 3 for turn in _TURNS]
"""Each takes the zero, positive or negative sequence out of three phases."""
_STIFF = 1e7
"""pandapower fixes only a source's positive sequence. Here an admittance of this times the net's size holds it."""
_SETTLED_PU = 1e-9


def in_three_phases(balanced: Feeder, net: Any, buses: Any, places: Mapping[tuple[int, int], int]) -> Feeder:
    """`balanced` has the net's topology, with a node for each of `buses`, and `places` has its gauges' branch ends."""
    if has_profiles(net):
        raise ValueError("asymmetric elements make the net three-phase, where profiles are not followed; take one out")
    notes, size_kva = list(balanced.notes), 1000 * serving(net.trafo).sn_mva.sum()
    devices = list(_devices(net, dict(zip(buses, range(len(buses)), strict=True))))
    size_kva = max(size_kva, sum(abs(device.kva) for device in devices), 100.0)
    net.sn_mva = size_kva / 1e5  # `runpp_3ph` stops at a fixed share of this.
    for kind in _POWERS:
        if not serving(net[kind]).type.isin(["wye", "delta"]).all():
            notes.append(f"{balanced.name}: a {kind} whose type is not delta is in wye; `runpp_3ph` would leave it out")
        net[kind]["type"] = np.where(net[kind].type == "delta", "delta", "wye")
    empty = copy.deepcopy(net)
    for kind in _POWERS:
        empty[kind] = empty[kind].iloc[:0]
    with quietly():
        for kind in ("wye", "delta"):
            pp.create_asymmetric_load(empty, buses[0], type=kind)
    empty.asymmetric_load = empty.asymmetric_load.iloc[np.repeat([0, 1], len(buses))].reset_index(drop=True)
    empty.asymmetric_load["bus"] = np.tile(buses, 2)
    cases, base_kva, powers = _sequences(copy.deepcopy(empty)), 1000 * net.sn_mva, totals(devices, 3 * len(buses))
    models = [case["internal"] for case in cases]

    def phased(matrix: str) -> Any:
        return base_kva * sparse.csr_matrix(
            sum(sparse.kron(model[matrix], part) for model, part in zip(models, _PARTS, strict=True))
        )

    count, sources = models[1]["Ybus"].shape[0], np.array(balanced.sources)
    ties = sparse.hstack([sparse.identity(count, format="csr")[sources], -sparse.identity(len(sources))])
    admittance = sparse.block_diag([phased("Ybus"), sparse.csr_matrix((3 * len(sources),) * 2)])
    admittance += sparse.kron(ties.T @ ties, _STIFF * size_kva * _PARTS[1])
    # In the other sequences, a source is an impedance to ground at its bus.
    above = sparse.csr_matrix(admittance.shape, dtype=complex)
    for case, part in zip(cases, _PARTS, strict=True):
        conductance_kw = np.zeros(count + len(sources))
        conductance_kw[sources] = 1000 * case["bus"][sources, GS].real
        above += sparse.kron(sparse.diags(conductance_kw), part)
    feeder = replace(
        balanced,
        buses=tuple(bus for bus in balanced.buses for _ in "abc"),
        phases=("a", "b", "c") * len(buses),
        junction=frozen(np.add.outer(3 * balanced.junctions, range(3)).ravel()),
        admittance=admittance.tocsr(),
        sources=tuple(range(3 * count, admittance.shape[0])),
        source_pu=frozen(np.kron(balanced.source_pu, _TURNS[1])),
        **powers,
        referee=Referee("pandapower", 1e-6, _Solver(empty, powers["special"])),
        gauges=_gauges(balanced.gauges, places, [phased("Yf"), phased("Yt")], models[1], admittance.shape[0]),
        notes=(*notes, f"{balanced.name}: it has asymmetric elements, so it is solved in three phases"),
        no_loss=NoLoss(source=above),
    )
    return confirmed(feeder, _original(net, buses, {device.name for device in devices}) if _converges(net) else None)


def _original(net: Any, buses: Any, devices: set[str]) -> Original:
    """From its results. Some `devices` are one phase of an element."""
    drawn_kva, loss_mw = dict[str, complex](), 0.0
    for table in _POWERS:
        rows, sign = serving(net[table]), 1000 if table.endswith(LOAD) else -1000
        results = net[f"res_{table}_3ph"].loc[rows.index[rows.bus.isin(buses)]]
        for name, (_, row) in zip(f"{table} " + names_of(net[table])[results.index], results.iterrows(), strict=True):
            for phase in "abc":
                if table in ASYMMETRIC:
                    mva = complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"])
                else:
                    mva = complex(row.p_mw, row.q_mvar) / 3
                key = f"{name}.{phase}" if f"{name}.{phase}" in devices else name
                drawn_kva[key] = drawn_kva.get(key, 0) + sign * mva
    for table in ("line", "trafo"):
        loss_mw += net[f"res_{table}_3ph"].filter(regex=r"^p_[abc]_(from|to|hv|lv)_mw$").sum().sum()
    return Original(_vm_pu(net, buses), drawn_kva, loadings_pct(net, "_3ph"), 1000 * loss_mw)


def _devices(net: Any, place_of: Mapping[int, int]) -> Iterator[Device]:
    for table in _POWERS:
        rows, names, drawn = serving(net[table]), names_of(net[table]), table.endswith(LOAD)
        kinds = generation_kinds(rows)
        for index, row in rows[rows.bus.isin(list(place_of))].iterrows():
            if table in ASYMMETRIC:
                mva = np.array([row[f"p_{phase}_mw"] + 1j * row[f"q_{phase}_mvar"] for phase in "abc"])
            else:
                mva = np.full(3, (row.p_mw + 1j * row.q_mvar) / 3)
            kva, first = (1000 if drawn else -1000) * row.scaling * mva, 3 * place_of[row.bus]
            # Shares of a sum cannot describe phases that cancel, so each of those is a device.
            cancel = any(abs(own.sum()) < 1e-9 * np.abs(own).sum() for own in (kva.real, kva.imag))
            for phases in ([0], [1], [2]) if cancel else ([0, 1, 2],):
                total, parts = kva[phases].sum(), []
                for at in (phase for phase in phases if kva[phase]):
                    share = complex(kva[at].real / (total.real or 1), kva[at].imag / (total.imag or 1))
                    other = first + (at + 1) % 3 if row.type == "delta" else GROUND
                    parts.append(Part(first + at, share, other, nominal_pu=1.0 if other == GROUND else 3**0.5))
                name = f"{table} {names[index]}" + f".{'abc'[phases[0]]}" * cancel
                if parts:
                    yield Device(name, LOAD if drawn else kinds[index], complex(total), tuple(parts))


def _sequences(net: Any) -> list[Any]:
    try:
        solved = _converges(net, recycle={"Ybus": True, "bus_pq": False, "gen": False})  # which keeps the matrices
    except Exception as error:  # pandapower raises many kinds for bad data
        raise ValueError(f"`runpp_3ph` cannot solve it ({type(error).__name__}: {error}); correct that") from None
    if not solved:
        raise ValueError("`runpp_3ph` finds no solution even with no load; check the zero-sequence data")
    return [net[f"_ppc{sequence}"] for sequence in range(3)]


def _gauges(balanced: Gauges, places: Mapping[tuple[int, int], int], into: list[Any], model: Any, size: int) -> Gauges:
    ends = model["branch"][:, :2].real.astype(int)
    rows = [
        into[end][3 * row : 3 * row + 3] * 3**0.5 / model["bus"][ends[row, end], BASE_KV].real for row, end in places
    ]
    amperes = sparse.vstack(rows).tocsr()
    amperes.resize(amperes.shape[0], size)
    return Gauges(
        tuple(f"{name}.{phase}" for name in balanced.names for phase in "abc"),
        amperes,
        frozen(balanced.rating_a.repeat(3)),
        tuple(kind for kind in balanced.transformer for _ in "abc"),
        tuple(name for name in balanced.branch for _ in "abc"),
        balanced.derating,
    )


@dataclass(frozen=True, eq=False)
class _Solver:
    net: Any
    """With a wye load at each bus, in order, and then a delta load at each."""
    special: SpecialLoads

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        net, extras, (cases, nodes) = copy.deepcopy(self.net), extras or Extras(), load_kw.shape
        loads, source_pu = net.asymmetric_load, net.ext_grid.vm_pu.copy()
        buses, vm_pu = loads.bus[: nodes // 3].to_numpy(), np.ones(load_kw.shape)
        for case in range(cases):
            delta_kva = np.zeros(nodes, complex)
            if extras.special_kva is not None:
                np.add.at(delta_kva, self.special.node, extras.special_kva[case])
            shunt_kvar = np.zeros(nodes) if extras.shunt_kvar is None else extras.shunt_kvar[case]
            net.ext_grid["vm_pu"] = source_pu * (1 if extras.source_scale is None else extras.source_scale[case])
            for _ in range(50):  # until the capacitors' kvar suit their voltage
                before_pu = vm_pu[case].copy()
                wye_kva = load_kw[case] + 1j * (load_kvar[case] - shunt_kvar * before_pu**2)
                for phase, mva in zip("abc", np.append(wye_kva, delta_kva).reshape(-1, 3).T / 1000, strict=True):
                    loads[f"p_{phase}_mw"], loads[f"q_{phase}_mvar"] = mva.real, mva.imag
                vm_pu[case] = _vm_pu(net, buses) if _converges(net) else np.nan
                if not (shunt_kvar.any() and np.abs(vm_pu[case] - before_pu).max() > _SETTLED_PU):
                    break
        return vm_pu


def _converges(net: Any, **options: Any) -> bool:
    with quietly():
        try:
            pp.runpp_3ph(net, numba=False, max_iteration=100, **options)
        except pp.LoadflowNotConverged:
            return False
    return bool(net.res_bus_3ph.vm_a_pu.notna().any())


def _vm_pu(net: Any, buses: Any) -> Floats:
    return net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(float).ravel()
