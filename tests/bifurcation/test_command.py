"""`sweep branch`, from a study file to a store."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import sweep
from sweep.cli import main


@pytest.fixture
def study(tmp_path):
    def write(vary):
        (tmp_path / "study.toml").write_text(f'model = "tb_detection"\n[vary]\n{vary}\n')
        return tmp_path / "study.toml"

    return write


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "printed"),
    [
        ("A = { from = 1, to = 300 }", "fold at A = 10.14678883 on branch 1"),
        ("A = { from = 1, to = 2 }", "No special points."),
        ("A = { from = 1, to = 2 }\nd1 = { from = 0.4, to = 0.5 }", "No curves in this range."),
    ],
)
def test_plain_xarray_reads_what_python_returns(study, tmp_path, capsys, vary, printed):
    store = tmp_path / "out.zarr"
    assert main(["branch", study(vary), "-o", store]) == 0
    assert printed in capsys.readouterr().out
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(store).compute()
    xr.testing.assert_equal(stored, sweep.Study.load(study(vary)).branch())
    assert main(["info", store]) == 0
    assert printed in capsys.readouterr().out


def test_a_store_is_replaced_only_on_request(study, tmp_path, capsys):
    store = tmp_path / "out.zarr"
    assert main(["branch", study("A = { from = 1, to = 2 }"), "-o", store]) == 0
    wider = ["branch", study("A = { from = 1, to = 3 }"), "-o", store]
    assert main(wider) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert float(sweep.open(store).A.max()) == 2
    assert main([*wider, "--overwrite"]) == 0
    assert float(sweep.open(store).A.max()) == 3


@pytest.mark.parametrize(
    ("vary", "cause"),
    [("", "one range or two"), ("A = [1, 2]", "need a range"), ("A = { from = 2, to = 1 }", "reversed")],
)
def test_mistakes(study, tmp_path, capsys, vary, cause):
    assert main(["branch", study(vary), "-o", tmp_path / "out.zarr"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.slow
def test_a_diagram_is_exported_along_its_branches_and_drawn_against_R0(study, tmp_path):
    branches = sweep.Study.load(study("A = { from = 1, to = 30 }")).branch()
    with pytest.warns(sweep.SweepWarning, match="special_kind"):
        sweep.export(branches, tmp_path / "diagram.csv")
    table = pd.read_csv(tmp_path / "diagram.csv")
    levels = branches["equilibrium"].sel(state="I").values.ravel()
    np.testing.assert_allclose(table["equilibrium.I"], levels, rtol=1e-10)
    ax = sweep.plot.bifurcation_diagram(branches, x="R0", ax=Figure().subplots())
    (crossing,) = (line for line in ax.lines if line.get_label().startswith("transcritical"))
    assert crossing.get_xdata() == pytest.approx([1])
