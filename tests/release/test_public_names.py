"""Code, commands and scenarios written for a release still work. Each `public_names.json` was listed from one."""

import json
from pathlib import Path

import pytest
from public_names import PARTS, broken

HERE = Path(__file__).parent
RELEASES = {"07e80a3": HERE, "83584ed": HERE / "83584ed"}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_is_gone_or_changed(release, part):
    released = json.loads((RELEASES[release] / "public_names.json").read_text("utf-8"))
    problems = list(broken(released[part], PARTS[part]()))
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
