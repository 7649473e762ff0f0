"""What holds near a given equilibrium: its last digits, its eigenvalues and its response to parameters."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.equilibria.batch import EquilibriumBatch, Verdict, units
from sweep.dynamics.structure.conservation import (
    balances,
    conservation_laws,
    reduced_jacobian,
    scaled_balances,
)
from sweep.dynamics.structure.equations import Equations
from sweep.model.system import TIME
from sweep_kernels import Flags, Floats, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named, select
from sweep_kernels.numerics import eigenvalues, inverses, irreducible_blocks, matrix_products, pattern
from sweep_kernels.symbolic import (
    NAN,
    SAFETY,
    UNIT_ROUNDOFF,
    Expr,
    Rounding,
    jacobian,
    substitute,
    symbol,
)

_ACCURACY = symbol("(accuracy)")
_GOOD_ENOUGH = 1e-12  # relative error below which an equilibrium is not worth another Newton step
_MOST_NOISE = 0.1  # a larger bound on rounding means a singular Jacobian, and would merge distinct roots
_MOST_STEPS = 6  # of Newton's method, which doubles the digits each time if it converges at all


class Modes(NamedTuple):
    """Eigenvalues over (equilibrium, mode), without the conserved totals."""

    values: NDArray[np.complex128]
    doubtful: Flags  # where rounding could change the sign of the real part

    @property
    def verdicts(self) -> NDArray[np.int8]:
        grows = ((self.values.real > 0) & ~self.doubtful).any(axis=1)
        conditions = [grows, np.isnan(self.values).any(axis=1), self.doubtful.any(axis=1)]
        choices = [Verdict.UNSTABLE, Verdict.UNKNOWN, Verdict.CRITICAL]
        return np.select(conditions, choices, Verdict.STABLE).astype(np.int8)


class Neighbourhood:
    """The equations near equilibria. Each method takes some points' values, and equilibria of those."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations

    def _at(self, values: Values, found: EquilibriumBatch) -> tuple[Values, int]:
        states = named(self._equations.states, found.states)
        return select(values, found.points) | states | {_ACCURACY.value: found.accuracy}, len(found.points)

    @functools.cached_property
    def _newton(self) -> MatrixFormula:
        residuals, rounding = balances(self._equations, conservation_laws(self._equations)), Rounding()
        slopes = jacobian(residuals, self._equations.states)
        return MatrixFormula(slopes=slopes, residuals=[[value, rounding.error(value)] for value in residuals])

    def polished(self, values: Values, found: EquilibriumBatch) -> EquilibriumBatch:
        """The equilibria, after Newton's method for those that have lost digits. Zeros stay exact."""
        rough = np.flatnonzero(found.accuracy > _GOOD_ENOUGH)
        if len(rough):
            found = found._replace(states=found.states.copy(), accuracy=found.accuracy.copy())
        for _ in range(_MOST_STEPS):
            if not len(rough):
                break
            step, length, noise = self._newton_step(values, found.take(rough))
            # A step beyond the known error is heading for another equilibrium.
            helps = (length < np.minimum(SAFETY * found.accuracy[rough], 0.5)) & (
                noise < found.accuracy[rough]
            )
            rough, length, noise = rough[helps], length[helps], noise[helps]
            found.states[:, rough] -= step[:, helps]
            found.accuracy[rough] = noise + length
            rough = rough[length > np.maximum(noise, _GOOD_ENOUGH)]
        return found

    def with_noise(self, values: Values, found: EquilibriumBatch) -> EquilibriumBatch:
        """The equilibria, with an accuracy no finer than the rounding of the rates allows."""
        noise = SAFETY * self._newton_step(values, found)[2]
        return found._replace(accuracy=np.fmax(found.accuracy, np.where(noise < _MOST_NOISE, noise, 0)))

    def _newton_step(self, values: Values, found: EquilibriumBatch) -> tuple[Floats, Floats, Floats]:
        """The step, its relative length, and the relative length that rounding alone could cause."""
        result, present = self._newton(*self._at(values, found)), found.states.T != 0
        both = present[:, :, None] & present[:, None, :]
        inverse = inverses(np.where(both, result["slopes"], np.eye(present.shape[1]))) * both
        step = matrix_products(inverse, result["residuals"][:, :, :1])[:, :, 0].T
        noise = matrix_products(np.abs(inverse), result["residuals"][:, :, 1:])[:, :, 0].T
        is_signed = np.array([state in self._equations.signed for state in self._equations.states])
        sizes = units(found.states, is_signed) + np.finfo(float).tiny
        return step, (np.abs(step) / sizes).max(axis=0), (noise / sizes).max(axis=0) + UNIT_ROUNDOFF

    @functools.cached_property
    def _jacobian(self) -> tuple[MatrixFormula, list[list[int]]]:
        matrix = reduced_jacobian(self._equations)
        rounding = Rounding({state: abs(state) * _ACCURACY for state in self._equations.states})
        errors = [[rounding.error(entry) for entry in row] for row in matrix]
        return MatrixFormula(matrices=matrix, errors=errors), irreducible_blocks(pattern(matrix))

    def modes(self, values: Values, found: EquilibriumBatch) -> Modes:
        formula, blocks = self._jacobian
        modes = Modes(*eigenvalues(**formula(*self._at(values, found)), blocks=blocks))
        if len(undefined := np.flatnonzero(np.isnan(modes.values).any(axis=1))):
            modes.values[undefined[self._grows_infinitely(values, found.take(undefined))], 0] = np.inf
        return modes

    def _grows_infinitely(self, values: Values, found: EquilibriumBatch) -> Flags:
        """Whether absent states feed themselves with an infinite slope, as under incidence in sqrt(I)."""
        absent = found.states.T == 0
        slopes = self._full_jacobian(*self._at(values, found))["slopes"]
        reach = (slopes > 0) & absent[:, :, None] & absent[:, None, :]
        for _ in range(absent.shape[1].bit_length()):
            reach = reach | reach @ reach
        return (np.isposinf(slopes) & reach.swapaxes(1, 2)).any(axis=(1, 2))

    @functools.cached_property
    def _full_jacobian(self) -> MatrixFormula:
        return MatrixFormula(slopes=self._equations.slopes(self._equations.rates, self._equations.states))

    def resists_invasion(self, values: Values, found: EquilibriumBatch) -> Flags:
        """Whether the states that are 0 at an equilibrium would stay small."""
        absent = found.states.T == 0
        edge = np.flatnonzero(absent.any(axis=1))
        slopes = self._full_jacobian(*self._at(values, found.take(edge)))["slopes"]
        slopes = np.nan_to_num(slopes, posinf=1e100, neginf=-1e100)
        across = np.where(absent[edge, :, None] & absent[edge, None, :], slopes, -np.eye(absent.shape[1]))
        resists = np.ones(len(absent), dtype=bool)
        resists[edge] = (np.linalg.eigvals(across).real <= 0).all(axis=1)
        return resists

    @functools.cached_property
    def _observation(self) -> Formula:
        return Formula(observed=substitute(self._equations.observed, {TIME: NAN}))

    def with_observed(self, values: Values, found: EquilibriumBatch) -> Floats:
        """The states and then the observed expressions, over (equilibrium, state)."""
        return np.concatenate([found.states, self._observation(*self._at(values, found))["observed"]]).T


def by_log_parameters(scaled: Equations, expressions: Sequence[Expr]) -> list[list[Expr]]:
    """p times the derivative by p, of each expression for each parameter."""
    factors = scaled.unscaled(scaled.sensitivity_parameters)
    rows = jacobian(expressions, scaled.sensitivity_parameters)
    flat = iter(scaled.unscaled(slope * p for row in rows for slope, p in zip(row, factors, strict=True)))
    return [[next(flat) for _ in factors] for _ in rows]


class Response:
    """How an equilibrium moves with the logarithm of each parameter, by the implicit function theorem."""

    def __init__(self, scaled: Equations, plain: Equations) -> None:
        self._states = scaled.states
        residuals, observed = scaled_balances(scaled, plain), substitute(scaled.observed, {TIME: NAN})
        self._formula = MatrixFormula(
            slopes=jacobian(scaled.unscaled(residuals), scaled.states),
            forcing=by_log_parameters(scaled, residuals),
            observed_slopes=jacobian(scaled.unscaled(observed), scaled.states),
            observed_forcing=by_log_parameters(scaled, observed),
        )

    def __call__(self, values: Values, states: Floats) -> Floats:
        """The response over (equilibrium, state or observed expression, parameter)."""
        parts = self._formula({**values, **named(self._states, states)}, states.shape[1])
        moves = -matrix_products(inverses(parts["slopes"]), parts["forcing"])
        if not parts["observed_slopes"].size:
            return moves
        observed = matrix_products(parts["observed_slopes"], moves) + parts["observed_forcing"]
        return np.concatenate([moves, observed], axis=1)
