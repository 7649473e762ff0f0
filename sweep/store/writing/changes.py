"""Says how a study differs from the one that a store was started with."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

_ABSENT = object()
_LONGEST = 60


def changes(before: Any, after: Any, path: str = "") -> Iterator[str]:
    """A line for each entry that differs between two JSON values."""
    if isinstance(before, dict) and after is _ABSENT and before:
        after = {}
    if isinstance(after, dict) and before is _ABSENT and after:
        before = {}
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            inner = f"{path}.{key}" if path else key
            yield from changes(before.get(key, _ABSENT), after.get(key, _ABSENT), inner)
    elif _are_long_lists(before, after):
        for index, (old, new) in enumerate(zip(before, after, strict=True)):
            yield from changes(old, new, f"{path}[{index}]")
    elif before != after:
        yield f"{path} was {_shown(before)} and is now {_shown(after)}"


def _are_long_lists(before: Any, after: Any) -> bool:
    are_lists = isinstance(before, list) and isinstance(after, list)
    return are_lists and len(before) == len(after) and len(json.dumps(before)) > _LONGEST


def _shown(value: Any) -> str:
    text = "absent" if value is _ABSENT else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 2 * _LONGEST else f"{text[: 2 * _LONGEST]}..."
