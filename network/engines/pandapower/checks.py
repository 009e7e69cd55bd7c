"""What a pandapower net may hold. Anything else in service is refused by name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evcoord.network.feeder import MAX_NODES
from evcoord.network.listing import some

from .columns import ASYMMETRIC, BALANCED_ONLY, ELEMENTS, HARMLESS, HONOURED, REFUSED, SWITCHED, ZERO_SEQUENCE
from .solver import empty_net

UNRATED = 99_999.0
"""The kA or MVA that pandapower's converters give to what has no rating."""
TITLES = {"line": "line", "trafo": "transformer", "trafo3w": "three-winding transformer"}
_FIXES = {
    "xward": "its voltage source is not modelled; make it a ward",
    "controller": "only DiscreteTapControl is run; run the others, keep their results, and set in_service to False",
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
    if problems := [*_unmodelled(net), *_bad_data(net), *(_not_in_three_phases(net) if is_asymmetric(net) else ())]:
        raise ValueError(*problems)
    if not len(serving(net.ext_grid)) and not serving(net.gen).slack.any():
        raise ValueError("it has no source; put an ext_grid in service")
    options = net.user_pf_options
    net.user_pf_options = {name: options[name] for name in _KEPT_OPTIONS if name in options}
    unused = [f"option {name}" for name in options if name not in _KEPT_OPTIONS]
    limits = [("bus", "min_vm_pu"), ("bus", "max_vm_pu"), ("switch", "in_ka")]
    limits += [(kind, "max_loading_percent") for kind in ("line", "trafo", "trafo3w")]
    unused += [f"{kind}.{column}" for kind, column in limits if column in net[kind] and net[kind][column].notna().any()]
    notes = [f"not used, since the scenario sets the limits and the solver: {some(unused)}"] if unused else []
    own = [f"{kind}.{column}" for kind, column in unlisted(net) if column != "profile" or "profiles" not in net]
    return notes + [f"not used, since pandapower has no such columns: {some(own)}"] * bool(own)


def is_asymmetric(net: Any) -> bool:
    return any(len(serving(net[kind])) for kind in ASYMMETRIC)


def class_of(controller: Any) -> str:
    """A controller from a file is only its data."""
    return getattr(controller, "class_name", type(controller).__name__)


def unlisted(net: Any) -> Iterator[tuple[str, str]]:
    """The columns with a value in them that are neither honoured, harmless nor refused."""
    harmless = " ".join(HARMLESS.values())
    for kind, numbers in ELEMENTS.items():
        listed = f"name in_service {numbers} {HONOURED[kind]} {harmless} {' '.join(REFUSED)}".split()
        table = serving(net[kind])
        yield from ((kind, column) for column in table if column not in listed and table[column].notna().any())


def _named(kind: str, table: Any) -> str:
    names = table.name if "name" in table else [None] * len(table)
    rows = zip(table.index, names, strict=True)
    return f"{kind} " + some(f"{index} ({name})" if isinstance(name, str) and name else index for index, name in rows)


def _unmodelled(net: Any) -> Iterator[str]:
    for kind, table in net.items():
        if isinstance(table, pd.DataFrame) and "in_service" in table and kind not in (*ELEMENTS, "protection"):
            refused = serving(table)  # Protection acts only through its switch.
            if kind == "controller" and len(refused):
                refused = refused.assign(name=refused.object.map(class_of)).query("name != 'DiscreteTapControl'")
            if len(refused):
                yield f"{_named(kind, refused)}: {_FIXES.get(kind, 'this is not modelled; take it out of service')}"
    for column, (kinds, fix) in REFUSED.items():
        for kind in kinds:
            if column in (table := serving(net[kind])) and len(table := table[table[column].eq(True)]):
                yield f"{_named(kind, table)}: {column} is not modelled; {fix}"
    for kind, column in unlisted(net):
        if column in empty_net()[kind]:  # A later pandapower may add some. It reads no others.
            yield f"{kind}.{column} is a column of pandapower that evcoord does not know; take it out"
    for option in filter(net.user_pf_options.get, _REFUSED_OPTIONS):
        yield f"the option {option} is not modelled; take it out of user_pf_options"


def _not_in_three_phases(net: Any) -> Iterator[str]:
    why = "asymmetric elements make the net three-phase"
    for kind in BALANCED_ONLY:
        if len(table := serving(net[kind])):
            yield f"{_named(kind, table)}: {why}, where this is not modelled; take it out of service"
    load = serving(net.load)
    if len(table := load[load.filter(like="const_").any(axis=1)]):
        yield f"{_named('load', table)}: {why}, where loads draw constant power; set its const_ columns to 0"
    groups = serving(net.trafo).reindex(columns=["vector_group"]).vector_group.dropna().astype(str)
    # pandapower's Yzn gives other voltages with another `net.sn_mva`, which is only a base.
    if len(table := net.trafo.loc[groups.index[~groups.str.fullmatch(r"(?i)(dyn|ynyn)\d*")]]):
        yield f"{_named('trafo', table)}: {why}, where vector_group must be Dyn or YNyn; or use an OpenDSS model"
    for kind, columns in ZERO_SEQUENCE.items():
        lacking = serving(net[kind]).reindex(columns=columns.split()).isna()
        if len(table := serving(net[kind])[lacking.any(axis=1)]):
            yield f"{_named(kind, table)}: {why}, which needs {', '.join(lacking.columns[lacking.any()])}; give a value"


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
    for code, kind in SWITCHED.items():
        if len(bad := net.switch[(net.switch.et == code) & ~net.switch.element.isin(net[kind].index)]):
            yield f"{_named('switch', bad)}: there is no such {kind}; correct `element`"
    line = serving(net.line)
    if len(bad := line[line.length_km.eq(0) | (line.r_ohm_per_km.eq(0) & line.x_ohm_per_km.eq(0))]):
        yield f"{_named('line', bad)}: it has no impedance; make it a switch between the buses"
