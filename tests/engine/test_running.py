import ctypes
import dataclasses
import mmap
import os
import sys
import types
import warnings

import numpy as np
import pytest
import xarray as xr
from engine.toy import GRID, LINE, NOMINAL, SAMPLE, Toy, contents, logged, run_toy, toy_plan

import sweep
from sweep.engine.plan import default_chunk, pilot
from sweep.engine.pool import allowed_cores, open_pool
from sweep.engine.progress import progress_bar
from sweep.engine.running import run
from sweep.errors import InputError
from sweep.records.stage import Points
from sweep.store.reading.opening import open_store
from sweep.study.planning import prepare


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("study", [GRID, SAMPLE, LINE, {}])
def test_plain_xarray_reads_what_one_call_over_all_points_gives(tmp_path, study):
    plan = toy_plan(study)
    count = plan.layout.points
    truth = Toy().compute(Points(NOMINAL | plan.design.points(0, count), count))
    chunk = 1400 if study is SAMPLE else 4
    run_toy(tmp_path / "out.zarr", study, chunk=chunk)
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(tmp_path / "out.zarr").load()
        xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr", consolidated=False).load(), stored)
    for name, values in truth.items():
        assert stored[name].dtype == values.dtype
        np.testing.assert_array_equal(stored[name].values.reshape(values.shape), values)
    xr.testing.assert_identical(run_toy(None, study, chunk=chunk), stored)
    xr.testing.assert_identical(open_store(tmp_path / "out.zarr").load(), stored)


def cached_share(store):
    """The share of the trajectories' pages that the system holds in memory."""
    libc, cached, pages = ctypes.CDLL(None), 0, 0
    for path in (store / "trajectory").glob("c.*"):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE) as mapped:
            flags = np.zeros(-(-len(mapped) // mmap.PAGESIZE), np.uint8)
            address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapped)))
            assert (
                libc.mincore(address, ctypes.c_size_t(len(mapped)), ctypes.c_void_p(flags.ctypes.data)) == 0
            )
        cached, pages = cached + int((flags & 1).sum()), pages + len(flags)
    return cached / pages


@pytest.mark.skipif(sys.platform != "linux", reason="it asks Linux what is in its file cache")
def test_a_large_store_leaves_the_file_cache_and_has_the_same_bytes(tmp_path, monkeypatch):
    study = SAMPLE | {"design": {"kind": "random", "n": 20_000}}
    kept, spared = tmp_path / "kept.zarr", tmp_path / "spared.zarr"
    run_toy(kept, study, chunk=1000)
    assert cached_share(kept) > 0.9
    for path in (kept / "trajectory").glob("c.*"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if cached_share(kept) > 0.1:
        pytest.skip("this file system keeps its files in memory")
    monkeypatch.setattr("sweep.engine.task._CACHED_STORE_BYTES", 0)
    monkeypatch.setattr("sweep.engine.task._LEAVING_BYTES", 0)
    run_toy(spared, study, chunk=1000, workers=1, toy={"pause": 0.03})  # time for the disk to take each chunk
    assert cached_share(spared) < 0.6
    assert contents(spared) == contents(kept)


def test_names_units_and_codes_reach_plain_xarray_as_they_are_meant(tmp_path):
    run_toy(tmp_path / "out.zarr", SAMPLE, chunk=2000)
    stored = xr.open_zarr(tmp_path / "out.zarr", decode_timedelta=True)
    assert stored.r0_input.attrs == {"name": "r0", "scale": "log"}
    assert stored.a.dtype == stored.trajectory.dtype == np.float64
    assert stored.trajectory.sel(state="β", time=1.5).values == pytest.approx(3.5)
    assert stored.status.attrs["flag_values"] == list(range(7))
    assert (
        stored.status.attrs["flag_meanings"] == "not_computed ok rescued unchecked inaccurate negative failed"
    )
    assert (stored.attrs["format_version"], stored.attrs["dt"], stored.attrs["study"]) == (1, 0.5, SAMPLE)


@pytest.mark.slow
@pytest.mark.parametrize(("chunk", "workers"), [(1, 3), (7, 1), (23, 2), (1000, 4)])
def test_values_and_summary_do_not_depend_on_chunks_or_workers(tmp_path, chunk, workers):
    result = run_toy(tmp_path / "out.zarr", chunk=chunk, workers=workers)
    xr.testing.assert_equal(result.load(), run_toy(None))
    summary = result.attrs["summary"]
    assert {word: n for word, n in summary["counts"]["status"].items() if n} == {"ok": 88, "failed": 11}
    assert summary["counts"]["equilibria_complete"] == {"false": 77, "true": 22}
    above_one = int((result.R0 > 1).sum())
    extent = {"min": pytest.approx(3 / 3.5), "max": 12, "above_one": above_one, "nan": 11, "infinite": 11}
    assert summary["ranges"] == {"R0": extent}


def test_parts_make_the_same_store_and_nothing_is_computed_twice(tmp_path):
    run_toy(tmp_path / "whole.zarr")
    store, toy = tmp_path / "parts.zarr", {"log": tmp_path / "log"}
    first = run_toy(store, toy=toy, part=(2, 3))
    assert (first.attrs["complete"], first.attrs["summary"]["counts"]["status"]["not_computed"]) == (0, 66)
    with pytest.raises(InputError, match="unfinished: 33 of 99 points"):
        open_store(store)
    plain = xr.open_zarr(store).load()
    missing = np.arange(9) % 3 != 1
    np.testing.assert_array_equal((plain.status == 0).all("b"), missing)
    assert plain.trajectory[missing].isnull().all() and plain.trajectory[~missing].notnull().all()
    run_toy(store, toy=toy, part=(3, 3), chunk=5)  # the store's own chunks win
    assert run_toy(store, toy=toy, part=(1, 3)).attrs["complete"]
    run_toy(store, toy=toy)
    assert sum(logged(toy["log"])) == 99
    assert contents(store) == contents(tmp_path / "whole.zarr")


@pytest.mark.parametrize(
    "options",
    [
        {"part": (0, 2)},
        {"part": (3, 2)},
        {"part": "1/2"},
        {"part": (1, 2), "overwrite": True},
        {"workers": 0},
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(InputError):
        run_toy(tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"study": GRID | {"set": {"r0": 2}}}, "study.set.r0 was absent and is now 2"),
        ({"study": {"vary": GRID["vary"] | {"b": [1, 2]}}}, r"study.vary.b was .* and is now \[1, 2\]"),
        ({"model": {"name": "other"}}, 'model.name was "toy" and is now "other"'),
        ({"toy": {"dt": 0.25}}, "another step: dt was 0.5 and is now 0.25"),
    ],
)
def test_a_changed_study_is_refused_with_what_changed_unless_it_may_overwrite(tmp_path, change, message):
    store = tmp_path / "out.zarr"
    run_toy(store, part=(1, 2))
    before = contents(store)
    with pytest.raises(InputError, match=message):
        run_toy(store, **change)
    assert contents(store) == before
    run_toy(store, overwrite=True, **change)
    run_toy(tmp_path / "fresh.zarr", **change)
    assert contents(store) == contents(tmp_path / "fresh.zarr")


def test_a_run_takes_over_the_step_that_another_machines_pilot_chose(tmp_path):
    study = sweep.Study(
        model="seir",
        vary={"beta": np.linspace(0.2, 0.6, 8)},
        solver={"t_end": 50, "method": "rk4"},
        record=["final"],
    )
    here = dataclasses.replace(prepare(study).plan, chunk=2)
    (stage,) = here.stages
    stepping = dataclasses.replace(stage.stepping, step=stage.stepping.step / 2)
    elsewhere = dataclasses.replace(here, stages=[dataclasses.replace(stage, stepping=stepping)])
    with open_pool() as pool:
        run(elsewhere, tmp_path / "alone.zarr", pool)
        run(elsewhere, tmp_path / "out.zarr", pool, part=(1, 2))
        assert run(here, tmp_path / "out.zarr", pool).attrs["dt"] == stepping.step
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "alone.zarr")


@pytest.mark.filterwarnings("ignore:.*carried along")
def test_a_changed_table_is_refused(tmp_path):
    table, store = tmp_path / "points.csv", tmp_path / "out.zarr"
    study = {"design": {"kind": "table", "file": str(table)}}
    table.write_text("a,b,site/name,Status\n1,2,=x,7\n3,4,y,8\n")
    result = run_toy(store, study)
    assert (list(result.site_name.values), list(result.Status_input.values)) == (["=x", "y"], [7, 8])
    for text in ("a,b,site/name,Status\n1,2,=x,7\n3,5,y,8\n", "a,b,site/name,Status\n1,2,=x,7\n3,4,z,8\n"):
        table.write_text(text)
        with pytest.raises(InputError, match="made from other inputs"):
            run_toy(store, study)


@pytest.mark.parametrize("overwrite", [False, True])
def test_what_is_not_our_store_is_never_touched(tmp_path, overwrite):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.txt").write_text("mine")
    xr.Dataset({"status": ("x", [1])}, attrs={"format_version": 1}).to_zarr(
        tmp_path / "z", consolidated=False
    )
    before = contents(tmp_path)
    for name in ("folder", "folder/thesis.txt", "folder/thesis.txt/out", "z"):
        with pytest.raises(InputError, match="not an episweep store|is a file"):
            run_toy(tmp_path / name, overwrite=overwrite)
    assert contents(tmp_path) == before


def test_overwriting_keeps_a_users_own_files_in_the_store(tmp_path):
    run_toy(tmp_path)
    (tmp_path / "figure.png").write_text("mine")
    assert "sample" in run_toy(tmp_path, SAMPLE, chunk=3000, overwrite=True).dims
    assert (tmp_path / "figure.png").read_text() == "mine"
    assert not (tmp_path / "b").exists()


def test_the_pool_draws_items_as_it_goes_and_passes_errors_on():
    items = iter(range(10**6))
    with open_pool(2) as pool:
        assert dict(pool.map(pow, [1, 2, 3], shared=2)) == {1: 2, 2: 4, 3: 8}
        with pytest.raises(ZeroDivisionError):
            list(pool.map(divmod, items, shared=1))
    assert next(items) < 2000


def test_the_default_pool_keeps_to_the_cores_it_is_allowed(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert allowed_cores() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "9999")
    if hasattr(os, "sched_setaffinity"):
        before = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(before)})
        try:
            assert allowed_cores() == 1
        finally:
            os.sched_setaffinity(0, before)
    assert allowed_cores() <= os.cpu_count()


def test_the_pilot_is_fixed_and_spreads_over_every_axis():
    axis = {"from": 0, "to": 1, "points": 1024}
    design = toy_plan({"vary": dict.fromkeys(NOMINAL, axis)}).design
    names = {name: name for name in NOMINAL}
    sample = pilot(design, NOMINAL, names)
    assert sample.count == 512
    for name, values in sample.inputs.items():
        assert np.histogram(values, 4, (0, 1))[0].min() > 90
        np.testing.assert_array_equal(values, pilot(design, NOMINAL, names).inputs[name])
    assert pilot(toy_plan(LINE).design, NOMINAL, names).inputs["b"].tolist() == [1, 2, 3]


def test_default_chunks_keep_cores_busy_files_few_and_memory_bounded():
    assert 10**6 / default_chunk(10**6, 150) > 32
    assert 10**9 / default_chunk(10**9, 10) < 2500
    assert default_chunk(10**9, 10**4) * 10**4 <= 2**26


def test_the_bar_gives_rate_and_time_left_and_counts_earlier_work(tmp_path, capsys):
    run_toy(tmp_path / "out.zarr", part=(1, 3))
    assert capsys.readouterr().err == ""
    run_toy(tmp_path / "out.zarr", progress=True)
    frames = capsys.readouterr().err.strip().split("\r")
    assert "33%" in frames[0] and "100%" in frames[-1] and "<00:00" in frames[-1] and "points/s" in frames[-1]


def test_the_bar_shows_by_itself_in_a_notebook(monkeypatch):
    shell = types.SimpleNamespace(kernel=object(), config={})
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with progress_bar(10, 0, None) as bar:
        assert not bar.disable
