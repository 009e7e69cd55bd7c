"""Entries of the log in words."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from .entries import Entry, Log

Detail = Mapping[str, Any]
_LISTED = 4


def as_json(entry: Entry, log: Log) -> str:
    fields = {"sender": entry.sender, "receiver": entry.receiver, "kind": entry.kind, "cause": entry.cause}
    return json.dumps({"seq": entry.seq, "time": log.time(entry.time_us).isoformat(), **fields, "detail": entry.detail})


def as_line(entry: Entry, log: Log) -> str:
    route = entry.sender if entry.sender == entry.receiver else f"{entry.sender} -> {entry.receiver}"
    words = words_of(entry.kind, entry.detail)
    cause = "" if entry.cause is None else f"  (after #{entry.cause})"
    when = f"{log.time(entry.time_us):%Y-%m-%d %H:%M:%S}{log.zone_mark(entry.time_us)}"
    line = f"#{entry.seq:<6} {when}  {route:<20} {entry.kind:<11} {words}{cause}"
    return line.replace("\n", "\\n")


def words_of(kind: str, detail: Detail) -> str:
    return _WORDS.get(kind, _pairs)(detail)


def limit_of(detail: Detail) -> str | None:
    """The limit that an entry names, if it names one."""
    name, bound, place = detail.get("limit"), detail.get("limit_bound", 0.0), detail.get("limit_bus")
    if name is None:
        return None
    if name in ("v_min_pu", "v_max_pu"):
        return f"the {'lower' if name == 'v_min_pu' else 'upper'} voltage limit at bus {place} ({name} = {bound:g})"
    if name.endswith("_kw"):
        whose = {"grid_kw": "feeder's", "substation_kw": "substation's"}.get(name, name.removesuffix("_kw"))
        # One key bounds both directions, and the log gives export as negative.
        return f"the {whose} {'export' if bound < 0 else 'demand'} limit ({name} = {abs(bound):g})"
    what = {"current_a": "current limit", "loading_pct": "loading limit"}.get(name, "limit")
    return f"the {what} of {place} ({name} = {bound:g})"


def setting_of(detail: Detail) -> str:
    """The whole state of the equipment after a `control` entry."""
    closed = ", ".join(f"{kvar:g} kvar at bus {bus}" for bus, kvar in detail["capacitors_kvar"].items())
    words = f"{f'capacitors in: {closed}' if closed else 'no capacitor in'}; tap at {detail['tap']:g} pu"
    if "generator_kw" in detail:
        words += f"; generators at {sum(detail['generator_kw']):g} kW and {sum(detail['generator_kvar']):g} kvar"
    return words


def switchings(controls: Iterable[Detail]) -> Iterator[str]:
    """What each `control` entry of a run switched; nothing where only the generators moved."""
    closed: Detail = {}
    tap = 1.0
    for detail in controls:
        now = detail["capacitors_kvar"]
        done = [
            f"switched {way} {kvar:g} kvar at bus {bus}"
            for way, these, others in (("in", now, closed), ("out", closed, now))
            for bus, kvar in these.items()
            if bus not in others
        ]
        if detail["tap"] != tap:
            moved = f"{'raised' if detail['tap'] > tap else 'lowered'} the tap from {tap:g} to {detail['tap']:g} pu"
            # The tap moves last on the way out from neutral, and first on the way back.
            done.insert(len(done) if abs(detail["tap"] - 1) > abs(tap - 1) else 0, moved)
        closed, tap = now, detail["tap"]
        yield ", ".join(done)


def _bound_by(detail: Detail) -> str:
    return f", bound by {limit}" if (limit := limit_of(detail)) else ""


def _pairs(detail: Detail) -> str:
    return ", ".join(f"{key} {_brief(value)}" for key, value in detail.items())


def _brief(value: Any) -> str:
    """`--json` has the whole of a long list."""
    if isinstance(value, list | dict):
        parts = [f"{key}: {_brief(own)}" for key, own in value.items()] if isinstance(value, dict) else value
        shown = ", ".join(map(_brief, parts[:_LISTED])) + f", ... {len(parts) - _LISTED} more" * (len(parts) > _LISTED)
        return f"[{shown}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _quoted(detail: Detail) -> str:
    return f', "{detail["words"]}"' if detail.get("words") else ""


def _later(kw: list[float]) -> str:
    return f", up to {max(kw[1:]):g} kW in {len(kw) - 1} later steps" if len(kw) > 1 else ""


def _plug_in(d: Detail) -> str:
    wish = f", prefers {d['preference']}" if d["preference"] else ""
    wish += f", can give back {d['discharge_kw']:g} kW" if d.get("discharge_kw") else ""
    asked = f"{d['need_kwh']:.2f} kWh at {d['max_kw']:g} kW by {d['stated_departure']}"
    return f"{d['session']} at bus {d['bus']}: {asked}{wish}"


def _request(d: Detail) -> str:
    misstated = f", misstating {', '.join(d['misstated'])}" if "misstated" in d else ""
    return f"{d['floor_kw'][0]:g} to {d['ceiling_kw'][0]:g} kW now{_later(d['ceiling_kw'])}{misstated}"


def _setpoint(d: Detail) -> str:
    return f"{d['kw']:g} kW ({d['reason']}){_bound_by(d)}{_quoted(d)}"


_WORDS: dict[str, Callable[[Detail], str]] = {
    "plug_in": _plug_in,
    "unplug": lambda d: d["session"] + (f", {d['need_kwh']:.2f} kWh missing" if d["need_kwh"] > 0 else ""),
    "charged": lambda d: d["session"] + ("" if d.get("at", "request") == "request" else f", stopped at {d['at']}"),
    "control": setting_of,
    "setpoint": _setpoint,
    "applied": _setpoint,
    "limited": lambda d: f"{d['session']}: {d['kw']:g} kW, within its site's limit",
    "queue": lambda d: f"{d['session']} waits for a plug at {d['site']}, behind {d['ahead']}",
    "turned_away": lambda d: f"{d['session']} leaves {d['site']} with no plug, as its {d['why']} ends",
    "lost": lambda d: d["message"] + (", since the receiver was out" if d["why"] == "outage" else ", on the link"),
    "clearance": lambda d: f"{d['kw']:g} kW now" + f", and {d['discharge_kw']:g} kW back" * (d["discharge_kw"] > 0),
    "fallback": lambda d: f"no answer from the DNO; keeps to {d['kw']:g} kW and asks again",
    "request": _request,
    "unread": lambda d: f"{d['message']}, since the policy {d['policy']} has no on_message",
    "allocation": lambda d: f"{d['kw'][0]:g} kW now{_later(d['kw'])}{_bound_by(d)}{_quoted(d)}",
    "load_report": lambda d: f"{d['kw']:g} kW" + (f", would use {d['wanted_kw']:g} kW more" if d["wanted_kw"] else ""),
    "curtail": lambda d: f"cut {d['cut_kw']:g} kW for {limit_of(d) or 'a power flow with no solution'}",
}
