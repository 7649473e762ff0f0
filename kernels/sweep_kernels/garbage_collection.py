"""Keeps Python's cycle collector out of the way while large libraries load."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Imports make many objects and no garbage, yet searching them takes a quarter of a short run."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            _age_everything()
            gc.enable()


def _age_everything() -> None:
    """Moves all objects to the oldest generation unsearched, unless the program has frozen some itself."""
    if not gc.get_freeze_count():
        gc.freeze()
        gc.unfreeze()
