"""The embedded pool: dask's threaded scheduler. Kernels release the GIL, so threads use every core."""

from __future__ import annotations

import contextlib
import functools
import itertools
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import dask.local

from sweep.engine.allowance import available_memory

_BATCH = 256  # tasks for each thread in one graph; threads idle only at a graph's end
_WAKE, _GRACE = 0.1, 1.0  # seconds
_this_thread = threading.local()


def stop_if_asked() -> None:
    """Lets a long task end early once nobody waits for its result."""
    if (stop := getattr(_this_thread, "stop", None)) and stop.is_set():
        raise CancelledError


class ThreadPool:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._maps: set[_Map] = set()

    def map(
        self, function: Callable[[Any, Any], Any], items: Iterable[Any], shared: Any = None
    ) -> Iterator[tuple[Any, Any]]:
        running = _Map(self.threads, functools.partial(function, shared), iter(items))
        self._maps.add(running)
        try:
            yield from running.results()
        finally:
            running.stop()
            self._maps.discard(running)

    def check(self, function: Callable[[Any], None], shared: Any) -> None:
        function(shared)

    def await_workers(self, threads: int) -> int:
        return self.threads

    def narrowed(self, workers: int) -> contextlib.closing[ThreadPool]:
        return contextlib.closing(ThreadPool(workers))

    def memory(self) -> tuple[int, int]:
        return available_memory(), self.threads

    def close(self) -> None:
        for running in list(self._maps):
            running.stop()


class _Map:
    """One call of `map`. It schedules from a thread of its own, so the caller takes results as they come.

    Its threads are daemons, unlike an executor's, so that a slow kernel cannot hold up an exit.
    """

    def __init__(self, threads: int, work: Callable[[Any], Any], items: Iterator[Any]) -> None:
        self._threads, self._work, self._items = threads, work, items
        self._started = 0
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outcomes: queue.Queue[Any] = queue.Queue(2 * threads)
        self._stop = threading.Event()
        self._scheduler = threading.Thread(target=self._schedule, name="sweep-scheduler", daemon=True)
        self._scheduler.start()

    def results(self) -> Iterator[tuple[Any, Any]]:
        while True:
            stop_if_asked()  # the caller may itself be a task
            try:
                outcome = self._outcomes.get(timeout=_WAKE)  # a signal may have gone to another thread
            except queue.Empty:
                continue
            if outcome is None:
                return
            if isinstance(outcome, BaseException):
                raise outcome
            yield outcome

    def stop(self) -> None:
        self._stop.set()
        self._scheduler.join(_GRACE)

    def _schedule(self) -> None:
        try:
            while not self._stop.is_set() and (graph := self._next_graph()):
                dask.local.get_async(
                    self._submit, self._threads, graph, list(graph), chunksize=1, callbacks=()
                )
        except BaseException as error:
            self._hand_over(error)
        self._hand_over(None)
        for _ in range(self._started):
            self._calls.put(None)

    def _next_graph(self) -> dict[Any, Any]:
        """Dask starts with the key that sorts last, so these keys keep the items' order."""
        batch = itertools.islice(self._items, _BATCH * self._threads)
        return {
            f"task-{10**9 - at:010}": (functools.partial(self._run, one),) for at, one in enumerate(batch)
        }

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._started < self._threads:
            threading.Thread(target=self._serve, name="sweep-worker", daemon=True).start()
            self._started += 1
        future: Future[Any] = Future()
        self._calls.put((future, functools.partial(function, *arguments)))
        return future

    def _serve(self) -> None:
        _this_thread.stop = self._stop
        for future, call in iter(self._calls.get, None):
            future.set_result(call())

    def _run(self, item: Any) -> None:
        try:
            stop_if_asked()
            self._hand_over((item, self._work(item)))
        except BaseException as error:
            self._hand_over(error)

    def _hand_over(self, outcome: Any) -> None:
        while not self._stop.is_set():
            with contextlib.suppress(queue.Full):
                return self._outcomes.put(outcome, timeout=_WAKE)
        return None
