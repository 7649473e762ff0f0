"""The `sweep` command as a process of its own: its settings, its signals and its exit."""

from __future__ import annotations

import _thread
import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

from sweep.engine.own_process import tune_process
from sweep_kernels import announcements

_AGAIN = 0.05  # seconds until an interrupt that a library swallowed is raised again
_interrupted = threading.Event()


def as_process(command: Callable[[], int]) -> int:
    """Runs a command for its exit status. SIGTERM acts as Ctrl-C does, and neither gives a traceback."""
    tune_process()
    atexit.register(gc.freeze)  # spares the exit a search for cycles through every library
    sys.unraisablehook = _on_swallowed
    try:
        signal.signal(signal.SIGTERM, _on_signal)
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as it is for a shell's background job
            signal.signal(signal.SIGINT, _on_signal)
        with announcements(True):
            status = command()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    except BaseException:
        if not _interrupted.is_set():  # a library that is loading may turn the interrupt into another error
            raise
        _exit_at_once(1, "error: Interrupted.\n")
    if _interrupted.is_set():
        _exit_at_once(status)
    return status


def _on_signal(number: int, frame: Any) -> None:
    _interrupted.set()
    raise KeyboardInterrupt


def _on_swallowed(report: Any) -> None:
    """Raises again an interrupt that fell in a finaliser or a callback, where Python only prints it."""
    if not _interrupted.is_set():
        sys.__unraisablehook__(report)
    elif isinstance(report.exc_value, KeyboardInterrupt):
        threading.Timer(_AGAIN, _thread.interrupt_main, [signal.SIGTERM]).start()


def _exit_at_once(status: int, message: str = "") -> NoReturn:
    """Ends the process without waiting for a compiler or a kernel, which cannot be stopped half-way."""
    with contextlib.suppress(BaseException):
        sys.stderr.write(message)
        sys.stderr.flush()
        sys.stdout.flush()
    os._exit(status)
