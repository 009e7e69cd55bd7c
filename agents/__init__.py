"""EV, aggregator and DNO agents, and their messages. Reads and writes no files. Policies are in `policies`."""

from .errors import PolicyError

__all__ = ["PolicyError"]
