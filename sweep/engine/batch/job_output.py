"""Finds what a batch job has printed."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

_LINES, _BYTES = 20, 2**14
_CLOCKS_DIFFER = 600  # seconds


def output_of(job_id: str, folder: str, since: float) -> list[str]:
    """The last lines of each of a job's files, under the file's name. Every system puts the id in that."""
    number = re.escape(job_id)
    is_output = re.compile(rf"\.[oe]{number}$|(?<!\d){number}(\..*)?\.(out|err|stdout|stderr|OU|ER)$").search
    lines = []
    with contextlib.suppress(OSError):
        for path in sorted(Path(folder, name) for name in os.listdir(folder) if is_output(name)):
            if path.stat().st_mtime > since - _CLOCKS_DIFFER and (tail := _tail(path)):
                lines += [f"{path} ends:", *(f"  {line}" for line in tail)]
    return lines


def _tail(path: Path) -> list[str]:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _BYTES, 0))
        return file.read().decode(errors="replace").strip().splitlines()[-_LINES:]
