"""A function from observation to action, as a scheduler."""

import base64
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from evcoord.agents.policies.views import SurveyView

from ..errors import InputError
from .observation import Observe, observe
from .shares import Shares

_FILE = '''"""A trained scheduler, pickled by evcoord. It needs the packages that its function was made with."""

import base64
import pickle

from evcoord.experiments.rl import as_scheduler

PICKLE = """
{}
"""
Trained = as_scheduler(**pickle.loads(base64.b64decode(PICKLE)))
'''


def as_scheduler(act: Callable[[Any], Any], *, observation: Observe = observe, parallel: bool = False) -> type:
    """A scheduler class for `run` and `compare`, which asks `act` for an action as each step begins.

    `act` takes and returns what the Gymnasium environment does, or with `parallel` PettingZoo's dictionaries.
    """

    class Trained(Shares):
        def survey(self, view: SurveyView) -> None:
            super().survey(view)
            rows = self.observed(observation)
            self.follow(act(dict(zip(self.views, rows, strict=True)) if parallel else rows.ravel()))

    return Trained


def save_scheduler(
    path: str | Path, act: Callable[[Any], Any], *, observation: Observe = observe, parallel: bool = False
) -> str:
    """Write `as_scheduler` of the same to one Python file, weights included, and return its name as `file.py:Class`.

    That name serves wherever a scheduler's does: in `sweep`, on a cluster, and on the command line.
    """
    path = Path(path).absolute()
    if path.suffix != ".py":
        raise InputError(f"{path.name}: a scheduler is saved as a Python file; end its name with .py")
    try:
        pickled = cloudpickle.dumps({"act": act, "observation": observation, "parallel": parallel})
    except Exception as error:
        raise InputError(
            f"the function cannot be pickled ({error}); let it refer to the trained network alone, not to its "
            "environment or its trainer"
        ) from None
    try:
        if path.exists() and not path.read_bytes().startswith(_FILE[:40].encode()):
            raise InputError(f"{path} exists, and is not a saved scheduler; choose another name")
        path.write_text(_FILE.format(base64.encodebytes(pickled).decode().strip()), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return f"{path}:Trained"
