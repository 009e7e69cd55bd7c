"""The studies. A new one is a module in `papers/` with a `STUDY`, a file in `configs/published/`, and a name here."""

from importlib import import_module
from typing import TYPE_CHECKING

from ..errors import InputError, suggest

if TYPE_CHECKING:
    from .study import Study

STUDIES = ("two-stage", "priority", "satisfaction", "levelling", "unbalanced")


def find_study(name: str) -> "Study":
    if name not in STUDIES:
        raise InputError(f'"{name}" is not a study; {suggest(name, STUDIES)}')
    return import_module(f".papers.{name.replace('-', '_')}", __package__).STUDY
