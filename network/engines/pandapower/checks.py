"""What a pandapower net may hold. Anything else in service is refused by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evcoord.network.feeder import MAX_NODES
from evcoord.network.listing import some

ELEMENTS = {
    "bus": "vn_kv",
    "ext_grid": "vm_pu va_degree",
    "gen": "vm_pu",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel df",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel df",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent vk_lv_percent",
    "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
    "switch": "",
    "shunt": "p_mw q_mvar step",
    "load": "p_mw q_mvar scaling const_z_p_percent const_z_q_percent const_i_p_percent const_i_q_percent",
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "sgen": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
}
"""The tables that are modelled, and the columns of each that must hold a number."""
_FIXES = {
    "gen": "a generator that holds its voltage is not modelled; make it an sgen, or a slack",
    "xward": "its voltage source is not modelled; make it a ward",
    "controller": "controllers are not run; run them, keep the taps and powers, and set in_service to False",
    "asymmetric_load": "a pandapower net is solved balanced; make it a load, or use an OpenDSS model",
    "asymmetric_sgen": "a pandapower net is solved balanced; make it an sgen, or use an OpenDSS model",
}
_KEPT_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "calculate_voltage_angles",
    "voltage_depend_loads",
    "neglect_open_switch_branches",
    "consider_line_temperature",
)
_REFUSED_OPTIONS = ("tdpf", "distributed_slack")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def serving(table: Any) -> Any:
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def names_of(table: Any) -> Any:
    """The name of each row if all have a different one, and otherwise its index; as text."""
    names = table.name.astype(str).str.strip()
    usable = table.name.notna().all() and names.is_unique and names.str.len().all()
    return names if usable else pd.Series(table.index.astype(str), table.index)


def check(net: Any) -> list[str]:
    """Raises `ValueError`, or returns notes. It keeps only those of the net's options that describe the network."""
    if len(net.bus) > MAX_NODES:
        raise ValueError(f"it has {len(net.bus):,} buses, and the most is {MAX_NODES:,}; study a part")
    if problems := [*_unmodelled(net), *_bad_data(net)]:
        raise ValueError(*problems)
    if not len(serving(net.ext_grid)) and not len(serving(net.gen)):
        raise ValueError("it has no source; put an ext_grid in service")
    options = net.user_pf_options
    net.user_pf_options = {name: options[name] for name in _KEPT_OPTIONS if name in options}
    unused = [f"option {name}" for name in options if name not in _KEPT_OPTIONS]
    limits = [("bus", "min_vm_pu"), ("bus", "max_vm_pu"), ("switch", "in_ka")]
    limits += [(kind, "max_loading_percent") for kind in ("line", "trafo", "trafo3w")]
    unused += [f"{kind}.{column}" for kind, column in limits if column in net[kind] and net[kind][column].notna().any()]
    return [f"not used, since the scenario sets the limits and the solver: {some(unused)}"] if unused else []


def _named(kind: str, table: Any) -> str:
    names = table.name if "name" in table else [None] * len(table)
    rows = zip(table.index, names, strict=True)
    return f"{kind} " + some(f"{index} ({name})" if isinstance(name, str) and name else index for index, name in rows)


def _unmodelled(net: Any) -> Iterator[str]:
    for kind, table in net.items():
        if isinstance(table, pd.DataFrame) and "in_service" in table and (kind == "gen" or kind not in ELEMENTS):
            refused = serving(table[~table.slack.astype(bool)] if kind == "gen" else table)
            if len(refused):
                yield f"{_named(kind, refused)}: {_FIXES.get(kind, 'this is not modelled; take it out of service')}"
    for kind in ("trafo", "trafo3w"):
        table = serving(net[kind])
        if "tap_dependent_impedance" in table and len(table := table[table.tap_dependent_impedance.eq(True)]):
            yield f"{_named(kind, table)}: tap_dependent_impedance is not modelled; use tap_dependency_table"
    for option in filter(net.user_pf_options.get, _REFUSED_OPTIONS):
        yield f"the option {option} is not modelled; take it out of user_pf_options"


def _bad_data(net: Any) -> Iterator[str]:
    for kind, columns in ELEMENTS.items():
        table = net[kind]
        if not table.index.is_unique:
            yield f"{kind}: an index is used twice; give each row its own"
        for column in columns.split():
            bad = serving(table)[~np.isfinite(pd.to_numeric(serving(table)[column], errors="coerce").astype(float))]
            if len(bad):
                yield f"{_named(kind, bad)}: {column} is not a number; give it one"
        for column in table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
            if len(bad := table[~table[column].isin(net.bus.index)]):
                yield f"{_named(kind, bad)}: {column} is not in the table of buses; correct it"
    for code, kind in _SWITCHED.items():
        if len(bad := net.switch[(net.switch.et == code) & ~net.switch.element.isin(net[kind].index)]):
            yield f"{_named('switch', bad)}: there is no such {kind}; correct `element`"
    line = serving(net.line)
    if len(bad := line[line.length_km.eq(0) | (line.r_ohm_per_km.eq(0) & line.x_ohm_per_km.eq(0))]):
        yield f"{_named('line', bad)}: it has no impedance; make it a switch between the buses"
