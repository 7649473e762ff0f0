"""Keeps Ctrl-C out of code that cannot survive it, by running that code in another thread.

Python raises KeyboardInterrupt only in the main thread. Raised inside a callback from LLVM or HDF5, it
leaves the library half-way through a change, and the process later aborts.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")

_WAKE = 0.1  # seconds; a signal may have gone to another thread


def shielded(
    work: Callable[[], Result], *, finish_first: bool = False, on_interrupt: Callable[[], None] | None = None
) -> Result:
    """What `work` returns. After Ctrl-C it runs on to its end, and Python's exit waits for it.

    The interrupt is raised at once, or with `finish_first` when the work has ended. `on_interrupt`
    may ask it to end early.
    """
    outcome: Future[Result] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="sweep-shielded", daemon=False).start()
        _await(outcome)
    except KeyboardInterrupt:
        if on_interrupt:
            on_interrupt()
        if not outcome.cancel() and finish_first:
            _await(outcome)
        raise
    return outcome.result()


def _await(outcome: Future[Result]) -> None:
    while not outcome.done():
        wait([outcome], _WAKE)
