"""The DNO's stage of the two-stage method. Requests and bids go in, and allocations come out."""

from .policy import Pso as Pso
