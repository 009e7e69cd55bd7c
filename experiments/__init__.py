"""Scenarios, runs and what is made of them. Each name is imported when first used, to keep start-up quick."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .comparison import Comparison, compare
    from .errors import InputError
    from .runner import run
    from .scenario import Scenario
    from .stored import Run, load_run
    from .studies.reproduction import Reproduction, reproduce
    from .sweeps.hosting import Capacity, capacity
    from .sweeps.sweeping import Sweep, load_sweep, sweep

__all__ = [
    "Capacity",
    "Comparison",
    "InputError",
    "Reproduction",
    "Run",
    "Scenario",
    "Sweep",
    "capacity",
    "compare",
    "load_run",
    "load_sweep",
    "reproduce",
    "run",
    "sweep",
]

_MODULES = {
    "Comparison": "comparison",
    "InputError": "errors",
    "Run": "stored",
    "Scenario": "scenario",
    "compare": "comparison",
    "load_run": "stored",
    "run": "runner",
    **dict.fromkeys(("Capacity", "capacity"), "sweeps.hosting"),
    **dict.fromkeys(("Reproduction", "reproduce"), "studies.reproduction"),
    **dict.fromkeys(("Sweep", "load_sweep", "sweep"), "sweeps.sweeping"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
