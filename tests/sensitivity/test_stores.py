import tracemalloc
import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from sensitivity.formulas import CUBE, swept

from sweep.cli import main
from sweep.sensitivity import reduction
from sweep.sensitivity.analysis import analyse
from sweep.store.reading.opening import open_store

OUTPUTS = ["final.y", "trajectory.y", "stability.endemic"]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "n"), [("saltelli", 2**15), ("morris", 30_000), ("lhs", 20_000)])
def test_chunks_tasks_and_workers_change_no_bit(tmp_path, monkeypatch, kind, n):
    expected = analyse(swept(kind=kind, n=n), OUTPUTS, workers=1)
    xr.testing.assert_identical(analyse(swept(kind=kind, n=n), OUTPUTS[1]), expected.sel(output=OUTPUTS[1:2]))
    monkeypatch.setattr(reduction, "_TASK_RUNS", 1)
    for chunk, workers in [(7001, 3), (50_000, 2)]:
        swept(store=tmp_path / f"{chunk}.zarr", chunk=chunk, kind=kind, n=n)
        xr.testing.assert_identical(analyse(tmp_path / f"{chunk}.zarr", OUTPUTS, workers=workers), expected)


@pytest.mark.slow
def test_a_cluster_gives_the_same_indices(tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        for kind in ("saltelli", "morris", "lhs"):
            expected = analyse(swept(store=tmp_path / kind, kind=kind, n=256), OUTPUTS)
            xr.testing.assert_identical(analyse(tmp_path / kind, OUTPUTS, client=client), expected)


def test_results_that_arrive_in_any_order_are_merged_in_one():
    arrivals = np.random.default_rng(0).permutation(50).tolist()
    assert list(reduction.in_order((number, -number) for number in arrivals)) == [-n for n in range(50)]


def test_later_indices_join_the_earlier_ones_in_the_store(tmp_path, capsys):
    store = tmp_path / "out.zarr"
    swept(vary=CUBE, store=store, kind="saltelli", n=1024, second_order=True)
    first = analyse(store, "R0", confidence=0.9)
    assert main(["indices", store, "--of", "trajectory.y", "final.y"]) == 0
    assert "Sobol indices, with 90% bounds" in capsys.readouterr().out
    assert main(["indices", store, "--of", "final.x", "--no-save"]) == 0
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(store).load()
    assert stored["output"].values.tolist() == ["R0", "trajectory.y", "final.y"]
    np.testing.assert_array_equal(
        stored["sobol_first_low"].sel(output=["R0"], time=1), first["sobol_first_low"]
    )
    xr.testing.assert_identical(analyse(store, "R0"), first)
    assert main(["verify", store]) == 0


def test_the_command_explains_a_mistake_and_leaves_the_store_alone(tmp_path, capsys):
    store = tmp_path / "out.zarr"
    swept(store=store, kind="lhs", n=64)
    assert main(["indices", store, "--of", "R0", "--method", "sobol"]) == 2
    assert "PRCC" in capsys.readouterr().err and "output" not in open_store(store).dims


@pytest.mark.slow
def test_sobol_memory_does_not_grow_with_n(tmp_path, monkeypatch):
    monkeypatch.setattr(reduction, "_TASK_RUNS", 2**16)
    peaks = []
    for n in (2**15, 2**15, 2**18):
        swept(store=tmp_path / str(n), chunk=2**15, kind="saltelli", n=n)
        tracemalloc.start()
        analyse(tmp_path / str(n), "final.y", workers=1, save=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
