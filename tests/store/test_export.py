import csv
import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr
from engine.toy import GRID, SAMPLE, run_toy

from sweep.cli import main
from sweep.errors import InputError, SweepWarning
from sweep.exporting import export
from sweep.store.writing.datasets import add_variables, write_dataset

A, B = np.linspace(0, 4, 9), np.linspace(1, 2, 11)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    store = tmp_path_factory.mktemp("export") / "grid.zarr"
    run_toy(store, chunk=4)
    return store


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    return pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.parquet"])
def test_a_table_has_every_value_to_the_last_bit_and_names_for_codes(grid, tmp_path, name):
    assert main(["export", grid, "-o", tmp_path / name]) == 0
    table, stored = read(tmp_path / name), xr.open_zarr(grid).load()
    assert list(table) == [
        *("a", "b", "time", "status", "R0", "trajectory.S", "trajectory.β"),
        *("eigenvalue.0.real", "eigenvalue.0.imag", "equilibria_complete", "stability"),
    ]
    a, b, time = (one.ravel() for one in np.meshgrid(stored.a, stored.b, [0, 1.5, 3], indexing="ij"))
    np.testing.assert_array_equal(table[["a", "b", "time"]].T, [a, b, time])
    np.testing.assert_array_equal(table[["trajectory.S", "trajectory.β"]].T, [a * time, b + time])
    np.testing.assert_array_equal(table["R0"], stored.R0.values.repeat(3))
    np.testing.assert_array_equal(table["eigenvalue.0.imag"], b)
    assert list(table["stability"]) == list(np.where(a > b, "high", "low"))
    assert list(table["status"]) == list(np.where(a > 3.5, "failed", "ok"))


def test_selections_combine_and_status_always_goes_along(grid, tmp_path):
    selects = ["a=1:3", "b=1.3, 1.7", "stability=high", "R0=:2.5", "state=β", "time=3"]
    words = [word for one in selects for word in ("--select", one)]
    options = ["--variables", "trajectory", "--rows", "state"]
    assert main(["export", grid, "-o", tmp_path / "out.csv", *options, *words]) == 0
    table = read(tmp_path / "out.csv")
    assert list(table) == ["a", "b", "time", "state", "status", "trajectory"]
    expected = [(a, b, b + 3) for a in A[2:7] for b in (1.3, 1.7) if a > b and 3 * b / a <= 2.5]
    np.testing.assert_allclose(table[["a", "b", "trajectory"]], expected, rtol=1e-15)
    assert set(table["state"]) == {"β"}


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.nc"])
def test_a_selection_of_nothing_keeps_its_header(grid, tmp_path, name):
    export(grid, tmp_path / name, variables=["R0"], select={"status": "negative"})
    table = xr.load_dataset(tmp_path / name).to_dataframe() if name == "out.nc" else read(tmp_path / name)
    assert (len(table), set(table)) == (0, {"a", "b", "status", "R0"})


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("study", [GRID, SAMPLE, {}])
def test_netcdf_keeps_dimensions_values_and_provenance(tmp_path, study):
    stored = run_toy(tmp_path / "out.zarr", study, chunk=1000 if study is SAMPLE else 4).load()
    export(tmp_path / "out.zarr", tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc")
    for name in ("R0", "trajectory", "equilibria_complete"):
        xr.testing.assert_equal(written[name], stored[name])
    np.testing.assert_array_equal(written.eigenvalue_real + 1j * written.eigenvalue_imag, stored.eigenvalue)
    np.testing.assert_array_equal(written.stability, np.where(stored.stability == 2, "high", "low"))
    assert json.loads(written.attrs["study"]) == study


@pytest.mark.slow
def test_netcdf_narrows_a_grid_and_lists_picked_points(grid, tmp_path):
    export(grid, tmp_path / "box.nc", select={"a": slice(1, 2), "b": [1.1, 1.9], "state": "S"})
    box = xr.load_dataset(tmp_path / "box.nc")
    xr.testing.assert_equal(box.trajectory, xr.open_zarr(grid).trajectory[2:5, [1, 9], :, :1].load())
    export(grid, tmp_path / "picked.nc", select={"status": "failed", "b": slice(1.75, None)})
    picked = xr.load_dataset(tmp_path / "picked.nc")
    assert picked.trajectory.dims == ("sample", "time", "state")
    np.testing.assert_allclose(picked.trajectory[:, -1], [[12, 4.8], [12, 4.9], [12, 5]])
    np.testing.assert_allclose(picked.b, [1.8, 1.9, 2])


@pytest.mark.parametrize("name", ["out.parquet", "out.nc"])
def test_picked_samples_keep_their_numbers_and_their_typed_names(tmp_path, name):
    held = run_toy(None, SAMPLE, chunk=1000)
    export(held, tmp_path / name, variables="R0", select={"r0": slice(1.9, None)})
    written = xr.load_dataset(tmp_path / name) if name == "out.nc" else read(tmp_path / name)
    numbers = np.flatnonzero(held.r0_input >= 1.9)
    np.testing.assert_array_equal(written["sample"], numbers)
    np.testing.assert_array_equal(written["R0"], held.R0[numbers])


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "  =1", "＝1", "x;=1"]
    harmless = ["plain", 'a "b", c', "a-b=c"]
    notes = risky + harmless
    dataset = xr.Dataset({"=name": ("row", np.array(notes, object)), "value": ("row", -np.ones(len(notes)))})
    export(dataset, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["row", "'=name", "value"]
    assert [row[1] for row in rows] == [*(f"'{text}" for text in risky[:-1]), "x;'=1", *harmless]
    assert {row[2] for row in rows} == {"-1"}
    export(dataset, tmp_path / "out.parquet")
    assert list(read(tmp_path / "out.parquet")["=name"]) == notes


@pytest.mark.slow
def test_indices_make_a_table_of_their_own(tmp_path):
    store = tmp_path / "out.zarr"
    run_toy(store)
    labels = {"output": ["R0"], "factor": ["a", "b"]}
    add_variables(store, xr.Dataset({"prcc": (("output", "factor"), [[-0.5, 0.25]])}, labels))
    with pytest.warns(SweepWarning, match="Left out.*prcc"):
        export(store, tmp_path / "points.parquet")
    assert (
        json.loads(pyarrow.parquet.read_schema(tmp_path / "points.parquet").metadata[b"episweep"])["dt"]
        == 0.5
    )
    export(store, tmp_path / "indices.csv", variables=["prcc"])
    assert read(tmp_path / "indices.csv").values.tolist() == [["R0", "a", -0.5], ["R0", "b", 0.25]]
    with pytest.raises(InputError, match="One table cannot hold R0 and prcc"):
        export(store, tmp_path / "both.csv", variables=["R0", "prcc"])
    export(store, tmp_path / "both.nc")
    assert {"R0", "prcc"} <= set(xr.load_dataset(tmp_path / "both.nc"))


def test_a_store_without_points_exports_too(tmp_path):
    dims = ("branch", "step")
    variables = {
        "x": (dims, [[1.0, 2.0]]),
        "y": (dims, [[3.0, 4.0]]),
        "kind": ("special", np.array([], object)),
    }
    write_dataset(xr.Dataset(variables, {"p": (dims, [[0.1, 0.2]])}), tmp_path / "b.zarr")
    with pytest.warns(SweepWarning, match="kind"):
        export(tmp_path / "b.zarr", tmp_path / "b.csv")
    assert read(tmp_path / "b.csv").values.tolist() == [[0, 0, 0.1, 1, 3], [0, 1, 0.2, 2, 4]]
    export(tmp_path / "b.zarr", tmp_path / "none.csv", variables=["kind"])
    assert list(read(tmp_path / "none.csv")) == ["special", "kind"]
    export(tmp_path / "b.zarr", tmp_path / "b.nc")
    assert xr.load_dataset(tmp_path / "b.nc").sizes == {"branch": 1, "step": 2, "special": 0}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--variables", "stabilty"], "Did you mean 'stability'"),
        (["--select", "stability=hihg"], "Did you mean 'high'"),
        (["--select", "a=0.6:0.7"], "The nearest is 0.5"),
        (["--select", "a=3:1"], "not a range"),
        (["--select", "a=many"], "many"),
        (["--select", "R0>1"], "R0=1:"),
        (["--select", "trajectory=1:"], "one value a point"),
        (["--select", "a=1", "--select", "a=2"], "selected twice"),
        (["--rows", "stat"], "Did you mean 'state'"),
        (["-o", "out.xlsx"], "Cannot tell the format"),
        (["-o", "nowhere/out.csv"], "no folder"),
    ],
)
def test_mistakes_are_explained_and_leave_no_file(grid, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert main(["export", grid, "-o", "out.csv", *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_and_an_unfinished_store_is_read_only_when_asked(tmp_path):
    run_toy(tmp_path / "half.zarr", part=(1, 2))
    (tmp_path / "out.csv").write_text("mine")
    command = ["export", tmp_path / "half.zarr", "-o", tmp_path / "out.csv"]
    assert main([*command, "--unfinished"]) == main([*command, "--overwrite"]) == 2
    assert (tmp_path / "out.csv").read_text() == "mine"
    assert main([*command, "--overwrite", "--unfinished"]) == 0
    assert "not_computed" in set(read(tmp_path / "out.csv")["status"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_an_array_that_a_user_added_is_exported_and_a_part_is_described(tmp_path, capsys):
    run_toy(store := tmp_path / "grid.zarr", chunk=4)
    stored = xr.open_zarr(store).load()
    (stored["R0"] > 1).rename("above").to_zarr(store, mode="a")
    export(store, tmp_path / "out.csv")
    table = read(tmp_path / "out.csv")
    assert table["above"].equals(table["R0"] > 1)
    stored[["R0"]].drop_encoding().to_zarr(tmp_path / "part.zarr")
    assert main(["info", tmp_path / "part.zarr"]) == 0
    assert "R0(a: 9, b: 11)" in capsys.readouterr().out
