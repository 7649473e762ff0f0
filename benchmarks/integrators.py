"""Our kernels on one core: beside plain Numba, with and without the check, and beside the CPU's limit."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np

from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.curves import Run, ours, seconds_in_turns
from benchmarks.harness import is_tiny, report, timed, use_one_core
from benchmarks.peers import with_numba
from sweep.records.stage import Points, Status
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.compiling import assembly
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.ode.methods import RK4
from sweep_kernels.symbolic.expr import symbol

_PACKED_ARITHMETIC = re.compile(r"^\s+v(?:fn?m(?:add|sub)\d+|mul|add|sub|div)pd\s", re.MULTILINE)


def _unchecked(case: Case, steps: int) -> Run:
    return ours(case, case.stage(dt=case.t_end / steps, method="rk4", check=False))


def against_plain_numba(name: str, case: Case, steps: int, target: float | None) -> None:
    runs = [_unchecked(case, steps), with_numba.prepare(case, steps)]
    errors = [case.error(run(case.judged)) for run in runs]
    if not math.isclose(*errors, rel_tol=0.01):
        raise RuntimeError(f"the same method and step gave the errors {errors}")
    seconds, plain = seconds_in_turns(case, runs)
    report(f"{name}, no check (error {errors[0]:.1e}): microseconds a point", seconds * 1e6)
    report(f"{name}, no check: speed over one-point Numba RK4", plain / seconds, at_least=target)


def cost_of_the_check(case: Case) -> None:
    stages = {"dt = 1": case.stage(dt=1), "default settings": case.stage()}
    plain, *checked = seconds_in_turns(
        case, [_unchecked(case, 365), *(ours(case, s) for s in stages.values())]
    )
    for (name, stage), seconds in zip(stages.items(), checked, strict=True):
        status = stage.compute(Points(case.inputs, case.count))["status"]
        report(f"W1 with the check, {name}: time over dt = 1 without", seconds / plain, at_most=1.7)
        report(
            f"W1 with the check, {name}: per cent of points rescued",
            100 * np.mean(status != Status.OK),
            at_most=1,
        )


def cost_of_subnormal_numbers(points: int) -> None:
    """Times two epidemics that die out in the same steps. One is subnormal for half of them."""
    workload = workloads.w1(points)
    workload["vary"] |= {"beta": {"from": 1e-4, "to": 2e-4}}
    normal, decayed = Case(workload), Case(workload)
    decayed.inputs |= {"I(0)": 1e-306, "B(0)": 1e-306}
    for name, solver in (
        ("no check", {"method": "rk4", "check": False}),
        ("with the check", {"method": "rk4"}),
    ):
        runs = [ours(case, case.stage(dt=1, **solver)) for case in (normal, decayed)]
        usual, subnormal = seconds_in_turns(normal, runs)
        report(
            f"States that decay into subnormal numbers, {name}: time over normal",
            subnormal / usual,
            at_most=1.2,
        )


def multiply_adds() -> tuple[Callable[[], object], int]:
    """A call and its count, in enough chains to fill the pipelines and few enough to stay in registers."""
    chains, rounds = (24 if vector_width() == 8 else 12), 10**6
    build = Builder("Multiply-adds alone.")
    values = build.variables("x", [symbol("b") + i for i in range(chains)])
    with build.repeat(symbol("rounds")):
        values.set([x * symbol("a") + symbol("b") for x in values.get()])
    build.output("x", values.get())
    kernel = build.finish()
    return lambda: kernel({"a": 0.5, "b": 1.0, "rounds": rounds}, 1), chains * rounds


def share_of_the_limit(case: Case, repeats: int) -> None:
    """Reports the inner loop's rate of arithmetic, which leaves out minimum and compare instructions."""
    steps = 3650  # so that all but the inner loop is negligible
    stage = case.stage(dt=case.t_end / steps, method="rk4", check=False)
    kernel = stage.task.kernel(RK4)
    blocks = re.split(r"^\.?LBB\w+:", assembly(kernel.program), flags=re.MULTILINE)
    instructions = max(len(_PACKED_ARITHMETIC.findall(block)) for block in blocks)
    if not instructions:
        print("The share of the CPU's limit is measured only on x86 with AVX.")
        return
    (alone, count), run, points = multiply_adds(), ours(case, stage), min(4096, case.count)
    fastest = np.min([(timed(alone), timed(lambda: run(points))) for _ in range(repeats)], axis=0)
    limit, rate = np.array([count, instructions * steps * points / kernel.compile().lanes]) / fastest
    report("Packed multiply-adds that this core can do, 1e9 a second", limit / 1e9)
    report("W1 inner loop: packed arithmetic instructions, per cent of that", 100 * rate / limit, at_least=80)


def main() -> None:
    if not (tiny := is_tiny(__doc__)):
        use_one_core()
    wide = vector_width() == 8
    print(f"Vectors of {64 * vector_width()} bits")
    w1 = Case(workloads.w1(64), judged=2) if tiny else Case(workloads.w1(2**15))
    against_plain_numba("W1", w1, 365, 8 if wide else 3.5)
    cost_of_the_check(w1)
    cost_of_subnormal_numbers(min(2**13, w1.count))
    share_of_the_limit(w1, 1 if tiny else 100)
    if tiny:
        return
    against_plain_numba(
        "Seasonal SEIR", Case(workloads.seasonal(2**12), judged=32), 2500, 5 if wide else None
    )
    against_plain_numba("60-state SEIR", Case(workloads.ages(2**10), judged=32), 365, 5 if wide else None)


if __name__ == "__main__":
    main()
