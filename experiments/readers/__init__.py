"""Users' data files. What has one meaning is read, however it was saved; what has two is noted or refused."""

from evcoord.experiments.readers.series import read_prices, read_shape
from evcoord.experiments.readers.sessions import SessionFile, read_sessions
from evcoord.experiments.readers.stepping import Series

__all__ = ["Series", "SessionFile", "read_prices", "read_sessions", "read_shape"]
