"""Submits the jobs, replaces those that end, and gives up on those that never start a worker."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import shlex
import shutil
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep.engine.batch.settings import Batch
from sweep.engine.batch.systems import SYSTEMS
from sweep.errors import SweepError, SweepWarning

RETRIES = 3  # further jobs after one has failed, until one connects
_LOOK_SECONDS = 0.2
_FIRST_ASK, _LONGEST_ASK = 1.0, 60.0  # seconds between questions about a job that has not connected
_ANSWER_SECONDS, _OUTPUT_SECONDS = 30.0, 3.0
_AGAIN = "Then run the same command again. Finished chunks are kept."
_LINES, _BYTES = 20, 2**14
_CLOCKS_DIFFER = 600  # seconds


@contextlib.contextmanager
def submitted(batch: Batch) -> Iterator[JobKeeper]:
    """The keeper of a cluster whose jobs are cancelled on leaving."""
    settings = batch.settings()
    import dask_jobqueue

    kind = getattr(dask_jobqueue, SYSTEMS[batch.system].cluster_class)
    command = kind.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise SweepError(f"There is no `{command}` on this machine.", "Run this where you submit jobs.")
    if not shutil.which(asking := SYSTEMS[batch.system].status_command.split()[0]):
        cause = f"There is no `{asking}` on this machine, so a job that fails to start will not be noticed."
        warnings.warn(cause, SweepWarning, stacklevel=3)
    with contextlib.ExitStack() as stack:
        try:
            cluster = stack.enter_context(kind(job_cls=_mended(kind.job_cls, batch), **settings))
            keeper = JobKeeper(cluster, batch)
            cluster.sync(keeper.submit)
        except (RuntimeError, ValueError, OSError) as error:
            raise _refusal(batch, error) from None
        keeping = asyncio.run_coroutine_threadsafe(keeper.keep_going(), cluster.loop.asyncio_loop)
        stack.callback(keeping.cancel)
        yield keeper


@dataclass
class _Submitted:
    at: float  # by the clock that dates files
    ask_at: float
    pause: float = _FIRST_ASK
    last_seen: float | None = None  # when it last had a worker


class JobKeeper:
    """Keeps a number of jobs going. Dask replaces only jobs of one process, and only once they connected."""

    def __init__(self, cluster: Any, batch: Batch) -> None:
        self.cluster, self._batch = cluster, batch
        self._jobs: dict[str, _Submitted] = {}
        self._failures = 0  # since a job last connected
        self._has_connected = False
        self._submit_at = 0.0
        self._failure: BaseException | None = None

    def check(self) -> None:
        """Raises the last failure, for a caller who waits for workers, if no more of them will come."""
        is_queued = any(job.last_seen is None for job in list(self._jobs.values()))
        if self._failure and self._failures > RETRIES and not (self._has_connected and is_queued):
            raise self._failure

    async def submit(self) -> None:
        """Brings the jobs up to their number. `scale` alone would only log a refusal."""
        cluster = self.cluster
        while len(cluster.worker_spec) < self._batch.jobs:
            cluster.worker_spec.update(cluster.new_worker_spec())
        began = time.time()
        try:
            await cluster
        finally:
            accepted = {name for name, job in cluster.workers.items() if job.job_id}
            for name in accepted - self._jobs.keys():
                self._jobs[name] = _Submitted(began, time.monotonic() + _FIRST_ASK)
            if refused := list(cluster.worker_spec.keys() - accepted):
                await cluster.scale_down(refused)

    async def keep_going(self) -> None:
        try:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                await self._drop_lost()
                await self._drop_failed()
                await self._top_up()
        except Exception as error:  # whoever waits for workers must not wait for ever
            self._failure, self._failures, self._jobs = error, RETRIES + 1, {}

    def _note_workers(self) -> None:
        names = [str(worker.name) for worker in self.cluster.scheduler.workers.values()]
        alive = {*names, *(name.rpartition("-")[0] for name in names)}  # JOB, or JOB-N for its Nth process
        for job in (self._jobs[name] for name in alive & self._jobs.keys()):
            if job.last_seen is None:
                self._failures, self._has_connected = 0, True
            job.last_seen = time.monotonic()

    async def _drop_lost(self) -> None:
        """Drops each job whose workers have all gone."""
        from dask import config, utils

        self._note_workers()
        before = time.monotonic() - utils.parse_timedelta(
            config.get("distributed.deploy.lost-worker-timeout")
        )
        for name in [name for name, job in self._jobs.items() if job.last_seen and job.last_seen < before]:
            await self._drop(name)

    async def _drop_failed(self) -> None:
        """Asks after one job that has not connected, and drops it if it has ended."""
        waiting = [(job.ask_at, name) for name, job in self._jobs.items() if job.last_seen is None]
        if not waiting or min(waiting)[0] > time.monotonic():
            return
        name = min(waiting)[1]
        job, handle = self._jobs[name], self.cluster.workers.get(name)
        job.pause = min(1.3 * job.pause, _LONGEST_ASK)
        job.ask_at = time.monotonic() + job.pause
        if handle is None:  # its worker came and went between two looks, and dask has cancelled it
            await self._drop(name)
            return
        said = await self._ending_of(handle.job_id)
        self._note_workers()
        if said is not None and job.last_seen is None:
            self._fail(await self._early_end(handle, job, said))
            await self._drop(name)

    async def _top_up(self) -> None:
        is_short = len(self._jobs) < self._batch.jobs
        if is_short and self._failures <= RETRIES and time.monotonic() >= self._submit_at:
            try:
                await self.submit()
            except (RuntimeError, ValueError, OSError) as error:
                self._fail(_refusal(self._batch, error))
                self._submit_at = time.monotonic() + _FIRST_ASK * 4 ** (self._failures - 1)

    async def _drop(self, name: str) -> None:
        del self._jobs[name]
        await self.cluster.scale_down([name])

    def _fail(self, failure: SweepError) -> None:
        self._failure, self._failures = failure, self._failures + 1
        if self._failures <= RETRIES:
            print(f"{failure.cause.splitlines()[0]} Trying another.", file=sys.stderr, flush=True)

    async def _ending_of(self, job_id: str) -> str | None:
        """What the batch system says of a job that has ended, and None for any other."""
        system = SYSTEMS[self._batch.system]
        if not shutil.which(system.status_command.split()[0]):
            return None
        words = system.aimed(system.status_command.format(shlex.quote(job_id)), self._batch.configured())
        streams: dict[str, Any] = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.STDOUT}
        process = await asyncio.create_subprocess_exec(*words, stdin=asyncio.subprocess.DEVNULL, **streams)
        try:
            said = (await asyncio.wait_for(process.communicate(), _ANSWER_SECONDS))[0].decode(
                errors="replace"
            )
        except TimeoutError:
            return None
        finally:
            with contextlib.suppress(ProcessLookupError):
                if process.returncode is None:
                    process.kill()
        return said if system.has_ended(process.returncode or 0, said) else None

    async def _early_end(self, handle: Any, job: _Submitted, said: str) -> SweepError:
        folder, deadline = handle.log_directory or ".", time.monotonic() + _OUTPUT_SECONDS
        is_last = self._failures >= RETRIES
        while (
            not (lines := output_of(handle.job_id, folder, job.at))
            and is_last
            and time.monotonic() < deadline
        ):
            await asyncio.sleep(_LOOK_SECONDS)  # some systems copy it back after the job has ended
        if not lines:
            lines = [f"It left no output in the folder {folder}.", *SYSTEMS[self._batch.system].endings(said)]
        cause = f"Job {handle.job_id} ended before its worker connected."
        fix = "See that the nodes can run this Python, and can reach this machine (--host)."
        return SweepError("\n  ".join([cause, *lines]), f"{fix} {_AGAIN}")


def _refusal(batch: Batch, error: Exception) -> SweepError:
    """The batch system's own words, which some print as output and others as errors."""
    streams = re.search(r"stdout:\n(.*)stderr:\n(.*)", str(error), re.S)
    reason = " ".join((" ".join(streams.groups()) if streams else "").split()) or " ".join(str(error).split())
    fix = "Check the jobs' settings against the limits of the queue."
    return SweepError(f"Cannot start jobs on {batch.system}: {reason}", fix)


def _mended(job_class: type, batch: Batch) -> type:
    """Dask-jobqueue's class for a job, made to report a refusal and to cancel a job where it was sent."""
    from distributed.core import Status

    class MendedJob(job_class):
        cancel_command: str

        async def start(self) -> None:
            self.cancel_command = shlex.join(
                SYSTEMS[batch.system].aimed(self.cancel_command, batch.configured())
            )
            await super().start()

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # or a cluster whose job was refused hangs as it closes

        async def _submit_job(self, script: str) -> str:
            if not getattr(self, "use_stdin", False):
                return await super()._submit_job(script)
            with open(script, "rb") as text:  # dask-jobqueue would discard what LSF says of a refusal
                return await self._call(shlex.split(self.submit_command), stdin=text)

    return MendedJob


def output_of(job_id: str, folder: str, since: float) -> list[str]:
    """The last lines of each of a job's files, under the file's name. Every system puts the id in that."""
    number = re.escape(job_id)
    is_output = re.compile(rf"\.[oe]{number}$|(?<!\d){number}(\..*)?\.(out|err|stdout|stderr|OU|ER)$").search
    lines = []
    with contextlib.suppress(OSError):
        for path in sorted(Path(folder, name) for name in os.listdir(folder) if is_output(name)):
            if path.stat().st_mtime > since - _CLOCKS_DIFFER and (tail := _tail(path)):
                lines += [f"{path} ends:", *(f"  {line}" for line in tail)]
    return lines


def _tail(path: Path) -> list[str]:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _BYTES, 0))
        return file.read().decode(errors="replace").strip().splitlines()[-_LINES:]
