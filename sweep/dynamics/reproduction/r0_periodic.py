"""R0 under periodic rates (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008).

It is the spectral radius of the operator that takes one period's new infections to the next generation's.
The operator is discretised by Fourier collocation, with more nodes until the radius settles. Where it never
does, R0 is the number by which F must be divided to bring the largest Floquet multiplier to 1.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from sweep.dynamics.reproduction.disease_free import disease_free_subsystem
from sweep.dynamics.reproduction.next_generation import linearised
from sweep.dynamics.reproduction.r0_formula import DiseaseFree
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.forcing import common_period
from sweep.dynamics.structure.new_infections import new_infections
from sweep.dynamics.structure.regimes import Regime, specialised
from sweep.errors import InputError
from sweep.model.system import TIME
from sweep_kernels import Floats, Indices, Values
from sweep_kernels.codegen import MatrixFormula, named, select
from sweep_kernels.numerics import entries, inverses, log_multiplier, matrix_products, pattern
from sweep_kernels.symbolic import (
    INF,
    NONSMOOTH,
    ONE,
    Expr,
    all_of,
    dependants,
    directional,
    equal,
    symbols_in,
    walk,
    where,
)

_NODES = (15, 31, 63, 127, 255)
_FLOQUET_NODES = [2**k + 1 for k in range(10, 19)]
_MOST_UNKNOWNS = 2048  # of one dense solve, whose cost is cubic; beyond it the Floquet method is cheaper
_AGREEMENT = 1e-8  # relative, between two numbers of nodes


@functools.lru_cache(maxsize=64)
def periodic_operator(equations: Equations, regime: Regime) -> PeriodicOperator | InputError:
    try:
        return PeriodicOperator(specialised(equations, regime)[1], regime)
    except InputError as error:
        return error


class PeriodicOperator:
    """The next-generation operator over one period. Raises InputError if the model has none."""

    def __init__(self, plain: Equations, regime: Regime) -> None:
        if TIME in symbols_in(plain.without_infection(plain.rates)):
            cause = "R0_periodic needs a disease-free state that stays still, and here the time t moves it."
            raise InputError(cause, "Keep t to the terms that hold an infected state, or record 'final'.")
        self._states = plain.states
        self._disease_free = DiseaseFree(plain, disease_free_subsystem(plain, plain), regime)
        F, V = linearised(plain, new_infections(plain))
        self._begins = np.flatnonzero(pattern(F).any(axis=1))
        self._matrices = MatrixFormula(F=F, V=V)
        self._size = len(F)
        frequencies = _frequencies(entries(F) + entries(V))
        stands_still = all_of(equal(frequency, 0) for frequency in frequencies)  # and then any period will do
        self._periods = [*(2 * math.pi / x for x in frequencies), where(stands_still, 1, INF)]

    def radius(self, values: Values, count: int) -> Floats:
        periods = common_period(self._periods, values, count)
        values = {**values, **named(self._states, self._disease_free(values, count))}
        numbers, previous = np.full((2, count), np.nan)
        waiting = np.flatnonzero(np.isfinite(periods))
        for nodes in (n for n in _NODES if n * self._size <= _MOST_UNKNOWNS):
            estimate = np.full(count, np.nan)
            batch = max(1, (1 << 21) // (nodes * self._size) ** 2)
            for first in range(0, len(waiting), batch):
                points = waiting[first : first + batch]
                estimate[points] = self._collocated(values, points, periods[points], nodes)
            settled = np.abs(estimate - previous) <= _AGREEMENT * estimate
            numbers[settled], previous, waiting = estimate[settled], estimate, waiting[~settled[waiting]]
        for point in waiting:
            numbers[point] = self._by_floquet(select(values, np.array([point])), periods[point])
        return numbers

    def _by_floquet(self, values: Values, period: float) -> float:
        """The number from the Floquet multiplier: slow, but sure where collocation never settles."""
        previous = np.nan
        for count in _FLOQUET_NODES:
            matrices = self._matrices(
                select(values, np.zeros(count, np.intp)) | {TIME.value: np.linspace(0, period, count)}, count
            )
            F, V = matrices["F"], matrices["V"]
            if not (
                F.any()
                and np.isfinite(F + V).all()
                and (F >= 0).all()
                and (np.linalg.eigvals(V.mean(0)).real > 0).all()
            ):
                break
            averaged = np.abs(np.linalg.eigvals(np.linalg.solve(V.mean(0), F.mean(0)))).max()
            if np.abs(np.linalg.eigvals(F.max(0) / averaged + np.abs(V).max(0))).max() * period < count:
                estimate = _neutral_divisor(F, V, period, averaged if np.isnan(previous) else previous)
                if abs(estimate - previous) <= 10 * _AGREEMENT * estimate:
                    return estimate
                previous = estimate
        return np.nan

    def _collocated(self, values: Values, points: Indices, periods: Floats, nodes: int) -> Floats:
        """The radius of F (d/dt + V)^-1 on trigonometric polynomials."""
        count, size = len(points), self._size
        times = np.outer(periods, np.arange(nodes) / nodes).ravel()
        matrices = self._matrices(select(values, points.repeat(nodes)) | {TIME.value: times}, count * nodes)
        F, V = (matrices[name].reshape(count, nodes, size, size) for name in "FV")
        gaps = np.subtract.outer(np.arange(nodes), np.arange(nodes))
        derivative = np.where(gaps == 0, 0, math.pi * (-1.0) ** gaps / np.sin(math.pi * gaps / nodes))
        leaving = np.kron(derivative, np.eye(size)) / periods[:, None, None]
        leaving.reshape(count, nodes, size, nodes, size)[:, range(nodes), :, range(nodes)] += V.swapaxes(0, 1)
        stays = inverses(leaving).reshape(count, nodes, size, nodes, size)[..., self._begins]
        width = nodes * len(self._begins)
        K = matrix_products(
            F[:, :, self._begins].reshape(count * nodes, -1, size), stays.reshape(-1, size, width)
        ).reshape(count, width, width)
        usable = np.flatnonzero(np.isfinite(K).all(axis=(1, 2)) & (F >= 0).all(axis=(1, 2, 3)))
        usable = usable[(np.linalg.eigvals(V[usable].mean(axis=1)).real > 0).all(axis=1)]
        radii = np.full(count, np.nan)
        radii[usable] = np.linalg.eigvals(K[usable]).real.max(axis=1, initial=0)
        return radii


def _neutral_divisor(F: Floats, V: Floats, period: float, guess: float) -> float:
    """What F must be divided by for infection to neither grow nor shrink, by the secant method."""
    from scipy.optimize import root_scalar

    def growth(factor: float) -> float:
        return log_multiplier(F * (factor / guess) - V, period)

    found = root_scalar(growth, x0=1, x1=1.001, method="secant", xtol=1e-11)
    return guess / found.root if found.converged and found.root > 0 else np.nan


def _frequencies(roots: list[Expr]) -> list[Expr]:
    """The frequency of each sine and cosine of the time. Raises if the time appears in any other way."""
    timed = dependants(roots, [TIME])
    waves = [node for node in walk(roots) if node.op in ("sin", "cos") and node in timed]
    phases = [wave.args[0] for wave in waves]
    rates = directional(phases, {TIME: ONE})
    # Collocation could step over a short pulse, and would not notice.
    is_smooth = not any(node.op in NONSMOOTH for node in timed)
    if TIME in walk(roots, set(waves)) or TIME in symbols_in(rates) or not is_smooth:
        cause = "R0_periodic needs smooth rates, in which the time enters only through sin and cos."
        raise InputError(cause, "Write the forcing as in 1 + a*cos(2*pi*t/365), or record 'final'.")
    return rates
