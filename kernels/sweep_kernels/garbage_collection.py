"""Keeps Python's cycle collector out of the way while large libraries load, in a process that is ours."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator

_may_pause = False


def allow_pauses() -> None:
    """For the command and its workers. In another program's process the collector is never touched."""
    global _may_pause
    _may_pause = True


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pauses the collector if that is allowed.

    Imports make many objects and no garbage, yet searching them takes a quarter of a short run.
    """
    if not (_may_pause and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # with the next line, moves every object to the oldest generation unsearched
        gc.unfreeze()
        gc.enable()
