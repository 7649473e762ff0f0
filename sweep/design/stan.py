"""Finds the warm-up rows of a CSV file that Stan wrote. They are not draws from the posterior."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sweep.errors import InputError, Place
from sweep.text.decoding import decode
from sweep.text.tables.cells import Cells

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_END_OF_WARM_UP = re.compile(r"#\s*Adaptation terminated")


@dataclass
class _Chain:
    """The lines of one chain. Several may be joined end to end in a file."""

    header: int
    settings: dict[str, str] = field(default_factory=dict)
    adapted: int | None = None  # the line of the comment that ends its warm-up

    @property
    def saved_warm_up(self) -> int:
        """The rows that its settings promise, for a chain that ran without adaptation."""
        iterations = self.settings.get("num_warmup", self.settings.get("warmup", ""))
        thin = self.settings.get("thin", "1")
        is_saved = self.settings.get("save_warmup") in ("1", "true")
        if not (is_saved and iterations.isdecimal() and thin.isdecimal()):
            return 0
        has_none = "fixed_param" in (self.settings.get("algorithm"), self.settings.get("sampler_t"))
        return 0 if has_none else math.ceil(int(iterations[:15]) / max(int(thin[:15]), 1))


def without_warm_up(cells: Cells, path: Path) -> tuple[Cells, int]:
    """The table's draws, and the number of rows that were left out."""
    if "lp__" not in cells.headings or not cells.separator or cells.lines is None:
        return cells, 0
    lines = np.asarray(cells.lines)
    kept = np.ones(len(lines), bool)
    for chain in _chains(decode(path.read_bytes(), Place(str(path)))):
        first = int(np.searchsorted(lines, chain.header))
        last = first + chain.saved_warm_up if chain.adapted is None else np.searchsorted(lines, chain.adapted)
        kept[first:last] = False
    if kept.all():
        return cells, 0
    if not kept.any():
        cause = "This chain has only warm-up rows, which are not draws from the posterior."
        raise InputError(cause, "Let Stan finish sampling, or leave the file out.", Place(str(path)))
    columns = [column[kept] for column in cells.columns]
    return dataclasses.replace(cells, columns=columns, lines=lines[kept].tolist()), int((~kept).sum())


def _chains(text: str) -> Iterator[_Chain]:
    chain: _Chain | None = None
    settings: dict[str, str] = {}
    for number, row in enumerate(text.split("\n"), 1):
        line = row.lstrip(' "')
        if setting := _SETTING.match(line):
            settings[setting[1]] = setting[2].lower()
        elif chain and _END_OF_WARM_UP.match(line):
            chain.adapted = number
        elif "lp__" in line and not line.startswith("#"):
            yield from [chain] if chain else ()
            chain, settings = _Chain(number, settings), {}
    yield from [chain] if chain else ()
