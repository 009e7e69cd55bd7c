"""The scheduler `milp`."""

from .policy import Milp

__all__ = ["Milp"]
