"""Runs that meet another run, or lose their store, while they work."""

import shutil
import threading

import pytest
import xarray as xr
from engine.toy import GRID, LINE, contents, logged, run_toy

from sweep.errors import InputError, SweepError
from sweep.store.reading.opening import open_store

pytestmark = pytest.mark.slow


def at_once(*works):
    outcomes = [None] * len(works)

    def attempt(index):
        try:
            outcomes[index] = works[index]()
        except Exception as error:
            outcomes[index] = error

    threads = [threading.Thread(target=attempt, args=(index,)) for index in range(len(works))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return outcomes


def test_runs_that_start_together_agree_or_are_refused(tmp_path):
    studies = [GRID, GRID, LINE, LINE]
    for trial in range(3):
        store = tmp_path / f"{trial}.zarr"
        outcomes = at_once(*(lambda study=study, store=store: run_toy(store, study) for study in studies))
        winner = open_store(store).attrs["study"]
        assert [type(one) for one in outcomes] == [
            xr.Dataset if one == winner else InputError for one in studies
        ]
        run_toy(tmp_path / "alone.zarr", winner, overwrite=True)
        assert contents(store) == contents(tmp_path / "alone.zarr")


def meanwhile(log, action):
    def work():
        while len(logged(log)) < 2:
            threading.Event().wait(0.005)
        return action()

    return work


def test_a_run_stops_when_another_replaces_its_store(tmp_path):
    store, toy = tmp_path / "out.zarr", {"pause": 0.1, "log": tmp_path / "log"}
    replace = meanwhile(toy["log"], lambda: run_toy(store, model={"name": "new"}, overwrite=True))
    old, new = at_once(lambda: run_toy(store, chunk=1, toy=toy), replace)
    assert isinstance(old, SweepError) and isinstance(new, xr.Dataset), (old, new)
    run_toy(tmp_path / "alone.zarr", model={"name": "new"})
    assert contents(store) == contents(tmp_path / "alone.zarr")


def test_a_lost_store_is_reported_and_resumes_once_it_is_back(tmp_path):
    store, toy = tmp_path / "out.zarr", {"pause": 0.05, "log": tmp_path / "log"}
    unplug = meanwhile(toy["log"], lambda: store.rename(tmp_path / "away"))
    error, _ = at_once(lambda: run_toy(store, chunk=1, toy=toy), unplug)
    assert isinstance(error, SweepError) and "same command again" in str(error)
    assert not store.exists()
    shutil.move(tmp_path / "away", store)
    xr.testing.assert_equal(run_toy(store).load(), run_toy(None))
