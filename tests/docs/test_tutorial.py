"""Runs the files and commands of the docs, and checks the output that they show."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from evcoord.experiments.cli import main

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"


def files_of(page):
    return dict(re.findall(r'```\w+ title="(.+?)"\n(.*?)```', page, re.DOTALL))


@pytest.mark.parametrize(
    "name", ["tutorial/policies.md", "tutorial/protocol.md", "tutorial/own-data.md", "guides/inspecting.md"]
)
def test_the_page_runs_as_shown(name, tmp_path, monkeypatch, capsys):
    page = (DOCS / name).read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for file, content in files_of(page).items():
        Path(file).write_text(content, "utf-8")
    blocks = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    commands = re.findall(r"^\$ (.*)\n((?:[^$\n].*\n)*)", blocks, re.MULTILINE)
    assert len(commands) >= 3
    for command, shown in commands:
        program, *arguments = shlex.split(command)
        if program == "python":
            runpy.run_path(*arguments)
        else:
            with pytest.raises(SystemExit) as end:
                main(arguments)
            assert end.value.code == 0, capsys.readouterr().err
        assert shown in capsys.readouterr().out


def test_a_negotiation_and_a_liar_each_take_under_60_lines():
    files = files_of((DOCS / "tutorial/protocol.md").read_text("utf-8"))
    assert max(len(files[name].splitlines()) for name in ("auction.py", "liar.py")) < 60


def test_the_tutorial_goes_from_15_lines_to_a_row():
    page = (DOCS / "tutorial/policies.md").read_text("utf-8")
    assert len(files_of(page)["thrifty.py"].splitlines()) <= 15
    assert re.search(r"^thrifty\.py:Thrifty +\d.*%.*\n(.+\n)*optimum +- +\d.*\n```", page, re.MULTILINE)
