"""The scheduler `levelling`."""

from .policy import Levelling

__all__ = ["Levelling"]
