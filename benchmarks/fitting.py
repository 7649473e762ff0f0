"""A fit of the school outbreak against emcee with odeint, and the cost of a call of a compiled study."""

from __future__ import annotations

import argparse
import dataclasses
import statistics
import time
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import best_time, report, timed, use_one_core
from benchmarks.peers import with_emcee
from sweep import Study
from sweep.study.compiled import CompiledStudy
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.kernel import Kernel

SCHOOL = tomllib.loads((Path(__file__).parents[1] / "examples/school_influenza.toml").read_text("utf-8"))
_CHECKED_POINTS = 200
_PEER_TOLERANCES = 10.0 ** -np.arange(3, 10.5, 0.5)

Draws = Mapping[str, Floats]


def _equal_tolerance(compiled: CompiledStudy, draws: Draws) -> float:
    """The loosest tolerance at which odeint's log-likelihoods are as exact as ours, at 99% of some draws."""
    some = {name: values[:_CHECKED_POINTS] for name, values in draws.items()}

    def by_odeint(tolerance: float) -> Floats:
        return np.array(
            [with_emcee.log_likelihood(*point, tolerance) for point in zip(*some.values(), strict=True)]
        )

    truth = by_odeint(1e-12)
    ours = np.quantile(np.abs(compiled(**some)["log_likelihood"] / truth - 1), 0.99)
    report("relative error of the log-likelihood, at 99% of the draws", ours, at_most=1e-4)
    close = (one for one in _PEER_TOLERANCES if np.quantile(np.abs(by_odeint(one) / truth - 1), 0.99) <= ours)
    tolerance = float(next(close, _PEER_TOLERANCES[-1]))
    report("odeint's tolerance for the same error", tolerance)
    return tolerance


def _against_emcee(draws: Draws, rate: float, tolerance: float, steps: int) -> None:
    """emcee starts in the posterior, so it pays for no burn-in, and has the better of two kinds of move."""
    ours, rates = np.column_stack([draws["beta"], draws["gamma"], np.log(draws["k"])]), []
    for differential in (False, True):
        began = time.perf_counter()
        theirs, effective = with_emcee.sample(ours, steps, tolerance, differential=differential)
        rates.append(effective / (time.perf_counter() - began))
        report(
            f"emcee, {'differential' if differential else 'stretch'} moves: effective draws a second",
            rates[-1],
        )
    gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    report("largest gap between the means, in standard deviations", gap.max(), at_most=0.1)
    report(
        "largest relative gap between the deviations",
        np.abs(ours.std(0) / theirs.std(0) - 1).max(),
        at_most=0.1,
    )
    report("effective draws a second, over emcee's default moves", rate / rates[0], at_least=100)
    report("effective draws a second, over emcee's better moves", rate / max(rates), at_least=100)


def _share_in_kernels(call: Callable[[], object], repeats: int) -> float:
    """The median time of a call over the time that it spends in machine code."""
    inside, compile_kernel, clocked = [0.0], Kernel.compile, {}

    def with_clock(kernel: Kernel) -> Any:
        code = compile_kernel(kernel)

        def function(*arguments: Any) -> None:
            inside[0] += timed(lambda: code.function(*arguments))

        if kernel not in clocked:
            clocked[kernel] = dataclasses.replace(code, function=function)
        return clocked[kernel]

    wholes, kernels = [], []
    for _ in range(repeats):
        wholes.append(timed(call))
        with mock.patch.object(Kernel, "compile", with_clock):
            inside[0] = 0.0
            call()
        kernels.append(inside[0])
    return statistics.median(wholes) / statistics.median(kernels)


def _calls(compiled: CompiledStudy, draws: Draws, tolerance: float, repeats: int) -> None:
    points = [
        dict(zip(draws, row, strict=True)) for row in np.transpose([*draws.values()])[:repeats].tolist()
    ]
    ours = best_time(lambda: [compiled(**point) for point in points]) / len(points)
    theirs = best_time(lambda: [with_emcee.infected(one["beta"], one["gamma"], tolerance) for one in points])
    report("a compiled call for one point, in microseconds", 1e6 * ours)
    report("its speed over one call of odeint", theirs / len(points) / ours, at_least=3)
    count = len(draws["beta"])
    report(
        f"a call for {count:,} points, in microseconds a point",
        1e6 * best_time(lambda: compiled(**draws)) / count,
    )
    report(
        "its time over the kernels' own", _share_in_kernels(lambda: compiled(**draws), repeats), at_most=1.2
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few draws, and no emcee")
    tiny = parser.parse_args().tiny
    use_one_core()
    settings = SCHOOL | {"record": ["log_likelihood"], "fit": {"draws": 64 if tiny else 4096}}
    fit = Study(**settings).fit(workers=1)
    seconds = best_time(lambda: Study(**settings).fit(workers=1), 1 if tiny else 5)
    rate = min(one["effective_size"] for one in fit.attrs["fit"]["parameters"].values()) / seconds
    report("a whole fit, from the priors to its checks, in seconds", seconds)
    report("effective draws a second", rate)
    draws, compiled = {name: fit[name].values for name in ("beta", "gamma", "k")}, Study(**settings).compile()
    tolerance = _equal_tolerance(compiled, draws)
    _calls(compiled, draws, tolerance, 3 if tiny else 200)
    if not tiny:
        _against_emcee(draws, rate, tolerance, steps=2000)


if __name__ == "__main__":
    main()
