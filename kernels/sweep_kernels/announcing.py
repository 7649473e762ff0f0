"""Says what is being derived or compiled, once that has taken long enough for someone to wonder."""

from __future__ import annotations

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator

_QUIET = 0.5  # seconds of announced work before the first line
_BETWEEN_LINES, _REMINDER = 1.0, 30.0
_LOOK = 0.05
_IDLE = 1.0  # seconds without announced work, after which the next is a new start-up

_log = logging.getLogger("sweep")
_lock = threading.Lock()
_under_way: dict[object, str] = {}
_choices: list[bool] = []
_watcher: threading.Thread | None = None


@contextlib.contextmanager
def announced(what: str) -> Iterator[None]:
    """Names the work of a block or a function, as in `with announced("Deriving R0"):`.

    Of nested blocks the innermost is shown. Quick work is never shown.
    """
    global _watcher
    token = object()
    with _lock:
        _under_way[token] = what
        if _watcher is None or not _watcher.is_alive():
            _watcher = threading.Thread(target=_watch, name="sweep-announcer", daemon=True)
            _watcher.start()
    try:
        yield
    finally:
        with _lock:
            del _under_way[token]


@contextlib.contextmanager
def announcements(show: bool | None) -> Iterator[None]:
    """Turns the lines on standard error on or off. By default they appear where a person is watching.

    The logger `sweep` always gets them, at level INFO.
    """
    if show is None:
        yield
        return
    _choices.append(show)
    try:
        yield
    finally:
        _choices.pop()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _watch() -> None:
    global _watcher
    busy, said = 0.0, None
    looked = busy_at = time.monotonic()
    said_at = looked - _BETWEEN_LINES
    while True:
        time.sleep(_LOOK)
        before, looked = looked, time.monotonic()
        with _lock:  # held while writing, so that no line follows the end of its work
            if not _under_way:
                if looked - busy_at > _IDLE:
                    _watcher = None
                    return
                continue
            what, busy_at = next(reversed(_under_way.values())), looked
            busy += looked - before
            if busy >= _QUIET and looked - said_at >= (_REMINDER if what == said else _BETWEEN_LINES):
                _say(f"{what} ({busy:.0f} s so far)..." if what == said else f"{what}...")
                said, said_at = what, looked


def _say(line: str) -> None:
    _log.info("%s", line)
    with contextlib.suppress(OSError, ValueError):  # a closed stream
        if sys.stderr and (_choices[-1] if _choices else is_watched()):
            print(line, file=sys.stderr, flush=True)
