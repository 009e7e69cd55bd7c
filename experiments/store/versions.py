"""The versions that a result depends on."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version

_LIBRARIES = (
    *("evcoord", "numpy", "scipy", "numba", "pandas", "mesa", "simpy", "pyswarms", "deap", "pandapower"),
    *("opendssdirect.py", "dss-python-backend", "highspy"),
)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()} | dict.fromkeys(_LIBRARIES, "unknown")
    for name in (*_LIBRARIES, "simbench"):  # An extra is listed where it is installed.
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
