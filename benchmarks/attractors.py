"""The map of the seasonal SEIR model's attractors, against one-point Numba and heyoka, on one core."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report, use_one_core
from benchmarks.peers import attractors_with_numba as with_numba
from sweep.dynamics.long_run.classifying import TRANSIENT, WINDOW
from sweep.dynamics.long_run.quantities import Attractor
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.target import vector_width

MODEL = Path(__file__).parents[1] / "experiments/seasonal/model.toml"
TOLERANCE = 1e-6  # the default for attractors
_STEPS = [round(100 * 2 ** (k / 4)) for k in range(24)]  # in a year


def cpu_time(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def orbit_error(b0: Floats, b1: Floats, states: Floats, truth: Floats, steps: int | None) -> float:
    """The relative error that 99% of some periodic orbits keep within: RK4's, or else that of `states`."""
    if steps is not None:
        states = _settled(b0, b1, states, steps)
    return float(np.quantile(np.abs(states / truth - 1).max(axis=1), 0.99))


def _settled(b0: Floats, b1: Floats, states: Floats, steps: int) -> Floats:
    """RK4's own orbit near each state, after a time that holds a whole number of every period used."""
    return with_numba.solve(b0, b1, states, steps, 192, 1, 0.0)[0][:, 2:]


def main() -> None:
    tiny = is_tiny(__doc__)
    use_one_core()
    side, sampled, judged = (6, 8, 4) if tiny else (128, 256, 40)
    vary = {"b0": {"from": 500, "to": 2500, "points": side}, "b1": {"from": 1e-3, "to": 0.4, "points": side}}
    study = sweep.Study(MODEL, record=["attractor"], vary=vary, run={"chunk": 8192})  # as in the full map
    seconds, result = min(
        (cpu_time(lambda: study.run(workers=1)) for _ in range(2)), key=lambda pair: pair[0]
    )
    points = result.stack(point=("b0", "b1")).transpose("point", ...)
    b0, b1, ours = points["b0"].values, points["b1"].values, seconds / side**2
    report("microseconds a point", 1e6 * ours)
    report(
        "undetermined, percent",
        100 * float(np.mean(points["attractor"] == Attractor.UNDETERMINED)),
        at_most=2,
    )

    generator = np.random.default_rng(0)
    settles = (points["lyapunov_exponent"] < -0.1) & np.isin(points["period"], (1, 2, 3, 4, 6, 8))
    chosen = generator.choice(np.flatnonzero(settles), judged, replace=False)
    # `solve` runs one more year for the exponent, so its state is the next crossing.
    orbits = b0[chosen], b1[chosen], points["orbit"].values[chosen, 0]
    truth = _settled(*orbits, 2000 if tiny else 8000)
    error = orbit_error(*orbits[:2], points["orbit"].values[chosen, 1], truth, None)
    report("error of periodic orbits, in tolerances", error / TOLERANCE, at_most=1)

    sample = generator.choice(side**2, sampled, replace=False)
    starts = np.tile(with_numba.START, (sampled, 1))
    for words, allowed in (("the tolerance", TOLERANCE), ("equal achieved error", error))[: 2 - tiny]:
        steps = next((n for n in _STEPS if orbit_error(*orbits, truth, n) <= allowed), _STEPS[-1])
        arguments = b0[sample], b1[sample], starts, steps, TRANSIENT, WINDOW, allowed
        seconds, (found, _) = cpu_time(lambda arguments=arguments: with_numba.solve(*arguments))  # type: ignore[misc]
        target = 8 if vector_width() == 8 else 4
        report(
            f"speed over one-point Numba at {words} ({steps} steps a year)",
            seconds / sampled / ours,
            at_least=target,
        )
        report(
            "  its periods that agree, percent",
            100 * np.mean(found[:, 0] == points["period_crossings"].values[sample]),
        )
    if not tiny and importlib.util.find_spec("heyoka"):
        _against_heyoka(b0, b1, points["period_crossings"].values, ours)


def _against_heyoka(b0: Floats, b1: Floats, periods: Floats, ours: float) -> None:
    from benchmarks.peers.attractors_with_heyoka import BATCH, prepare

    firsts = BATCH * np.random.default_rng(0).choice(len(b0) // BATCH, 96, replace=False)
    sample = (firsts[:, None] + np.arange(BATCH)).ravel()  # neighbours, which mostly settle together
    run = prepare(1e-8, TRANSIENT, WINDOW, TOLERANCE)
    seconds, found = cpu_time(lambda: run(b0[sample], b1[sample]))
    report("speed over heyoka's variational equations at the tolerance", seconds / len(sample) / ours)
    report("  its periods that agree, percent", 100 * np.mean(found == periods[sample]))


if __name__ == "__main__":
    main()
