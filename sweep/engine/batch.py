"""Starts dask workers as batch jobs, through dask-jobqueue."""

from __future__ import annotations

import asyncio
import contextlib
import re
import shlex
import shutil
import socket
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sweep.engine import own_process
from sweep.errors import InputError, SweepError

SYSTEMS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "lsf": "LSFCluster",
    "sge": "SGECluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
_PLAIN_WORD = re.compile(r"[\w.:,@+-]+", re.ASCII)  # these settings become lines of a shell script
_LOOK_SECONDS = 0.2
_NO_DASHBOARD = "127.0.0.1:0"  # dask serves HTTP even with its dashboard off


@dataclass(frozen=True)
class Batch:
    """What is None comes from dask-jobqueue's own configuration."""

    system: str
    jobs: int = 1
    cores: int | None = None
    memory: str | None = None
    walltime: str | None = None
    queue: str | None = None
    account: str | None = None
    host: str | None = None  # this machine's name or address, as the jobs reach it

    def settings(self) -> dict[str, Any]:
        """The keywords of the cluster's class."""
        configured = self._configured()
        words = {
            "memory": self.memory,
            "walltime": self.walltime,
            "queue": self.queue,
            "account": self.account,
        }
        given: dict[str, Any] = {key: word for key, word in words.items() if word is not None}
        for key, word in given.items():
            if not _PLAIN_WORD.fullmatch(word):
                raise InputError(f"Cannot use {word!r} for --{key}.", "Write it without spaces or quotes.")
            if key not in configured:
                fix = (
                    f"Set it under jobqueue.{self.system} in dask's configuration, by the name it has there."
                )
                raise InputError(f"--{key} does not apply to {self.system}.", fix)
        given["cores"] = self.cores or configured.get("cores")
        given["memory"] = self.memory or configured.get("memory")
        if not (given["cores"] and given["memory"]):
            fix = f"Add --cores 16 --memory 32GB, say, or set them under jobqueue.{self.system} for dask."
            raise InputError("Each job needs a number of cores and an amount of memory.", fix)
        _check_memory(str(given["memory"]))
        ours = ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD, "--preload", own_process.__name__]
        return given | {
            "python": configured.get("python") or shlex.quote(sys.executable),
            "worker_extra_args": [*ours, *(configured.get("worker-extra-args") or ())],
            "silence_logs": "critical",  # dask logs the loss of a worker as an error, though the run goes on
            "scheduler_options": self._scheduler_options(configured),
        }

    def _configured(self) -> dict[str, Any]:
        try:
            import dask_jobqueue  # noqa: F401  (it adds its defaults to dask's configuration)
        except ImportError:
            raise SweepError(
                "Batch jobs need dask-jobqueue.", "Install episweep's extra `cluster`."
            ) from None
        import dask.config

        return dask.config.get(f"jobqueue.{self.system}")

    def _scheduler_options(self, configured: dict[str, Any]) -> dict[str, Any]:
        options = {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
        options |= configured.get("scheduler-options") or {}
        if self.host or not (configured.get("interface") or {"host", "interface"} & options.keys()):
            options["host"] = self.host or socket.gethostname()  # dask alone would listen on every interface
        return options


@contextlib.contextmanager
def submitted(batch: Batch) -> Iterator[Any]:
    """A cluster whose jobs are replaced when they end early, and cancelled on leaving."""
    settings = batch.settings()
    import dask_jobqueue

    kind = getattr(dask_jobqueue, SYSTEMS[batch.system])
    command = kind.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise SweepError(f"There is no `{command}` on this machine.", "Run this where you submit jobs.")
    with contextlib.ExitStack() as stack:
        try:
            cluster = stack.enter_context(kind(job_cls=_closable(kind.job_cls), **settings))
            cluster.sync(_submit, cluster, batch.jobs)
        except (RuntimeError, ValueError, OSError) as error:
            reason = str(error).rpartition("stderr:")[2].strip()
            fix = "Check the jobs' settings against the limits of the queue."
            raise SweepError(f"Cannot start jobs on {batch.system}: {reason}", fix) from None
        keeping = asyncio.run_coroutine_threadsafe(
            _keep_going(cluster, batch.jobs), cluster.loop.asyncio_loop
        )
        stack.callback(keeping.cancel)
        yield cluster


async def _submit(cluster: Any, jobs: int) -> None:
    """`scale` alone would only log a refusal by the batch system."""
    while len(cluster.worker_spec) < jobs:
        cluster.worker_spec.update(cluster.new_worker_spec())
    await cluster


async def _keep_going(cluster: Any, jobs: int) -> None:
    """Replaces each job whose workers have all gone. Dask does so only for jobs of one process."""
    from dask import config, utils

    grace = utils.parse_timedelta(config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        names = [str(worker.name) for worker in cluster.scheduler.workers.values()]
        alive = {*names, *(name.rpartition("-")[0] for name in names)}  # JOB, or JOB-N for its Nth process
        last_seen |= dict.fromkeys(alive & cluster.worker_spec.keys(), time.monotonic())
        for job in [job for job, seen in last_seen.items() if time.monotonic() - seen > grace]:
            del last_seen[job]
            try:
                await cluster.scale_down([job])
                await _submit(cluster, jobs)
            except RuntimeError as error:
                print(f"A job ended and could not be replaced. {error}", file=sys.stderr)


def _closable(job_class: type) -> type:
    from distributed.core import Status

    class Job(job_class):
        """Without this status, a cluster whose job was refused hangs as it closes."""

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return Job


def _check_memory(text: str) -> None:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError):
        if parse_bytes(text) >= 2**27:
            return
    raise InputError(f"{text!r} is not enough memory for a job, or not an amount.", "Write it as in 32GB.")
