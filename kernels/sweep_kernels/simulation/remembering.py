"""Keeps kernels and their costs in the cache, under a digest of all that they were derived from.

Machine code is cached by its statements, but writing those for a large model takes as long as many runs.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import pickle
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np

from sweep_kernels.cache import digest, remembered_bytes
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.codegen.target import describe_target
from sweep_kernels.garbage_collection import collector_paused
from sweep_kernels.symbolic.expr import Expr, dump

Derived = TypeVar("Derived")


class _ForeignError(Exception):
    """An object whose code lies outside this package, so that no digest of the package covers it."""


def remembered_derivation(sources: tuple[Hashable, ...], derive: Callable[[], Derived]) -> Derived:
    """What `derive` gives. It must depend only on `sources`: dataclasses, containers, arrays and graphs."""
    derived: list[Derived] = []

    def pickled() -> bytes:
        derived.append(derive())
        if isinstance(derived[0], Kernel):
            _ = derived[0].program.key  # worked out now, so that it is kept too
        return pickle.dumps(derived[0])

    with collector_paused():
        try:
            key = digest(*map(_fingerprint, sources), describe_target())
        except _ForeignError:
            return derive()
        contents = remembered_bytes("derived", ".pickle", key, pickled)
        return derived[0] if derived else pickle.loads(contents)


@functools.lru_cache(maxsize=64, typed=True)
def _fingerprint(source: Hashable) -> str:
    graphs: list[Expr] = []
    return digest(repr(_described(source, graphs)), repr(dump(graphs)))


def _described(value: Any, graphs: list[Expr]) -> Any:
    """Plain data that differs wherever `value` does, apart from its expressions, which go into `graphs`."""
    match value:
        case None | bool() | int() | float() | str() | enum.Enum():
            return value
        case Expr():
            graphs.append(value)
            return ...
        case np.ndarray():
            return value.shape, value.dtype.str, digest(value.tobytes())
        case frozenset():
            return sorted(value)
        case Mapping():
            return _described(list(value.items()), graphs)
        case tuple() | list():
            return [_described(item, graphs) for item in value]
    kind = value if isinstance(value, type) else type(value)
    if not kind.__module__.startswith("sweep_kernels.") or not (
        kind is value or dataclasses.is_dataclass(kind)
    ):
        raise _ForeignError
    fields = () if kind is value else dataclasses.fields(value)
    return (
        kind.__module__,
        kind.__name__,
        [_described(getattr(value, field.name), graphs) for field in fields],
    )
