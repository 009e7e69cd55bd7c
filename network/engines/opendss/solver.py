"""OpenDSS itself: a private engine for each circuit, and its verdict on unbalanced feeders."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import opendssdirect

from evcoord.network.arrays import Floats
from evcoord.network.feeder import GROUND, Extras, SpecialLoads

GENERATING = ("generator", "pvsystem", "storage")
_MODELS = {0.0: "model=1", 1.0: "model=5", 2.0: "model=2"}
"""OpenDSS's load model for each power of voltage. Model 4 takes any other."""
ANY_VOLTAGE = "vminpu=0 vlowpu=0 vmaxpu=100"
"""Without this, OpenDSS turns a load into an impedance below 0.95 pu and above 1.05."""
_SNAPSHOT = "set mode=snapshot controlmode=off loadmodel=powerflow year=0 tolerance=1e-9 maxiterations=500"
_IDLE: dict[tuple[str, ...], list[Any]] = {}
"""Cleared engines, by the commands that they ran. The library never frees one, and each holds 1.5 MB."""


class CommandError(ValueError):
    """OpenDSS refused the command of this index."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@contextmanager
def compiled(commands: Sequence[str]) -> Iterator[Any]:
    """A private engine that has run the commands. Taps and capacitors then stay as the commands left them."""
    # These switches hold for the whole process, so the caller's own OpenDSS work gets them back.
    basic = opendssdirect.Basic
    switches = [(one, one()) for one in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd)]
    for switch, _ in switches:
        switch(False)
    try:
        idle = _IDLE.setdefault(tuple(commands), [])
        try:
            dss = idle.pop()
        except IndexError:
            dss = opendssdirect.NewContext()
        try:
            dss.Text.Command("set defaultbasefrequency=60")
            for index, command in enumerate(commands):
                try:
                    dss.Text.Command(command)
                except opendssdirect.DSSException as error:
                    raise CommandError(f"OpenDSS: {' '.join(str(error).split())}", index) from None
            dss.Text.Command(_SNAPSHOT)
            yield dss
        finally:
            dss.Basic.ClearAll()
            idle.append(dss)
    except opendssdirect.DSSException as error:
        raise ValueError(f"OpenDSS: {error}") from None
    finally:
        for switch, before in switches:
            switch(before)


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves cases in OpenDSS. It holds only text and numbers, so it pickles, and builds the circuit when called."""

    commands: tuple[str, ...]
    terminals: tuple[str, ...]
    """(nodes,) as OpenDSS names them: `114.1`."""
    base_kv: Floats
    """(nodes,) to ground."""
    special: SpecialLoads

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        extras, cases = extras or Extras(), len(load_kw)
        shunt_kvar = np.zeros(load_kw.shape) if extras.shunt_kvar is None else extras.shunt_kvar
        special_kva = np.zeros((cases, len(self.special.node))) if extras.special_kva is None else extras.special_kva
        scale = np.ones(cases) if extras.source_scale is None else extras.source_scale
        kva = np.hstack([load_kw + 1j * load_kvar, -1j * shunt_kvar, special_kva])
        used: Any = kva.any(axis=0)
        loads = [load for load, needed in zip(self._loads(), used, strict=True) if needed]
        vm_pu, case = np.full(load_kw.shape, np.nan), 0
        while case < cases:  # A case with no solution spoils the start of the next, which gets a new circuit.
            with compiled(self.commands) as dss:
                for solution in self._solutions(dss, loads, kva[case:, used], scale[case:]):
                    vm_pu[case] = solution
                    case += 1
        return vm_pu

    def _loads(self) -> list[str]:
        """Constant power at each node, a capacitor at each node, then the special loads."""
        at_nodes = [f"bus1={at} kv={kv:.15g}" for at, kv in zip(self.terminals, self.base_kv, strict=True)]
        loads = [f"{load} model={model}" for model in (1, 2) for load in at_nodes]
        special = self.special
        for node, other, exponent, nominal_pu in zip(
            special.node, special.other, special.exponent, special.nominal_pu, strict=True
        ):
            second = "0" if other == GROUND else self.terminals[other].rpartition(".")[2]
            kv = nominal_pu * self.base_kv[node]
            model = _MODELS.get(exponent, f"model=4 cvrwatts={exponent:.15g} cvrvars={exponent:.15g}")
            loads.append(f"bus1={self.terminals[node]}.{second} kv={kv:.15g} {model}")
        return loads

    def _solutions(self, dss: Any, loads: list[str], kva: Any, scale: Floats) -> Iterator[Floats]:
        """vm_pu for each case, up to and including the first that has none."""
        first = dss.Loads.Count() + 1
        dss.Text.Command("set loadmult=1")
        for kind in ("load", *GENERATING):
            dss.Text.Command(f"batchedit {kind}..* enabled=no")
        for number, load in enumerate(loads):
            dss.Text.Command(f"new load.evcoord_{number} phases=1 {load} kw=0 kvar=0 {ANY_VOLTAGE}")
        source_pu = {source.Name(): source.PU() for source in dss.Vsources}
        for case_kva, case_scale in zip(kva.tolist(), scale.tolist(), strict=True):
            for index, power in enumerate(case_kva, first):
                dss.Loads.Idx(index)
                dss.Loads.kW(power.real)
                dss.Loads.kvar(power.imag)
            for name, pu in source_pu.items():
                dss.Text.Command(f"vsource.{name}.pu={pu * case_scale:.15g}")
            vm_pu = self._solved(dss)
            yield vm_pu
            if np.isnan(vm_pu).any():
                return

    def as_written(self) -> Floats:
        """vm_pu with the circuit's own loads and generation, which owes nothing to our reading of them."""
        with compiled(self.commands) as dss:
            keep_models(dss)
            return self._solved(dss)

    def _solved(self, dss: Any) -> Floats:
        dss.Solution.Solve()
        volts = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
        vm_pu = np.array([volts[terminal] for terminal in self.terminals]) / (1000 * self.base_kv)
        return vm_pu if dss.Solution.Converged() and np.isfinite(vm_pu).all() else np.full(len(vm_pu), np.nan)


def keep_models(dss: Any) -> None:
    """Makes loads and generation follow their model at any voltage."""
    dss.Text.Command(f"batchedit load..* {ANY_VOLTAGE}")
    for kind in GENERATING:
        dss.Text.Command(f"batchedit {kind}..* vminpu=0.01 vmaxpu=100")
