"""Code, commands and scenarios written for release 0.1.0 still work. `public_names.json` was listed from it."""

import json
from pathlib import Path

import pytest
from public_names import PARTS, broken

RELEASED = json.loads(Path(__file__).with_name("public_names.json").read_text("utf-8"))


@pytest.mark.parametrize("part", PARTS)
def test_nothing_released_is_gone_or_changed(part):
    problems = list(broken(RELEASED[part], PARTS[part]()))
    assert not problems, "\n".join(problems)


@pytest.mark.parametrize(
    ("parameters", "fits"),
    [
        ("a b=1 * c=2", True),
        ("a b=1 new=0 * c=2", True),
        ("a b=1 * new=0 c=2 **kwargs", True),
        ("a=0 b=1 c=2", True),
        ("a b=1", False),
        ("renamed b=1 * c=2", False),
        ("a new=0 b=1 * c=2", False),
        ("a b=1 * c=2 new", False),
        ("a b=3 * c=2", False),
        ("a b * c=2", False),
        ("a * b=1 c=2", False),
        ("a / b=1 * c=2", False),
    ],
)
def test_parameters_may_only_be_added_to(parameters, fits):
    problems = list(broken({"f": ["a", "b=1", "*", "c=2"]}, {"f": parameters.split(), "new": []}))
    assert (not problems) == fits
