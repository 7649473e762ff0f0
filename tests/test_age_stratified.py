"""The commands of experiments/age_stratified/README.md at a small size, against what that page says."""

import re
import shlex
import shutil

import matplotlib
import pytest
from support import ROOT

import sweep
from sweep.cli import main

pytestmark = pytest.mark.slow


def test_the_study_finds_what_its_page_says(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(ROOT / "experiments/age_stratified", tmp_path / "study"))
    matplotlib.use("agg")
    for path in (tmp_path / "study").glob("*.toml"):
        path.write_text(re.sub(r"(?m)^(n|draws) = \d+", r"\1 = 512", path.read_text()))
    for command in re.findall(r"(?m)^sweep (.*)", (tmp_path / "study/README.md").read_text()):
        assert main(shlex.split(command)) == 0, command

    fit, truth = sweep.open("fit.zarr"), sweep.Model.load("cholera.toml").parameters
    for name in ("R0", "child_risk", "seed"):
        draws = next(one for one in fit.coords.values() if one.attrs.get("name", one.name) == name)
        low, high = draws.compute().quantile([0.025, 0.975]).values
        assert low < truth[name] < high

    change = sweep.summarise("policies.zarr", "outcome.cases", baseline="none")["mean"].to_series()
    assert change["vaccine"] < change["children_first"] < 1.7 * change["water"] < 0

    total = sweep.open("drivers.zarr")["sobol_total"].sel(output="outcome.worst").to_series()
    assert set(total.nlargest(2).index) == {"R0", "delay"}
    box = capfd.readouterr().out.partition("box 1")[2]
    assert "delay >=" in box and "R0 >=" in box
