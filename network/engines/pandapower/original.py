"""pandapower's solution of a user's own net, with its own loads, generators and ratings."""

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from evcoord.network.clocks import like_day

from ..reading import Moment, Original
from .checks import TITLES, UNRATED, names_of, serving
from .profiles import TABLES, start_and_step
from .solver import converges

_DRAWING = {"load": 1, "motor": 1, "storage": 1, "sgen": -1, "gen": -1}
_RATINGS = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": "sn_hv_mva"}
_LIMITS = ("min_q_mvar", "max_q_mvar")
_SOLVER = ("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "numba", "lightsim2grid", "recycle")
_REPORT = ("trafo_loading", "only_v_results", "check_connectivity", "run_control", "mode", "ac")
"""With `_SOLVER`, the options that decide how a solution is found or shown, and not what it is."""


@dataclass(frozen=True, eq=False)
class OnProfiles:
    """Solves a net with each power times its profile's row for a time, as SimBench does."""

    net: Any
    buses: Any

    def __call__(self, start: datetime, times: Sequence[datetime], without: Collection[str]) -> Iterator[Moment]:
        first, step_h = start_and_step(self.net.profiles)
        for time in times:
            time += timedelta(seconds=1)  # inside its interval
            row = int((like_day(time, first).timestamp() - first.timestamp()) / 3600 / step_h)
            net, left_out = self._at(row % len(self.net.profiles["load"])), set(without)
            for kind in TABLES:
                names = f"{kind} " + names_of(net[kind])
                if kind == "storage":  # pandapower keeps no state of charge.
                    left_out |= set(names[_profiles_of(net[kind]).isna()])
                net[kind].loc[names.isin(left_out), "in_service"] = False
            if original := solved_as_written(net, self.buses):
                yield Moment(time, original, left_out)

    def _at(self, row: int) -> Any:
        net = copy.copy(self.net)
        net.update({key: copy.deepcopy(value) for key, value in net.items() if key != "profiles"})
        for kind, sources in TABLES.items():
            tables = [net.profiles[one] for one in sources if len(net.profiles.get(one, ()))]
            factors = {name: factor for table in tables for name, factor in table.iloc[row].items()}
            suffixes = {"p_mw": "_pload", "q_mvar": "_qload"} if kind == "load" else {"p_mw": ""}
            for column, suffix in suffixes.items():
                net[kind][column] *= [float(factors.get(f"{one}{suffix}", 1)) for one in _profiles_of(net[kind])]
        return net


def _profiles_of(table: Any) -> Any:
    return table.reindex(columns=["profile"]).profile


def solved_as_written(net: Any, buses: Any) -> Original | None:
    """It changes the net."""
    options = {name: value for name, value in net.user_pf_options.items() if name not in (*_SOLVER, *_REPORT)}
    if not options.get("enforce_q_lims"):  # It is wanted for `gen` alone.
        net.sgen = net.sgen.drop(columns=[*_LIMITS, "reactive_capability_curve"], errors="ignore")
        net.sgen[list(_LIMITS)], net.sgen["reactive_capability_curve"] = np.nan, False
    follows = options.get("voltage_depend_loads", True)
    net.user_pf_options = options | {"enforce_q_lims": True, "voltage_depend_loads": False}
    load = net.load.copy()
    for _ in range(100):
        if not converges(net):
            return None
        if not (_freed(net) | (follows and _followed(net, load))):
            break
    drawn_kva = dict[str, complex]()
    for kind, sign in _DRAWING.items():
        table = serving(net[kind])
        rows = table.index[table.bus.isin(buses) & ~table.get("slack", table.bus < 0).astype(bool)]
        result = net[f"res_{kind}"].loc[rows]
        # A generator's kvar show in the voltages.
        kva = 1000 * sign * (result.p_mw + 1j * result.q_mvar * (kind != "gen"))
        drawn_kva |= dict(zip((f"{kind} {name}" for name in names_of(net[kind])[rows]), kva, strict=True))
    ward = serving(net.ward[net.ward.bus.isin(buses)])  # Its results include its impedance.
    drawn_kva |= dict(
        zip("ward " + names_of(net.ward)[ward.index], 1000 * (ward.ps_mw + 1j * ward.qs_mvar), strict=True)
    )
    loss_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    switches = net.res_switch.reindex(net.switch.index[(net.switch.et == "b") & (net.switch.z_ohm > 0)])
    loss_mw += switches.reindex(columns=["p_from_mw", "p_to_mw"]).sum().sum()
    return Original(net.res_bus.vm_pu[buses].to_numpy(), drawn_kva, loadings_pct(net), 1000 * loss_mw)


def loadings_pct(net: Any, suffix: str = "") -> dict[str, float]:
    """From the tables of results whose names end so."""
    loading_pct = dict[str, float]()
    for kind, column in _RATINGS.items():
        if not len(serving(net[kind])):
            continue
        pct = net[f"res_{kind}{suffix}"].loading_percent[net[kind][column].between(0, UNRATED, "neither")].dropna()
        loading_pct |= dict(
            zip((f"{TITLES[kind]} {name}" for name in names_of(net[kind])[pct.index]), pct, strict=True)
        )
    return loading_pct


def _freed(net: Any) -> bool:
    """pandapower leaves a generator at a limit that it met on the way, though it could hold its voltage in the end."""
    gen = serving(net.gen[~net.gen.slack.astype(bool)]).reindex(columns=["vm_pu", *_LIMITS])
    result, freed = net.res_gen.loc[gen.index], False
    for column, sign in zip(_LIMITS, (-1, 1), strict=True):
        stuck = (sign * (result.vm_pu - gen.vm_pu) > 1e-7) & (sign * (result.q_mvar - gen[column]) > -1e-7)
        stuck &= (gen.min_q_mvar != gen.max_q_mvar) & (result.vm_pu > 0)
        if stuck.any():
            net.gen.loc[gen.index[stuck], column], freed = sign * 1e9, True
    return freed


def _followed(net: Any, load: Any) -> bool:
    """Sets each load to its power at the voltage found, since `runpp` would average the shares over a bus."""
    vm_pu, moved = net.res_bus.vm_pu[load.bus].fillna(1.0).to_numpy(), False
    for column, part in (("p_mw", "p"), ("q_mvar", "q")):
        percent = load[f"const_i_{part}_percent"] * (vm_pu - 1) + load[f"const_z_{part}_percent"] * (vm_pu**2 - 1)
        power = load[column] * (1 + percent / 100)
        moved |= bool(((power - net.load[column]).abs() > 1e-8 * power.abs()).any())
        net.load[column] = power
    return moved
