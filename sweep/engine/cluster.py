"""The pool on dask.distributed, whose workers may join, leave and die while it runs."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import math
import os
import pickle
import queue
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
import distributed

from sweep.engine.allowance import available_memory
from sweep.engine.own_process import tune_process
from sweep.errors import InputError, SweepError
from sweep.version import __version__

_WINDOW = 4  # tasks in flight for each thread
_RECOUNT = 1.0  # seconds between looks at the cluster's size
_PATIENCE = 5.0  # seconds without a worker before the user is told
_INLINE_BYTES = 2**17  # a larger payload becomes one task that the others depend on
_DEATHS = 3  # times that dask may give up on a task because its workers died
_AGAIN = "Then run the same command again. Finished chunks are kept."


class _Client(distributed.Client):
    """A client that closes if it cannot connect. Left to the collector, it can deadlock the next one."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.close()
            raise


@contextlib.contextmanager
def connected(target: Any, check_jobs: Callable[[], None] | None = None) -> Iterator[ClusterPool]:
    if isinstance(target, distributed.Client):
        yield ClusterPool(target)
        return
    if not (isinstance(target, str) and target or hasattr(target, "scheduler_address")):
        cause = f"{target!r} is not a dask client, a cluster or a scheduler's address."
        raise InputError(cause, "An address looks like tcp://HOST:8786.")
    is_file = isinstance(target, str) and target.endswith(".json")
    if is_file and not os.path.exists(target):  # dask would wait for it without end
        raise InputError(f"There is no file {target}.", "Start `dask scheduler --scheduler-file` first.")
    try:
        client = _Client(**{"scheduler_file" if is_file else "address": target}, set_as_default=False)
    except ValueError as error:
        raise InputError(f"Cannot read the address {target!r}: {error}", "Give tcp://HOST:PORT.") from None
    except OSError:
        fix = "Start `dask scheduler` there, or correct the address."
        raise SweepError(f"No dask scheduler answers at {target}.", fix) from None
    with contextlib.closing(client):
        yield ClusterPool(client, check_jobs=check_jobs)


class ClusterPool:
    def __init__(
        self,
        client: distributed.Client,
        only: list[str] | None = None,
        check_jobs: Callable[[], None] | None = None,
    ) -> None:
        self.client, self._check_jobs = client, check_jobs
        self._only = only  # the addresses of the workers to use, if not all
        self._threads, self._counted_at = 0, -math.inf

    @property
    def threads(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT:
            self._workers()
        return self._threads

    def map(
        self, function: Callable[[Any, Any], Any], items: Iterable[Any], shared: Any = None
    ) -> Iterator[tuple[Any, Any]]:
        window = _Window(self.client, self._only, _payload(function, shared), iter(items))
        try:
            with self._explained():
                yield from window.results(lambda: self.threads or sum(self._awaited().values()))
        finally:
            window.cancel()

    def check(self, function: Callable[[Any], None], shared: Any) -> None:
        self._awaited()
        with self._explained():
            faults = self.client.run(
                _inspector(), __version__, _payload(function, shared), workers=self._only, on_error="ignore"
            )
        if lines := [f"{address} {fault}" for address, fault in sorted(faults.items()) if fault]:
            raise SweepError(
                "\n  ".join([f"{len(lines)} of {len(faults)} workers cannot take part:", *lines[:10]]),
                f"Every worker needs episweep {__version__}, and the store at the same path or address.",
            )

    def memory(self) -> tuple[int, int]:
        with self._explained():
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [(one["memory_limit"], one["nthreads"]) for one in workers if one["memory_limit"]]
        return min(limits, key=lambda limit: limit[0] / limit[1], default=(available_memory(), 1))

    def await_workers(self, threads: int) -> int:
        return len(self._awaited(threads))

    def narrowed(self, workers: int) -> contextlib.nullcontext[ClusterPool]:
        return contextlib.nullcontext(
            ClusterPool(self.client, sorted(self._workers())[:workers], self._check_jobs)
        )

    def _workers(self) -> dict[str, int]:
        """The threads of each worker, by address."""
        with self._explained():
            workers = self.client.nthreads(self._only)
        self._threads, self._counted_at = sum(workers.values()), time.monotonic()
        return workers

    def _awaited(self, threads: int = 1) -> dict[str, int]:
        since: float | None = time.monotonic()
        while sum((workers := self._workers()).values()) < threads:
            if self._check_jobs:
                self._check_jobs()
            if since and time.monotonic() - since > _PATIENCE:
                print("Waiting for workers to join the scheduler.", file=sys.stderr, flush=True)
                since = None
            time.sleep(0.1)
        return workers

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        lost = SweepError("The connection to the dask scheduler is lost.", f"Start it again. {_AGAIN}")
        if self.client.status != "running":
            raise lost
        try:
            yield
        except (distributed.comm.CommClosedError, CancelledError) as error:
            raise lost from error
        except Exception as error:
            if self.client.status == "running":
                raise
            raise lost from error


class _Window:
    """The tasks in flight. Their number follows the cluster's size, not the study's."""

    def __init__(
        self, client: distributed.Client, only: list[str] | None, payload: bytes, items: Iterator[Any]
    ) -> None:
        self._client, self._only, self._items = client, only, enumerate(items)
        self._token = uuid.uuid4().hex
        # Unlike scattered data, a task's result is made again if the workers that hold it die.
        self._payload = (
            payload if len(payload) <= _INLINE_BYTES else client.submit(bytes, payload, pure=False)
        )
        self._pending: dict[distributed.Future, tuple[int, Any]] = {}
        self._ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        self._deaths: collections.Counter[int] = collections.Counter()

    def results(self, count_threads: Callable[[], int]) -> Iterator[tuple[Any, Any]]:
        while True:
            size = _WINDOW * count_threads()
            # Refilling by halves shares the cost of a submission among several tasks.
            if len(self._pending) <= size // 2:
                self._submit(list(itertools.islice(self._items, size - len(self._pending))))
            if not self._pending:
                return
            yield from self._collect()

    def cancel(self) -> None:
        if self._pending and self._client.status == "running":
            self._client.cancel(list(self._pending))

    def _submit(self, numbered: list[tuple[int, Any]]) -> None:
        if not numbered:
            return
        futures = self._client.map(
            _call,
            [cloudpickle.dumps(item) for _, item in numbered],  # or dask would look for its keys in them
            key=[f"sweep-{self._token}{number:x}{self._deaths[number]}" for number, _ in numbered],
            workers=self._only,
            version=__version__,
            payload=self._payload,
        )
        for future, entry in zip(futures, numbered, strict=True):
            self._pending[future] = entry
            future.add_done_callback(self._ended.put)

    def _collect(self) -> Iterator[tuple[Any, Any]]:
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=_RECOUNT))
            while True:
                ended.append(self._ended.get_nowait())
        for future in [future for future in ended if future.status in ("error", "cancelled")]:
            ended.remove(future)
            self._retry(future)
        try:
            results = self._client.gather(ended)
        except distributed.KilledWorker:  # a result was lost with its worker, and so was its repeat
            for future in ended:
                self._ended.put(future)
            return
        for future, result in zip(ended, results, strict=True):
            yield self._pending.pop(future)[1], result

    def _retry(self, future: distributed.Future) -> None:
        number, item = self._pending.pop(future)
        try:
            future.result()
        except distributed.KilledWorker:
            self._deaths[number] += 1
            if self._deaths[number] == _DEATHS:
                fix = f"Look in the workers' logs; they may need more memory. {_AGAIN}"
                raise SweepError("Workers died again and again on one task.", fix) from None
        self._submit([(number, item)])


def _payload(function: Callable[..., Any], shared: Any) -> bytes:
    return zlib.compress(cloudpickle.dumps((function, shared)), 1)


@functools.lru_cache(maxsize=2)
def _unpacked(payload: bytes) -> Any:
    """The payload's objects, made once for each process so that kernels are loaded once."""
    return pickle.loads(zlib.decompress(payload))


def _call(item: bytes, *, version: str, payload: bytes) -> Any:
    worker = distributed.get_worker()
    address = worker.address
    if worker.nanny:  # the process is the worker's alone, and never a host program
        tune_process()
    if version != __version__:  # it joined after the workers were checked
        cause = f"The worker {address} runs episweep {__version__}, not {version}."
        raise SweepError(cause, f"Upgrade or stop it. {_AGAIN}")
    function, shared = _unpacked(payload)
    try:
        return function(shared, pickle.loads(item))
    except SweepError as error:
        raise type(error)(f"{error.cause} (On the worker {address}.)", error.fix, error.place) from None


def _inspector() -> Callable[[str, bytes], str | None]:
    """The check of a worker. Being nested, it travels by value and runs where this package is missing."""

    def inspect(version: str, payload: bytes) -> str | None:
        try:
            from sweep.version import __version__ as installed
        except ImportError:
            return "does not have episweep"
        if installed != version:
            return f"runs episweep {installed}"
        try:
            function, shared = pickle.loads(zlib.decompress(payload))
            function(shared)
        except Exception as error:
            return getattr(error, "cause", repr(error))
        return None

    return inspect
