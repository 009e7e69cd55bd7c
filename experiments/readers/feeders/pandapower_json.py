"""pandapower nets, by name or from JSON.

`pandapower.from_json` imports the modules and opens the paths that a file names. So the tables are decoded here as
plain data, and pandapower only brings them up to its present format.
"""

import json
import math
import random
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import pandapower as pp
import pandapower.networks
import pandas as pd

from evcoord.experiments.scenario.feeder_names import NETWORKS
from evcoord.network import Feeder
from evcoord.network.engines.pandapower.columns import ELEMENTS
from evcoord.network.engines.pandapower.feeder import feeder_from
from evcoord.network.engines.pandapower.profiles import has_profiles
from evcoord.network.engines.pandapower.solver import quietly
from evcoord.network.listing import some

from .simbench_grids import feeder_of_net, is_simbench

_SCALARS = ("version", "format_version", "f_hz", "sn_mva")
_CURVES = ("trafo_characteristic_table", "shunt_characteristic_table")
_NUMBERS = {"float64", "float32", "int64", "int32", "uint64", "uint32", "Int64", "Int32", "UInt32"}
_NOT_A_NET = "this is not a pandapower net; save one with `pandapower.to_json`"


def named_feeder(name: str) -> Feeder:
    function, arguments = NETWORKS[name]
    state = random.getstate()
    random.seed(0)  # The Kerber networks draw their house cables at random.
    try:
        with quietly():
            net = getattr(pandapower.networks, function)(**arguments)
    finally:
        random.setstate(state)
    feeder = feeder_from(name, net)
    # What pandapower's own networks leave unsaid is part of how they are known, and no user's to correct.
    return replace(feeder, notes=(*feeder.notes, *feeder.warnings), warnings=())


def feeder_of(name: str, text: str) -> Feeder:
    try:
        with quietly():
            net, unused = _net(_entries(text))
        feeder = feeder_of_net(name, net, saved=True) if is_simbench(net) else feeder_from(name, net)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON ({error.msg}); save the net again") from None
    except (KeyError, TypeError, AttributeError, IndexError, OverflowError, RecursionError, MemoryError) as error:
        raise ValueError(f"its tables are damaged ({type(error).__name__}: {error}); save the net again") from None
    notes = [f"{name}: not used, since they are not part of a power flow: {some(unused)}"] if unused else []
    warnings = []
    if not has_profiles(net) and ("profiles" in net or "profiles" in unused or "profile" in net.load):
        fix = "keep net.profiles and the columns `profile` as SimBench has them"
        warnings.append(f"{name}: it names or holds profiles that cannot be followed; {fix}")
    return replace(feeder, notes=(*feeder.notes, *notes), warnings=(*feeder.warnings, *warnings))


def _entries(text: str) -> dict[str, Any]:
    entries = json.loads(text)
    if isinstance(entries, dict) and entries.get("_class") == "pandapowerNet":
        entries = entries["_object"]
    entries = json.loads(entries) if isinstance(entries, str) else entries
    if not isinstance(entries, dict) or not _is_table(entries.get("bus")) or "version" not in entries:
        raise ValueError(_NOT_A_NET)
    return entries


def _is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _net(entries: dict[str, Any]) -> tuple[Any, list[str]]:
    """The net, and the names of the entries that are no part of it."""
    net, others, unused = pp.create_empty_network(add_stdtypes=False), {}, []
    profiles = {}
    for key, entry in entries.items():
        if key in _SCALARS:
            net[key] = str(entry) if key.endswith("version") else _positive(key, entry)
        elif key == "user_pf_options":
            net[key] = {option: _plain(value) for option, value in entry.items()}
        elif key.startswith(("res_", "_")) or key.endswith("geodata"):
            continue
        elif key == "profiles" and isinstance(entry, dict) and all(map(_is_table, entry.values())):
            profiles = {name: _frame(f"profiles.{name}", table) for name, table in entry.items()}
        elif key in ELEMENTS or key in _CURVES:
            table = _table(key, entry)
            if len(table):
                net[key] = table
        elif _is_table(entry):
            if "in_service" in (table := _table(key, entry)):
                others[key] = table
            elif len(table):
                unused.append(key)
        elif key not in net and entry:
            unused.append(key)
    if "format_version" not in entries:
        net.format_version = net.version
    pp.convert_format(net)
    # They are there to be read as data or refused, so pandapower gets none that is out of service.
    net.update({key: table[table.in_service] for key, table in others.items() if table.in_service.any()})
    if profiles:
        net["profiles"] = profiles
    return net, unused


def _positive(key: str, entry: Any) -> float:
    number = float(pd.to_numeric(_plain(entry), errors="coerce"))
    if not 0 < number < math.inf:
        raise ValueError(f"{key} must be a number above 0; correct it")
    return number


def _plain(value: Any) -> Any:
    """A number or text as it is, also out of NumPy's wrapper. An object is known only by the name of its class."""
    if isinstance(value, dict):
        inner = value.get("_object") if value.get("_module") == "numpy" else value.get("_class")
        value = {"true": True, "false": False}.get(inner, inner) if isinstance(inner, str) else inner
    return None if isinstance(value, dict | list) else value


def _frame(key: str, entry: Any, dtype: type | None = None) -> Any:
    if not _is_table(entry) or entry.get("orient") not in ("split", "columns"):
        raise ValueError(f"{key} is not a table as pandapower writes it; save the net again with `to_json`")
    try:
        content = json.loads(entry["_object"])
    except json.JSONDecodeError:
        raise ValueError(f"the table {key} is damaged; save the net again with `to_json`") from None
    if entry["orient"] == "split":
        return pd.DataFrame(content["data"], content["index"], content["columns"], dtype=dtype)
    return pd.DataFrame(content, dtype=dtype)


def _table(key: str, entry: Any) -> Any:
    table = _frame(key, entry, object).drop(columns=["geo", "coords"], errors="ignore")
    if key in ELEMENTS:
        table.index = table.index.astype("int64")
    if key == "bus" and len(table) and not 0 <= table.index.min() <= table.index.max() < 10**8:
        raise ValueError("a bus index is negative or above 10^8; renumber with `create_continuous_bus_index`")
    controllers = list(map(_controller, table.pop("object"))) if key == "controller" and "object" in table else None
    for column in table.columns:
        cells, kind = pd.Series(map(_plain, table[column]), table.index, object), entry.get("dtype", {}).get(column)
        if kind == "bool" or column in ("in_service", "closed"):
            if not cells.isin([True, False]).all():
                raise ValueError(f"{key}.{column} holds something other than true and false; correct it")
            cells = cells.astype(bool)
        elif kind in _NUMBERS or (column != "name" and cells.map(type).isin([int, float]).all()):
            try:
                cells = pd.to_numeric(cells)
            except ValueError as error:
                raise ValueError(f"{key}.{column} must hold numbers: {error}") from None
            cells = cells.astype(float) if kind in ("float64", "float32") else cells
        table[column] = cells
    return table if controllers is None else table.assign(object=pd.Series(controllers, table.index, object))


def _controller(cell: Any) -> SimpleNamespace:
    """Its class's name and its settings, with no object built."""

    def plain(value: Any) -> Any:
        inner = value.get("_object") if isinstance(value, dict) else value
        return list(map(_plain, inner)) if isinstance(inner, list) else _plain(value)

    name = str(_plain(cell))
    settings = cell["_object"] if name == "DiscreteTapControl" else {}
    settings = json.loads(settings) if isinstance(settings, str) else settings
    return SimpleNamespace(**{key: plain(value) for key, value in settings.items()} | {"class_name": name})
