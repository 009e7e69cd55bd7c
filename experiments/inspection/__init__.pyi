from . import lines as lines
from .entries import Log as Log
from .stories import explain as explain
