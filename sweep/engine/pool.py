"""Where tasks run: on dask's threads in this process, or on a dask cluster."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from sweep.engine.allowance import allowed_cores
from sweep.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool(Protocol):
    @property
    def threads(self) -> int:
        """How many tasks can run at once, just now."""

    def map(
        self, function: Callable[[Any, Item], Result], items: Iterable[Item], shared: Any = None
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with `function(shared, item)`, in any order. A task may run more than once."""

    def check(self, function: Callable[[Any], None], shared: Any) -> None:
        """Calls `function(shared)` on every worker, and reports those where it fails."""

    def await_workers(self, threads: int) -> int:
        """Waits until workers with this many threads have joined, and counts those workers."""

    def narrowed(self, workers: int) -> contextlib.AbstractContextManager[Pool]:
        """A pool of only some of the workers."""

    def memory(self) -> tuple[int, int]:
        """The bytes and the threads of the worker that has the least memory for each thread."""


@contextlib.contextmanager
def open_pool(
    workers: int | None = None, client: Any = None, check_jobs: Callable[[], None] | None = None
) -> Iterator[Pool]:
    """A pool of threads, or of `client`: a `distributed.Client`, a cluster or a scheduler's address.

    `check_jobs` is called while a cluster lacks workers, and raises if none will come.
    """
    if client is None:
        from sweep.engine.threads import ThreadPool

        with contextlib.closing(ThreadPool(allowed_cores() if workers is None else _count(workers))) as pool:
            yield pool
    elif workers is not None:
        raise InputError(
            "Both a number of workers and a cluster are given.", "Give one: a cluster has its own."
        )
    else:
        from sweep.engine.cluster import connected

        with connected(client, check_jobs) as cluster:
            yield cluster


def _count(workers: Any) -> int:
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or int(workers) < 1:
        cause = f"The number of workers must be a whole number from 1, not {workers!r}."
        raise InputError(cause, "Leave it out to use every core.")
    return int(workers)
