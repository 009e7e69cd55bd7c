from . import connections as connections
from . import exporting as exporting
