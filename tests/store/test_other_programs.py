"""A store that xarray, zarr, a careless copy or a loss of power has touched."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from engine.toy import GRID, SAMPLE, contents, logged, run_toy

import sweep
from sweep.cli import main
from sweep.store.format.names import stored_name
from sweep.store.reading.points import Reader
from sweep.store.writing.datasets import write_dataset

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore:Object at", "ignore::sweep.SweepWarning"
)

LARGE_SAMPLE = SAMPLE | {"design": {"kind": "random", "n": 5000, "seed": 1}}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


def append_a_variable(store):
    (sweep.open(store).R0 > 1).rename("above").to_zarr(store, mode="a")


def append_everything(store):
    result = sweep.open(store).load()
    result.assign(above=result.R0 > 1).drop_attrs(deep=False).assign_attrs(note="mine").to_zarr(
        store, mode="a"
    )


def empty_the_root(store):
    (store / "zarr.json").write_bytes(b"")


def zero_the_root(store):
    (store / "zarr.json").write_bytes(bytes(4096))


def delete_the_root(store):
    (store / "zarr.json").unlink()


@pytest.mark.slow
@pytest.mark.parametrize("study", [GRID, LARGE_SAMPLE], ids=["grid", "sample"])
@pytest.mark.parametrize(
    "harm", [append_a_variable, append_everything, empty_the_root, zero_the_root, delete_the_root]
)
def test_a_store_survives_the_loss_of_its_root(store, tmp_path, study, harm):
    chunk = 20 if study is GRID else 2048  # large enough for zarr to compress a file otherwise than we do
    run_toy(store, study, chunk=chunk)
    sweep.indices(store, "R0", method="prcc", drop_flagged=True)
    before = sweep.open(store).load()
    harm(store)
    after = sweep.open(store).load()
    if "append" in harm.__name__:
        xr.testing.assert_equal(after.above, before.R0 > 1)
    assert after.attrs.pop("note", "mine") == "mine"
    xr.testing.assert_identical(after.drop_vars("above", errors="ignore"), before)
    twin = shutil.copytree(store, tmp_path / "twin.zarr")
    run_toy(store, study, chunk=chunk, toy={"log": tmp_path / "log"})
    assert not logged(tmp_path / "log")
    assert main(["verify", twin]) == 0
    for mended in (store, twin):
        assert xr.open_zarr(mended).attrs.items() >= before.attrs.items()


def test_an_unfinished_store_with_an_empty_root_is_resumed(store, tmp_path):
    run_toy(store, part=(1, 2))
    empty_the_root(store)
    run_toy(store, toy={"log": tmp_path / "log"})
    run_toy(tmp_path / "undisturbed.zarr")
    assert sum(logged(tmp_path / "log")) == 44
    assert contents(store) == contents(tmp_path / "undisturbed.zarr")


def test_the_backup_reaches_the_disk_before_it_takes_its_name(store, monkeypatch):
    forced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda handle: forced.append(os.fstat(handle).st_ino) or fsync(handle))
    run_toy(store)
    assert (store / "done-chunks/root-backup").stat().st_ino in forced


@pytest.mark.slow
@pytest.mark.parametrize("mend", [run_toy, lambda store: main(["verify", store])], ids=["run", "verify"])
def test_a_damaged_backup_is_written_again(store, mend):
    expected = run_toy(store).load()
    (store / "done-chunks/root-backup").write_bytes(b"1\n[]")
    mend(store)
    empty_the_root(store)
    xr.testing.assert_identical(sweep.open(store).load(), expected)


def test_a_store_that_is_written_whole_survives_too(store):
    write_dataset(xr.Dataset({"R0": ("branch", [2.0])}, {"branch": [0]}, {"kind": "branches"}), store)
    append_a_variable(store)  # zarr deletes the chunk of `branch`, which holds only its fill value
    result = sweep.open(store)
    assert (result.kind, result.branch.item(), result.above.values.tolist()) == ("branches", 0, [True])
    assert main(["verify", store]) == 0


def test_an_attribute_added_to_an_array_is_no_damage_and_stays(store):
    run_toy(store)
    for name in ("R0", "a"):
        zarr.open_array(store / name, mode="r+").attrs["comment"] = "mine"
    assert main(["verify", store]) == 0
    run_toy(store)
    assert zarr.open_array(store / "R0").attrs["comment"] == zarr.open_array(store / "a").attrs["comment"]
    zarr.open_array(store / "R0", mode="r+").resize((9, 12))
    assert main(["verify", store]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("key", ["R0/c.3.0", "status/c.3.0", "b/c.0", "prcc/c.0.0", "done-chunks/3"])
def test_a_file_from_another_store_is_never_read_as_good(store, tmp_path, capsys, key):
    other = tmp_path / "other.zarr"
    run_toy(store)
    run_toy(
        other,
        {"vary": {"a": {"from": 3.3, "to": 4.2, "points": 9}, "b": {"from": -1, "to": 3, "points": 11}}},
    )
    for one in (store, other):
        sweep.indices(one, "R0", method="prcc", drop_flagged=True)
    assert (store / key).read_bytes() != (other / key).read_bytes()
    shutil.copy(other / key, store / key)
    assert main(["export", store, "-o", tmp_path / "out.nc"]) == 1
    assert key in capsys.readouterr().err and not list(tmp_path.glob("out.nc*"))
    if not key.startswith("prcc"):
        with pytest.raises(sweep.SweepError, match=key):
            Reader(store).read(key.split("/")[0].replace("done-chunks", "R0"), 0, 99)
    assert main(["verify", store]) == 1


def test_a_chunk_without_a_marker_is_not_computed(store, tmp_path):
    run_toy(store, part=(1, 9))
    run_toy(tmp_path / "other.zarr", model={"name": "other"})
    for name in ("R0", "status"):
        shutil.copy(tmp_path / f"other.zarr/{name}/c.3.0", store / name)
    result = sweep.open(store, unfinished=True).isel(a=3)
    assert (result.status == 0).all() and result.R0.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("kept", [slice(None), slice(100, 900)], ids=["whole", "selection"])
def test_a_copy_is_a_plain_dataset_that_no_command_changes(store, tmp_path, capsys, kept):
    copy = tmp_path / "copy.zarr"
    result = run_toy(store, SAMPLE | {"model": "toy"}, chunk=1000).isel(sample=kept).load()
    result.to_zarr(copy)
    before = contents(copy)
    xr.testing.assert_equal(sweep.open(copy).load(), result)
    expected = sweep.indices(result, "R0", drop_flagged=True).prcc
    assert np.isfinite(expected).all()
    xr.testing.assert_allclose(sweep.indices(copy, "R0", drop_flagged=True).prcc, expected)
    assert main(["info", copy]) == main(["export", copy, "-o", tmp_path / "copy.csv"]) == 0
    assert main(["verify", copy]) == main(["bench", "-o", copy]) == 2
    assert "copy" in capsys.readouterr().err
    for overwrite in (False, True):
        with pytest.raises(sweep.InputError, match="copy of a result"):
            run_toy(copy, SAMPLE, overwrite=overwrite)
    assert contents(copy) == before


def test_a_copy_of_some_variables_opens_and_is_left_alone(store, tmp_path):
    run_toy(store)[["R0"]].to_zarr(tmp_path / "copy.zarr")
    before = contents(tmp_path / "copy.zarr")
    with pytest.warns(sweep.SweepWarning, match="R0 is infinite at 11") as given:  # as the toy's is
        assert list(sweep.open(tmp_path / "copy.zarr")) == ["R0"]
    assert len(given) == 1
    assert main(["verify", tmp_path / "copy.zarr"]) == 2
    assert contents(tmp_path / "copy.zarr") == before


def test_on_windows_no_array_has_the_name_of_a_device(monkeypatch):
    names = ["aux", "Con", "NUL", "com1", "contact"]
    if os.name != "nt":
        assert list(map(stored_name, names)) == names
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        on_windows = list(map(stored_name, names))
    assert on_windows == ["aux_input", "Con_input", "NUL_input", "com1_input", "contact"]
