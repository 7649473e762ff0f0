"""The progress bar, with the rate and the time left, in a terminal or a notebook."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from sweep_kernels import in_notebook, is_watched

_LOG_SECONDS = 30.0  # between updates where the output is a file


@contextlib.contextmanager
def progress_counter(total: int, done: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that moves a bar on by some points, from any thread."""
    if not (is_watched() if show is None else show):  # tqdm need not be imported, then
        yield lambda points: None
        return
    lock = threading.Lock()
    with progress_bar(total, done, show) as bar:

        def advance(points: int) -> None:
            with lock:
                bar.update(points)

        yield advance


def progress_bar(total: int, done: int, show: bool | None, *, line_only: bool = False) -> Any:
    """A tqdm bar over points, or just its line of text. By default it is shown where someone is watching."""
    watched = is_watched()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without ipywidgets gets the text bar
        from tqdm.auto import tqdm
    return tqdm(
        total=total,
        initial=done,
        unit=" points",
        unit_scale=True,
        smoothing=0.05,
        miniters=1,
        bar_format="{desc}" if line_only else None,
        leave=not line_only,
        mininterval=0.1 if watched else _LOG_SECONDS,
        dynamic_ncols=watched and not in_notebook(),
        disable=not (watched if show is None else show),
    )
