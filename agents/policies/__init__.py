"""What a policy sees and returns, and helpers to test one with no simulation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .gridmodel import GridModel
    from .settings import PolicySettings
    from .testing import allocator_view, driver_view, scheduler_view
    from .views import AllocatorView, Behaviour, DriverView, Expected, Schedule, SchedulerView

__all__ = [
    "AllocatorView",
    "Behaviour",
    "DriverView",
    "Expected",
    "GridModel",
    "PolicySettings",
    "Schedule",
    "SchedulerView",
    "allocator_view",
    "driver_view",
    "scheduler_view",
]


def __getattr__(name: str) -> Any:
    # Imported when first used, so that listing the policies does not load NumPy and Numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = {"GridModel": "gridmodel", "PolicySettings": "settings"}.get(
        name, "testing" if name.islower() else "views"
    )
    return getattr(import_module(f".{module}", __name__), name)
