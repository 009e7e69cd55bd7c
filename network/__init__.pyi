from .feeder import Feeder as Feeder
from .feeders.catalogue import load_feeder as load_feeder
from .flow.grid import Grid as Grid
from .flow.limits import Limit as Limit
from .flow.limits import Limits as Limits
from .flow.solver import Flow as Flow
