"""Says how far a fit has come: its phase, the best log-likelihood so far, and the time left."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence

from sweep.engine.progress import progress_bar
from sweep_kernels import is_watched

_QUIET = 1.5  # seconds at the start in which no line is written
_BETWEEN_LINES, _BETWEEN_PHASES, _BETWEEN_RECORDS, _BETWEEN_REDRAWS = 30.0, 1.0, 5.0, 0.2  # seconds

_log = logging.getLogger("sweep")


class Progress:
    """The state of a fit, which its likelihood keeps up to date. Work is counted in log-likelihoods."""

    def __init__(self, listeners: Sequence[Callable[[Progress], None]] = ()) -> None:
        self.phase, self.best, self.gradient_cost = "starting", -math.inf, 1.0
        self._listeners, self._began = listeners, time.monotonic()
        self._work, self._work_before_phase, self._expected = 0.0, 0.0, 0.0

    def begin(self, phase: str, *, evaluations: float = 0, gradients: float = 0) -> None:
        """Names the work from now on, and says how much of it the rest of the fit should take, if known."""
        self.phase, self._work_before_phase = phase, self._work
        self._expected = self._work + evaluations + gradients * self.gradient_cost

    def reach(self, fraction: float) -> None:
        """Says how much of the last phase is done."""
        if fraction > 0:
            self._expected = self._work_before_phase + self.work_in_phase / fraction

    def count(self, work: float, best: float) -> None:
        self._work += work
        self.best = max(self.best, best)
        for listener in self._listeners:
            listener(self)

    @property
    def work_in_phase(self) -> float:
        return self._work - self._work_before_phase

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def __str__(self) -> str:
        best = f"; best log-likelihood {self.best:.7g}" if self.best > -math.inf else ""
        left = "time left unknown"
        if 0 < self._work < self._expected:
            left = f"about {_duration(self.seconds * (self._expected / self._work - 1))} left"
        return f"{self.phase}{best}; {_duration(self.seconds)} so far, {left}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextlib.contextmanager
def shown_progress(show: bool | None, record: Callable[[str], None] | None = None) -> Iterator[Progress]:
    """A `Progress` that is one changing line where a person is watching, and a line now and then in a log.

    Args:
        show: Whether standard error gets it. By default it does where a person is watching. The logger
            `sweep` always gets the lines.
        record: Is given the line every few seconds, and when the work is cut short.
    """
    is_live = is_watched() and show is not False

    def write(line: str) -> None:
        _log.info("%s", line)
        if show and not is_live:
            print(line, file=sys.stderr, flush=True)

    with progress_bar(0, 0, is_live, line_only=True) as bar:
        listeners = [_paced(write, _BETWEEN_LINES), _paced(record or str, _BETWEEN_RECORDS)]
        if is_live:
            listeners.append(_paced(bar.set_description_str, _BETWEEN_REDRAWS))
        progress = Progress(listeners)
        try:
            yield progress
        except KeyboardInterrupt:
            if record:
                record(str(progress))
            raise


def _paced(say: Callable[[str], object], interval: float) -> Callable[[Progress], None]:
    """A listener that passes the line on at this interval, and sooner when the phase has changed."""
    due, earliest, phase = 0.0, min(interval, _QUIET), ""

    def listen(progress: Progress) -> None:
        nonlocal due, earliest, phase
        now, current = progress.seconds, progress.phase.partition(",")[0]
        if now >= earliest and (now >= due or current != phase):
            due, earliest, phase = now + interval, now + min(interval, _BETWEEN_PHASES), current
            say(str(progress))

    return listen
