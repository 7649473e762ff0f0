"""Disks that fill or fail for a moment, and commands that are stopped while they write."""

import errno
import itertools
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import xarray as xr
from engine.toy import SAMPLE, contents, run_toy

import sweep
from sweep.cli import main
from sweep.store.backends.folder import Folder

pytestmark = [
    pytest.mark.filterwarnings("ignore::sweep.SweepWarning"),
    pytest.mark.skipif(os.name == "nt", reason="it needs POSIX signals and limits"),
]

# Exports into files that may not grow past each size, as on a disk that fills at that moment.
FILLING = """
import resource, signal, sweep
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
result = sweep.open("../in.zarr").load()
for name, size, select in [
    *(("out.nc", size, select) for size in (0, 500, 5000, 50_000) for select in ({}, {"R0": slice(0, 9)})),
    ("out.csv", 5000, {}),
    ("out.parquet", 5000, {}),
]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        sweep.export(result, name, select=select)
    except sweep.SweepError as error:
        print(error.place.file, error.fix)
"""
# The command, which gets SIGTERM once it is writing.
STOPPED = """
import os, signal, sys, time
from sweep.cli import main
from sweep.store.reading.checking import CheckedFiles
read, sent = CheckedFiles.read, []
def slow_read(files, key):
    if os.listdir() and key.startswith("R0/") and not sent:
        sent.append(os.kill(os.getpid(), signal.SIGTERM))
        time.sleep(0.3)
    return read(files, key)
CheckedFiles.read = slow_read
sys.exit(main())
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    store = tmp_path_factory.mktemp("exports") / "in.zarr"
    run_toy(store, SAMPLE | {"design": {"kind": "random", "n": 3000}}, chunk=500)
    return store


def folder_beside(store, name):
    (store.parent / name).mkdir()
    return store.parent / name


@pytest.mark.slow
def test_an_export_to_a_full_disk_is_explained_and_leaves_nothing(source):
    folder = folder_beside(source, "full")
    said = subprocess.run([sys.executable, "-c", FILLING], cwd=folder, capture_output=True, text=True)
    assert (said.returncode, said.stderr) == (0, "")
    assert [line.split()[1] for line in said.stdout.splitlines()] == ["Free"] * 10
    assert not list(folder.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.nc"])
def test_a_stopped_export_leaves_nothing(source, name):
    folder = folder_beside(source, name)
    command = [sys.executable, "-c", STOPPED, "export", source, "-o", name]
    said = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (said.returncode, said.stderr.splitlines()[-1]) == (1, "error: Interrupted.")
    assert "Traceback" not in said.stderr and not list(folder.iterdir())


def test_the_next_export_removes_what_a_killed_one_left(tmp_path):
    others = {f"other.csv.{'0' * 32}.partial", "out.csv.mine.partial"}
    for name in (f"out.csv.{'0' * 32}.partial", *others):
        (tmp_path / name).touch()
    sweep.export(run_toy(None), tmp_path / "out.csv")
    assert set(os.listdir(tmp_path)) == {"out.csv", *others}


@pytest.fixture
def sampled(tmp_path):
    run_toy(tmp_path / "out.zarr", SAMPLE, chunk=1000)
    return tmp_path / "out.zarr"


def before_writing_prcc(monkeypatch, action):
    write = Folder.write

    def watched(folder, key, *pieces, **options):
        if key == "prcc/c.0.0":
            action()
        write(folder, key, *pieces, **options)

    monkeypatch.setattr(Folder, "write", watched)


def test_ctrl_c_lets_indices_be_written_whole(sampled, monkeypatch):
    before_writing_prcc(
        monkeypatch, lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
    )
    handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        assert main(["indices", sampled, "--of", "R0", "--drop-flagged"]) == 1
    finally:
        signal.signal(signal.SIGUSR1, handler)
    folders = {path.name for path in sampled.iterdir()} - {"zarr.json", "done-chunks"}
    assert "prcc" in folders and folders == set(sweep.open(sampled).variables)


def test_indices_that_cannot_be_written_leave_the_store_as_it_was(sampled, monkeypatch):
    def fill():
        raise sweep.store.backends.interface.StorageError("The disk is full.")

    before = contents(sampled), sorted(os.listdir(sampled))
    before_writing_prcc(monkeypatch, fill)
    assert main(["indices", sampled, "--of", "R0", "--drop-flagged"]) == 1
    assert (contents(sampled), sorted(os.listdir(sampled))) == before


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("tidy", ["verify", "overwrite"])
def test_what_killed_indices_left_is_removed_later(sampled, monkeypatch, tidy):
    def die():
        raise SystemExit  # nothing of ours handles it, as with kill -9

    before = contents(sampled)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        before_writing_prcc(patch, die)
        sweep.indices(sampled, "R0", drop_flagged=True)
    assert (sampled / "prcc").exists() and "prcc" not in sweep.open(sampled)
    if tidy == "verify":
        assert main(["verify", sampled]) == 0
    else:
        run_toy(sampled, SAMPLE, chunk=1000, overwrite=True)
    assert contents(sampled) == before


def test_a_stale_nfs_handle_is_tried_again(tmp_path, monkeypatch):
    def stale_at_times(function):
        calls = itertools.count()

        def call(*arguments, **options):
            if str(tmp_path) in str(arguments[0]) and next(calls) % 4 == 1:
                raise OSError(errno.ESTALE, "Stale file handle")
            return function(*arguments, **options)

        return call

    run_toy(tmp_path / "undisturbed.zarr")
    with monkeypatch.context() as patch:
        patch.setattr("sweep.store.backends.interface.PAUSES", (0,) * 9)
        for owner, name in ((Path, "read_bytes"), (os, "replace"), (os, "scandir"), (os, "listdir")):
            patch.setattr(owner, name, stale_at_times(getattr(owner, name)))
        result = run_toy(tmp_path / "out.zarr").load()
    xr.testing.assert_equal(result, run_toy(None))
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "undisturbed.zarr")
