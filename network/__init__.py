"""Feeders, power flow, limits and the independent check. Knows no agents."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .feeder import Feeder
    from .feeders import load_feeder
    from .grid import Grid
    from .limits import Limit, Limits
    from .powerflow import Flow

__all__ = ["Feeder", "Flow", "Grid", "Limit", "Limits", "load_feeder"]
_MODULES = dict(zip(__all__, ("feeder", "powerflow", "grid", "limits", "limits", "feeders"), strict=True))


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
