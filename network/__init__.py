"""Feeders, power flow, limits and the independent check. Knows no agents."""

from .feeder import Feeder
from .feeders import load_feeder
from .grid import Grid
from .limits import Limit, Limits
from .powerflow import Flow

__all__ = ["Feeder", "Flow", "Grid", "Limit", "Limits", "load_feeder"]
