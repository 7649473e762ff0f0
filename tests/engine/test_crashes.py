import concurrent.futures
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr
from engine.servers import SWEEP, can_unshare, environment, require, started, wait_for
from engine.toy import contents

from sweep.cli import main

pytestmark = pytest.mark.slow

KILLS = int(
    os.environ.get("EPISWEEP_KILLS", "6")
)  # half of drivers, and half of workers; 20 is the full test
CHUNKS = 60
STUDY = f"""
model = "cholera_sveirb"
scenario = "case2"
record = ["final"]
vary = {{ beta = {{ from = 0.02, to = 0.5 }}, phi = {{ from = 0, to = 0.1 }} }}
design = {{ kind = "random", n = {CHUNKS * 2048}, seed = 0 }}
solver = {{ t_end = 365, dt = 1 }}
run = {{ chunk = 2048 }}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crashes")
    (folder / "study.toml").write_text(STUDY)
    assert main(run_into(folder, "undisturbed")) == 0
    return folder


def run_into(folder, name):
    return ["run", folder / "study.toml", "-o", folder / name]


def chunks_done(store):
    return len([path for path in store.glob("done-chunks/*") if path.name.isdecimal()])


def await_moment(store, seed):
    """While the store is created, after any number of chunks, or while it is finished."""
    chance = random.Random(seed)
    chunks = {0: 0, 1: CHUNKS}.get(seed, chance.randrange(1, CHUNKS - 10))
    wait_for(lambda: store.exists() and chunks_done(store) >= chunks, pause=0.0005)
    time.sleep(chance.uniform(0, 0.002))


@pytest.mark.parametrize("seed", range(KILLS // 2))
def test_a_killed_driver_leaves_no_wrong_value_and_resumes_to_the_same_bytes(folder, seed):
    store = folder / f"driver-{seed}"
    with started([*SWEEP, *run_into(folder, store.name)]) as driver:
        await_moment(store, seed)
        driver.kill()
    if chunks_done(store):
        left, truth = (
            xr.open_zarr(store, chunks=None).load(),
            xr.open_zarr(folder / "undisturbed", chunks=None),
        )
        computed = left.status.values > 0
        xr.testing.assert_equal(left.isel(sample=computed), truth.load().isel(sample=computed))
        assert computed.sum() >= 2048 * chunks_done(store) and (computed.all() or not left.attrs["complete"])
    assert main(run_into(folder, store.name)) == 0
    assert contents(store) == contents(folder / "undisturbed")


def test_runs_whose_worker_is_killed_end_with_the_same_bytes(folder, cluster):
    worker = cluster.add_worker()
    with concurrent.futures.ThreadPoolExecutor(1) as background:
        for seed in range(KILLS // 2, KILLS):
            store = folder / f"worker-{seed}"
            running = background.submit(main, [*run_into(folder, store.name), "--scheduler", cluster.address])
            await_moment(store, seed)
            worker.kill()
            worker = cluster.add_worker()
            assert running.result() == 0
            assert contents(store) == contents(folder / "undisturbed")


@pytest.mark.parametrize(("stop", "step"), [(signal.SIGINT, 0.005), (signal.SIGTERM, 1e-5)])
def test_a_signal_stops_a_long_run_and_says_how_to_go_on(folder, stop, step):
    study, store = folder / "long.toml", folder / stop.name
    # Each chunk takes many seconds, and at the finer step one call of the kernel takes minutes.
    study.write_text(STUDY.replace("dt = 1", f"dt = {step}").replace("chunk = 2048", "chunk = 60000"))
    command = [*SWEEP, "run", study, "-o", store, "--progress"]
    options = {"stderr": subprocess.PIPE, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with started(command, **options) as driver:
        while driver.stderr.read(1) not in ("%", ""):
            pass
        time.sleep(0.3)
        driver.send_signal(stop)
        assert driver.wait(60) == 1
        said = driver.stderr.read()
    assert "run the same command again" in said and "Traceback" not in said
    assert chunks_done(store) == 0


def test_a_full_disk_is_explained_and_the_run_resumes(tmp_path):
    require(can_unshare("--mount"), "a small disk of its own needs root")
    mount = 'mount -t tmpfs -o size=2m none "$0" && exec "$@"'
    script = Path(__file__).with_name("full_disk.py")
    command = ["unshare", "--mount", "sh", "-c", mount, tmp_path, sys.executable, script, tmp_path]
    said = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=120)
    assert said.returncode == 0, said.stderr
    refused, failed, resumed = said.stdout.split("\n---\n")
    assert "The store needs about" in refused and "the disk has 2.1 MB free" in refused
    assert (
        "No space left on device" in failed and "Free some space, then run the same command again" in failed
    )
    assert resumed.strip() == "identical"
