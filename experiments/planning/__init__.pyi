from . import connections as connections
from . import exporting as exporting
from . import study as study
from . import trials as trials
