"""The experiments, at their small size."""

import ast
import re
import subprocess
import sys
import warnings

import pandas as pd
import pytest
from support import MODELS, ROOT

import sweep

pytestmark = pytest.mark.slow

MODEL_OF = {
    "hamdin": "sveitr",
    "faruk": "tb_therapy",
    "nuha": "cholera_sveirb",
    "fadilah": "tb_detection",
    "gunawan": "sveit",
}


@pytest.fixture
def experiments(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    from experiments.__main__ import main

    return main


@pytest.mark.filterwarnings("error::sweep.SweepWarning", "ignore:R0 is taken with the whole")
@pytest.mark.parametrize(("paper", "model"), MODEL_OF.items())
def test_each_published_value_gets_the_verdict_of_the_reference(experiments, tmp_path, capsys, paper, model):
    assert experiments([paper, "--small", "--output", str(tmp_path)]) == 0
    table = pd.read_csv(
        tmp_path / paper / "comparison.csv", converters={"printed": float, "tolerance": float}
    )
    for row, truth in zip(table.itertuples(), MODELS[model]["published"], strict=True):
        assert row.scenario == truth["scenario"]
        assert (row.printed, row.tolerance) == (truth["printed"], truth["tolerance"])
        assert row.ours == pytest.approx(truth["computed"], rel=1e-9, abs=0)
        assert row.verdict == truth["status"]
    assert "Past the paper" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*/*.png"))) >= 2


def test_the_command_and_the_counts_in_the_readme():
    readme = (ROOT / "experiments/README.md").read_text(encoding="utf-8")
    _, *arguments = re.search(r"```sh\n(.*)", readme)[1].split()
    assert (
        subprocess.run([sys.executable, *arguments, "--help"], cwd=ROOT, capture_output=True).returncode == 0
    )
    verdicts = [p["status"] for model in MODEL_OF.values() for p in MODELS[model]["published"]]
    assert f"{len(verdicts)} values, {verdicts.count('reproduced')} are reproduced" in readme


def test_the_scripts_import_only_the_public_interface():
    for path in (ROOT / "experiments").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not [name for name in modules if name.startswith(("sweep.", "sweep_kernels"))], path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "sweep":
                assert node.attr in sweep.__all__, path
