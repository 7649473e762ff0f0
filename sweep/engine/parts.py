"""Shares a study's chunks among the jobs of an array, which need no scheduler."""

from __future__ import annotations

import numbers
from typing import TypeAlias

from sweep.errors import InputError
from sweep.store.format.layout import Layout

Part: TypeAlias = tuple[int, int]


def chunks_of(layout: Layout, part: Part | None) -> range:
    """The chunks of a part. Part K of N takes every Nth, so that a costly region is shared by all."""
    if part is None:
        return range(layout.chunks)
    is_pair = isinstance(part, tuple | list) and len(part) == 2
    if not (is_pair and all(isinstance(n, numbers.Integral) for n in part) and 1 <= part[0] <= part[1]):
        shown = f"{part[0]}/{part[1]}" if is_pair else repr(part)
        fix = "Parts count from 1: give K/N, or (K, N) in Python, with K from 1 to N."
        raise InputError(f"There is no part {shown}.", fix)
    return range(part[0] - 1, layout.chunks, part[1])
