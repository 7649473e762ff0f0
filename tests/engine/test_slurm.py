import shlex
import subprocess
from pathlib import Path

import dask
import pytest
import yaml
from engine.servers import documented, environment, slurm, started, wait_for
from engine.toy import contents

from sweep.engine.batch.settings import Batch

pytestmark = pytest.mark.slow

dask_jobqueue = pytest.importorskip("dask_jobqueue")


@pytest.fixture(scope="module")
def beside(tmp_path_factory):
    with slurm(tmp_path_factory.mktemp("slurm")) as words:
        yield words


def ask(beside, *command):
    return subprocess.run([*beside, *command], env=environment(), capture_output=True, text=True, timeout=120)


def test_the_manuals_job_array(beside, undisturbed):
    Path("array.sh").write_text(documented("clusters.md", "#SBATCH"))
    assert ask(beside, "sbatch", "array.sh").returncode == 0
    wait_for(lambda: not ask(beside, "squeue", "--noheader").stdout, pause=0.2)
    assert contents("out.zarr") == undisturbed, [path.read_text() for path in Path().glob("slurm-*")]
    assert len(list(Path().glob("slurm-*.out"))) == 2


def test_the_manuals_batch_jobs(beside, undisturbed):
    said = ask(beside, *shlex.split(documented("clusters.md", "--cluster slurm")))
    assert said.returncode == 0 and "Traceback" not in said.stderr, said.stderr
    assert contents("out.zarr") == undisturbed
    wait_for(lambda: not ask(beside, "squeue", "--noheader").stdout, seconds=60, pause=0.2)


def test_a_cancelled_job_is_replaced(beside, undisturbed):
    Path("study.toml").write_text(Path("study.toml").read_text() + "[run]\nchunk = 10")
    command = [*shlex.split(documented("clusters.md", "--cluster slurm")), "--jobs", "1", "--cores", "2"]
    variables = environment(DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT="1s")
    with started([*beside, *command], env=variables) as driver:
        wait_for(Path("out.zarr/done-chunks/0").exists)
        assert ask(beside, "scancel", "--me").returncode == 0
        assert driver.wait(100) == 0
    assert len(list(Path().glob("slurm-*.out"))) == 2


@pytest.mark.slow
def test_a_queued_job_is_waited_for_whatever_squeue_is_set_to_show(beside, undisturbed):
    command = [*shlex.split(documented("clusters.md", "--cluster slurm")), "--jobs", "1"]
    queued = "DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES=['--begin=now+4']"
    said = ask(beside, "env", "SQUEUE_STATES=RUNNING", "SQUEUE_NAMES=other", queued, *command)
    assert said.returncode == 0 and "Trying another" not in said.stderr, said.stderr
    assert contents("out.zarr") == undisturbed


def test_a_refusal_by_slurm_is_passed_on(beside, undisturbed):
    said = ask(beside, *shlex.split(documented("clusters.md", "--cluster slurm")), "--queue", "nowhere")
    assert said.returncode == 1 and "Invalid partition name" in said.stderr and "Traceback" not in said.stderr


def test_other_systems_take_their_settings_from_dasks_configuration():
    configured = yaml.safe_load(documented("clusters.md", "jobqueue:"))["jobqueue"]["pbs"]
    with dask.config.set({f"jobqueue.pbs.{key}": value for key, value in configured.items()}):
        settings = Batch("pbs", walltime="02:00:00", host="127.0.0.1").settings()
        assert settings.pop("scheduler_options")["host"] == "127.0.0.1"
        del settings["silence_logs"]
        script = dask_jobqueue.pbs.PBSJob("tcp://127.0.0.1:1", **settings).job_script()
    for words in ("-q regular", "ncpus=32", "walltime=02:00:00", "module load python", "--nworkers 4"):
        assert words in script


def test_jobs_that_cannot_start_python_stop_the_run_with_their_output(beside, undisturbed):
    command = [*shlex.split(documented("clusters.md", "--cluster slurm")), "--jobs", "1"]
    said = ask(beside, "env", "DASK_JOBQUEUE__SLURM__PYTHON=/no/such/python", *command)
    assert said.returncode == 1 and "Traceback" not in said.stderr
    assert "/no/such/python: No such file" in said.stderr and len(list(Path().glob("slurm-*.out"))) == 4
