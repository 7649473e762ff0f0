"""Fixed-step Runge-Kutta methods: a tableau as data, over one emitter."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from sweep_kernels.ode.problem import END, STEP, TAPER, Problem
from sweep_kernels.ode.run import Run, combine
from sweep_kernels.ode.solutions import Solution
from sweep_kernels.ode.span import Span
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol, where
from sweep_kernels.symbolic.functions import ceil, equal, larger, smaller
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.regrouping import add_scaled, fused_count

_H = symbol("(h)")
# Noting each quantity's range on every step would cost a fifth of the time. A range that falls short
# only lowers a floor, which makes the verdict stricter.
_STAGES_BETWEEN_RANGES = 32


@dataclass(frozen=True)
class RungeKutta:
    name: str
    gain: float  # the gap to a solution with twice the step, in units of the error; at most 2^order - 1
    a: tuple[tuple[float, ...], ...]  # for the second stage onwards
    b: tuple[float, ...]

    def step_work(self, problem: Problem) -> int:
        return _work(problem, _cheapest_step(self, problem))

    def advance(self, run: Run, problem: Problem, start: Expr, stop: Expr) -> Expr:
        """Steps are halved within `TAPER` of either end of the run."""
        first = smaller(larger(TAPER, start), stop)
        second = smaller(larger(END - TAPER, first), stop)
        with run.build.repeat(3) as piece:
            middle = equal(piece, 1)
            begin = where(piece < 1, start, where(middle, first, second))
            end = where(piece < 1, first, where(middle, second, stop))
            self._cover(run, problem, begin, end, longest=where(middle, STEP, 0.5 * STEP))
        return stop

    def _cover(self, run: Run, problem: Problem, start: Expr, stop: Expr, *, longest: Expr) -> None:
        """Takes equal steps: an even number of them when checking."""
        build, solutions = run.build, run.solutions
        parts = len(solutions.all)
        # The margin keeps 1/0.1 from becoming eleven steps.
        strides = ceil((stop - start) / (parts * longest) * (1 - 1e-12))
        count, stride = build.keep("h", [where(build.active, strides, 0), (stop - start) / strides])
        batch = max(_STAGES_BETWEEN_RANGES // (parts * len(self.b)), 1)

        def while_below(i: Expr) -> AbstractContextManager[None]:
            return build.only(i < count) if run.lanes_differ else nullcontext()

        with build.repeat(ceil(count / batch)) as turn, while_below(batch * turn):
            last = smaller(batch * turn + batch, count)
            with build.repeat(last, start=batch * turn) as i, while_below(i):
                self._stride(run, problem, start + i * stride, stride)
            solutions.note_range(problem, start + last * stride)

    def _stride(self, run: Run, problem: Problem, time: Expr, length: Expr) -> None:
        solutions, parts = run.solutions, len(run.solutions.all)
        before = solutions.fine.states.get()
        for part in range(parts):
            self._step(run, problem, solutions.fine, time + part / parts * length, length * (1 / parts))
        if solutions.coarse is not None:
            run.build.comment("The check: one step across the last two")
            self._step(run, problem, solutions.coarse, time, length)
        solutions.finish_stride(problem, _span(problem, time, length, before, solutions.fine.states.get()))

    def _step(self, run: Run, problem: Problem, solution: Solution, time: Expr, h: Expr) -> None:
        y, size = solution.states.get(), len(problem.states)
        place = {_H: h, problem.time: time, **dict(zip(problem.states, y, strict=True))}
        values = substitute([value for stage in _cheapest_step(self, problem) for value in stage], place)
        for i in range(len(self.b)):
            run.build.comment(f"Stage {i + 1} of {self.name}")
            after = run.build.keep("stage", values[i * size : (i + 1) * size])
        solution.accept(problem, _span(problem, time, h, y, after))


def _span(problem: Problem, time: Expr, length: Expr, start: list[Expr], stop: list[Expr]) -> Span:
    first, last = problem.at(problem.rates, time, start), problem.at(problem.rates, time + length, stop)
    return Span(time, length, (start, stop), ([length * k for k in first], [length * k for k in last]))


@dataclass(frozen=True)
class Stepping:
    """A method with its longest step, which is halved within `taper` of either end of the run."""

    method: RungeKutta
    step: float
    taper: float = 0.0

    @classmethod
    def tapered(cls, method: RungeKutta, step: float) -> Stepping:
        """A run starts with its fastest transients, and fast modes remember only the last few steps.

        So four half steps at each end can cut the error tenfold or more.
        """
        return cls(method, step, taper=2 * step)


def _work(problem: Problem, stages: list[list[Expr]]) -> int:
    return fused_count(stages[-1], [problem.time, *problem.moving])


@functools.lru_cache(maxsize=16)
def _cheapest_step(method: RungeKutta, problem: Problem) -> list[list[Expr]]:
    """The states that each stage leads to, the last being the step's result, for a step of `_H`."""
    forms = [_through_slopes(method, problem)]
    if not any(any(row[:-1]) for row in method.a):
        forms.append(_through_states(method, problem))
    return min(forms, key=lambda stages: _work(problem, stages))


def _through_slopes(method: RungeKutta, problem: Problem) -> list[list[Expr]]:
    stages, slopes = [list(problem.states)], []
    for before, row in zip(((), *method.a), (*method.a, method.b), strict=True):
        slopes.append(problem.at(problem.rates, problem.time + sum(before) * _H, stages[-1]))
        stages.append(combine(problem.states, [_H * weight for weight in row], slopes))
    return stages[1:]


def _through_states(method: RungeKutta, problem: Problem) -> list[list[Expr]]:
    """Where each stage needs only the last slope, no slope need be formed (as in Shu and Osher, 1988).

    The step goes into the rates' coefficients, and the result is put together from the stages.
    """
    y, stages = problem.states, [list(problem.states)]
    bases = [symbol(f"(base {i})") for i in range(len(y))]

    def euler(base: tuple[Expr, ...] | list[Expr], weight: float, node: float) -> list[Expr]:
        moved = add_scaled(bases, _H * weight, problem.rates, [problem.time, *problem.moving])
        place = dict(zip([*bases, *y], [*base, *stages[-1]], strict=True))
        return substitute(moved, {problem.time: problem.time + node * _H, **place})

    nodes = [sum(row) for row in ((), *method.a)]
    for row, node in zip(method.a, nodes, strict=False):
        stages.append(euler(y, row[-1], node))
    shares = [share / row[-1] for share, row in zip(method.b, method.a, strict=False)]
    # In this order, RK4's sum is exactly zero for a state that does not move.
    terms = sorted(zip([share / shares[0] for share in shares], stages[1:], strict=True), key=lambda t: t[0])
    weights, vectors = zip(*terms, strict=True)
    change = combine([ZERO] * len(y), [*weights, -sum(weights)], [*vectors, y])
    base = [
        s if rate is ZERO else s + shares[0] * c for s, c, rate in zip(y, change, problem.rates, strict=True)
    ]
    return [*stages[1:], euler(base, method.b[-1], nodes[-1])]
