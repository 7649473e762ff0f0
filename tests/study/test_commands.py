"""The command line: its output, its exit statuses, and the main job."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import MODELS, ROOT, reference_rates, reference_solution

from sweep.cli import main
from sweep.result import blocks

DRAIN = """
record = ["final"]
[model]
parameters = { c = 0, k = 0 }
initial = { x = 1 }
equations = { x = "k*x^2 - c" }
[vary]
c = [0, 0.1, 0.2, 5]
k = [0, 0.1, 30]
[solver]
t_end = 1
"""


@pytest.fixture
def sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        return " ".join((printed.out + printed.err).split())

    return call


@pytest.mark.slow
def test_the_demo_at_a_small_size(sweep):
    Path("demo.toml").write_text((ROOT / "examples/cholera_map.toml").read_text().replace("= 1000", "= 30"))
    printed = sweep("run demo.toml -o demo.zarr")
    with warnings.catch_warnings(action="error"):
        result = xr.open_zarr("demo.zarr").load()
    entry = MODELS["cholera_sveirb"]
    scenario = entry["scenarios"]["case2"]
    values = scenario["parameters"] | {"phi": result["phi"], "beta": result["beta"]}
    r0 = eval(entry["R0_formula"], values).transpose("phi", "beta")
    np.testing.assert_allclose(result["R0"], r0, rtol=1e-12)
    np.testing.assert_array_equal(result["stability"], np.where(r0 > 1, 2, 1))
    np.testing.assert_allclose(result["elasticity"].sel(parameter="beta"), 1)
    rates = reference_rates(entry, scenario["parameters"] | {"phi": 0.05, "beta": 0.5})
    truth = reference_solution(rates, [500, 90, 0, 50, 3000, 0], [365], rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(result["final"][-1, -1], truth[0], rtol=1e-3)
    assert f"endemic {int((r0 > 1).sum())} " in printed
    assert f"R0 {float(r0.min()):.4g} to {float(r0.max()):.4g}" in printed
    described = sweep("info demo.zarr")
    assert described.startswith(printed.removesuffix("store demo.zarr"))
    assert "final(phi: 30, beta: 30, state: 6)" in described


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("block_values", [2, 1 << 22])
def test_the_summary_says_where_points_are_flagged_and_what_to_change(sweep, monkeypatch, block_values):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", block_values)
    Path("study.toml").write_text(DRAIN)
    printed = sweep("run study.toml -o out.zarr")
    assert "negative 2 16.7% Found at c 5, k 0 to 0.1. The equations drive" in printed
    assert "failed 4 33.3% Found at k 30. The solution blew up" in printed


def test_a_step_that_is_too_long_points_to_the_method(sweep):
    Path("study.toml").write_text(DRAIN.replace("30]", "0.9]") + 'method = "rk4"\ndt = 0.25')
    assert 'Found at k 0.9, c 0 to 0.2. The fixed step is too long. Use method = "auto"' in sweep(
        "run study.toml -o out.zarr"
    )


@pytest.mark.slow
def test_an_unfinished_store_is_described_as_such_and_not_drawn_unasked(sweep):
    Path("study.toml").write_text(DRAIN + "[run]\nchunk = 6")
    sweep("run study.toml -o out.zarr --part 1/2")
    assert "not_computed 6 50.0% Run the same command again" in sweep("info out.zarr")
    assert "unfinished" in sweep("plot out.zarr -o out.png", 2)
    assert "Wrote" in sweep("plot out.zarr -o out.svg --unfinished")


def test_init_writes_a_study_that_runs_and_never_replaces_a_file(sweep):
    sweep("init mine")
    study = Path("mine/study.toml")
    text = study.read_text().replace(", points = 200", "").replace(", points = 100", "")
    head, _, commented = text.partition("uncomment the rest.")
    study.write_text(edited := head + commented.replace("\n# ", "\n").replace("4096", "64"))
    assert "peak.I" in sweep("run mine/study.toml -o out.zarr")
    Path("mine/model.toml").unlink()
    assert "already exists" in sweep("init mine", 2)
    assert study.read_text() == edited
    assert not Path("mine/model.toml").exists()


def test_models_lists_the_catalogue(sweep):
    words = sweep("models").replace(",", "").split()
    for name, entry in MODELS.items():
        assert {name, *entry["scenarios"]} <= set(words)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "usage: sweep"),
        ("runn study.toml", "Did you mean 'run'"),
        ("run missing.toml -o out.zarr", "no file 'missing.toml'"),
        ("run sir -o out.zarr", "is a model, where a study is needed"),
        ("run . -o out.zarr", "Cannot read"),
        ("info missing.zarr", "missing.zarr"),
        ("info .", "store"),
        ("plot out.zarr -o out.gif", ".png, .svg or .pdf"),
        ("plot out.zarr -o out.png --select beta", "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2(sweep, command, words):
    assert words in sweep(command, 2)
    assert list(Path().iterdir()) == []


def test_warnings_are_printed_plainly(sweep):
    Path("study.toml").write_text(DRAIN + "times = [1]")
    printed = sweep("run study.toml --dry-run")
    assert "warning: study.toml, line 12, solver.times: this has no effect" in printed
    assert ".py" not in printed


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "sweep", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "sweep.cli" in imported
    assert not imported & {
        "numpy",
        "numba",
        "xarray",
        "zarr",
        "dask",
        "matplotlib",
        "sympy",
        "scipy",
        "pandas",
    }
