"""The wait for the first result of a large model, from an empty cache, beside that of cholera."""

from __future__ import annotations

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from typing import Any

from benchmarks import workloads
from benchmarks.harness import report, timed

_RUN = """
import pickle, resource, sys, time
import sweep
study = sweep.Study(**pickle.load(sys.stdin.buffer))
began = time.perf_counter()
if sys.argv[1] == "run":
    study.run(workers=1)
else:
    study.compile()
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def first_run(workload: dict[str, Any], what: str = "run") -> tuple[float, float, float]:
    """The seconds for the whole process and for the work after its imports, and its peak memory in bytes."""
    printed: list[bytes] = []
    with tempfile.TemporaryDirectory() as cache:
        options: dict[str, Any] = {
            "input": pickle.dumps(workload),
            "env": os.environ | {"EPISWEEP_CACHE": cache},
        }
        command = [sys.executable, "-W", "ignore", "-c", _RUN, what]
        seconds = timed(lambda: printed.append(subprocess.check_output(command, **options)))
    work, memory = map(float, printed[0].split())
    return seconds, work, memory


def with_default_record(workload: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in workload.items() if key != "record"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only a short chain")
    if parser.parse_args().tiny:
        report("A chain of 3 states: seconds to the first result", first_run(workloads.chain(3))[0])
        return
    cholera = first_run(with_default_record(workloads.w1(16)))[0]
    report("Cholera: seconds to the first result", cholera)
    for name, workload, target in (
        ("W3", workloads.w3(16), 4),
        ("W4", workloads.w4(16), 4),
        ("A chain of 1,000 states without indices", workloads.chain(1000), 12),
        ("19,000 parameters without indices", workloads.many_parameters(19_000), None),
    ):
        seconds, _, memory = first_run(with_default_record(workload))
        report(f"{name}: seconds to the first result", seconds)
        report(f"{name}: time over cholera's", seconds / cholera, at_most=target)
        report(f"{name}: peak memory, GB", memory / 1e9, at_most=1)
    fixed = {"solver": {"t_end": 365, "dt": 0.5}}
    few, many = (first_run(workloads.w4(16, towns) | fixed, "compile")[1] for towns in (40, 400))
    report("W4, deriving and compiling: time for 400 towns over that for 40", many / few, at_most=1.5)


if __name__ == "__main__":
    main()
