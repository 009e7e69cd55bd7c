from . import hosted as hosted
from . import hosting as hosting
from . import plan as plan
from . import statistics as statistics
from . import sweeping as sweeping
from . import tables as tables
