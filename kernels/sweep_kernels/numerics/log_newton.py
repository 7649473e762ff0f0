"""Newton's method for systems in which gains balance losses.

It solves log(gains / losses) = 0 in the logarithms of the unknowns, as in the S-system method (Savageau,
1993, Finding multiple roots of nonlinear algebraic equations using S-system methodology). Mass action is
nearly linear in that form, so the method converges from far away, whatever the units, and never leaves the
positive orthant. Each step is a least-squares solution, so there may be more equations than unknowns.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence

import numpy as np

from sweep_kernels.array_types import Floats, Values
from sweep_kernels.codegen.formula import Formula, MatrixFormula, named, select, unknowns
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, const, symbol, total, where
from sweep_kernels.symbolic.functions import larger, log, sqrt
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.identities import dot

SCALE = symbol("(scale)")  # an input: the rough size of the unknowns

_LARGEST_UNROLLED = 14  # unknowns; past this a written-out solve is slow to compile, and LAPACK takes over
_MOST_STEPS = 70  # enough for a start that is wrong by dozens of decades
_LONGEST_STEP = 3.0  # in the logarithm; longer steps arrive sooner, and overshoot more often
_DAMPING = 1e-13  # makes a step exist where the Jacobian is singular
# Both must be this small at a solution. Convergence is quadratic, so the error left is near round-off.
_LAST_STEP, _LAST_RESIDUAL = 1e-7, 1e-8
_WIDEST = 1e30  # an unknown that strays this far from SCALE is on its way to zero or infinity


class LogNewton:
    """A solver for `equations`, each a list of terms that sum to zero.

    `variables` are the unknowns. Those in `signed` may be negative, and take plain steps.
    """

    def __init__(
        self, equations: Sequence[Sequence[Expr]], variables: Sequence[Expr], signed: Collection[Expr]
    ) -> None:
        self._variables = variables
        self._signed = signed
        self._units = [abs(x) + 1e-3 * SCALE if x in signed else x for x in variables]
        rows = self._linearised(equations)
        self._residual = functools.reduce(larger, (abs(row[-1]) for row in rows), ZERO)
        size = len(variables)
        rows += [[const(_DAMPING) if i == j else ZERO for j in range(size + 1)] for i in range(size)]
        self._system = MatrixFormula(rows=rows) if size > _LARGEST_UNROLLED else None
        self._advance = self._advancing(unknowns("step", size) if self._system else _least_squares(rows))

    def _linearised(self, equations: Sequence[Sequence[Expr]]) -> list[list[Expr]]:
        """The Jacobian by relative changes, with the negated residuals as its last column."""
        holders = [unknowns(f"weight {i}", len(terms)) for i, terms in enumerate(equations)]
        slopes = jacobian([dot(*pair) for pair in zip(holders, equations, strict=True)], self._variables)
        rows = []
        for terms, weights, row in zip(equations, holders, slopes, strict=True):
            row = [slope * unit for slope, unit in zip(row, self._units, strict=True)]
            gains, losses = (
                total(larger(term, 0) for term in terms),
                total(larger(-term, 0) for term in terms),
            )
            if any(
                slope is not ZERO and x in self._signed for slope, x in zip(row, self._variables, strict=True)
            ):
                reach = total(map(abs, substitute(row, dict.fromkeys(weights, ONE))))
                is_ratio, plain = ZERO, 1 / (gains + losses + reach + 1e-300)
            else:
                is_ratio, plain = (gains > 0) & (losses > 0), 1 / (gains + losses + 1e-300)
            up, down = where(is_ratio, 1 / gains, plain), where(is_ratio, 1 / losses, plain)
            chosen = {weight: where(term > 0, up, down) for weight, term in zip(weights, terms, strict=True)}
            rows.append(
                [*substitute(row, chosen), where(is_ratio, log(losses / gains), -total(terms) * plain)]
            )
        return rows

    def _advancing(self, steps: Sequence[Expr]) -> Formula:
        length = functools.reduce(larger, map(abs, steps), ZERO)
        shrink = _LONGEST_STEP / larger(length, _LONGEST_STEP)
        moved, strayed = [], ZERO
        for x, unit, step in zip(self._variables, self._units, steps, strict=True):
            if x in self._signed:
                moved.append(x + unit * step * shrink)
            else:
                # Near enough to exp(step), and made of operations that a formula compiles.
                eighth = step * shrink * 0.125
                moved.append(x * (eighth + sqrt(1 + eighth * eighth)) ** 8)
                strayed = strayed | (abs(moved[-1]) * _WIDEST < SCALE)
            strayed = strayed | ~(abs(moved[-1]) < SCALE * _WIDEST)
        is_solved = (self._residual <= _LAST_RESIDUAL) & (length <= _LAST_STEP) & ~strayed
        return Formula(moved=moved, outcome=[length, is_solved, is_solved | strayed | (length <= _DAMPING)])

    def solve(self, values: Values, starts: Floats) -> tuple[Floats, Floats]:
        """From each column of `starts`, a solution or NaN; and the relative length of the last step."""
        solutions, lengths = np.full(starts.shape, np.nan), np.full(starts.shape[1], np.nan)
        waiting, current = np.arange(starts.shape[1]), starts
        for _ in range(_MOST_STEPS):
            result = self._step(dict(values) | named(self._variables, current), len(waiting))
            (length, is_solved, has_ended), current = result["outcome"], result["moved"]
            if has_ended.any():
                solved, going = np.flatnonzero(has_ended * is_solved), np.flatnonzero(has_ended == 0)
                solutions[:, waiting[solved]], lengths[waiting[solved]] = current[:, solved], length[solved]
                waiting, current, values = waiting[going], current[:, going], select(values, going)
            if not len(waiting):
                break
        return solutions, lengths

    def _step(self, values: Values, count: int) -> dict[str, Floats]:
        if self._system:
            size, rows = len(self._variables), self._system(values, count)["rows"]
            steps = np.full((count, size), np.nan)
            finite = np.isfinite(rows).all(axis=(1, 2))
            triangle = np.asarray(np.linalg.qr(rows[finite], mode="r"))[:, :size]
            steps[finite] = np.linalg.solve(triangle[:, :, :size], triangle[:, :, size:])[:, :, 0]
            values = dict(values) | named(unknowns("step", size), steps.T)
        return self._advance(values, count)


def _least_squares(rows: Sequence[Sequence[Expr]]) -> list[Expr]:
    """The least-squares solution by modified Gram-Schmidt. The last column is the right side."""
    columns = [list(column) for column in zip(*rows, strict=True)]
    size, upper = len(columns) - 1, {}
    for k in range(size):
        inverse = 1 / dot(columns[k], columns[k])
        for j in range(k + 1, size + 1):
            multiple = upper[k, j] = dot(columns[k], columns[j]) * inverse
            columns[j] = [b - multiple * a for a, b in zip(columns[k], columns[j], strict=True)]
    solution = [ZERO] * size
    for k in reversed(range(size)):
        solution[k] = upper[k, size] - total(upper[k, j] * solution[j] for j in range(k + 1, size))
    return solution
