"""The options of batch jobs, checked and put as dask-jobqueue takes them."""

from __future__ import annotations

import contextlib
import re
import shlex
import socket
import sys
from dataclasses import dataclass
from typing import Any

from sweep.engine.batch.systems import SYSTEMS
from sweep.errors import InputError, SweepError

_PLAIN_WORD = re.compile(r"[\w.:,@+-]+", re.ASCII)  # these settings become lines of a shell script
_NO_DASHBOARD = "127.0.0.1:0"  # dask serves HTTP even with its dashboard off


@dataclass(frozen=True)
class Batch:
    """The jobs to submit. What is None comes from dask-jobqueue's own configuration."""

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
        system, configured = SYSTEMS[self.system], self.configured()
        words = {
            "memory": self.memory,
            "walltime": self.walltime,
            "queue": self.queue,
            "account": self.account,
        }
        given: dict[str, Any] = {key: word for key, word in words.items() if word is not None}
        for key, word in list(given.items()):
            if not _PLAIN_WORD.fullmatch(word):
                raise InputError(f"Cannot use {word!r} for --{key}.", "Write it without spaces or quotes.")
            name = system.account_key if key == "account" else key
            if name not in configured:
                fix = f"Put its own command under jobqueue.{self.system}.job-extra-directives for dask."
                raise InputError(f"--{key} does not apply to {self.system}.", fix)
            given[name] = given.pop(key)
        given["cores"] = self.cores or configured.get("cores")
        given["memory"] = self.memory or configured.get("memory")
        if not (given["cores"] and given["memory"]):
            fix = f"Add --cores 16 --memory 32GB, say, or set them under jobqueue.{self.system} for dask."
            raise InputError("Each job needs a number of cores and an amount of memory.", fix)
        _check_memory(str(given["memory"]))
        quiet = ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD]
        given |= system.needs(given, configured)
        return given | {
            "python": configured.get("python") or shlex.quote(sys.executable),
            "worker_extra_args": [*quiet, *(configured.get("worker-extra-args") or ())],
            "silence_logs": "critical",  # dask logs the loss of a worker as an error, though the run goes on
            "scheduler_options": self._scheduler_options(configured),
        }

    def configured(self) -> dict[str, Any]:
        """This system's section of dask's configuration."""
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


def _check_memory(text: str) -> None:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError):
        if parse_bytes(text) >= 2**27:
            return
    raise InputError(f"{text!r} is not enough memory for a job, or not an amount.", "Write it as in 32GB.")
