"""A large grid of R0 and stability, by the real command: how its time and its memory grow.

python -m benchmarks.scale [--points N] [--folder FOLDER]
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import report

STUDY = """
model = "cholera_sveirb"
scenario = "case2"
record = ["R0", "stability"]

[vary]
beta = {{ from = 0.02, to = 0.5, points = {slices}, scale = "log" }}
phi = {{ from = 0, to = 0.1, points = 1000 }}
sigma = {{ from = 0.05, to = 0.5, points = 1000 }}
"""
SLICE = 10**6
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Cost:
    seconds: float
    first_chunk: float  # seconds from the start of the process
    memory: int
    files: int
    disk: int


def cost_of(points: int, parent: str | None) -> Cost:
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        study, store = Path(folder, "study.toml"), Path(folder, "out.zarr")
        study.write_text(STUDY.format(slices=max(points // SLICE, 2)))
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "sweep", "run", study, "-o", store], stdout=subprocess.DEVNULL
        )
        while not any(store.glob("done-chunks/[0-9]*")):
            if process.poll():
                raise SystemExit("the run failed")
            time.sleep(0.01)
        first_chunk = time.perf_counter() - began
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit("the run failed")
        sizes = [path.stat().st_size for path in store.rglob("*") if path.is_file()]
    return Cost(seconds, first_chunk, usage.ru_maxrss * _RSS_UNIT, len(sizes), sum(sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10**9, help="a multiple of ten million")
    parser.add_argument("--folder", help="where the store goes, at 11 bytes a point")
    arguments = parser.parse_args()
    points = arguments.points
    cost_of(SLICE, arguments.folder)  # fills the kernel cache
    tenth, whole = cost_of(points // 10, arguments.folder), cost_of(points, arguments.folder)
    report(f"{points:,} points: the whole command (s)", whole.seconds)
    report(
        f"{points:,} points: from the command's start to its first chunk (s)", whole.first_chunk, at_most=10
    )
    report(f"{points:,} points: peak memory (GB)", whole.memory / 1e9, at_most=2)
    report(f"{points:,} points: files", whole.files)
    report(f"{points:,} points: disk (GB)", whole.disk / 1e9)
    report("time, against a tenth of the points", whole.seconds / tenth.seconds, at_most=11)
    steady = (whole.seconds - whole.first_chunk) / (tenth.seconds - tenth.first_chunk)
    report("time after the first chunk, against a tenth of the points", steady, at_most=11)
    report("peak memory, against a tenth of the points", whole.memory / tenth.memory, at_most=1.2)


if __name__ == "__main__":
    main()
