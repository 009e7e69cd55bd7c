from . import matpower as matpower
from . import pandapower_json as pandapower_json
from . import simbench_grids as simbench_grids
from .reader import read_feeder as read_feeder
from .reader import self_contained as self_contained
