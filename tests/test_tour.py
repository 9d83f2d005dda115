"""The notebook: its code still runs, and what is stored is one clean run of it."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOK = Path(__file__).parents[1] / "examples" / "tour.ipynb"
CELLS = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
CODE = [cell for cell in CELLS if cell["cell_type"] == "code"]


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_its_code_runs_with_little_training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for cell in CODE:
        exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", ()):
            names |= {"TRAINING_STEPS": 8192, "EPISODES": 10}
    plt.close("all")
    means = names["table"]["mean Tr P"]
    assert means["joint"] == pytest.approx(names["optimum"], rel=0.02)
    assert means["joint"] < means["ppo"] < 2.5


def test_it_is_stored_with_the_outputs_of_one_clean_run():
    assert [cell["execution_count"] for cell in CODE] == list(range(1, len(CODE) + 1))
    outputs = [output for cell in CODE for output in cell["outputs"]]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
    assert not [each for each in outputs if each["output_type"] == "error" or each.get("name") == "stderr"]


def test_its_links_lead_somewhere():
    links = re.findall(r"\]\((\.\./[^)#]+)", "".join(line for cell in CELLS for line in cell["source"]))
    assert links and all((NOTEBOOK.parent / link).exists() for link in links)
