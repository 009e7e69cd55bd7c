from . import policies as policies
from .defaults import keys_of as keys_of
from .description import describe as describe
from .preparation import Inputs as Inputs
from .preparation import prepare as prepare
