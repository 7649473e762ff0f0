"""Lets the scenarios of one draw reuse what they have in common, while each stage stays a pure function."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

# Results that are kept at once. More would let later trials of a threshold search share too, and take memory.
_MOST_KEPT = 16

_kept: ContextVar[dict[Hashable, Any] | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def sharing() -> Iterator[None]:
    """A block in which this thread's calls of `shared` reuse each other's results."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def shared(key: Callable[[], Hashable], compute: Callable[[], T]) -> T:
    """What `compute` gives, or gave for an equal key within `sharing`. The caller must not change it."""
    if (kept := _kept.get()) is None:
        return compute()
    if (name := key()) in kept:
        return kept[name]
    result = compute()
    if len(kept) < _MOST_KEPT:
        kept[name] = result
    return result
