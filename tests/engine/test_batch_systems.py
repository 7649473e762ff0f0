"""Every batch system, against commands that stand in for its own."""

import os
import runpy
import sys
from pathlib import Path

import dask
import pytest
from engine.servers import HOST
from engine.toy import contents, toy_plan

from sweep.cli import main
from sweep.cli.options import pool_of
from sweep.engine import allowance
from sweep.engine.allowance import available_memory
from sweep.engine.batch.jobs import RETRIES
from sweep.engine.batch.settings import Batch
from sweep.engine.batch.systems import SYSTEMS
from sweep.engine.running import fill
from sweep.errors import InputError, SweepError

dask_jobqueue = pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.skipif(os.name == "nt", reason="batch systems run shell scripts")

STAND_IN = Path(__file__).with_name("stand_in.py")
DIRECTIVES = {
    "slurm": ["--cpus-per-task=4", "--mem=8G", "-t 01:30:20", "-p short", "-A lab"],
    "pbs": ["ncpus=4", "mem=8", "walltime=01:30:20", "-q short", "-A lab"],
    "moab": ["nodes=1:ppn=4,mem=8192mb", "walltime=01:30:20", "-q short", "-A lab"],
    "lsf": ["#BSUB -n 4", "#BSUB -M ", "#BSUB -W 01:31\n", "-q short", '-P "lab"'],
    "sge": ["#$ -pe smp 4", "#$ -l mem_free=2048M", "h_rt=01:30:20", "-q short", "-P lab"],
    "oar": ["core=4,walltime=01:30:20", "-q short", "--project lab"],
    "htcondor": ["DaskWorkerCores = 4", f"DaskWorkerMemory = {8 * 2**30}", "DaskWorkerDisk = 1000000000"],
}


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a system's commands first on the PATH, and gives the folder of its jobs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sweep.engine.batch.jobs._FIRST_ASK", 0.02)
    monkeypatch.setattr("sweep.engine.batch.jobs._LOOK_SECONDS", 0.02)

    def install(system):
        folder = tmp_path / "jobs"
        folder.mkdir()
        monkeypatch.setenv("STAND_IN", str(folder))
        monkeypatch.setenv("SYSTEM", system)
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        names = runpy.run_path(str(STAND_IN))
        for name in (*names["SUBMIT"], *names["CANCEL"], *names["STATUS"]):
            (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{STAND_IN}" {name} "$@"\n')
            (folder / name).chmod(0o755)
        return folder

    return install


def run_on(system, **options):
    with pool_of(None, None, Batch(system, **{"cores": 1, "memory": "2GB", "host": HOST} | options)) as pool:
        fill(toy_plan(), "out.zarr", pool)


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_each_system_gets_what_it_needs_and_a_job_that_ends_early_is_reported(stand_in, system):
    folder = stand_in(system)
    options = {} if system == "htcondor" else {"walltime": "01:30:20", "queue": "short", "account": "lab"}
    with (
        dask.config.set({f"jobqueue.{system}.python": "/no/such/python"}),
        pytest.raises(SweepError) as failure,
    ):
        run_on(system, cores=4, memory="8GiB", **options)
    assert "ended before its worker connected" in failure.value.cause
    assert "/no/such/python: " in failure.value.cause
    scripts = [path.read_text() for path in folder.glob("*.script")]
    assert len(scripts) == 1 + RETRIES
    assert [words for words in DIRECTIVES[system] if words not in scripts[0]] == []


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_refusal_is_shown_in_the_systems_own_words(stand_in, monkeypatch, system):
    stand_in(system)
    monkeypatch.setenv("ACCEPTS", "0")
    with pytest.raises(SweepError, match=f"Cannot start jobs on {system}: Over the limit of your project"):
        run_on(system)


@pytest.mark.slow
def test_a_refused_replacement_ends_the_wait(stand_in, monkeypatch):
    stand_in("pbs")
    monkeypatch.setenv("ACCEPTS", "1")
    with dask.config.set({"jobqueue.pbs.python": "false"}), pytest.raises(SweepError, match="Over the limit"):
        run_on("pbs")


@pytest.mark.slow
def test_a_run_goes_on_after_one_bad_job_and_cancels_the_good_one(stand_in, monkeypatch, capsys):
    folder = stand_in("lsf")
    monkeypatch.setenv("PYTHONPATH", str(STAND_IN.parents[1]))
    with dask.config.set({"jobqueue.lsf.job-script-prologue": ["if mkdir first; then exit 1; fi"]}):
        run_on("lsf")
    assert "Job 101 ended before its worker connected. Trying another." in capsys.readouterr().err
    assert sorted(path.name for path in folder.glob("*.ended")) == ["101.ended", "102.ended"]
    assert main(["verify", "out.zarr"]) == 0 and contents("out.zarr")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("system", "configured", "variables"),
    [
        ("htcondor", {"submit-command-extra": ["-name", "far"]}, {"QUEUE": "-name far"}),
        (
            "htcondor",
            {"submit-command-extra": ["-spool", "-r", "far", "-pool", "p"]},
            {"QUEUE": "-name far -pool p"},
        ),
        ("slurm", {}, {"SQUEUE_STATES": "RUNNING", "SCANCEL_PARTITION": "other"}),
        ("slurm", {"job-extra-directives": ["-M far"]}, {"QUEUE": "--clusters far"}),
        ("slurm", {}, {"SBATCH_CLUSTERS": "far", "QUEUE": "--clusters far"}),
    ],
)
def test_a_job_is_sought_where_it_was_sent(stand_in, monkeypatch, system, configured, variables):
    folder = stand_in(system)
    for name, value in {"PYTHONPATH": str(STAND_IN.parents[1]), **variables}.items():
        monkeypatch.setenv(name, value)
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in configured.items()}):
        run_on(system)
    assert [path.name for path in folder.glob("*.script")] == ["101.script"]
    assert (folder / "101.ended").exists() and main(["verify", "out.zarr"]) == 0


def test_a_status_command_that_fails_says_nothing_of_a_job():
    for system in SYSTEMS.values():
        assert not system.has_ended(1, "") and not system.has_ended(1, "Unable to contact the controller")
    assert SYSTEMS["htcondor"].has_ended(0, "5 Cannot execute") and not SYSTEMS["htcondor"].has_ended(
        0, "1 x"
    )


def test_a_sites_own_requests_are_kept():
    configured = {"job-extra-directives": ["-pe sharedmem 4"], "resource-spec": "h_vmem=3G"}
    with dask.config.set({f"jobqueue.sge.{key}": value for key, value in configured.items()}):
        assert Batch("sge", cores=4, memory="8GB").settings()["job_extra_directives"] == ["-pe sharedmem 4"]
    with dask.config.set({"jobqueue.htcondor.disk": "5GB"}):
        assert Batch("htcondor", cores=1, memory="2GB").settings()["disk"] == "5GB"


def test_lsf_gets_hours_and_minutes():
    for given, meant in (("00:00:01", "00:01"), ("2-03:59:30", "52:00"), ("12:00", "12:00"), ("90", "90")):
        assert Batch("lsf", cores=1, memory="2GB", walltime=given).settings()["walltime"] == meant
    with pytest.raises(InputError, match="HH:MM:SS"):
        Batch("lsf", cores=1, memory="2GB", walltime="2h").settings()


def test_memory_for_each_cpu_is_heeded(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    assert available_memory() == 0
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3000")
    assert 0 < available_memory() < 3000 * 2**20


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step/task\n",
            {"job/memory.max": "1", "job/step/memory.max": "max", "job/cpu.max": "50 100"},
        ),
        (
            "5:cpu,cpuacct:/job/step\n4:memory:/slurm/job/step\n0::/other\n",
            {
                "memory/slurm/job/memory.limit_in_bytes": "1",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_jobs_own_cgroup_is_heeded(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(allowance, "_CGROUPS", tmp_path)
    monkeypatch.setattr(allowance, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    (tmp_path / "membership").write_text(membership)
    assert available_memory() > 0
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (available_memory(), allowance.allowed_cores()) == (0, 1)
