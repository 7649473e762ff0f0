"""What holds near a given equilibrium: its last digits, its eigenvalues and its response to parameters."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.conservation import balances, conservation_laws, reduced_jacobian, scaled_balances
from sweep.dynamics.equations import Equations
from sweep.dynamics.equilibria.found import Equilibria, Verdict
from sweep.model.system import TIME
from sweep_kernels.blocks import irreducible_blocks, pattern
from sweep_kernels.calculus import jacobian
from sweep_kernels.expr import NAN, ONE, Expr, symbol
from sweep_kernels.formula import Flags, Formula, MatrixFormula, Values, named, select
from sweep_kernels.graph import substitute
from sweep_kernels.kernel import Floats
from sweep_kernels.rounding import SAFETY, UNIT_ROUNDOFF, Rounding
from sweep_kernels.spectrum import eigenvalues, inverses

_ACCURACY = symbol("(accuracy)")
_GOOD_ENOUGH = 1e-12
_DOUBLE_ROOT_ACCURACY = 1e-7


class Modes(NamedTuple):
    """Over (equilibrium, mode), without the conserved totals."""

    values: NDArray[np.complex128]
    doubtful: Flags

    @property
    def verdicts(self) -> NDArray[np.int8]:
        grows = ((self.values.real > 0) & ~self.doubtful).any(axis=1)
        conditions = [np.isnan(self.values).any(axis=1), grows, self.doubtful.any(axis=1)]
        choices = [Verdict.UNKNOWN, Verdict.UNSTABLE, Verdict.CRITICAL]
        return np.select(conditions, choices, Verdict.STABLE).astype(np.int8)


class Neighbourhood:
    """Each method takes the values of a batch's points, and equilibria that index into them."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations

    def _at(self, values: Values, found: Equilibria) -> tuple[Values, int]:
        states = named(self._equations.states, found.states)
        return select(values, found.points) | states | {_ACCURACY.value: found.accuracy}, len(found.points)

    @functools.cached_property
    def _newton(self) -> MatrixFormula:
        residuals, rounding = balances(self._equations, conservation_laws(self._equations)), Rounding()
        slopes = jacobian(residuals, self._equations.states)
        return MatrixFormula(slopes=slopes, residuals=[[value, rounding.error(value)] for value in residuals])

    def polished(self, values: Values, found: Equilibria) -> Equilibria:
        """With a Newton step on the full equations for those that have lost digits. Zeros stay exact."""
        rough = np.flatnonzero(found.accuracy > _GOOD_ENOUGH)
        if not len(rough):
            return found
        part = found.take(rough)
        result, sizes = self._newton(*self._at(values, part)), np.abs(part.states.T)
        both = (sizes > 0)[:, :, None] & (sizes > 0)[:, None, :]
        inverse = inverses(np.where(both, result["slopes"], np.eye(sizes.shape[1]))) * both
        step = (inverse @ result["residuals"][:, :, :1])[:, :, 0]
        noise = (np.abs(inverse) @ result["residuals"][:, :, 1:])[:, :, 0]
        signed = np.array([state in self._equations.signed for state in self._equations.states])
        units = np.where(signed, sizes.max(axis=1, keepdims=True), sizes) + np.finfo(float).tiny
        length, accuracy = (np.abs(step) / units).max(axis=1), (noise / units).max(axis=1) + UNIT_ROUNDOFF
        better = (length <= SAFETY * part.accuracy) & (accuracy < part.accuracy)
        states, accuracies = found.states.copy(), found.accuracy.copy()
        states[:, rough[better]] -= step[better].T
        accuracies[rough[better]] = np.minimum(accuracy + length**2 / _DOUBLE_ROOT_ACCURACY, part.accuracy)[
            better
        ]
        return found._replace(states=states, accuracy=accuracies)

    @functools.cached_property
    def _jacobian(self) -> tuple[MatrixFormula, list[list[int]]]:
        matrix = reduced_jacobian(self._equations)
        rounding = Rounding({state: abs(state) * _ACCURACY for state in self._equations.states})
        errors = [[rounding.error(entry) for entry in row] for row in matrix]
        return MatrixFormula(matrices=matrix, errors=errors), irreducible_blocks(pattern(matrix))

    def modes(self, values: Values, found: Equilibria) -> Modes:
        formula, blocks = self._jacobian
        return Modes(*eigenvalues(**formula(*self._at(values, found)), blocks=blocks))

    @functools.cached_property
    def _full_jacobian(self) -> MatrixFormula:
        return MatrixFormula(slopes=jacobian(self._equations.rates, self._equations.states))

    def resists_invasion(self, values: Values, found: Equilibria) -> Flags:
        """Whether the states that are 0 at an equilibrium would stay small."""
        absent = found.states.T == 0
        edge = np.flatnonzero(absent.any(axis=1))
        slopes = np.nan_to_num(self._full_jacobian(*self._at(values, found.take(edge)))["slopes"])
        across = np.where(absent[edge, :, None] & absent[edge, None, :], slopes, -np.eye(absent.shape[1]))
        resists = np.ones(len(absent), dtype=bool)
        resists[edge] = (np.linalg.eigvals(across).real <= 0).all(axis=1)
        return resists

    @functools.cached_property
    def _observation(self) -> Formula:
        return Formula(observed=substitute(self._equations.observed, {TIME: NAN}))

    def with_observed(self, values: Values, found: Equilibria) -> Floats:
        """The states and then the observed expressions, over (equilibrium, state)."""
        return np.concatenate([found.states, self._observation(*self._at(values, found))["observed"]]).T


def by_log_parameters(scaled: Equations, expressions: Sequence[Expr]) -> list[list[Expr]]:
    """p times the derivative by p, of each expression for each parameter."""
    factors = [ONE if handle in scaled.scales else handle for handle in scaled.handles]
    rows = jacobian(expressions, scaled.handles)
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
        """Over (equilibrium, state or observed expression, parameter)."""
        parts = self._formula({**values, **named(self._states, states)}, states.shape[1])
        moves = -inverses(parts["slopes"]) @ parts["forcing"]
        if not parts["observed_slopes"].size:
            return moves
        return np.concatenate([moves, parts["observed_slopes"] @ moves + parts["observed_forcing"]], axis=1)
