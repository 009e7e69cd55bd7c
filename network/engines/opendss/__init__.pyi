from . import feeder as feeder
from . import solver as solver
