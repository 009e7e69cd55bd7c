from . import comparison as comparison
from .result import load_run as load_run
from .runner import run as run
from .scenario import Scenario as Scenario
