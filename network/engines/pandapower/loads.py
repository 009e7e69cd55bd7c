"""The loads and generation of a pandapower net, as devices at its nodes."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from evcoord.network.arrays import Ints
from evcoord.network.controls import Holder
from evcoord.network.devices import GENERATION, LOAD, PV, STEADY, STORAGE, Device, Part

from .checks import names_of, serving

_SOLAR = "(?i)(?<![a-z])pv|solar|photovolt"


def devices_of(net: Any, node_of: Mapping[int, int]) -> tuple[list[Device], float]:
    """Also the kW of load that is not supplied."""
    devices, cut_off_kw, shares = [], 0.0, _shares(net)
    for table, kind, powers_mva in _drawn(net):
        names, buses = names_of(net[table]).to_dict(), net[table].bus.to_dict()
        for index, mva in powers_mva.items():
            if (node := node_of.get(buses[index])) is None:
                cut_off_kw += 1000 * mva.real * (kind == LOAD)
                continue
            own = shares.get(index, ()) if table == "load" else ()
            parts = [Part(node, share, exponent=exponent) for exponent, share in enumerate(own, 1) if share]
            parts.insert(0, Part(node, 1 + 1j - sum(own)))
            use = STORAGE if table == "storage" else ""
            devices.append(Device(f"{table} {names[index]}", kind, complex(1000 * mva), tuple(parts), use=use))
    return devices, cut_off_kw


def holders_of(net: Any, node_of: Mapping[int, int], junction: Ints, sources: Ints) -> tuple[Holder, ...]:
    """A `gen` with no limits has none. One on a source's bus holds nothing."""
    holders, names = dict[int, Holder](), names_of(net.gen)
    for index, gen in _generators(net).iterrows():
        if gen.bus in node_of and (at := junction[node_of[gen.bus]]) not in sources:
            least, most = (1000 * float(gen.get(key, math.nan) or 0) for key in ("min_q_mvar", "max_q_mvar"))
            least, most = -math.inf if math.isnan(least) else least, math.inf if math.isnan(most) else most
            if least > most:
                raise ValueError(f"gen {names[index]}: its least reactive power is above its most; correct it")
            holder = Holder(f"gen {names[index]}", (node_of[gen.bus],), float(gen.vm_pu), least, most)
            holders[at] = holder.beside(holders.get(at))
    return tuple(holders.values())


def generation_kinds(units: Any) -> Any:
    words = units.reindex(columns=["type", "name"]).fillna("").astype(str)
    return (words.type + " " + words.name).str.contains(_SOLAR).map({True: PV, False: GENERATION})


def _generators(net: Any) -> Any:
    return serving(net.gen[~net.gen.slack.astype(bool)])


def _drawn(net: Any) -> Iterator[tuple[str, str, Any]]:
    """A table, a kind, and the MVA that some of its rows draw."""
    load, sgen, storage, motor, ward = (serving(net[kind]) for kind in ("load", "sgen", "storage", "motor", "ward"))
    yield "load", LOAD, (load.p_mw + 1j * load.q_mvar) * load.scaling
    motor_mw = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    yield "motor", LOAD, motor_mw * (1 + 1j * np.tan(np.arccos(motor.cos_phi)))
    for table, units in (("sgen", sgen), ("gen", _generators(net).assign(q_mvar=0.0))):
        solar, mva = generation_kinds(units) == PV, units.p_mw + 1j * units.q_mvar
        yield table, PV, (-mva * units.scaling)[solar]
        yield table, GENERATION, (-mva * units.scaling)[~solar]
    yield "storage", STEADY, (storage.p_mw + 1j * storage.q_mvar) * storage.scaling
    yield "ward", STEADY, ward.ps_mw + 1j * ward.qs_mvar


def _shares(net: Any) -> dict[int, tuple[complex, complex]]:
    """By load, the shares of constant current and of constant impedance."""
    load = serving(net.load)
    if not net.user_pf_options.get("voltage_depend_loads", True):
        return {}
    laws = [(load[f"const_{law}_p_percent"] + 1j * load[f"const_{law}_q_percent"]) / 100 for law in "iz"]
    return dict(zip(load.index, zip(*laws, strict=True), strict=True))
