"""Counts and ranges, kept for each chunk so that a summary never has to read the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.store.format.layout import Layout
from sweep.store.format.schema import Column

Tally: TypeAlias = dict[str, Any]


def tally(columns: Sequence[Column], values: Mapping[str, NDArray[Any]], count: int) -> Tally:
    """The counts and ranges of the first `count` points, in arrays whose last dimension runs over points."""
    counts, ranges = {}, {}
    for column in columns:
        array = values[column.name][..., :count]
        meanings = "false true" if column.dtype == "bool" else column.attrs.get("flag_meanings")
        if meanings:
            codes = enumerate(meanings.split())
            counts[column.name] = {word: int(np.count_nonzero(array.view(np.int8) == n)) for n, word in codes}
        elif array.dtype.kind == "f" and not column.dims and not column.is_input:
            ranges[column.name] = _range(array)
    return {"computed": count, "counts": counts, "ranges": ranges}


def summary(layout: Layout, tallies: Iterable[Tally]) -> dict[str, Any]:
    counts: dict[str, dict[str, int]] = {"status": {"not_computed": 0}}
    ranges: dict[str, dict[str, Any]] = {}
    computed = done = 0
    for one in tallies:
        computed, done = computed + one["computed"], done + 1
        for name, words in one["counts"].items():
            counts[name] = {word: n + counts.get(name, {}).get(word, 0) for word, n in words.items()}
        for name, extent in one["ranges"].items():
            ranges[name] = _joined(ranges[name], extent) if name in ranges else extent
    for words in counts.values():
        if "not_computed" in words:
            words["not_computed"] += layout.points - computed
    progress = {"points": layout.points, "computed": computed, "chunks": layout.chunks, "chunks_done": done}
    return progress | {"counts": counts, "ranges": ranges}


def _range(array: NDArray[Any]) -> dict[str, Any]:
    """The ends of the finite values. Adding zero turns -0.0 into 0.0, which would depend on order."""
    counts = {"above_one": int(np.count_nonzero(array > 1)), "nan": 0, "infinite": 0}
    low, high = array.min(), array.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        finite = array[np.isfinite(array)]
        counts["nan"] = int(np.count_nonzero(np.isnan(array)))
        counts["infinite"] = array.size - finite.size - counts["nan"]
        if not finite.size:
            return {"min": None, "max": None} | counts
        low, high = finite.min(), finite.max()
    return {"min": float(low) + 0.0, "max": float(high) + 0.0} | counts


def _joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    ends = [extent[end] for extent in (first, second) for end in ("min", "max") if extent[end] is not None]
    totals = {key: first[key] + second[key] for key in ("above_one", "nan", "infinite")}
    return {"min": min(ends, default=None), "max": max(ends, default=None)} | totals
