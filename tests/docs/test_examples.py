"""Every example runs, from another folder, and prints its result."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"
PRINTS = {
    "waiting_cars.py": r"At 20:00, [1-9]\d* cars wait",
    "wrap_ga.py": r"Gentle +\d",
    "train_rl.py": r"trained +\d.*\n(.*\n)*optimum +\d",
    "sweep_fleets.py": r"200 +cheapest +-\d",
}
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_a_script(name, tmp_path):
    if name == "train_rl.py" and not find_spec("stable_baselines3"):
        pytest.skip("Stable-Baselines3 is not installed")
    tiny = ["--steps", "100", "--seeds", "1"] if name == "train_rl.py" else []
    done = subprocess.run([sys.executable, EXAMPLES / name, *tiny], cwd=tmp_path, capture_output=True, text=True)
    assert re.search(PRINTS[name], done.stdout), done.stdout + done.stderr


def test_the_notebook_shows_results_as_tables(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        out.data.get("text/html", "") for cell in notebook.cells for out in cell.get("outputs", ()) if "data" in out
    ]
    assert '<th class="figure">Uncoordinated</th>' in shown[0]
    assert "<td>proportional+llf</td>" in shown[-1]
