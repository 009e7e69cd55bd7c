"""OpenDSS's solutions of a user's own commands, with their own loads, shapes and ratings."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from evcoord.network.arrays import Floats
from evcoord.network.listing import some

from ..reading import Moment, Original
from .modes import Modes, Shape
from .shapes import YEAR_H
from .solver import GENERATING, Probes, compiled, disable, keep_models
from .wiring import each

_DEFAULT_A = 400.0
_HOUR, _SECOND = timedelta(hours=1), timedelta(seconds=1)


@dataclass(frozen=True, eq=False)
class AsWritten:
    """It holds only text and numbers, and builds the circuit when asked."""

    commands: Sequence[str]
    probes: Probes
    modes: Modes
    rated: Collection[str]
    """The branches that have a rating."""
    unwatched: Collection[str]
    cut_off: Collection[str]
    switched: Collection[str]
    """What controls move."""

    def nominal(self, tolerance_pu: float) -> tuple[Original | None, str, list[str]]:
        """The solution; a note on the one departure, that loads keep their model at any voltage; and warnings."""
        with compiled(self.commands) as dss:
            disable(dss, self.cut_off)
            read = self.probes.reader(dss)
            own_pu = read()
            keep_models(dss)
            original = self._solved(dss, read)
            note = "loads keep their model at any voltage; OpenDSS alone makes them impedances outside Vminpu to Vmaxpu"
            if original and (apart_pu := np.abs(own_pu - original.vm_pu).max()) > tolerance_pu:
                note += f", which at the file's own load moves a voltage by {apart_pu:.4f} pu"
            return original, note, list(self._ignored(dss))

    def _ignored(self, dss: Any) -> Iterator[str]:
        yearly = self.modes.calendar.yearly
        if passed_over := [name for name in _devices(dss) if yearly and self.modes.loses_daily(dss, name)]:
            yield (
                "OpenDSS's yearly mode passes over the daily shape of a generator, and one that replaces a load's "
                f"earlier shape. Here they are followed, for {some(passed_over)}; name each as its yearly shape too"
            )
        if no_zip := [load.Name() for load in dss.Loads if load.Model() != 8 and any(load.ZipV())]:
            yield f"OpenDSS ignores the ZIPV of load {some(no_zip)}, and so does this run; give it model=8"

    def __call__(self, start: datetime, times: Sequence[datetime], without: Collection[str]) -> Iterator[Moment]:
        """In each mode that the shapes imply, with only the devices that follow it, and the controls still."""
        moments = list[Moment]()
        with compiled(self.commands) as dss:
            for kind in ("regcontrol", "capcontrol", "swtcontrol"):  # A change of mode would reset them.
                dss.Text.Command(f"batchedit {kind}..* enabled=no")
            keep_models(dss)
            followers = {name: self.modes.follower(dss, name) for name in _devices(dss)}
            left_out = {*without, *self.cut_off}
            for mode in sorted({one.mode for one in followers.values()} - {""}):
                own = {name: one.shapes for name, one in followers.items() if one.mode == mode and name not in left_out}
                dss.Commands(f"set mode={mode} number=1\nset controlmode=off")
                moments += self._moments(dss, own, followers.keys() | left_out, start, times)
        return iter(moments)

    def _moments(
        self, dss: Any, own: dict[str, list[Shape]], every: set[str], start: datetime, times: Sequence[datetime]
    ) -> Iterator[Moment]:
        """Of `every` device, only those in `own` are on, and only while each of their shapes agrees."""
        shapes = {shape for its in own.values() for shape in its}
        by_year = self.modes.calendar.yearly or any(shape.span_h >= YEAR_H for shape in shapes)
        interval = _HOUR * max((shape.interval_h for shape in shapes if 0 < shape.interval_h <= 24), default=1 / 60)
        before, on = start, None
        for time in sorted(times):
            zero = _midnight(time.replace(month=1, day=1) if by_year else start)
            # OpenDSS takes the value whose end is nearest, so both agree just before an interval ends.
            time = zero + ((time - zero) // interval + 1) * interval - _SECOND
            if time.timestamp() <= before.timestamp() or (by_year and time.year != zero.year):
                continue
            hours = (time - zero) / _HOUR, (_midnight(start) - zero) / _HOUR
            agreeing = {name for name, its in own.items() if all(self.modes.agrees(one, *hours) for one in its)}
            if agreeing != on:
                on = agreeing
                for name in every:
                    dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
                    dss.CktElement.Enabled(name in on)
                read = self.probes.reader(dss)
            if any(name.startswith("storage ") for name in agreeing):
                # One step is exact, since a battery keeps its power until it stops.
                dss.Solution.StepSize(time.timestamp() - before.timestamp())
                dss.Solution.Solve()
            before = time
            dss.Solution.DblHour((time - zero) / _HOUR)
            if original := self._solved(dss, read):
                yield Moment(time, original, every - agreeing)

    def _solved(self, dss: Any, read: Callable[[], Floats]) -> Original | None:
        if np.isnan(vm_pu := read()).any():
            return None
        loading_pct = {name: pct for name, pct in _loadings(dss, self.rated) if name not in self.unwatched}
        loss_w, drawn_kva = dss.Circuit.Losses()[0], {}
        for name in self.switched:
            dss.PDElements.Name(name.replace(" ", ".", 1))
            loss_w += dss.CktElement.Losses()[0] * dss.PDElements.IsShunt()
        for name in _devices(dss):
            dss.Circuit.SetActiveElement(name.replace(" ", ".", 1))
            drawn_kva[name] = complex(*dss.CktElement.TotalPowers()[:2])
        return Original(vm_pu, drawn_kva, loading_pct, loss_w / 1000)


def _midnight(time: datetime) -> datetime:
    return time.replace(hour=0, minute=0, second=0, microsecond=0)


def _devices(dss: Any) -> list[str]:
    """Those that are enabled."""
    found = []
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.partition(".")[0] in ("load", *GENERATING):
            dss.Circuit.SetActiveElement(name)
            found += [name.replace(".", " ", 1)] * bool(dss.CktElement.Enabled())
    return found


def _loadings(dss: Any, rated: Collection[str]) -> Iterator[tuple[str, float]]:
    """OpenDSS cannot say whether a default rating was stated too, so those count where they are among `rated`."""
    element, transformer = dss.CktElement, dss.Transformers
    for _ in each(dss.PDElements):
        name, rating_a = element.Name().lower().replace(".", " ", 1), element.NormalAmps()
        stated = name in rated or (name.startswith("line ") and 0 < rating_a != _DEFAULT_A)
        if stated and not name.startswith("transformer "):
            yield name, 100 * _amperes(element).max() / rating_a
    for _ in each(transformer):
        amperes, phases, loading = _amperes(element), element.NumPhases(), []
        for winding in range(len(amperes), 0, -1):
            transformer.Wdg(winding)
            phase_kv = transformer.kV() / (math.sqrt(3) if phases > 1 else 1)
            loading.append(phases * phase_kv * amperes[winding - 1] / transformer.kVA())
        derated = max(transformer.kVA() / (float(dss.Properties.Value("normhkva")) or math.inf), 1.0)
        if len({bus.partition(".")[0] for bus in element.BusNames()}) > 1:
            yield f"transformer {transformer.Name().lower()}", 100 * max(loading) * derated


def _amperes(element: Any) -> Any:
    """(terminals,) the largest current on phases 1 to 3."""
    amperes = np.array(element.CurrentsMagAng()[::2]) * [1 <= node <= 3 for node in element.NodeOrder()]
    return amperes.reshape(element.NumTerminals(), -1).max(axis=1)
