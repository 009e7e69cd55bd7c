"""Balanced feeders from pandapower nets. The admittance matrix is pandapower's own."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BASE_KV, GS
from scipy import sparse

from evcoord.network.arrays import Floats, frozen
from evcoord.network.devices import totals
from evcoord.network.feeder import Feeder, Gauges, NoLoss, Referee
from evcoord.network.listing import some, tally
from evcoord.network.upgrades import Upgrade

from ..reading import confirmed
from ..verdict import holding
from .checks import TITLES, UNRATED, check, is_asymmetric, names_of, serving
from .columns import ASYMMETRIC, ELEMENTS
from .copies import Solver
from .ignored import ignored
from .loads import devices_of, holders_of
from .original import OnProfiles, solved_as_written
from .profiles import has_profiles, with_profiles, with_stops
from .solver import converges, quietly
from .taps import taps_of
from .three_phase import in_three_phases
from .upgrades import assets_of, upgraded

_SHARED = "each load follows the voltage by its own shares; `runpp` averages them over all that is on its bus"
_ENDS_DIFFER = 1e-3
"""A line is watched at both ends if its charging current is above this share of its rating."""


def feeder_from(name: str, original: Any) -> Feeder:
    """Raises `ValueError` for what it cannot model."""
    net = copy.deepcopy(original)
    notes, warnings = check(net), list(ignored(net))
    controllers, net.controller = serving(net.controller), net.controller.iloc[:0]
    # pandapower starts from a DC flow, which divides by the reactance.
    net.line["x_ohm_per_km"] = net.line.x_ohm_per_km.where(net.line.x_ohm_per_km != 0, 1e-9 * net.line.r_ohm_per_km)
    empty = _without_power(net)
    model = empty._ppc["internal"]
    place = empty._pd2ppc_lookups["bus"][net.bus.index]
    live = (place < model["Ybus"].shape[0]) & (place >= 0) & net.bus.in_service.to_numpy(bool)
    labels = names_of(net.bus)[live]
    node_of = dict(zip(labels.index, range(len(labels)), strict=True))
    devices, cut_off = devices_of(net, node_of)
    devices, unknown = with_stops(net, with_profiles(net, devices) if has_profiles(net) else devices)
    if unknown:
        warnings.append(
            f"no soc_percent or no max_e_mwh is given for {some(unknown)}, so each keeps its power for as long as its "
            "size allows; give both"
        )
    powers, sources = totals(devices, len(node_of)), np.array(model["ref"])
    holders = holders_of(net, node_of, place[live], sources)
    joined = {
        kind: [(labels[a], labels[b]) for a, b in ends if a in node_of and b in node_of] for kind, ends in _ends(net)
    }
    if not live.all():
        cut_off += sum(
            1000 * row.scaling * (row.p_a_mw + row.p_b_mw + row.p_c_mw)
            for row in serving(net.asymmetric_load).itertuples()
            if row.bus not in node_of
        )
        dead = some(names_of(net.bus)[~live])
        notes.append(f"buses that no source reaches are left out, with {cut_off:,.1f} kW of load: {dead}")
    if (names_of(net.bus) != net.bus.name.astype(str).str.strip()).any() and net.bus.name.notna().any():
        notes.append("buses go by their index, since their names are missing or repeat")
    gauges, places = _gauges(empty)
    controls, taps = taps_of(empty, controllers, places)
    solver = Solver(_with_loads(empty, labels.index), powers["special"], taps)
    notes += [_SHARED] * bool(len(powers["special"].node))
    counts = {kind: len(serving(net[kind])) for kind in ELEMENTS if kind != "bus"}
    feeding = [*serving(net.ext_grid).bus, *serving(empty.gen).bus]
    feeder = Feeder(
        name=name,
        buses=tuple(labels),
        admittance=sparse.csr_matrix(1000 * model["baseMVA"] * model["Ybus"]),
        sources=tuple(sources.tolist()),
        source_pu=frozen(model["V"][sources].astype(complex)),
        **powers,
        branches=tuple(dict.fromkeys(pair for pairs in joined.values() for pair in pairs)),
        referee=Referee("pandapower", 1e-6, holding(solver, holders)),
        junction=frozen(place[live].astype(np.int64)),
        gauges=gauges,
        transformers=tuple(dict.fromkeys([*joined["trafo"], *joined["trafo3w"]])),
        roots=tuple(dict.fromkeys(labels[bus] for bus in feeding if bus in node_of)),
        notes=tuple(f"{name}: {note}" for note in notes),
        origin=f"pandapower: {tally(counts)}",
        controls=controls,
        holders=holders,
        warnings=tuple(f"{name}: {warning}" for warning in warnings),
        no_loss=NoLoss(shunts=sparse.diags(1000 * model["bus"][:, GS].real).tocsr()),
        rebuild=partial(_rebuilt, name, original),
        assets=partial(assets_of, original),
    )
    if is_asymmetric(net):
        return in_three_phases(feeder, net, labels.index, places)
    net.user_pf_options = original.user_pf_options | empty.user_pf_options
    if has_profiles(net):
        feeder = replace(feeder, over_time=OnProfiles(copy.deepcopy(net), labels.index))
    return confirmed(feeder, solved_as_written(net, labels.index))


def _rebuilt(name: str, original: Any, upgrades: Sequence[Upgrade]) -> Feeder:
    return feeder_from(name, upgraded(original, upgrades))


def _without_power(original: Any) -> Any:
    """The net with no constant power in it, solved."""
    net = copy.deepcopy(original)
    net.pop("profiles", None)
    for kind in ("load", "sgen", "storage", "motor", *ASYMMETRIC):
        net[kind] = net[kind].iloc[:0]
    net.gen = net.gen[net.gen.slack.astype(bool)]
    net.ward[["ps_mw", "qs_mvar"]] = 0.0
    try:
        net.user_pf_options["tolerance_mva"] = 1e-4
        solved = converges(net)
    except Exception as error:  # pandapower raises many kinds for bad data
        raise ValueError(f"pandapower cannot solve it ({type(error).__name__}: {error}); try `pp.diagnostic`") from None
    if not solved:
        raise ValueError("pandapower finds no solution even with no load; check impedances, taps and phase shifts")
    if "V" not in net._ppc["internal"]:
        raise ValueError("no line or transformer is supplied; close a switch, or put one in service")
    # A very short line leaves more rounding in the mismatch than the usual tolerance.
    net.user_pf_options["tolerance_mva"] = max(
        1e-9 / max(net.sn_mva, 1), 1e-14 * abs(net._ppc["internal"]["Ybus"]).max()
    )
    return net


def _with_loads(empty: Any, buses: Any) -> Any:
    net = copy.deepcopy(empty)
    with quietly():
        pp.create_loads(net, buses, p_mw=0.0)
    net._ppc = None
    return net


def _ends(net: Any) -> Iterator[tuple[str, list[tuple[int, int]]]]:
    """For each kind of branch, the pairs of buses between which one conducts."""
    switch = net.switch
    opened = set(zip(*(switch[column][~switch.closed] for column in ("et", "element", "bus")), strict=True))
    for kind, code, columns in (
        ("line", "l", ["from_bus", "to_bus"]),
        ("impedance", "", ["from_bus", "to_bus"]),
        ("trafo", "t", ["hv_bus", "lv_bus"]),
        ("trafo3w", "t3", ["hv_bus", "mv_bus", "lv_bus"]),
    ):
        rows = serving(net[kind])[columns].itertuples()
        closed = [[bus for bus in buses if (code, index, bus) not in opened] for index, *buses in rows]
        yield kind, [(buses[0], other) for buses in closed for other in buses[1:]]
    fused = switch[switch.closed & (switch.et == "b")]
    yield "switch", list(zip(fused.bus, fused.element, strict=True))


def _ratings(net: Any) -> Iterator[tuple[str, str, int, int, Floats]]:
    """Each place where pandapower works out a loading: table, side, block of its branches, end, and rated kA."""
    line, trafo, trafo3w = net.line, net.trafo, net.trafo3w
    line_ka = (line.max_i_ka.where(line.max_i_ka < UNRATED) * line.df * line.parallel).to_numpy(float)
    yield "line", "", 0, 0, line_ka
    yield "line", " (to)", 0, 1, line_ka
    for end, side in enumerate(("hv", "lv")):
        mva = trafo.sn_mva.where(trafo.sn_mva < UNRATED) * trafo.df * trafo.parallel
        yield "trafo", f" ({side})", 0, end, (mva / trafo[f"vn_{side}_kv"]).to_numpy(float) / 3**0.5
    for block, side in enumerate(("hv", "mv", "lv")):
        rated_ka = (trafo3w[f"sn_{side}_mva"] / trafo3w[f"vn_{side}_kv"]).to_numpy(float) / 3**0.5
        yield "trafo3w", f" ({side})", block, min(block, 1), rated_ka


def _gauges(net: Any) -> tuple[Gauges, dict[tuple[int, int], int]]:
    """Also the gauge at each row of pandapower's branches, and end."""
    model, spans = net._ppc["internal"], net._pd2ppc_lookups["branch"]
    row_of, ends = np.cumsum(model["branch_is"]) - 1, model["branch"][:, :2].real.astype(int)
    a_per_pu = 1000 * model["baseMVA"] / (3**0.5 * model["bus"][:, BASE_KV].real)
    into = [sparse.diags(a_per_pu[ends[:, end]]) @ sparse.csr_matrix(model[y]) for end, y in enumerate(("Yf", "Yt"))]
    charging_a = np.abs((into[0] + into[1]) @ model["V"])
    names, blocks, ratings_a, transformer = list[str](), [], list[float](), list[bool]()
    branches, places = list[str](), dict[tuple[int, int], int]()
    for kind, side, block, end, rated_ka in _ratings(net):
        if kind not in spans:
            continue
        branch = spans[kind][0] + block * len(rated_ka) + np.arange(len(rated_ka))
        rated_a = np.where(rated_ka > 0, 1000 * rated_ka, np.inf)
        kept = model["branch_is"][branch]
        if kind == "line" and end:
            kept = kept & (charging_a[row_of[branch]] > _ENDS_DIFFER * rated_a)
        places |= {(row, end): gauge for gauge, row in enumerate(row_of[branch[kept]].tolist(), len(names))}
        own = [f"{TITLES[kind]} {name}" for name in names_of(net[kind])[kept]]
        branches += own
        names += [name + side for name in own]
        blocks.append(into[end][row_of[branch[kept]]])
        ratings_a += rated_a[kept].tolist()
        transformer += [kind != "line"] * int(kept.sum())
    if not names:
        return Gauges(), places
    amperes = sparse.vstack(blocks).tocsr()
    derating = dict(zip("transformer " + names_of(net.trafo), net.trafo.df.astype(float), strict=True))
    rating_a = frozen(np.array(ratings_a))
    return Gauges(tuple(names), amperes, rating_a, tuple(transformer), tuple(branches), derating), places
