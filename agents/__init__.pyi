from .aggregator import Aggregator as Aggregator
from .dno import Dno as Dno
from .errors import PolicyError as PolicyError
from .ev import Ev as Ev
