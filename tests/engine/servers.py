"""Real servers and real processes for the tests, all on loopback."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import support

HOST = "127.0.0.1"
SWEEP = [sys.executable, "-m", "sweep"]
DASK = [sys.executable, "-m", "dask"]
_QUIET = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/opt/episweep-s3/bin"]))
    require(path, f"{name} is not installed; .ci/services installs it")
    return path


def wait_for(condition, seconds=120, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return value


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def documented(page, first_words):
    """The code block of a page under docs/ that holds these words."""
    blocks = re.findall(r"^```\w+\n(.*?)^```", (support.ROOT / "docs" / page).read_text(), re.M | re.S)
    (block,) = [block for block in blocks if first_words in block]
    return block


def environment(**changes):
    """With this Python's commands on the PATH, and the toy calculation importable."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    return os.environ | {"PATH": path, "PYTHONPATH": str(support.ROOT / "tests")} | changes


@contextlib.contextmanager
def started(command, **options):
    options = {"env": environment(), "stdin": subprocess.DEVNULL, "text": True} | options
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Cluster(contextlib.ExitStack):
    """`dask scheduler`, with any number of `dask worker` that start in an empty folder."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        # The scheduler picks its own port: one chosen beforehand can be taken while it starts.
        self.scheduler = self._start([*DASK, "scheduler", "--port", 0, *_QUIET], {})
        listening = re.compile(r"Scheduler at: +(\S+)\n")
        self.address = wait_for(lambda: listening.search((folder / "dask.log").read_text()))[1]

    def add_worker(self, wrapper=(), **variables):
        options = ["--nthreads", 1, "--no-nanny", "--local-directory", self.folder]
        return self._start([*wrapper, *DASK, "worker", self.address, *options, *_QUIET], variables)

    def _start(self, command, variables):
        log = self.enter_context(open(self.folder / "dask.log", "a"))  # noqa: SIM115
        options = {"env": environment(**variables), "cwd": self.folder, "stdout": log, "stderr": log}
        return self.enter_context(started(command, **options))


@contextlib.contextmanager
def s3_server(folder):
    """SeaweedFS. Yields the environment that leads to it and nowhere else."""
    servers = ("master", "volume", "filer", "s3")
    names = [f"-{server}.port{kind}" for server in servers for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    variables = {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{ports['-s3.port']}",
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": HOST,
        "no_proxy": HOST,
    }
    variables["AWS_ENDPOINT_URL_S3"] = variables["FSSPEC_S3_ENDPOINT_URL"] = variables["AWS_ENDPOINT_URL"]
    command = [
        *(program("weed"), "server", "-s3", f"-dir={folder}", f"-ip={HOST}", f"-ip.bind={HOST}"),
        *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=64", "-volume.max=32"),
        *("-s3.port.iceberg=0", f"-filer.localSocket={folder}/f.sock", f"-s3.localSocket={folder}/s.sock"),
        *(f"{name}={port}" for name, port in ports.items()),
    ]
    with (
        open(folder / "weed.log", "w") as log,
        started(command, env=environment(**variables), cwd=folder, stdout=log, stderr=log),
    ):
        wait_for(lambda: _listens(ports["-s3.port"]))
        yield variables


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


_SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
_SLURM_START = """
set -e
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Slurm's address look-up fails with 127.0.0.1 alone
mungekey --create --keyfile munge.key
munged --force --key-file "$PWD/munge.key" --socket "$PWD/munge.socket" --pid-file "$PWD/munge.pid" \
    --log-file "$PWD/munge.log" --seed-file "$PWD/munge.seed"
mkdir state spool
slurmctld -D &
slurmd -D &
echo > started
wait
"""


@contextlib.contextmanager
def slurm(folder):
    """A one-node Slurm with a network and processes of its own, all of which end with it.

    Yields the words that run a command beside it.
    """
    for name in ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"):
        program(name)
    spaces = ["--net", "--pid", "--uts", "--mount"]
    require(can_unshare(*spaces), "Slurm's tests need root, to give it a network of its own")
    (folder / "slurm.conf").write_text(_SLURM_CONF.format(folder=folder))
    configured = ["env", f"SLURM_CONF={folder}/slurm.conf"]
    command = [
        "unshare",
        *spaces,
        "--fork",
        "--kill-child",
        "--mount-proc",
        *configured,
        "sh",
        "-c",
        _SLURM_START,
    ]
    with (
        open(folder / "slurm.log", "w") as log,
        started(command, cwd=folder, stdout=log, stderr=log) as holder,
    ):
        wait_for((folder / "started").exists)
        (first,) = psutil.Process(holder.pid).children()
        beside = ["nsenter", "--target", str(first.pid), *spaces, "--wd=.", *configured]
        wait_for(lambda: "idle" in subprocess.run([*beside, "sinfo"], capture_output=True, text=True).stdout)
        yield beside


def can_unshare(*spaces):
    return (
        shutil.which("unshare")
        and not subprocess.run(["unshare", *spaces, "true"], capture_output=True).returncode
    )
