from . import reproduction as reproduction
from . import tables as tables
