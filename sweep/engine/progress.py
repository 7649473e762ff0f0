"""The progress bar, with the rate and the time left, in a terminal or a notebook."""

from __future__ import annotations

import sys
import warnings
from typing import Any

_LOG_SECONDS = 30.0  # between updates where the output is a file


def progress_bar(total: int, done: int, show: bool | None) -> Any:
    """A tqdm bar over points. By default it is shown only where a person is watching."""
    watched = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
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
        mininterval=0.1 if watched else _LOG_SECONDS,
        dynamic_ncols=watched and not _in_notebook(),
        disable=not (watched if show is None else show),
    )


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
