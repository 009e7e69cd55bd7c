"""The wheel holds everything, and runs away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PACKAGES = ("network", "agents", "experiments", "configs")
# `evcoord` is a namespace, so the checkout could otherwise supply whatever the wheel lacks.
ONLY_THE_WHEEL = """
import runpy, sys, evcoord
site = sys.argv.pop(1)
evcoord.__path__ = [site + "/evcoord"]
runpy.run_path(site + "/bin/evcoord", run_name="__main__")
"""


def call(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def files(root):
    return {path.relative_to(root) for name in PACKAGES for path in (root / name).rglob("*") if path.is_file()}


def test_the_wheel_runs_in_an_empty_folder(tmp_path):
    tree, site, empty = tmp_path / "tree", tmp_path / "site", tmp_path / "empty"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tree / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tree)
    offline = ("--no-deps", "--no-index", "--no-cache-dir", "--disable-pip-version-check")
    call("-m", "pip", "wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, tree)
    call("-m", "pip", "install", *offline, "--no-compile", "--target", site, *tmp_path.glob("*.whl"))
    assert files(site / "evcoord") == files(tree)
    shutil.rmtree(tree)

    empty.mkdir()
    settings = ["fleet.size=10", "time.hours=2", "policy.allocator=proportional", "policy.scheduler=llf"]
    flags = [f"--set={setting}" for setting in (*settings, "output.optimum=false")]
    call("-c", ONLY_THE_WHEEL, site, "run", *flags, cwd=empty, env=os.environ | {"PYTHONPATH": str(site)})
    assert [path.name for path in empty.iterdir()] == ["run-001"]
    assert json.loads((empty / "run-001/summary.json").read_text())["energy_kwh"] > 0
