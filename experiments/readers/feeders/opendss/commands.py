"""OpenDSS scripts as feeders.

A script can write files, start programs and load libraries. So no line of it reaches the engine: each is parsed here,
and what `opendss_words` allows is written out again with its class and its properties named in full.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from evcoord.experiments.errors import InputError, suggest
from evcoord.network import Feeder
from evcoord.network.engines.opendss.feeder import feeder_from
from evcoord.network.engines.opendss.solver import CommandError, Solver, compiled
from evcoord.network.flow.nominal import confirm_reading
from evcoord.network.listing import some, tally

from . import words as known
from .script import Line, Word, words_of

_NAME = re.compile(r"""[^\s,=!"'()\[\]{}@]+""")
_COUNTED = ("vsource", "line", "transformer", "reactor", "capacitor", "load", "generator", "pvsystem", "storage")
_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol")
_MOST_ITERATIONS = 1000


def feeder_of(name: str, lines: Sequence[Line]) -> Feeder:
    script = _Script(lines)
    commands = [command for command, _ in script.commands]
    if not any(command.startswith("new circuit.") for command in commands):
        raise ValueError("it has no `New Circuit`; name the master file, which redirects to this one")
    try:
        feeder, (counts, notes) = feeder_from(name, commands), _as_settled(commands)
    except CommandError as error:
        raise script.commands[error.index][1].error(str(error)) from None
    assert isinstance(feeder.referee.solve, Solver)
    confirm_reading(feeder, feeder.referee.solve.as_written())
    notes.append("loads keep their model at any voltage; OpenDSS alone makes them impedances outside Vminpu to Vmaxpu")
    if script.passed_over:
        notes.append(f"passed over, since the scenario sets shapes, limits and output: {some(script.passed_over, 20)}")
    notes = [f"{name}: {note}" for note in notes]
    return replace(feeder, origin=f"OpenDSS: {tally(counts)}", notes=(*feeder.notes, *notes))


def _as_settled(commands: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """The number of each kind of element, and where the controls have left taps and capacitors."""
    with compiled(commands) as dss:
        enabled = Counter[str]()
        for element in dss.Circuit.AllElementNames():
            dss.Circuit.SetActiveElement(element)
            enabled[element.partition(".")[0].lower()] += dss.CktElement.Enabled()
        held = [f"{control.Transformer()} at tap {control.TapNumber():+d}" for control in dss.RegControls]
        for capacitor in [control.Capacitor() for control in dss.CapControls]:
            dss.Capacitors.Name(capacitor)
            held.append(f"{capacitor} {'on' if any(dss.Capacitors.States()) else 'off'}")
    notes = [
        f"controls do not act in the run, but stay as a solution of the file's own load leaves them: {some(held, 20)}"
    ]
    return {kind: enabled[kind] for kind in (*_COUNTED, *_CONTROLS)}, notes if held else []


def _completed(word: str, names: Iterable[str]) -> str | None:
    """OpenDSS takes the first name that an abbreviation fits."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


@cache
def _properties(kind: str) -> dict[str, str]:
    """Each with its mark, or nothing."""
    return {name.lstrip("-!"): name[0] if name[0] in "-!" else "" for name in known.PROPERTIES[kind].split()}


class _Script:
    def __init__(self, lines: Sequence[Line]) -> None:
        self.commands: list[tuple[str, Line]] = []
        self.passed_over: dict[str, None] = {}
        self._unmodelled: dict[tuple[str, str], Line | None] = {}
        """The line that defines each, or None while it is disabled."""
        self._active: tuple[str, str] | None = None
        for self._line in lines:
            if words := words_of(self._line):
                self._take(words)
        fix = "is of a kind that is not modelled; take it out, or give it enabled=no"
        refused = [line.error(f"{kind}.{name} {fix}") for (kind, name), line in self._unmodelled.items() if line]
        if refused:
            raise InputError(*map(str, refused))
        said = {re.split("[ =]", command.removeprefix("set "))[0] for command, _ in self.commands}
        if "voltagebases" in said and not said & {"calcvoltagebases", "setkvbase"}:  # as `Save Circuit` leaves it
            self._emit("calcvoltagebases")
        self._emit(f"set maxcontroliter={_MOST_ITERATIONS} maxiterations={_MOST_ITERATIONS}")
        self._emit("solve")

    def _emit(self, *words: str) -> None:
        self.commands.append((" ".join(words), self._line))

    def _take(self, words: list[Word]) -> None:
        first, *rest = words
        if first.name:  # `Load.a.kW=3`, or a property of the active element
            element, _, name = first.name.rpartition(".")
            self._active = self._element([Word("", element)]) if element else self._active
            return self._edit("edit", [Word(name, first.value), *rest])
        said = {"~": "more", "m": "more", "clearall": "clear"}.get(first.bare.lower(), first.bare.lower())
        verb = _completed(said, (*known.VERBS, *known.OUTPUT_VERBS))
        if verb in ("new", "edit", "select", "batchedit"):
            self._active = self._element(rest)
            self._edit("edit" if verb == "select" else verb, [] if verb == "select" else rest[1:])
        elif verb == "more":
            self._edit("edit", rest)
        elif verb in ("enable", "disable"):
            kind, name = self._element(rest)
            self._active = kind, ".*" if name == "*" else name
            self._edit("batchedit" if name == "*" else "edit", [Word("enabled", "yes" if verb == "enable" else "no")])
        elif verb in ("open", "close"):
            kind, name = self._active = self._element(rest)
            if kind not in _COUNTED or not all(word.bare.isdecimal() for word in rest[1:]):
                raise self._line.error(
                    f"write {verb} with a line or the like and its terminal, as in `{verb} line.a 1`"
                )
            self._emit(verb, f"{kind}.{name}", *(word.bare for word in rest[1:]))
        elif verb in ("set", "solve"):
            self._set(rest)
            if verb == "solve":
                self._emit("solve")
        elif verb in ("clear", "calcvoltagebases", "setkvbase"):
            self._unmodelled = {} if verb == "clear" else self._unmodelled
            self._emit(verb, *(f"{word.name}=" * bool(word.name) + self._value(word) for word in rest))
        elif verb:
            self.passed_over[verb] = None
        else:
            raise self._line.error(f"the command {first.bare[:30]} is unknown or not allowed; take it out")

    def _element(self, words: list[Word]) -> tuple[str, str]:
        kind, _, name = words[0].bare.lower().partition(".") if words else ("", "", "")
        if not (kind.isidentifier() and name and "//" not in name) or not _NAME.fullmatch(name):
            raise self._line.error("name the element by its class and a name with no spaces or brackets, as in Line.a")
        return kind, name

    def _edit(self, verb: str, words: list[Word]) -> None:
        if self._active is None:
            raise self._line.error("no element comes before these properties; start with New or Edit")
        kind, name = self._active
        if kind in known.PASSED_OVER:
            self.passed_over[kind] = None
            opened = any(
                word.name in ("action", "state", "normal") and "o" in word.bare.lower().replace("close", "")
                for word in words
            )
            if opened and kind in known.PROTECTION:
                raise self._line.error(f"{kind}.{name} is open, and protection is not modelled; use `open` on its line")
        elif kind == "circuit" or kind in known.PROPERTIES:
            self._active = ("vsource", "source") if kind == "circuit" else self._active
            target = f"{kind}.{name}" if verb == "new" else ".".join(self._active)
            self._emit(verb, target, *self._assignments(self._active[0], words))
        else:
            enabled = [word.bare.lower().startswith(("y", "t")) for word in words if word.name == "enabled"]
            every = verb == "batchedit" and name == ".*"
            for key in [key for key in self._unmodelled if key[0] == kind] if every else [self._active]:
                if enabled or key not in self._unmodelled:
                    self._unmodelled[key] = self._line if not enabled or enabled[-1] else None

    def _assignments(self, kind: str, words: list[Word]) -> Iterable[str]:
        marks = _properties(kind)
        names, position = list(marks), -1
        for word in words:
            name = _completed(word.name, marks) if word.name else next(iter(names[position + 1 :]), None)
            if name is None:
                raise self._line.error(f"{kind} has no property {word.name or word.bare}; {suggest(word.name, names)}")
            position = names.index(name)
            if marks[name] == "!":
                raise self._line.error(f"{kind}.{name} needs a file, a library or dynamics; take it out")
            most = known.COUNTS.get(name)
            if most and not (re.fullmatch(r"\d{1,6}(\.0*)?", word.bare) and 1 <= float(word.bare) <= most):
                raise self._line.error(f"{name}={word.bare} must be a whole number from 1 to {most:,}")
            if not marks[name]:
                yield f"{name}={self._value(word)}"

    def _value(self, word: Word) -> str:
        if re.search("[=@]", word.value):
            raise self._line.error(f"{word.value[:40]} refers to a file or a variable; write the values in its place")
        return word.value

    def _set(self, words: list[Word]) -> None:
        for word in words:
            name = _completed(word.name, (*known.OPTIONS, *known.IDLE_OPTIONS, *known.FIXED_OPTIONS))
            if name in ("maxiterations", "maxcontroliter"):
                self._emit(f"set {name}={_MOST_ITERATIONS}")
            elif name in known.OPTIONS:
                self._emit(f"set {name}={self._value(word)}")
            elif name in known.IDLE_OPTIONS or "mark" in word.name:
                self.passed_over[f"set {name or word.name}"] = None
            elif name is None or not known.FIXED_OPTIONS[name].startswith(word.bare.lower().replace("false", "no")):
                raise self._line.error(f"the option {word.name}={word.bare} is unknown or not modelled; take it out")
