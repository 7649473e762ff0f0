"""A file for HDF5 to write to, which never fails under it.

After one failed write HDF5 cannot close its file, and then crashes the process as it exits.
"""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any


class OverflowFile(io.FileIO):
    """Keeps in memory whatever the disk refuses, until `check` raises the disk's error."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._overflow: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        whole, start = memoryview(data).cast("B"), self.tell()
        left = whole
        try:
            while left and not self._error:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = error
        if self._error:
            self._overflow.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        into, start = memoryview(buffer).cast("B"), self.tell()
        count = 0
        try:
            count = super().readinto(into) or 0
        except OSError as error:
            self._error = self._error or error
        into[count:] = bytes(len(into) - count)
        for at, data in self._overflow:
            low, high = max(at, start), min(at + len(data), start + len(into))
            if low < high:
                into[low - start : high - start] = data[low - at : high - at]
        self.seek(start + len(into))
        return len(into)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
