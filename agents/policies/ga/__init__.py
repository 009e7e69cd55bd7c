"""The scheduler `ga`."""

from .policy import Ga as Ga
