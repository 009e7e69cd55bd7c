"""The table on the README's first screen is that of the default run."""

import re
from pathlib import Path

import pytest

from evcoord.experiments.cli import main


@pytest.mark.slow
def test_the_default_run_prints_the_readmes_table(tmp_path, capsys):
    first_screen = (Path(__file__).parents[2] / "README.md").read_text("utf-8").splitlines()[:30]
    shown = re.findall(r"```text\n(.*?)```", "\n".join(first_screen), re.DOTALL)[0].splitlines()
    with pytest.raises(SystemExit, match="0"):
        main(["run", "--no-report", "--out", str(tmp_path / "run")])
    printed = capsys.readouterr().out.splitlines()
    assert len(shown) > 8 and [line for line in shown if line not in printed] == []
