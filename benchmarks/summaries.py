"""The memory and time of `sweep summarise` on stores of 10^8 values, with exact quantiles."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import is_tiny, report

_MODEL = """
scenario = ["none", "half"]

[model]
infected = ["I"]
parameters = { beta = 0.3, gamma = 0.1 }
initial = { S = 0.999, I = 0.001, R = 0 }
flows = ["S -> I: beta*S*I", "I -> R: gamma*I"]
observe = { ever = "I + R" }

[scenarios.none]
[scenarios.half]
beta = "0.5*beta"

[vary]
beta = { from = 0.2, to = 0.6 }
"""


def _study(record: str, draws: int, solver: str = "") -> str:
    return f'record = ["{record}"]{_MODEL}[design]\nkind = "random"\nn = {draws}\n{solver}'


def _sweep(*words: object) -> tuple[float, float]:
    """The peak memory of a command in GB, and its CPU time."""
    command = subprocess.Popen([sys.executable, "-m", "sweep", *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise SystemExit(f"sweep {words[0]} failed")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, usage.ru_utime + usage.ru_stime


def main() -> None:
    values = 8000 if is_tiny(__doc__) else 10**8
    over_time = "[solver]\nt_end = 250\ntimes = { points = 250 }\n"
    for what, record, study in (
        (f"{values // 2:,} draws of one number", "R0", _study("R0", values // 2)),
        (
            f"{values // 2000:,} draws of 1,000 numbers",
            "trajectory",
            _study("trajectory", values // 2000, over_time),
        ),
    ):
        with tempfile.TemporaryDirectory() as folder:
            path, store = Path(folder, "study.toml"), Path(folder, "out.zarr")
            path.write_text(study, encoding="utf-8")
            _sweep("run", path, "-o", store)
            memory, seconds = _sweep("summarise", store, "--of", record, "--baseline", "none")
        report(f"2 scenarios x {what}: peak memory in GB", memory, at_most=1)
        report(f"2 scenarios x {what}: CPU seconds", seconds)


if __name__ == "__main__":
    main()
