"""Says what is being derived or compiled, once that has taken long enough for someone to wonder."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

_QUIET = 1.5  # seconds from the start of a run in which nothing is said
_BRIEF = 0.2  # work that is shorter is never named
_BETWEEN_LINES, _REMINDER = 1.0, 30.0  # seconds before a new line, and before one is repeated
_LOOK, _LINGER = 0.05, 1.0  # seconds between the watcher's looks, and of quiet before it ends


@dataclass(eq=False)
class _AnnouncedRun:
    show: bool | None
    began: float
    said: set[str] = field(default_factory=set)
    said_at: float = -math.inf


@dataclass(eq=False)
class _Work:
    what: str
    began: float


_log = logging.getLogger("sweep")
_lock = threading.RLock()
_runs: list[_AnnouncedRun] = []
_under_way: list[_Work] = []
_watcher: threading.Thread | None = None


@contextlib.contextmanager
def announced(what: str) -> Iterator[None]:
    """Names the work of a block or a function, as in `with announced("Deriving R0"):`.

    Of nested blocks the innermost is shown. Quick work is never shown.
    """
    global _watcher
    work = _Work(what, time.monotonic())
    with announcements(None):
        with _lock:
            _under_way.append(work)
            if _watcher is None or not _watcher.is_alive():
                _watcher = threading.Thread(target=_watch, name="sweep-announcer", daemon=True)
                _watcher.start()
        try:
            yield
        finally:
            with _lock:
                _under_way.remove(work)


@contextlib.contextmanager
def announcements(show: bool | None) -> Iterator[None]:
    """Marks one run, whose work is announced on standard error if `show` is true.

    None keeps to an enclosing run, or else shows it where a person is watching. The logger `sweep` always
    gets the lines, at level INFO.
    """
    with _lock:
        if not _runs:
            run = _AnnouncedRun(show, time.monotonic())
        else:
            run = _runs[-1] if show is None else _AnnouncedRun(show, _runs[-1].began)
        _runs.append(run)
    try:
        yield
    finally:
        with _lock:
            _runs.remove(run)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _watch() -> None:
    global _watcher
    busy_at = time.monotonic()
    while True:
        time.sleep(_LOOK)
        with _lock:  # held while writing, so that no line follows the end of its work
            now = time.monotonic()
            if _under_way and _runs:
                busy_at = now
                _say_if_due(_runs[-1], now)
            elif now - busy_at > _LINGER:
                _watcher = None
                return


def _say_if_due(run: _AnnouncedRun, now: float) -> None:
    lasting = [work for work in _under_way if now - work.began >= _BRIEF]
    if not lasting or now - run.began < _QUIET:
        return
    what = lasting[-1].what
    is_new = what not in run.said
    if now - run.said_at < (_BETWEEN_LINES if is_new else _REMINDER):
        return
    run.said.add(what)
    run.said_at = now
    line = f"{what}..." if is_new else f"{what}, {now - run.began:.0f} seconds after the start..."
    _log.info("%s", line)
    with contextlib.suppress(OSError, ValueError):  # a closed stream
        if sys.stderr and (is_watched() if run.show is None else run.show):
            bars = getattr(sys.modules.get("tqdm"), "tqdm", None)  # it keeps a line clear of a progress bar
            (bars.write if bars else print)(line, file=sys.stderr)
            sys.stderr.flush()
