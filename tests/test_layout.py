"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import subprocess
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILE_MODULES = {"pathlib", "io", "shutil", "tempfile", "csv", "pickle", "tomllib", "pyarrow", "sqlite3"}
FILE_CALLS = {"open", "read_text", "read_bytes", "write_text", "write_bytes", "loadtxt", "savetxt", "save", "load"}
FILE_CALLS |= {"tofile", "fromfile", "read_csv", "to_csv", "read_parquet", "to_parquet", "mkdir", "chdir"}


def nodes(package):
    paths = sorted((ROOT / package).rglob("*.py"))
    assert paths
    return [(path.relative_to(ROOT), node) for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]


def imports(package):
    for path, node in nodes(package):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(["evcoord", *path.parent.parts]))
            yield from ((path, [*module.split("."), alias.name]) for alias in node.names)


def test_no_folder_holds_many_modules():
    paths = [path for package in ("network", "agents", "experiments") for path in (ROOT / package).rglob("[a-z]*.py")]
    assert max(Counter(path.parent for path in paths).values()) <= 16


@pytest.mark.slow
def test_agents_read_and_write_no_files():
    used = [(path, name[0]) for path, name in imports("agents") if name[0] in FILE_MODULES]
    for path, node in nodes("agents"):
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func).rpartition(".")[2]) in FILE_CALLS:
            used.append((path, name))
    assert used == []


def test_help_imports_nothing_heavy(tmp_path):
    code = "from evcoord.experiments.cli import main; main(['--help'])"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert imported & {"pandapower", "numba", "pandas", "numpy", "mesa"} == set()
