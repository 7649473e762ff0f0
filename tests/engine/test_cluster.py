import concurrent.futures
import gc
import platform
import shlex
import shutil
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
import support
import xarray as xr
from engine.servers import HOST, documented, free_ports, wait_for
from engine.toy import contents, logged, run_toy

import sweep
from sweep.cli import main
from sweep.engine.pool import open_pool
from sweep.errors import InputError, SweepError


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster.address, set_as_default=False) as connected:
        yield connected


def in_background(work, *arguments, **options):
    return concurrent.futures.ThreadPoolExecutor(1).submit(work, *arguments, **options)


@pytest.mark.slow
def test_workers_join_leave_and_die_during_a_run(cluster, client, tmp_path):
    run_toy(tmp_path / "undisturbed.zarr", chunk=1)
    log = tmp_path / "log"
    running = in_background(
        run_toy, tmp_path / "out.zarr", chunk=1, client=client, toy={"log": log, "pause": 0.02}
    )
    for end in ("terminate", "kill"):
        worker = cluster.add_worker()
        wait_for(lambda pid=worker.pid: logged(log, 0).count(pid) >= 5)
        getattr(worker, end)()
    assert not running.done()
    cluster.add_worker()
    running.result(120)
    assert len(set(logged(log, 0))) == 3
    assert contents(tmp_path / "out.zarr") == contents(tmp_path / "undisturbed.zarr")


@pytest.mark.slow
def test_the_command_the_pool_and_the_bench_on_two_workers(cluster, client, undisturbed, capsys):
    cluster.add_worker(), cluster.add_worker()
    client.wait_for_workers(2)
    line = documented("clusters.md", "--scheduler tcp").replace("tcp://127.0.0.1:8786", cluster.address)
    assert main(shlex.split(line)[1:]) == 0
    assert contents("out.zarr") == undisturbed
    xr.testing.assert_identical(run_toy(None, client=client), run_toy(None))

    assert sweep.open("out.zarr").status.sum().compute(scheduler=client) == 10_000

    large = np.random.default_rng(0).random(10**5)
    items = iter(range(10**6))
    with open_pool(client=client) as pool:
        assert dict(pool.map(np.take, range(40), large)) == dict(enumerate(large[:40]))
        assert dict(pool.map(lambda _, item: item, [(len, "x")])) == {(len, "x"): (len, "x")}
        with pytest.raises(ZeroDivisionError):
            list(pool.map(divmod, items, 1))
    assert next(items) < 1000

    capsys.readouterr()
    assert main(["bench", "--scheduler", cluster.address, "--points", "20000"]) == 0
    rows = [line.split()[:4] for line in capsys.readouterr().out.splitlines()[2:6]]
    sizes = [
        ("strong", "1", "20,000"),
        ("strong", "2", "20,000"),
        ("weak", "1", "10,000"),
        ("weak", "2", "20,000"),
    ]
    assert rows == [[scaling, count, count, points] for scaling, count, points in sizes]


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 CPU")
def test_a_worker_needs_neither_the_models_file_nor_the_same_cpu(cluster, tmp_path):
    cache = tmp_path / "cache"
    cluster.add_worker(NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES="", EPISWEEP_CACHE=str(cache))
    model = tmp_path / "decay.toml"
    model.write_text('name = "decay"\n[parameters]\nk = 1\n[initial]\nx = 2\n[equations]\nx = "-exp(-k)*x"')
    rates = np.linspace(0, 2, 100)
    study = sweep.Study(model=model, vary={"k": rates}, solver={"t_end": 1, "dt": 0.01}, record=["final"])
    model.unlink()
    result = study.run(tmp_path / "out.zarr", client=cluster.address)
    np.testing.assert_allclose(result.final.sel(state="x"), 2 * np.exp(-np.exp(-rates)), rtol=1e-9)
    assert any(cache.rglob("*"))


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="it needs a path that differs by process")
def test_unfit_workers_are_reported_before_any_work(cluster, client, tmp_path, monkeypatch):
    shutil.copytree(support.ROOT / "sweep", tmp_path / "old/sweep")
    (tmp_path / "old/sweep/version.py").write_text('__version__ = "0.0.1"')
    (tmp_path / "none").mkdir()
    (tmp_path / "none/sweep.py").write_text("raise ModuleNotFoundError('sweep')")
    for path in (tmp_path / "old", tmp_path / "none", support.ROOT / "tests"):
        cluster.add_worker(PYTHONPATH=str(path))
    client.wait_for_workers(3)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SweepError, match="3 of 3 workers") as refusal:
        run_toy("/proc/self/cwd/out.zarr", client=client, toy={"log": tmp_path / "log"})
    for reason in ("runs episweep 0.0.1", "does not have episweep", "cannot see the store"):
        assert reason in str(refusal.value)
    assert not (tmp_path / "log").exists()
    with pytest.raises(SweepError, match="2 of 3 workers"):
        run_toy(None, client=client)


@pytest.mark.slow
def test_a_lost_scheduler_is_reported_and_the_run_resumes_without_it(cluster, tmp_path):
    cluster.add_worker()
    toy = {"log": tmp_path / "log", "pause": 0.05}
    with distributed.Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(1)
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
        running = in_background(run_toy, tmp_path / "out.zarr", chunk=1, client=cluster.address, toy=toy)
        wait_for(lambda: len(logged(toy["log"])) > 3)
        cluster.scheduler.kill()
        with pytest.raises(SweepError, match="scheduler is lost"):
            running.result(60)
    xr.testing.assert_equal(run_toy(tmp_path / "out.zarr").load(), run_toy(None))


@pytest.mark.slow
def test_a_wrong_address_is_explained():
    with dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        with pytest.raises(SweepError, match="No dask scheduler answers"):
            run_toy(None, client=f"tcp://{HOST}:{free_ports(1)[0]}")
        for address in (4, f"tcp://{HOST}:port", f"pigeon://{HOST}:1", "missing.json"):
            with pytest.raises(InputError):
                run_toy(None, client=address)
    failed = (one for one in gc.get_objects() if type(one).__name__ == "_Client")
    assert {client.status for client in failed} <= {"closed", "newly-created"}
