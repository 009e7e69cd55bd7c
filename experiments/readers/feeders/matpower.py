"""MATPOWER cases of format 2, as pandapower nets.

pandapower's own converter moves a tap to the high-voltage end and turns a transformer's charging into magnetising
current, so the net is built here, with the branch model of MATPOWER's manual.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from evcoord.network import Feeder
from evcoord.network.engines.pandapower.checks import UNRATED
from evcoord.network.engines.pandapower.feeder import feeder_from
from evcoord.network.engines.pandapower.solver import quietly
from evcoord.network.engines.pandapower.upgrades import upgraded
from evcoord.network.feeder import MAX_NODES, Gauges
from evcoord.network.listing import some, tally
from evcoord.network.upgrades import Asset, Upgrade

from .matlab import Script

_TABLES = {
    "bus": "id role pd qd gs bs area vm va kv",
    "gen": "bus pg qg qmax qmin vg mbase status",
    "branch": "start end r x b rate rate_b rate_c ratio shift status",
}
"""The columns that are read. The later ones are the limits, costs and results of an optimal power flow."""
_HARMLESS = ["area", "vm", "mbase", "rate_b", "rate_c"]
"""A label, a starting value, a base that no power flow uses, and the ratings for emergencies."""
_DESCRIPTIVE = ("version", "baseMVA", "gencost", "areas", "bus_name", "gen_name", "gentype", "genfuel")
_UNMODELLED = re.compile(r"dcline|buslink|\w+3p")
_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_SWITCH_PU = 1e-8
"""Cases write a closed switch as an impedance below this."""


def feeder_of(name: str, text: str) -> Feeder:
    if re.search(r"^\s*function\s*\[\s*baseMVA\s*,", text[:10_000], re.MULTILINE):
        raise ValueError("this is MATPOWER's format 1; convert it with `savecase(name, loadcase(name))`")
    script = Script(text)
    base_mva = np.ravel(script.fields.get("baseMVA", []))
    if base_mva.dtype != float or len(base_mva) != 1 or not 0 < base_mva[0] < np.inf:
        raise ValueError("it sets no mpc.baseMVA above 0, so it is not a MATPOWER case")
    bus, gen, branch = (_table(script, key) for key in _TABLES)
    others = [key for key, value in script.fields.items() if key not in (*_TABLES, *_DESCRIPTIVE) and np.size(value)]
    if refused := [f"mpc.{key}" for key in others if _UNMODELLED.fullmatch(key)]:
        raise ValueError(f"{some(refused)}: this is not modelled; take it out")
    _check(bus, gen, branch)
    notes = [f"not used, since they are not part of a power flow: {some(others)}"] if others else []
    notes += _to_three_phase(script, base_mva, bus, gen, branch)
    if (bus.kv <= 0).any():
        notes.append("buses with no baseKV are taken to be at 1 kV, which changes only the currents in A")
        bus["kv"] = bus.kv.where(bus.kv > 0, 1.0)
    gen, branch = gen[gen.status > 0], branch[branch.status > 0]
    names = pd.Series([f"{one.start:.0f}/{one.end:.0f}" for one in branch.itertuples()], branch.index, object)
    turn = names.groupby(names).cumcount()
    names += ("#" + (turn + 1).astype(str)).where(turn > 0, "")
    branch = branch.assign(name=names, ratio=branch.ratio.replace(0.0, 1.0))
    with quietly():
        net = _net(float(base_mva[0]), bus, gen, branch)
    feeder = _built(name, net, bus, branch)
    if len(fused := branch.name[(branch.rate > 0) & (np.hypot(branch.r, branch.x) < _SWITCH_PU)]):
        doubt = f"these branches have no impedance, so their rating is not used: {some(fused)}"
        feeder = replace(feeder, warnings=(*feeder.warnings, f"{name}: {doubt}"))
    origin = f"MATPOWER: {tally({'bus': len(bus), 'branch': len(branch), 'gen': len(gen)})}"
    origin += f"; converted by {'; '.join(script.changes[:8])}" if script.changes else ""
    return replace(feeder, origin=origin, notes=(*feeder.notes, *(f"{name}: {note}" for note in notes)))


def _table(script: Script, key: str) -> Any:
    columns, values = _TABLES[key].split(), script.fields.get(key)
    if not isinstance(values, np.ndarray) or values.shape[1] < len(columns):
        raise ValueError(f"mpc.{key} must be a table of at least {len(columns)} columns, as in MATPOWER's format 2")
    table = pd.DataFrame(values[:, : len(columns)], np.arange(1, len(values) + 1), columns)
    table = table.drop(columns=_HARMLESS, errors="ignore")
    if key == "branch":
        table["rate"] = table.rate.replace(np.inf, 0.0)
    if len(
        bad := table.index[~(np.isfinite(table) | (table.notna() & table.columns.isin(["qmax", "qmin"]))).all(axis=1)]
    ):
        raise ValueError(f"mpc.{key}, row {some(bad)}: a value is not a finite number; correct it")
    return table


def _check(bus: Any, gen: Any, branch: Any) -> None:
    if len(bus) > MAX_NODES:
        raise ValueError(f"it has {len(bus):,} buses, and the limit is {MAX_NODES:,}; study a part")
    on = gen.status > 0
    faults = [
        ("bus", bus.id.duplicated() | (bus.id % 1 != 0), "its number is repeated or not whole; correct it"),
        ("bus", ~bus.role.isin([1, 2, 3, 4]), "its type is not 1, 2, 3 or 4; correct it"),
        ("bus", (bus.role == _REFERENCE) & ~bus.id.isin(gen.bus[on]), "a reference bus needs a generator in service"),
        ("gen", ~gen.bus.isin(bus.id), "there is no such bus; correct it"),
        ("branch", ~(branch.start.isin(bus.id) & branch.end.isin(bus.id)), "there is no such bus; correct it"),
        ("branch", (branch.ratio < 0) | (branch.rate < 0), "its ratio or rating is negative; correct it"),
    ]
    problems = [f"mpc.{key}, row {some(bad.index[bad])}: {fault}" for key, bad, fault in faults if bad.any()]
    if not (bus.role == _REFERENCE).any():
        problems.append("it has no source; give a bus type 3")
    if problems:
        raise ValueError(*problems)


def _to_three_phase(script: Script, base_mva: Any, bus: Any, gen: Any, branch: Any) -> list[str]:
    """A case whose every baseKV is written as `12/sqrt(3)` holds one phase's power, and cars would weigh threefold."""
    if len(re.findall(r"/sqrt\(3\)", script.written["bus"])) != len(bus):
        return []
    base_mva *= 3
    bus[["pd", "qd", "gs", "bs"]] *= 3
    gen[["pg", "qg", "qmax", "qmin"]] *= 3
    branch["rate"] *= 3
    bus["kv"] *= np.sqrt(3)
    return ["its baseKV are divided by sqrt(3), so its powers are taken to be those of one phase, and are tripled"]


def _net(base_mva: float, bus: Any, gen: Any, branch: Any) -> Any:
    net = pp.create_empty_network(sn_mva=base_mva, f_hz=50, add_stdtypes=False)
    names, row_of = [f"{number:.0f}" for number in bus.id], pd.Index(bus.id).get_indexer
    every = pp.create_buses(net, len(bus), bus.kv.values, name=names, in_service=(bus.role != _ISOLATED).values)
    loaded = ((bus.pd != 0) | (bus.qd != 0)).to_numpy()
    pp.create_loads(net, every[loaded], bus.pd.values[loaded], bus.qd.values[loaded])
    reference = gen.bus.isin(bus.id[bus.role == _REFERENCE])
    for source in gen[reference].drop_duplicates("bus", keep="last").itertuples():
        row = row_of([source.bus])[0]
        pp.create_ext_grid(net, row, source.vg, bus.va.iloc[row])
    held = gen.bus.isin(bus.id[bus.role == _PV])
    for unit in gen[held].assign(vg=gen.groupby("bus").vg.transform("last")).loc[gen.index[held]].itertuples():
        limits = np.clip([unit.qmin, unit.qmax], -1e9, 1e9)
        pp.create_gen(net, row_of([unit.bus])[0], unit.pg, unit.vg, min_q_mvar=limits[0], max_q_mvar=limits[1])
    for unit in gen[~reference & ~held].itertuples():
        pp.create_sgen(net, row_of([unit.bus])[0], unit.pg, unit.qg)
    branch = branch.assign(start=row_of(branch.start), end=row_of(branch.end))
    shunt_mvar = bus.bs.to_numpy() + _add_branches(net, branch, bus.kv.to_numpy())
    for row in np.flatnonzero((bus.gs != 0) | (shunt_mvar != 0)):
        pp.create_shunt(net, row, -shunt_mvar[row], bus.gs.iloc[row])
    return net


def _built(name: str, net: Any, bus: Any, branch: Any, upgrades: Sequence[Upgrade] = ()) -> Feeder:
    if per_km := [one.branch for one in upgrades if one.needs_length]:
        raise ValueError(f"its lines have no lengths, so give {some(per_km)} only parallel and rating_a")
    with quietly():
        feeder = feeder_from(name, upgraded(net, upgrades))
    gauges = _with_charging(feeder, net.sn_mva, bus, branch)
    return replace(
        feeder, gauges=gauges, rebuild=partial(_built, name, net, bus, branch), assets=partial(_with_no_lengths, feeder)
    )


def _with_no_lengths(feeder: Feeder) -> dict[str, Asset]:
    assert feeder.assets
    return {name: Asset(one.ends, one.kv, one.size) for name, one in feeder.assets().items()}


def _with_charging(feeder: Feeder, base_mva: float, bus: Any, branch: Any) -> Gauges:
    """A transformer's charging is a shunt in the net, and yet part of its current."""
    gauge_of, kv = {name: at for at, name in enumerate(feeder.gauges.names)}, dict(zip(bus.id, bus.kv, strict=True))
    if not gauge_of:
        return feeder.gauges
    amperes = feeder.gauges.amperes.tolil()
    for one in branch[branch.b != 0].itertuples():
        for side, number, ratio in (("hv", one.start, one.ratio), ("lv", one.end, 1.0)):
            gauge, node = gauge_of.get(f"transformer {one.name} ({side})"), feeder.node_of.get(f"{number:.0f}")
            if gauge is not None and node is not None:
                amperes[gauge, feeder.junctions[node]] += 500j * base_mva * one.b / ratio**2 / (3**0.5 * kv[number])
    return replace(feeder.gauges, amperes=amperes.tocsr())


def _add_branches(net: Any, branch: Any, kv: Any) -> Any:
    """Returns the Mvar of charging at each bus, of the branches that cannot hold their own."""
    plain = (kv[branch.start] == kv[branch.end]) & (branch.ratio == 1) & (branch["shift"] == 0)
    closed = plain & (np.hypot(branch.r, branch.x) < _SWITCH_PU)
    line, trafo, apart = branch[plain & ~closed], branch[~plain], branch[~plain | closed]
    if len(line):
        base_ohm, rated_ka = kv[line.end] ** 2 / net.sn_mva, line.rate.values / (np.sqrt(3) * kv[line.end])
        series_ohm = line.r.values * base_ohm, line.x.values * base_ohm
        nanofarads = 1e9 * line.b.values / base_ohm / (2 * np.pi * net.f_hz)
        rated_ka = np.where(rated_ka > 0, rated_ka, UNRATED)
        ends = line.start.values, line.end.values
        pp.create_lines_from_parameters(net, *ends, 1.0, *series_ohm, nanofarads, rated_ka, name=line.name.values)
    for one in branch[closed].itertuples():
        pp.create_switch(net, one.start, one.end, "b")
    for one in trafo.itertuples():
        mva = one.rate or UNRATED
        percent = 100 * complex(one.r, one.x) * mva / net.sn_mva
        # As a tap, the ratio leaves the rated current that of the bus's nominal voltage.
        tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 100 * (one.ratio - 1)}
        tap |= {"tap_changer_type": "Ratio", "shift_degree": one.shift}
        data = (mva, kv[one.start], kv[one.end], percent.real, np.copysign(abs(percent), one.x), 0.0, 0.0)
        pp.create_transformer_from_parameters(net, one.start, one.end, *data, name=one.name, **tap)
    charging_mvar = np.zeros(len(kv))
    np.add.at(charging_mvar, apart.start, net.sn_mva * apart.b / 2 / apart.ratio**2)
    np.add.at(charging_mvar, apart.end, net.sn_mva * apart.b / 2)
    return charging_mvar
