"""Lets Ctrl-C end a continuation without losing the branches that are done."""

from __future__ import annotations

import xarray as xr


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a continuation. `dataset` has the branches or curves that were done."""

    def __init__(self, dataset: xr.Dataset) -> None:
        super().__init__()
        self.dataset = dataset


class Interruption:
    """A block that Ctrl-C ends early. The code after the block goes on, and can ask whether it `happened`."""

    happened = False

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self.happened = isinstance(error, KeyboardInterrupt)
        return self.happened
