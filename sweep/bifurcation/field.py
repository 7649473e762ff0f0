"""A model's rates as a function of its free states and the varied parameters, with exact derivatives.

A position `u` lists the free states and then the varied parameters.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.structure.regimes import steady_system
from sweep.model.parts import has_integral
from sweep.model.system import TIME, System
from sweep_kernels.numerics import entries
from sweep_kernels.symbolic import (
    NAN,
    NONSMOOTH,
    ZERO,
    Expr,
    Tape,
    directional,
    gradient,
    jacobian,
    substitute,
    symbol,
    total,
    walk,
)

Array: TypeAlias = NDArray[Any]
# The free states that are zero all along a branch, as the infected ones are on the disease-free branch.
Face: TypeAlias = frozenset[int]

STATE_STEP = 0.15  # the longest step, as a share of a state's size
RANGE_STEP = 0.01  # and of a range


@dataclass(frozen=True)
class Range:
    """The interval over which a parameter varies."""

    name: str
    low: float
    high: float
    log: bool

    def at(self, share: Array) -> Array:
        if self.log:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share

    def share(self, value: Array) -> Array:
        if self.log:
            return np.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def step(self, value: float) -> float:
        if self.log:
            return RANGE_STEP * abs(value) * min(math.log(self.high / self.low), 15)
        # A rate near zero matters in proportion to itself, however wide its range.
        width = self.high - self.low
        return RANGE_STEP * min(width, max(15 * abs(value), 0.02 * width))


class Field:
    """The vector field of a model, and the scales in which continuation measures its steps."""

    def __init__(self, system: System, ranges: Sequence[Range], samples: Array) -> None:
        """`samples` holds equilibria, one full state a row. They say what is small for each state."""
        varied = [system.input_name(extent.name) for extent in ranges]
        steady = steady_system(system, varied=[extent.name for extent in ranges])
        self.system = system
        self.ranges = tuple(ranges)
        self.totals = [str(state.value) for state in steady.totals]
        self.are_proportions = steady.are_proportions
        self.kept = [system.states.index(state.value) for state in steady.free]
        self.states = len(self.kept)
        self.size = self.states + len(ranges)
        self._symbols = [*steady.free, *map(symbol, varied)]
        self._fixed = {symbol(name): value for name, value in system.inputs().items() if name not in varied}
        self._rates = self._bind(steady.rates)
        self.has_kinks = any(node.op in NONSMOOTH for node in walk(self._rates))
        self._full = self._bind(steady.states)
        self._first = Tape([*self._rates, *entries(jacobian(self._rates, self._symbols))], self._symbols)
        self._full_tape = Tape(self._full, self._symbols)

        self._is_total = np.isin(system.states, self.totals)
        small, self._large = _sizes(np.where(self._is_total, 0, samples))
        self._small = small[self.kept]
        # A state that is a total less the others carries the total's rounding error.
        slack = np.maximum(1e-8 * small, 1e-12 * self._large)
        slack[self.kept] = 1e-8 * self._small
        self._lowest = np.where([symbol(name) in steady.signed for name in system.states], -np.inf, -slack)

    def _bind(self, expressions: Iterable[Expr]) -> list[Expr]:
        return substitute(self.system.expand(expressions), self._fixed)

    def scale(self, u: Array) -> Array:
        """The longest step in each coordinate. Distances and angles are measured in these units."""
        steps = [extent.step(value) for extent, value in zip(self.ranges, u[self.states :], strict=False)]
        return np.concatenate([STATE_STEP * np.maximum(np.abs(u[: self.states]), self._small), steps])

    def look_closer(self, states: list[int]) -> None:
        """Shortens the steps of these states near zero."""
        self._small[states] *= 0.03
        self._lowest[[self.kept[i] for i in states]] *= 0.03

    def distance(self, u: Array, other: Array) -> float:
        return float(np.max(np.abs(u[: self.size] - other[: self.size]) / self.scale(u)))

    def linearise(self, u: Array) -> tuple[Array, Array]:
        """The rates, and their derivatives by the states and then the parameters."""
        values = self._first(u[: self.size])
        return values[: self.states], values[self.states :].reshape(self.states, self.size)

    def jacobian(self, u: Array) -> Array:
        return self.linearise(u)[1][:, : self.states]

    def hessian(self, u: Array, weights: Array) -> Array:
        """Second derivatives, by states and parameters, of the weighted sum of the rates."""
        return self._hessian(u[: self.size], weights).reshape(self.size, self.size)

    def derivative(self, u: Array, *directions: Array) -> Array:
        """The second or third derivative of the rates along directions in the states, real or complex."""
        return self._along[len(directions)](u[: self.size], *directions)

    def full(self, u: Array) -> Array:
        return self._full_tape(u[: self.size])

    def full_direction(self, u: Array, direction: Array) -> Array:
        """A direction in the free states, as one in all states."""
        return self._full_along(u[: self.size], direction)

    def recorded(self, u: Array) -> Array:
        """All states, rid of rounding errors around zero, and then the observed expressions."""
        state = self.full(u)
        state[(state >= self._lowest) & (state < 0) & np.isfinite(self._lowest)] = 0
        return np.concatenate([state, self._observed(state, u[self.states : self.size])])

    def is_signed(self, state: int) -> bool:
        return bool(np.isinf(self._lowest[self.kept[state]]))

    def is_admissible(self, u: Array) -> bool:
        return bool(np.all(self._counted(u) >= self._lowest))

    def _counted(self, u: Array) -> Array:
        """All states, with 0 for a running total."""
        return np.where(self._is_total, 0, self.full(u))

    def is_huge(self, u: Array) -> bool:
        return bool(np.max(np.abs(u[: self.states])) > 1e6 * self._large)

    def face_at(self, u: Array) -> Face:
        scale = self.scale(u)
        return self.invariant_face(frozenset(i for i in range(self.states) if abs(u[i]) <= 1e-9 * scale[i]))

    @functools.cached_property
    def invariant_face(self) -> Any:
        """Of some states, the largest set that the equations keep at zero once all of them are."""

        @functools.cache
        def largest(zero: Face) -> Face:
            rates = substitute(self._rates, {self._symbols[i]: ZERO for i in zero})
            staying = frozenset(i for i in zero if rates[i] is ZERO)
            return zero if staying == zero else largest(staying)

        return largest

    def _direction(self, label: object) -> list[Expr]:
        return [symbol(f"(direction {label} {i})") for i in range(self.states)]

    def _differentiate(self, roots: Sequence[Expr], direction: Sequence[Expr]) -> list[Expr]:
        return directional(roots, dict(zip(self._symbols, direction, strict=False)))

    @functools.cached_property
    def _hessian(self) -> Tape:
        weights = self._direction(0)
        slope = gradient(total(w * rate for w, rate in zip(weights, self._rates, strict=True)), self._symbols)
        return Tape(entries(jacobian(slope, self._symbols)), [*self._symbols, *weights])

    @functools.cached_property
    def _along(self) -> dict[int, Tape]:
        roots, symbols, tapes = self._rates, self._symbols, {}
        for order in (1, 2, 3):
            roots = self._differentiate(roots, self._direction(order))
            symbols = [*symbols, *self._direction(order)]
            tapes[order] = Tape(roots, symbols)
        return tapes

    @functools.cached_property
    def _full_along(self) -> Tape:
        direction = self._direction(0)
        return Tape(self._differentiate(self._full, direction), [*self._symbols, *direction])

    @functools.cached_property
    def _observed(self) -> Tape:
        symbols = [*map(symbol, self.system.states), *self._symbols[self.states :]]
        # An observed expression that depends on time, or holds an integral, has no value at an equilibrium.
        observed = [NAN if has_integral(value) else value for value in self.system.observed.values()]
        return Tape(substitute(self._bind(observed), {TIME: math.nan}), symbols)


def _sizes(samples: Array) -> tuple[Array, float]:
    """For each state the size below which steps stop shrinking with it, and the largest size of any."""
    sizes = np.abs(samples)
    largest = float(sizes.max(initial=0)) or 1.0
    small = []
    for column in sizes.T:
        present = column[column > max(1e-13 * column.max(initial=0), 1e-16 * largest)]
        small.append(0.03 * (np.quantile(present, 0.1) if present.size else 1e-3 * largest))
    return np.array(small), largest
