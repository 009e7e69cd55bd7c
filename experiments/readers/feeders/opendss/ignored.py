"""What a script plainly means, and OpenDSS or a run passes over without a word."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from evcoord.network.listing import some

from . import words as known
from .lines import Word

_IMPEDANCE = "r1 x1 r0 x0 rmatrix xmatrix"
_WINDINGS = "conn conns kv kvs kva kvas tap taps"
_RESETS = {
    "load": {"kw": "kvar"},
    "generator": {"kw": "kvar"},
    "storage": {"kwhrated": "%stored kwhstored", "kwrated": "kw"},
    "line": {"linecode": f"{_IMPEDANCE} normamps", "geometry": f"{_IMPEDANCE} normamps"},
    "linecode": {"nphases": "rmatrix xmatrix"},
    "transformer": {"windings": _WINDINGS, "xfmrcode": f"{_WINDINGS} xhl", "kva": "normhkva", "kvas": "normhkva"},
}
"""By class, each property that undoes these others where they come before it."""
_NOT_COPIED = ("bus", "bus1", "bus2", "buses", "wdg", "enabled", "like")
"""`like` undoes all others."""
_LENGTH = (r"none|mi(l|le|les)?|kft?|km|m|me(t|te|ter|tre)?|ft?|in|cm|mm", "mi, kft, km, m, ft, in, cm or mm")
_FLAG = (r"[ytnf].*|0|off", "yes or no")
_VALUES = {
    **dict.fromkeys(("units", "runits", "gmrunits", "radunits"), _LENGTH),
    **dict.fromkeys(("enabled", "switch", "useactual", "reversible", "voltoverride"), _FLAG),
    "status": (r"[vfe].*", "variable, fixed or exempt"),
}
"""The values that OpenDSS reads as they are meant, and the choice. It takes any other for a default."""


class Ignored:
    """Follows the statements of one circuit."""

    def __init__(self) -> None:
        self._names = defaultdict[str, set[str]](set, vsource={"source"}, loadshape={"default"})
        self._said: dict[str, Word] = {}
        """The properties of the statement so far, which may go on over several lines."""
        self._shapes = defaultdict[str, dict[str, str]](dict)
        """By element, its `daily`, `yearly` and `duty` shape."""
        self._missing, self._misspelt = dict[str, None](), dict[str, None]()
        self._undone: dict[tuple[str, str], str] = {}
        """By element and property, the one that undid it."""
        self._miscounted: dict[str, None] = {}
        self.mode = ""
        """The last that the script sets."""

    def begin(self, verb: str, kind: str, name: str) -> None:
        self._said = {}
        if verb == "new":
            self._names[kind].add(name)
        elif kind in known.PROPERTIES and name != ".*" and not self._meant(verb, kind, name):
            self._missing[f"{kind}.{name}"] = None

    def take(self, verb: str, kind: str, name: str, words: Sequence[Word]) -> None:
        element = f"{kind}.{name}"
        for key, word in known.named(kind, words):
            if key is None:
                continue
            if key in _VALUES and not re.fullmatch(_VALUES[key][0], word.bare.lower()):
                self._misspelt[f"{key}={word.bare} on {element} (write {_VALUES[key][1]})"] = None
            self._undone |= {(element, earlier): key for earlier in self._undone_by(kind, key, word)}
            self._undone.pop((element, key), None)
            self._said[key] = word
            if key in ("daily", "yearly", "duty", "like"):
                given = self._shapes.get(f"{kind}.{word.bare.lower()}", {}) if key == "like" else {key: word.bare}
                for one in self._meant(verb, kind, name):
                    self._shapes[f"{kind}.{one}"] |= given

    def count(self, shape: str, points: int, key: str, word: Word) -> None:
        """Of an array of a shape whose `npts` is `points`."""
        if (count := len(word.bare.replace(",", " ").split())) != points:
            self._miscounted[f"{shape} has npts={points} and {count:,} values of {key}"] = None

    def warnings(self, default_shapes: Mapping[str, str]) -> Iterator[str]:
        if self._missing:
            yield f"OpenDSS ignores a change to {some(self._missing)}, which no earlier line defines; correct the name"
        if self._misspelt:
            yield f"OpenDSS does not know these values, and uses another: {some(self._misspelt, 3)}"
        if undone := [f"{lost} before {key} on {element}" for (element, lost), key in self._undone.items()]:
            yield f"OpenDSS forgets the first of these properties when it meets the second; swap {some(undone, 3)}"
        if self._miscounted:
            yield f"OpenDSS drops the values beyond npts, and takes missing ones for 0: {some(self._miscounted)}"
        if default_shapes:
            shapes = " and ".join(default_shapes.values())
            yield f"loads with no shape follow {shapes}, where OpenDSS holds them constant; give each a shape"
        yield from self._unused_shapes()

    def _unused_shapes(self) -> Iterator[str]:
        on_duty, on_both = [], []
        for element, given in self._shapes.items():
            own = {key: shape.lower() for key, shape in given.items() if shape.lower() not in ("", "none")}
            followed = own.get("yearly", own.get("daily"))
            if "duty" in own and own["duty"] != followed and (not followed or self.mode.startswith("du")):
                on_duty.append(element)
            if self.mode.startswith("da") and own.get("daily", followed) != followed:
                on_both.append(element)
        if on_duty:
            yield f"a run does not follow the duty shape of {some(on_duty)}; name it as daily or yearly instead"
        if on_both:
            yield f"it sets mode=daily, but a run follows the yearly shape of {some(on_both)}; take that shape out"

    def _meant(self, verb: str, kind: str, name: str) -> list[str]:
        """The elements that a statement changes."""
        if verb != "batchedit":
            return [name] if name in self._names[kind] else []
        try:
            return sorted(filter(re.compile(name, re.IGNORECASE).search, self._names[kind]))
        except re.error:  # OpenDSS judges its own patterns.
            return sorted(self._names[kind])

    def _undone_by(self, kind: str, key: str, word: Word) -> list[str]:
        if key == "like":
            return [earlier for earlier in self._said if earlier not in _NOT_COPIED]
        undone = [earlier for earlier in _RESETS.get(kind, {}).get(key, "").split() if earlier in self._said]
        if undone == ["normhkva"] and not _first_number(self._said["normhkva"]) < _first_number(word):
            return []  # Only one below the nameplate is a limit in a run.
        return undone


def _first_number(word: Word) -> float:
    found = re.match(r"\d+\.?\d*(e[-+]?\d+)?", word.bare.lower())
    return float(found[0]) if found else float("nan")
