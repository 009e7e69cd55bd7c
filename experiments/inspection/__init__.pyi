from . import lines as lines
from .differences import diff as diff
from .entries import Log as Log
from .stories import explain as explain
