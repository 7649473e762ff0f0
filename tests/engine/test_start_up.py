"""What a user sees and may do while a study starts, and what the library leaves of its host process."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import types

import pytest
from engine.servers import environment, started, wait_for

from sweep.engine import cluster
from sweep.version import __version__
from sweep_kernels import announcing
from sweep_kernels.announcing import announced, announcements
from sweep_kernels.shielding import shielded

STUDY = """
model = "sir"
record = ["final"]
solver = { t_end = 10, dt = 1, method = "rk4" }
"""
# The command, with a pause in the callback through which LLVM hands over its machine code. An interrupt that
# is raised there is swallowed, and leaves Numba without that code.
SLOW_COMPILER = """
import pathlib, sys, time
from numba.core.codegen import JITCodeLibrary
hook = JITCodeLibrary._object_compiled_hook
def slow(*arguments):
    pathlib.Path("compiling").touch()
    time.sleep(100)
    hook(*arguments)
JITCodeLibrary._object_compiled_hook = slow
from sweep.cli import main
sys.exit(main())
"""
HOST_PROGRAM = """
import ctypes, gc, signal, numcodecs.blosc, zarr
numcodecs.blosc.use_threads = True  # zarr itself turns them off as it loads
touched = []
gc.disable = gc.freeze = signal.signal = lambda *arguments: touched.append(arguments)
find = ctypes.CDLL.__getitem__
ctypes.CDLL.__getitem__ = lambda dll, name: touched.append(name) if name == "mallopt" else find(dll, name)
import sweep
sweep.Study.load("study.toml").run("out.zarr").load()
print(touched, numcodecs.blosc.use_threads)
"""


@pytest.fixture
def impatient(monkeypatch):
    for name, seconds in (("_QUIET", 0.05), ("_BRIEF", 0.05), ("_BETWEEN_LINES", 0), ("_LOOK", 0.005)):
        monkeypatch.setattr(announcing, name, seconds)


def test_slow_work_is_named_once_and_the_innermost_first(impatient, capsys, caplog):
    caplog.set_level(logging.INFO, "sweep")
    with announcements(True), announced("Preparing"):
        for _ in range(2):
            with announced("Deriving R0"):
                wait_for(lambda: "Deriving R0..." in caplog.messages)
        wait_for(lambda: "Preparing..." in caplog.messages)
    assert sorted(capsys.readouterr().err.splitlines()) == ["Deriving R0...", "Preparing..."]


@pytest.mark.parametrize("show", [None, False])
def test_a_program_that_nobody_watches_only_logs(impatient, capsys, caplog, show):
    caplog.set_level(logging.INFO, "sweep")
    with announcements(show), announced("Deriving R0"):
        wait_for(lambda: caplog.messages)
    assert capsys.readouterr().err == ""


def test_quick_work_is_never_named(monkeypatch, capsys):
    monkeypatch.setattr(announcing, "_QUIET", 60)
    with announcements(True), announced("Deriving R0"):
        time.sleep(0.4)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_log_says_what_is_compiled_and_a_signal_then_ends_cleanly(tmp_path, stop):
    (tmp_path / "study.toml").write_text(STUDY)
    command = [sys.executable, "-c", SLOW_COMPILER, "run", "study.toml", "-o", "out.zarr"]
    options = {"cwd": tmp_path, "env": environment(EPISWEEP_CACHE=str(tmp_path / "cache"))}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with (tmp_path / "log").open("w") as log, started(command, stderr=log, **options) as driver:
        wait_for((tmp_path / "compiling").exists)
        wait_for(lambda: "Compiling a kernel" in (tmp_path / "log").read_text(), seconds=30)
        driver.send_signal(stop)
        assert driver.wait(30) == 1
    said = [line for line in (tmp_path / "log").read_text().splitlines() if not line.endswith("...")]
    assert said == ["error: Stopped. Finished chunks are kept.", "To go on, run the same command again."]


@pytest.mark.skipif(os.name == "nt", reason="it needs POSIX signals")
def test_in_a_program_ctrl_c_is_raised_at_once_and_never_inside_the_shielded_work():
    may_end, ended = threading.Event(), threading.Event()

    def work():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        may_end.wait(60)
        ended.set()

    handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            shielded(work)
    finally:
        signal.signal(signal.SIGUSR1, handler)
    assert not ended.is_set()
    may_end.set()
    assert ended.wait(60)


@pytest.mark.slow
def test_the_library_leaves_its_host_process_alone(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    said = subprocess.run([sys.executable, "-c", HOST_PROGRAM], cwd=tmp_path, capture_output=True, text=True)
    assert said.stdout == "[] True\n", said.stderr


@pytest.mark.parametrize("nanny", [None, "tcp://127.0.0.1:1"])
def test_only_a_worker_that_a_nanny_spawned_is_tuned(monkeypatch, nanny):
    tuned, worker = [], types.SimpleNamespace(address="here", nanny=nanny)
    monkeypatch.setattr(cluster, "tune_process", lambda: tuned.append(True))
    monkeypatch.setattr("distributed.get_worker", lambda: worker)
    assert cluster._call(pickle.dumps(3), version=__version__, payload=cluster._payload(pow, 2)) == 8
    assert bool(tuned) == bool(nanny)
