import json
import math
import pickle
import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from engine.toy import GRID, SAMPLE, contents, logged, run_toy

from sweep.cli import main
from sweep.errors import InputError, SweepError
from sweep.store.backends.folder import staged_name
from sweep.store.format import codec
from sweep.store.format.layout import Layout
from sweep.store.format.names import RESERVED, result_name, stored_name, stored_names
from sweep.store.reading.opening import open_store
from sweep.store.reading.points import Reader
from sweep.store.writing.datasets import add_variables, write_dataset


def indices(outputs):
    values = np.arange(2.0 * len(outputs)).reshape(-1, 2)
    return xr.Dataset({"prcc": (("output", "factor"), values)}, {"output": outputs, "factor": ["a", "b"]})


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("store") / "out.zarr"
    run_toy(store)
    return store


@pytest.fixture
def store(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "out.zarr"))


def test_every_chunk_is_both_a_box_and_a_range():
    random = np.random.default_rng(0)
    for _ in range(300):
        shape, chunk = tuple(random.integers(1, 7, random.integers(5)).tolist()), int(random.integers(1, 80))
        layout, numbers = Layout.of(shape, chunk), np.arange(math.prod(shape)).reshape(shape)
        boxes = [numbers[layout.box(index)].ravel().tolist() for index in range(layout.chunks)]
        assert boxes == [list(range(*layout.span(index))) for index in range(layout.chunks)]
        assert sum(boxes, []) == list(range(numbers.size)) and layout.chunk_points <= chunk
        assert all(layout.chunk_of(point) == index for index, box in enumerate(boxes) for point in box)
    assert [Layout.of((1400,), chunk, 14).chunk_points for chunk in (5, 100)] == [14, 98]


@pytest.mark.parametrize("count", [1, 1023, 1024, 100_001])
def test_only_values_that_shrink_are_compressed_and_all_come_back(count):
    noise, padded = np.random.default_rng(0).random(count), np.full(count, np.nan)
    for values in (noise, padded, noise * 1j + noise[::-1], (noise * 3).astype(np.int8)):
        data = b"".join(codec.encode(values))
        assert codec.is_intact(data) and codec.decode(data, values.dtype).tobytes() == values.tobytes()
    if count >= 1024:
        assert sum(map(len, codec.encode(noise))) == noise.nbytes + 20
        assert sum(map(len, codec.encode(padded))) < padded.nbytes / 20


def test_names_never_share_a_folder():
    assert [stored_name(name) for name in ("beta", "r0", "Time", "β")] == [
        "beta",
        "r0_input",
        "Time_input",
        "β",
    ]
    assert stored_name("s", ["S"]) == "s_input"
    assert stored_name("r0", ["r0_input"]) == "r0_input_input"
    assert [stored_name(name) for name in ("../x", "__a", "zarr.json", "")] == ["_x", "_a", "zarr_json", "_"]
    elements = ["beds[icu]", "E[0-4,75+]", "x[a/b c]"]
    assert stored_names(elements, ["y[1]"]) == ["beds[icu]", "E[0-4,75+]", "x[a_b_c]", "y_1_"]
    assert result_name("incidence", ["Incidence"]) == "incidence_output"


def test_the_manual_lists_every_reserved_name():
    page = (Path(__file__).parents[2] / "docs/dataset.md").read_text()
    stems = {name for name in RESERVED if not name.endswith(("_low", "_high", "_converged"))}
    assert not {name for name in stems if f"`{name}`" not in page}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


def swap_in_a_neighbour(path):
    shutil.copy(path.with_name("c.5.0.0.0"), path)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("harm", "key", "word", "redone"),
    [
        (flip_a_bit, "R0/c.3.0", "damaged", 11),
        (truncate, "trajectory/c.0.0.0.0", "truncated", 11),
        (Path.unlink, "status/c.8.0", "missing", 11),
        (Path.unlink, "R0/c.1.0", "missing", 11),
        (swap_in_a_neighbour, "trajectory/c.4.0.0.0", "trajectory", 11),
        (flip_a_bit, "done-chunks/2", "damaged", 11),
        (Path.unlink, "done-chunks/2", "missing", 11),
        (Path.unlink, "done-chunks/identity", "missing", 0),
        (flip_a_bit, "a/c.0", "damaged", 0),
        (Path.unlink, "state/c.0", "missing", 0),
        (truncate, "R0/zarr.json", "damaged", 0),
    ],
)
def test_damage_is_found_and_the_next_run_redoes_only_that(original, store, capsys, harm, key, word, redone):
    assert main(["verify", store]) == 0
    harm(store / key)
    assert main(["verify", store]) == 1
    (line,) = capsys.readouterr().out.splitlines()[1:]
    assert word in line and key in line
    with pytest.raises(InputError, match="unfinished"):
        open_store(store)
    if redone:
        assert int((xr.open_zarr(store).status == 0).sum()) == redone
    run_toy(store, toy={"log": store.parent / "log"})
    assert sum(logged(store.parent / "log")) == redone
    assert contents(store) == contents(original)


@pytest.mark.parametrize("harm", [truncate, Path.unlink])
def test_a_run_notices_lost_and_short_files_by_itself(original, store, harm):
    harm(store / "R0/c.3.0")
    (store / staged_name("R0/c.4.0")).write_text("left by a killed process")
    run_toy(store)
    assert contents(store) == contents(original)


@pytest.mark.parametrize("harm", [flip_a_bit, Path.unlink])
def test_damage_is_never_read_as_data(store, harm):
    harm(store / "R0/c.3.0")
    with pytest.raises(SweepError, match="R0/c.3.0 is .*\n.*sweep verify"):
        open_store(store).R0.load()
    with pytest.raises(SweepError, match="R0/c.3.0"):
        Reader(store).read("R0", 0, 99)
    if harm is flip_a_bit:
        with pytest.raises(ValueError, match="checksum"):
            xr.open_zarr(store).R0.load()


def test_verify_tells_unfinished_from_damaged_and_from_absent(tmp_path, capsys):
    run_toy(tmp_path / "half.zarr", part=(1, 3))
    assert main(["verify", tmp_path / "half.zarr"]) == 1
    assert "unfinished: 3 of 9 chunks" in capsys.readouterr().err
    assert main(["verify", tmp_path / "none.zarr"]) == main(["verify", tmp_path]) == 2


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("study", [GRID, SAMPLE])
def test_a_reader_gives_any_range_of_points(tmp_path, study):
    chunk = 700 if study is SAMPLE else 4
    held = run_toy(None, study, chunk=chunk)
    run_toy(tmp_path / "out.zarr", study, chunk=chunk)
    random = np.random.default_rng(0)
    for reader in (pickle.loads(pickle.dumps(Reader(tmp_path / "out.zarr"))), Reader(held)):
        assert [edge for span in reader.chunks() for edge in span][:: 2 * len(reader.chunks()) - 1] == [
            0,
            reader.size,
        ]
        for name in ("trajectory", "status", *held.attrs["varied"]):
            whole = held[name].broadcast_like(held.status).values
            flat = whole.reshape(reader.size, *whole.shape[held.status.ndim :])
            for _ in range(10):
                start, stop = sorted(random.choice(reader.size + 1, 2, replace=False))
                np.testing.assert_array_equal(reader.read(name, start, stop), flat[start:stop])


def test_added_results_can_grow_and_take_stale_ones_with_them(store):
    add_variables(store, indices(["R0"]))
    add_variables(store, indices(["R0"]).rename(prcc="morris_sigma"))
    assert {"prcc", "morris_sigma"} <= set(open_store(store))
    add_variables(store, indices(["R0", "final.S"]))
    with warnings.catch_warnings(action="error"):
        result = xr.open_zarr(store)
    assert "morris_sigma" not in result and not (store / "morris_sigma").exists()
    assert result.prcc.sel(output="final.S").values.tolist() == [2, 3]
    assert main(["verify", store]) == 0
    flip_a_bit(store / "prcc/c.0.0")
    assert main(["verify", store]) == 1
    assert "prcc" not in run_toy(store)


def test_a_whole_dataset_follows_the_overwrite_rule_and_is_checked(store):
    variables = {
        "kind": ("special", np.array(["fold"], object)),
        "none": ("empty", np.zeros(0)),
        "z": ("s", [1j]),
    }
    dataset = xr.Dataset(variables, {"p": (("s", "t"), [[0.5, np.nan]])}, {"end": np.inf})
    with pytest.raises(InputError, match="--overwrite"):
        write_dataset(dataset, store)
    write_dataset(dataset, store, overwrite=True)
    xr.testing.assert_equal(open_store(store).load(), dataset)
    assert open_store(store).attrs["end"] == "inf"
    with pytest.raises(InputError, match="another kind of result"):
        run_toy(store)
    assert main(["verify", store]) == 0
    (store / "z/c.0").unlink()
    assert main(["verify", store]) == 1
    with pytest.raises(InputError, match="damaged"):
        open_store(store)


def test_a_store_still_works_after_zarr_itself_has_added_an_attribute(store):
    zarr.open_group(store, mode="r+", use_consolidated=False).attrs["doi"] = "10.0/x"
    assert main(["verify", store]) == 0
    assert run_toy(store).attrs["doi"] == "10.0/x"


def test_a_variable_that_xarray_adds_is_read_and_is_no_fault(store):
    with warnings.catch_warnings(action="ignore"):  # zarr warns whenever it consolidates
        added = xr.Dataset({"mine": ("a", np.arange(9.0))}, attrs=xr.open_zarr(store).attrs)
        added.to_zarr(store, mode="a")
    assert open_store(store).mine.values.tolist() == list(range(9))
    assert main(["verify", store]) == 0


def test_an_open_result_never_shows_the_values_of_the_study_that_replaced_it(store):
    earlier = open_store(store)
    run_toy(store, model={"name": "other"}, overwrite=True)
    with pytest.raises(SweepError, match="replaced this store"):
        earlier.R0.load()


def test_overwriting_never_leaves_the_store(store):
    (store.parent / "thesis").mkdir()
    root = json.loads((store / "zarr.json").read_text())
    arrays = root["consolidated_metadata"]["metadata"]
    arrays |= dict.fromkeys(["../thesis", "..", ""], arrays["R0"])
    (store / "zarr.json").write_text(json.dumps(root))
    run_toy(store, overwrite=True)
    assert (store.parent / "thesis").exists()


def test_a_later_format_and_unknown_addresses_are_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(SweepError, match="Upgrade"):
        open_store(store)
    for address in (
        "ftp://host/x",
        "s3://bucket",
        "s3://id:secret@bucket/x",
        "s3://bucket/x?token=secret",
        "",
        3,
    ):
        with pytest.raises(InputError) as refusal:
            open_store(address)
        assert "secret" not in str(refusal.value)


def test_a_store_of_format_1_opens_for_ever(tmp_path):
    """The archive was written by the first release. Never write it again."""
    zipfile.ZipFile(Path(__file__).with_name("format-1.zip")).extractall(tmp_path)
    assert main(["verify", tmp_path]) == 0
    result = open_store(tmp_path)
    a, b = np.meshgrid(np.linspace(0, 4, 3), np.linspace(1, 2, 400), indexing="ij")
    np.testing.assert_allclose(result.trajectory.sel(time=3, state="S"), 3 * a, rtol=1e-15)
    np.testing.assert_allclose(
        Reader(tmp_path).read("eigenvalue", 0, 1200)[:, 0], (a + 1j * b).ravel(), rtol=1e-15
    )
    assert result.attrs["summary"]["counts"]["status"]["failed"] == 400
    assert result.prcc.sel(output="R0", factor="b") == 1
