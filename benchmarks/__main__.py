"""Runs the benchmarks one after another, each in a process of its own. Nothing else should be running.

`scale` is left out, since it writes a store of 11 GB. So is `petab_fits`, which must be given its problems.
"""

from __future__ import annotations

import os
import subprocess
import sys

from sweep_kernels.codegen.target import cpu_features

# These are repeated with narrower vectors.
_SOLVERS = ("as_asked", "integrators", "against_peers", "against_heyoka", "stratified")
_OTHERS = (
    *("analysis", "large_r0", "attractors", "events", "conditions", "history", "stochastic", "control"),
    *("sensitivity", "summaries", "published_files", "gradients", "fitting", "two_waves"),
    *("throughput", "start_up", "large_start_up", "trust", "event_trust", "posterior_trust", "calibration"),
)


def _run(name: str, **environment: str) -> int:
    print(f"\n== {name} {environment.get('NUMBA_CPU_NAME', '')}", flush=True)
    return subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | environment
    ).returncode


def main() -> int:
    statuses = [_run(name) for name in (*_SOLVERS, *_OTHERS)]
    if "avx512f" in cpu_features():
        statuses += [
            _run(name, NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="+avx,+avx2,+fma") for name in _SOLVERS
        ]
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
