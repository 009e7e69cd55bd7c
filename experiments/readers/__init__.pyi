from .series.reader import read_prices as read_prices
from .series.reader import read_shape as read_shape
from .series.stepping import Series as Series
from .sessions.reader import SessionFile as SessionFile
from .sessions.reader import read_sessions as read_sessions
