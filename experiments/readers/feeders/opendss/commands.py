"""OpenDSS scripts as feeders.

A script can write files, start programs and load libraries. So each line is parsed here, and only what `words` allows
reaches the engine. It does so twice: written out again with every name in full, to build the feeder, and in the user's
own words, to check that.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from evcoord.experiments.errors import InputError, suggest
from evcoord.network import Feeder
from evcoord.network.engines.opendss.feeder import feeder_from
from evcoord.network.engines.opendss.shapes import NO_YEARLY, Calendar
from evcoord.network.engines.opendss.solver import CommandError, vocabulary
from evcoord.network.listing import some

from . import words as known
from .ignored import Ignored
from .lines import Line, Word, words_of

_NAME, _PATTERN = re.compile(r"[^\s,=!@]+"), re.compile(r"""[^\s,=!"'@]+""")
_PLAIN = re.compile(r"[\t -~]*")
"""Text that OpenDSS splits into the same words as we do."""
_UNSET, _STEADY = re.compile(r"(?i)none|no?|f|false|0*\.?0*"), re.compile(r"(?i)[de]\w*")
"""Values that change nothing over time. The second is for `DispMode`: default or external."""
_OPENED = ("vsource", "line", "transformer", "reactor", "capacitor", "load", "generator", "pvsystem", "storage")
_RATED = ("line", "linecode", "reactor", "capacitor")
_MOST_ITERATIONS = 1000
_WHY = {name: reason for reason, names in known.HARMLESS.items() for name in names.split()}


class _Command(NamedTuple):
    text: str
    as_written: str
    line: Line


def feeder_of(name: str, lines: Sequence[Line]) -> Feeder:
    script = _Script(lines, ())
    script = _Script(lines, script.unread) if script.unread else script
    commands, as_written, origins = zip(*script.commands, strict=True)
    if not any(command.startswith("new circuit.") for command in commands):
        raise ValueError("it has no `New Circuit`; name the master file, which redirects to this one")
    yearly = "yearly" in script.default_shapes or any(key.endswith("yearly") for _, key in script.shaped)
    try:
        feeder = feeder_from(name, commands, as_written, calendar=Calendar(yearly, script.default_shapes))
    except CommandError as error:
        raise origins[error.index].error(str(error)) from None
    notes, warnings = [], []
    if script.harmless:
        notes.append(f"no effect on a run: {some((f'{key} ({_WHY[key]})' for key in script.harmless), 12)}")
    if script.passed_over:
        notes.append(f"ignored, since the scenario sets times, limits and output: {some(script.passed_over, 20)}")
    if script.missed:
        warnings.append(
            f"elements that use {some(script.missed)} are given no shape: each such shape is undefined, has no npts "
            "before its values, or names a file that is missing or is not plain numbers with decimal points"
        )
    warnings += script.ignored.warnings(script.default_shapes)
    return replace(
        feeder,
        notes=(*feeder.notes, *(f"{name}: {note}" for note in notes)),
        warnings=(*feeder.warnings, *(f"{name}: {warning}" for warning in warnings)),
        unfollowed_series=tuple(script.unfollowed),
        over_time=None if script.unfollowed else feeder.over_time,
    )


class _Script:
    def __init__(self, lines: Sequence[Line], left_out: Collection[str]) -> None:
        """`left_out` are the shapes that an earlier pass found to be `unread`."""
        self.commands: list[_Command] = []
        self.passed_over: dict[str, None] = {}
        self.harmless: dict[str, None] = {}
        self.unfollowed: dict[str, None] = {}
        self.default_shapes: dict[str, str] = {}
        self.unread, self.missed = set(left_out), dict[str, None]()
        """The shapes that cannot be read, and those that are named though they are unread or undefined."""
        self._points, self._filled = Counter({"loadshape.default": 24}), set[str]()
        self.shaped: set[tuple[str, str]] = set()
        """Each element and property that has been given a shape."""
        self.ignored = Ignored()
        self._unmodelled: dict[tuple[str, str], Line | None] = {}
        """The line that defines each, or None while it is disabled."""
        self._active: tuple[str, str] | None = None
        self._verbs = (*vocabulary()[0], *known.OUTPUT_VERBS)
        self._line = lines[-1]
        for self._line in lines:
            if words := words_of(self._line):
                self._take(words)
        fix = "is of a kind that is not modelled; take it out, or give it enabled=no"
        refused = [line.error(f"{kind}.{name} {fix}") for (kind, name), line in self._unmodelled.items() if line]
        if refused:
            raise InputError(*map(str, refused))
        said = {re.split("[ =]", command.text.removeprefix("set "), maxsplit=1)[0] for command in self.commands}
        if "voltagebases" in said and not said & {"calcvoltagebases", "setkvbase"}:  # as `Save Circuit` leaves it
            self._emit("calcvoltagebases")
        self._emit(f"set maxcontroliter={_MOST_ITERATIONS} maxiterations={_MOST_ITERATIONS}")
        self._emit("solve")

    def _emit(self, *words: str, as_written: str | None = None) -> None:
        text = " ".join(words)
        self.commands.append(_Command(text, text if as_written is None else as_written, self._line))

    def _take(self, words: list[Word]) -> None:
        first, *rest = words
        if first.name:  # `Load.a.kW=3`, or a property of the active element
            element, _, name = first.name.rpartition(".")
            if element:
                self._begin("edit", *self._element([Word("", element)]))
            start = first.start + len(first.name) - len(name)
            return self._edit("edit", [first._replace(name=name, start=start), *rest])
        verb = known.completed(first.bare.lower(), self._verbs) or ""
        verb = {"~": "more", "m": "more", "clearall": "clear"}.get(verb, verb)
        if verb in ("new", "edit", "select", "batchedit"):
            self._begin(verb, *self._element(rest, pattern=verb == "batchedit"))
            self._edit("edit" if verb == "select" else verb, [] if verb == "select" else rest[1:])
        elif verb == "more":
            self._edit("edit", rest)
        elif verb in ("enable", "disable"):
            kind, name = self._element(rest)
            self._begin("edit", kind, ".*" if name == "*" else name)
            self._edit("batchedit" if name == "*" else "edit", [Word("enabled", "yes" if verb == "enable" else "no")])
        elif verb in ("open", "close"):
            kind, name = self._active = self._element(rest)
            if kind not in _OPENED or not all(word.bare.isdecimal() for word in rest[1:]):
                raise self._line.error(
                    f"write {verb} with a line or the like and its terminal, as in `{verb} line.a 1`"
                )
            self._emit(verb, f"{kind}.{name}", *(word.bare for word in rest[1:]))
        elif verb in ("set", "solve"):
            self._set(rest)
            if verb == "solve":
                self._emit("solve")
        elif verb in ("clear", "calcvoltagebases", "setkvbase"):
            if verb == "clear":
                self._unmodelled, self.unfollowed, self.default_shapes, self.shaped = {}, {}, {}, set()
                self.ignored = Ignored()
            self._emit(verb, *(f"{word.name}=" * bool(word.name) + self._value(word) for word in rest))
        elif verb in known.OUTPUT_VERBS:
            self.passed_over[verb] = None
        else:
            raise self._line.error(f"the command {first.bare[:30]} is unknown or not allowed; take it out")

    def _begin(self, verb: str, kind: str, name: str) -> None:
        self._active = kind, name
        self.ignored.begin(verb, kind, name)

    def _element(self, words: list[Word], pattern: bool = False) -> tuple[str, str]:
        """A pattern keeps its case, in which `\\D` is not `\\d`."""
        kind, _, name = words[0].bare.partition(".") if words else ("", "", "")
        if not (kind.isidentifier() and "//" not in name and (_PATTERN if pattern else _NAME).fullmatch(name)):
            raise self._line.error("name the element by its class and a name with no space, comma or @, as in Line.a")
        return kind.lower(), name if pattern else name.lower()

    def _edit(self, verb: str, words: list[Word]) -> None:
        if self._active is None:
            raise self._line.error("no element comes before these properties; start with New or Edit")
        kind, name = self._active
        if kind in known.PASSED_OVER:
            self.passed_over[kind] = None
            opened = any(
                len(word.name) > 1
                and known.completed(word.name, ("action", "state", "normal"))
                and re.search(r"\b[ot]", word.bare.lower())
                for word in words
            )
            if opened and kind in known.PROTECTION:
                raise self._line.error(f"{kind}.{name} is open, and protection is not modelled; use `open` on its line")
        elif kind == "circuit" or kind in known.PROPERTIES:
            self._active = ("vsource", "source") if kind == "circuit" else self._active
            target = f"{kind}.{name}" if verb == "new" else ".".join(self._active)
            self.ignored.take(verb, *self._active, words)
            if kind not in known.SHAPES or self._is_readable(verb, target, words):
                self._pass_on(f"{verb} {target}", self._active[0], words)
        else:
            enabled = [word.bare.lower().startswith(("y", "t")) for word in words if word.name == "enabled"]
            for key in self._matching(kind, name) if verb == "batchedit" else [self._active]:
                if enabled or key not in self._unmodelled:
                    self._unmodelled[key] = self._line if not enabled or enabled[-1] else None

    def _matching(self, kind: str, pattern: str) -> list[tuple[str, str]]:
        try:
            return [key for key in self._unmodelled if key[0] == kind and re.search(pattern, key[1], re.IGNORECASE)]
        except re.error as error:
            raise self._line.error(f"{pattern} is not a pattern ({error.msg}); correct it") from None

    def _is_readable(self, verb: str, shape: str, words: list[Word]) -> bool:
        """Whether the engine can take this line of a shape. It would read past an array that `npts` outgrew."""
        kind = shape.partition(".")[0]
        for name, word in known.named(kind, words):
            if name == "like":
                model = f"{kind}.{word.bare.lower()}"
                self._points[shape], fault = self._points[model], model in self.unread or not self._points[model]
                self._filled.add(shape)
            elif name == "npts":
                count = int(float(word.bare)) if re.fullmatch(r"\d{1,9}(\.0*)?", word.bare) else 0
                outgrown = verb == "batchedit" or (shape in self._filled and count > self._points[shape])
                self._points[shape], fault = count, outgrown or not 0 < count <= known.MOST_POINTS
            elif name in known.ARRAYS:
                fault = bool(re.search("[=@]", word.value)) or not (self._points[shape] or verb == "batchedit")
                self._filled.add(shape)
                if not fault and verb != "batchedit":
                    self.ignored.count(shape, self._points[shape], name, word)
            else:
                fault = bool(name and name.endswith("file"))
            if fault and verb == "batchedit":
                raise self._line.error(f"{name} cannot be set for many shapes at once; give it to each")
            if fault:
                self.unread.add(shape)
        return shape not in self.unread

    def _pass_on(self, head: str, kind: str, words: list[Word]) -> None:
        kept = list(self._assignments(head, kind, words))
        own = self._line.text[words[0].start : words[-1].end] if words and words[0].start >= 0 else ""
        if len(kept) < len(words) or not (own and _PLAIN.fullmatch(own)):
            own = " ".join(kept)
        # Without OpenDSS's default, a rating is there only if the file states one, on the element or by its code.
        unrated = ["normamps=0"] * (head.startswith("new ") and kind in _RATED)
        no_yearly = [f"yearly={NO_YEARLY}"] * head.startswith("new load.")
        self._emit(head, *unrated, *no_yearly, *kept, as_written=f"{head} {own}")
        if head.startswith("new circuit."):
            self._emit(f"new loadshape.{NO_YEARLY} npts=1 mult=[1]", as_written="")

    def _assignments(self, head: str, kind: str, words: list[Word]) -> Iterable[str]:
        marks = known.marks(kind)
        for name, word in known.named(kind, words):
            if name is None:
                raise self._line.error(f"{kind} has no property {word.name or word.bare}; {suggest(word.name, marks)}")
            if marks[name] == "!":
                raise self._line.error(f"{kind}.{name} needs a file, a library or dynamics; take it out")
            most = None if kind in known.SHAPES else known.COUNTS.get(name)
            if most and not (re.fullmatch(r"\d{1,6}(\.0*)?", word.bare) and 1 <= float(word.bare) <= most):
                raise self._line.error(f"{name}={word.bare} must be a whole number from 1 to {most:,}")
            if name in _WHY and not (name in ("h", "mean", "stddev") and kind != "generator"):
                self.harmless[name] = None
            if marks[name] in ("?", "~") and not (_STEADY if name == "dispmode" else _UNSET).fullmatch(word.bare):
                self.unfollowed[f"{head.partition(' ')[2]}.{name}"] = None
            if marks[name] in ("-", "?") or (name in known.SHAPE_OF and not self._takes_shape(head, name, word)):
                continue
            writes_a_file = (kind, name) == ("loadshape", "action") and not word.bare.lower().startswith("n")
            if (kind, name, word.bare) == ("load", "yearly", ""):
                yield f"yearly={NO_YEARLY}"
            elif not writes_a_file:
                yield f"{name}={self._value(word)}"

    def _takes_shape(self, head: str, name: str, word: Word) -> bool:
        verb, target = head.split(" ", 1)
        if self._has_shape(name, word):
            if word.bare:
                self.shaped.add((target, name))
            return True
        if (target, name) in self.shaped or (verb == "batchedit" and word.bare.lower() == "none" and self.shaped):
            raise self._line.error(f"{name}={word.bare} cannot replace an earlier shape; take that one out")
        return False

    def _has_shape(self, name: str, word: Word) -> bool:
        shape = f"{known.SHAPE_OF[name]}.{word.bare.lower()}"
        there = (shape in self._filled or shape == "loadshape.default") and shape not in self.unread
        if not there and word.bare.lower() not in ("", "none"):
            self.missed[shape] = None
        return there or not word.bare

    def _value(self, word: Word) -> str:
        if re.search("[=@]", word.value):
            raise self._line.error(f"{word.value[:40]} refers to a file or a variable; write the values in its place")
        return word.value

    def _set(self, words: list[Word]) -> None:
        for word in words:
            name = known.completed(word.name, (*vocabulary()[1], *known.IDLE_OPTIONS)) or ""
            value = word.bare.lower().replace("false", "no")
            if name == "mode":
                self.ignored.mode = value
            if name in ("maxiterations", "maxcontroliter"):
                self._emit(f"set {name}={_MOST_ITERATIONS}")
            elif name in known.OPTIONS:
                self._emit(f"set {name}={self._value(word)}")
            elif name in known.DEFAULT_SHAPES:
                if self._has_shape(known.DEFAULT_SHAPES[name], word):
                    self.default_shapes[known.DEFAULT_SHAPES[name]] = word.bare.lower()
            elif name in known.IDLE_OPTIONS or "mark" in word.name:
                self.passed_over[f"set {name or word.name}"] = None
            elif name not in known.FIXED_OPTIONS or not known.FIXED_OPTIONS[name].startswith(value):
                raise self._line.error(f"the option {word.name}={word.bare} is unknown or not modelled; take it out")
