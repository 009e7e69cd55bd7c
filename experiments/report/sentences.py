"""Messages as the inspector tells them: with the causes that `explain` gives, and the figures that `log` does."""

from datetime import datetime
from typing import Any

from ..inspection.lines import words_of
from ..inspection.spells import because

_VERBS = {"request": "asks for ", "allocation": "allows ", "load_report": "draws ", "clearance": "clears "}
_STOPS = {"request": "has what it asked for", "soc_max": "is full", "soc_min": "is down to its reserve"}


def sentence(kind: str, detail: dict[str, Any]) -> str:
    match kind:
        case "plug_in":
            return _plug_in(detail)
        case "setpoint" | "applied":
            return _setpoint(detail)
        case "charged":
            return f"{detail['session']} {_STOPS.get(detail.get('at', 'request'), 'takes no more')}"
        case "unplug":
            missing = f", with {detail['need_kwh']:.2f} kWh missing" if detail["need_kwh"] > 0 else ""
            return f"{detail['session']} leaves{missing}"
    return _VERBS.get(kind, "") + words_of(kind, detail)


def _plug_in(detail: dict[str, Any]) -> str:
    by = f"{datetime.fromisoformat(detail['stated_departure']):%d %b %H:%M}"
    asked = f"{detail['need_kwh']:.2f} kWh at up to {detail['max_kw']:g} kW by {by}"
    return f"{detail['session']} plugs in at bus {detail['bus']}, and asks for {asked}"


def _setpoint(detail: dict[str, Any]) -> str:
    kw, reason = detail["kw"], detail["reason"]
    doing = f"charges at {kw:g} kW" if kw > 0 else f"discharges at {-kw:g} kW" if kw else "waits"
    if reason == "full":
        return f"{detail['session']} {doing}, its full power"
    if kw < 0 and reason in ("price", "policy", "deferred") and not detail.get("words"):
        return f"{detail['session']} {doing}, as its scheduler planned"
    return f"{detail['session']} {doing} {because(detail)}"
