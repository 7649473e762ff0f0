"""A model or a study as a user wrote it, in a file or in Python, with the place of every key."""

from __future__ import annotations

import copy
import functools
import reprlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, choices, suggest
from sweep.text.decoding import decode, read_bytes
from sweep.text.limits import MAX_FILE_BYTES, check_limit
from sweep.text.locating import Keys, key_lines
from sweep.text.toml import excerpt, read_toml


class Document:
    """Nested values with their places. Methods take the keys and list positions that lead to a value."""

    def __init__(
        self,
        data: Mapping[str, Any],
        label: str | None = None,
        source: str = "",
        *,
        lines: Mapping[Keys, int] | None = None,
    ) -> None:
        """Wraps `data`, whose lines are found in the TOML `source` unless they are given."""
        self.data = data
        self.label = label
        self._source = source
        self._given_lines = lines
        self._top_level: Collection[str] = ()

    @classmethod
    def read(cls, path: str | Path, place: Place | None = None) -> Document:
        """The document in a file. `place` is where the file was named."""
        return cls.decoded(read_bytes(Path(path), MAX_FILE_BYTES, place), str(path))

    @classmethod
    def decoded(cls, content: bytes, label: str) -> Document:
        check_limit(
            len(content), MAX_FILE_BYTES, "bytes in this file", "Is it the file that you meant?", Place(label)
        )
        data, source = read_toml(decode(content, Place(label)), label)
        return cls(data, label, source)

    @classmethod
    def of(cls, mapping: Mapping[str, Any], label: str | None = None) -> Document:
        return cls(dict(mapping), label)

    def holding(self, data: Mapping[str, Any]) -> Document:
        """Other values at the same places."""
        other = copy.copy(self)
        other.data = data
        return other

    @property
    def is_translated(self) -> bool:
        """Whether it stands for a file in another format."""
        return self._given_lines is not None

    @functools.cached_property
    def _lines(self) -> Mapping[Keys, int]:
        return self._given_lines or key_lines(self._source)

    @functools.cached_property
    def _rows(self) -> list[str]:
        return self._source.split("\n")

    def place(self, *keys: str | int) -> Place:
        """Where the value stands; for one that is absent, the line of the table that lacks it."""
        path = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)
        label = excerpt(path.removeprefix(".")) or None
        for length in range(len(keys), 0, -1):
            if line := self._lines.get(keys[:length]):
                row = excerpt(self._rows[line - 1][:1000]) if self._source else None
                return Place(self.label, line, label, row)
        return Place(self.label, key=label)

    def get(self, *keys: str | int) -> Any:
        """The value, or None."""
        value: Any = self.data
        for key in keys:
            try:
                value = value[key]
            except (KeyError, IndexError, TypeError):
                return None
        return value

    def table(self, *keys: str | int) -> Mapping[str, Any]:
        """The table, or an empty one."""
        return self._typed(keys, Mapping, {}, "A table", "Write key = value lines under a [heading].")

    def text(self, *keys: str | int) -> str:
        """The text, or an empty one."""
        return self._typed(keys, str, "", "Text", "Put it in quotes.")

    def choice(self, keys: Keys, allowed: Sequence[str], *, any_case: bool = False) -> str:
        """The text, which is one of the choices or is absent."""
        chosen = self.text(*keys).lower() if any_case else self.text(*keys)
        if chosen and chosen not in allowed:
            cause = f"{chosen[:60]!r} is not a choice for `{keys[-1]}`."
            raise InputError(cause, suggest(chosen[:60], allowed), self.place(*keys))
        return chosen

    def flag(self, *keys: str | int) -> bool:
        """True or false; false if absent."""
        return bool(self._typed(keys, bool | np.bool_, False, "true or false", "Write it without quotes."))

    def items(self, *keys: str | int) -> list[Any]:
        """The list, or an empty one. One text stands for a list of it."""
        value = self.get(*keys)
        if isinstance(value, str):
            return [value]
        if getattr(value, "ndim", None) == 1:  # NumPy, pandas or xarray
            return list(np.asarray(value))
        return list(
            self._typed(keys, list | tuple, (), "A list", "Write [a, b], or [[name]] above each table.")
        )

    def _typed(self, keys: Keys, kind: Any, default: Any, wanted: str, fix: str) -> Any:
        value = self.get(*keys)
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{wanted} is needed here, not {reprlib.repr(value)}.", fix, self.place(*keys))
        return default if value is None else value

    def check_keys(self, allowed: Iterable[str], *keys: str | int) -> None:
        """Refuses any other key in that table. Check the top level first, so that its strays are known."""
        names = list(allowed)
        if not keys:
            self._top_level = names
        for key in self.table(*keys):
            if key not in names:
                fix = suggest(str(key)[:100], names)
                if len(keys) > 1 and key in self._top_level:
                    # It may well be meant for this entry alone, so moving it would change the study.
                    fix = f"{choices(names)} As a top-level key, '{key}' would hold for the whole file."
                    cause = f"[{'.'.join(map(str, keys))}] cannot have the key {key!r}."
                    raise InputError(cause, fix, self.place(*keys, key))
                raise self.misplaced(*keys, key) or InputError(
                    f"Unknown key {key!r}.", fix, self.place(*keys, key)
                )

    def misplaced(self, *keys: str | int) -> InputError | None:
        """The error for a key that is wrong where it stands, if it belongs at the top level."""
        if len(keys) < 2 or keys[-1] not in self._top_level:
            return None
        cause = f"'{keys[-1]}' is a top-level key, but here it falls under the table [{keys[0]}]."
        return InputError(cause, "Move it above the first [table] of the file.", self.place(*keys))
