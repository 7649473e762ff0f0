"""Explicit Runge-Kutta steps in registers, with the rates substituted into each stage."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.steppers.base import Step, StepRequest, TakeStep, combine
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, StateSpace, Vector
from sweep_kernels.simulation.state_space.registers import listed
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.regrouping import add_scaled, fused_count, regroup

_H = symbol("(h)")


@dataclass(frozen=True)
class Tableau:
    order: int
    richardson_factor: float
    a: tuple[tuple[float, ...], ...]  # for the second stage onwards
    b: tuple[float, ...]

    @property
    def jump_error(self) -> float:
        """The most that a jump in the rates within a step can cost, in units of the jump times the step."""
        stages = sorted(zip(map(sum, ((), *self.a)), self.b, strict=True))
        weights = [0, *itertools.accumulate(weight for _, weight in stages)]
        return float(
            max(abs(seen - node) for k, (node, _) in enumerate(stages) for seen in weights[k : k + 2])
        )


# Kutta (1901).
CLASSICAL = Tableau(
    4, richardson_factor=15, a=((1 / 2,), (0, 1 / 2), (0, 0, 1)), b=(1 / 6, 1 / 3, 1 / 3, 1 / 6)
)

# The eighth-order formula of Dormand and Prince's DOP853, from Hairer, Norsett and Wanner, Solving
# Ordinary Differential Equations I. Its steps are too long for the limiting factor of 255 to be trusted.
# fmt: off
DORMAND_PRINCE_8 = Tableau(
    8,
    richardson_factor=31,
    a=(
        (0.05260015195876773,),
        (0.0197250569845379, 0.0591751709536137),
        (0.02958758547680685, 0, 0.08876275643042054),
        (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792),
        (0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242),
        (0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
        (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
         0.008273789163814023),
        (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
         20.154067550477894, -43.48988418106996),
        (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
         15.279233632882423, -33.28821096898486, -0.020331201708508627),
        (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
         -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196),
        (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
         27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636),
    ),
    b=(0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
       0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259),
)
# fmt: on


@dataclass(frozen=True)
class RungeKutta:
    tableau: Tableau

    @property
    def order(self) -> int:
        return self.tableau.order

    @property
    def stages(self) -> int:
        return len(self.tableau.b)

    @property
    def richardson_factor(self) -> float:
        return self.tableau.richardson_factor

    def step_work(self, problem: Problem) -> int:
        problem = regrouped(problem)
        return _work(problem, _cheapest_step(self.tableau, problem))

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        return functools.partial(self._step, space, regrouped(problem))

    def _step(self, space: StateSpace, problem: Problem, request: StepRequest) -> Step:
        time, h, size = request.time, request.length, space.size
        y = listed(request.states, size)
        place = {_H: h, problem.time: time, **dict(zip(problem.states, y, strict=True))}
        values = substitute([x for stage in _cheapest_step(self.tableau, problem) for x in stage], place)
        for i in range(self.stages):
            space.build.comment(f"Stage {i + 1}")
            after = space.build.keep("stage", values[i * size : (i + 1) * size])

        def scaled_slopes(moment: Moment) -> Vector:
            rates = functools.cache(lambda: space.at(problem.rates, moment))  # most steps never need them
            return Computed(lambda i: h * rates()[i])

        slopes = scaled_slopes(Moment(time, y)), scaled_slopes(Moment(time + h, after))
        return Step(Interpolant(time, h, (y, after), slopes))


@functools.lru_cache(maxsize=16)
def regrouped(problem: Problem) -> Problem:
    """The problem with its rates in their cheapest form."""
    return problem.replace(regroup(problem.rates, [problem.time, *problem.moving]), problem.observed)


def _work(problem: Problem, stages: list[list[Expr]]) -> int:
    return fused_count(stages[-1], [problem.time, *problem.moving])


@functools.lru_cache(maxsize=16)
def _cheapest_step(method: Tableau, problem: Problem) -> list[list[Expr]]:
    """The states that each stage leads to, the last being the step's result, for a step of `_H`."""
    forms = [_through_slopes(method, problem)]
    if not any(any(row[:-1]) for row in method.a):
        forms.append(_through_states(method, problem))
    return min(forms, key=lambda stages: _work(problem, stages))


def _through_slopes(method: Tableau, problem: Problem) -> list[list[Expr]]:
    stages, slopes = [list(problem.states)], []
    for before, row in zip(((), *method.a), (*method.a, method.b), strict=True):
        slopes.append(problem.at(problem.rates, problem.time + sum(before) * _H, stages[-1]))
        stages.append(combine(problem.states, [_H * weight for weight in row], slopes))
    return stages[1:]


def _through_states(method: Tableau, problem: Problem) -> list[list[Expr]]:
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
    fractions = [fraction / row[-1] for fraction, row in zip(method.b, method.a, strict=False)]
    # In this order, RK4's sum is exactly zero for a state that does not move.
    terms = sorted(
        zip([fraction / fractions[0] for fraction in fractions], stages[1:], strict=True), key=lambda t: t[0]
    )
    weights, vectors = zip(*terms, strict=True)
    change = combine([ZERO] * len(y), [*weights, -sum(weights)], [*vectors, y])
    base = [
        s if rate is ZERO else s + fractions[0] * c
        for s, c, rate in zip(y, change, problem.rates, strict=True)
    ]
    return [*stages[1:], euler(base, method.b[-1], nodes[-1])]
