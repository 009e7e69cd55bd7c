"""OpenDSS itself: a private engine for each circuit, and its verdict on unbalanced feeders."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import opendssdirect

from evcoord.network.arrays import Complexes, Floats
from evcoord.network.devices import GROUND, SpecialLoads
from evcoord.network.feeder import Extras

GENERATING = ("generator", "pvsystem", "storage")
_MODELS = {0.0: "model=1", 1.0: "model=5", 2.0: "model=2"}
"""OpenDSS's load model for each power of voltage. Model 4 takes any other."""
ANY_VOLTAGE = "vminpu=0 vlowpu=0 vmaxpu=100"
"""Without this, OpenDSS turns a load into an impedance below 0.95 pu and above 1.05."""
_SNAPSHOT = "set loadmodel=powerflow year=0 tolerance=1e-8 maxiterations=2000"
_ROUNDING_KVA = 1e-9
_IDLE: dict[tuple[str, ...], list[Any]] = {}
"""Cleared engines, by the commands that they ran. The library never frees one, and each holds 1.5 MB."""


class CommandError(ValueError):
    """OpenDSS refused the command of this index."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@contextmanager
def compiled(commands: Sequence[str]) -> Iterator[Any]:
    """A private engine that has run the commands."""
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
            if dss.Solution.Mode():  # Setting it would also reset the controls.
                dss.Text.Command("set mode=snapshot")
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


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """OpenDSS's commands and options, in the order in which it completes an abbreviation."""
    executive = opendssdirect.Executive
    commands = tuple(executive.Command(at + 1).lower() for at in range(executive.NumCommands()))
    return commands, tuple(executive.Option(at + 1).lower() for at in range(executive.NumOptions()))


class Moves(NamedTuple):
    """How a control is put at each position."""

    rest: int
    commands: tuple[str, ...]


class Probes(NamedTuple):
    """Where the nodes are."""

    conductors: tuple[tuple[str, str], ...]
    """(nodes,) the two of each as OpenDSS names them, like `114.1`, with nothing for ground."""
    kv: Floats
    """(nodes,) nominal, between the two."""

    def reader(self, dss: Any) -> Callable[[], Floats]:
        """A function that solves the circuit with its controls still, and gives vm_pu, or NaN."""
        dss.Solution.BuildYMatrix(2, False)
        index = {name.lower(): at for at, name in enumerate([*dss.Circuit.YNodeOrder(), ""])}
        if missing := [name for pair in self.conductors for name in pair if name not in index]:
            raise ValueError(f"OpenDSS has no conductor {missing[0]} in the file as written; name each property")
        one, other = np.array([(index[first], index[second]) for first, second in self.conductors]).T

        def read() -> Floats:
            dss.Solution.InitSnap()
            dss.Solution.SolveNoControl()
            volts = np.append(np.array(dss.Circuit.YNodeVArray()).view(complex), 0)
            vm_pu = np.abs(volts[one] - volts[other]) / (1000 * self.kv)
            return vm_pu if dss.Solution.Converged() and np.isfinite(vm_pu).all() else np.full(len(vm_pu), np.nan)

        return read


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves cases in OpenDSS. It holds only text and numbers, so it pickles, and builds the circuit when called."""

    commands: tuple[str, ...]
    probes: Probes
    special: SpecialLoads
    moves: tuple[Moves, ...]

    def __call__(self, load_kw: Floats, load_kvar: Floats, extras: Extras | None = None) -> Floats:
        extras, cases = extras or Extras(), len(load_kw)
        shunt_kvar = np.zeros(load_kw.shape) if extras.shunt_kvar is None else extras.shunt_kvar
        special_kva = np.zeros((cases, len(self.special.node))) if extras.special_kva is None else extras.special_kva
        scale = np.ones(cases) if extras.source_scale is None else extras.source_scale
        positions = np.tile([one.rest for one in self.moves], (cases, 1))
        positions = positions if extras.positions is None else extras.positions
        kva = np.hstack([load_kw + 1j * load_kvar, -1j * shunt_kvar, special_kva])
        used = np.flatnonzero((np.abs(kva) > _ROUNDING_KVA).any(axis=0))
        loads = list(map(self._load, used.tolist()))
        vm_pu, case = np.full(load_kw.shape, np.nan), 0
        while case < cases:  # A case with no solution spoils the start of the next, which gets a new circuit.
            with compiled(self.commands) as dss:
                for solution in self._solutions(dss, loads, kva[case:, used], scale[case:], positions[case:]):
                    vm_pu[case] = solution
                    case += 1
        return vm_pu

    def profiles(self, name: str, kva: Complexes, minutes: float, special_kva: Complexes | None = None) -> list[str]:
        """Commands that add a load, with its own duty shape, for each column of (steps, nodes) and special load."""
        columns = [kva] if special_kva is None else [kva, 0 * kva, special_kva]
        commands = []
        for column, own in enumerate(np.hstack(columns).T):
            if (np.abs(own) > _ROUNDING_KVA).any():
                kw, kvar = (" ".join(f"{value:.10g}" for value in part) for part in (own.real, own.imag))
                own_name, load = f"evcoord_{name}_{column}", f"{self._load(column)} {ANY_VOLTAGE}"
                commands += [
                    f"new loadshape.{own_name} npts={len(own)} minterval={minutes:g} mult=[{kw}] qmult=[{kvar}]",
                    f"new load.{own_name} phases=1 {load} kw=1 kvar=1 status=exempt duty={own_name}",
                ]
        return commands

    def _load(self, column: int) -> str:
        """The columns are constant power at each node, a capacitor at each node, then the special loads."""
        (conductors, kv), special = self.probes, self.special
        block, node = divmod(column, len(kv))
        other, exponent, nominal_pu = GROUND, 2.0 * block, 1.0
        if (row := column - 2 * len(kv)) >= 0:
            node, other = special.node[row], special.other[row]
            exponent, nominal_pu = special.exponent[row], special.nominal_pu[row]
        second = (conductors[node][1] if other == GROUND else conductors[other][0]).rpartition(".")[2] or "0"
        model = _MODELS.get(exponent, f"model=4 cvrwatts={exponent:.15g} cvrvars={exponent:.15g}")
        # As a wye, its second conductor would get a leak to ground, which a three-wire system would feel.
        conn = "wye" if second == "0" else "delta"
        return f"bus1={conductors[node][0]}.{second} conn={conn} kv={nominal_pu * kv[node]:.15g} {model}"

    def _solutions(self, dss: Any, loads: list[str], kva: Any, scale: Floats, positions: Any) -> Iterator[Floats]:
        """vm_pu for each case, up to and including the first that has none."""
        first = dss.Loads.Count() + 1
        dss.Text.Command("set loadmult=1")
        for kind in ("load", *GENERATING, "regcontrol", "capcontrol", "swtcontrol"):
            dss.Text.Command(f"batchedit {kind}..* enabled=no")
        for number, load in enumerate(loads):
            dss.Text.Command(f"new load.evcoord_{number} phases=1 {load} kw=0 kvar=0 {ANY_VOLTAGE}")
        source_pu = {source.Name(): source.PU() for source in dss.Vsources}
        read, standing = self.probes.reader(dss), set[str]()
        for case_kva, case_scale, case_positions in zip(kva.tolist(), scale.tolist(), positions.tolist(), strict=True):
            for index, power in enumerate(case_kva, first):
                dss.Loads.Idx(index)
                dss.Loads.kW(power.real)
                dss.Loads.kvar(power.imag)
            wanted = {f"vsource.{name}.pu={pu * case_scale:.15g}" for name, pu in source_pu.items()}
            wanted |= {one.commands[at] for one, at in zip(self.moves, case_positions, strict=True)}
            for command in sorted(wanted - standing):  # Any of these has the matrix built again.
                dss.Commands(command)
            standing, vm_pu = wanted, read()
            yield vm_pu
            if np.isnan(vm_pu).any():
                return


def disable(dss: Any, devices: Iterable[str]) -> None:
    for name in devices:
        dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
        dss.CktElement.Enabled(False)


def keep_models(dss: Any) -> None:
    """Makes loads and generation follow their model at any voltage."""
    dss.Text.Command(f"batchedit load..* {ANY_VOLTAGE}")
    for kind in GENERATING:
        dss.Text.Command(f"batchedit {kind}..* vminpu=0.01 vmaxpu=100")
