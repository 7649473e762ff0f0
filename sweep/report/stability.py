"""The section on equilibria: each one's Jacobian, characteristic polynomial and Routh-Hurwitz test."""

from __future__ import annotations

import decimal
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.structure.regimes import steady_system
from sweep.report.writer import Writer
from sweep_kernels.numerics import Matrix, characteristic_polynomial, irreducible_blocks, pattern, submatrix
from sweep_kernels.symbolic import NAN, ZERO, jacobian, substitute, symbol, total

AT_REST = "Each state here stands for its value in the disease-free state."
_LARGEST_FACTOR = 5  # the degree up to which a factor of the characteristic polynomial is written in symbols
_DIGITS = 200  # the Hurwitz determinants cancel heavily, and soon leave the range of a float


def stability(writer: Writer) -> Iterator[str]:
    system, style, steady = writer.system, writer.style, steady_system(writer.system)
    results = writer.compute("equilibria", "stability")
    free, matrix = [state.value for state in steady.free], jacobian(steady.rates, steady.free)
    s, degree = _variable(writer), len(free)
    yield style.heading(f"Stability class: {results['stability']}")
    yield style.note(
        f"In the characteristic polynomial det({s} - J), a[k] multiplies the power {degree} - k of {s}. "
        "The Hurwitz determinants D[k] are all positive if and only if the equilibrium is linearly stable."
    )
    if not results["equilibria_complete"]:
        yield style.note("The search for equilibria is not provably complete here.")
    if steady.totals:
        yield style.note(f"Running totals are left out: {', '.join(x.value for x in steady.totals)}.")
    if steady.laws:
        yield style.note("Conserved totals fix these states, and J leaves them out.")
        fixed = zip(system.states, steady.states, strict=True)
        yield style.equations(
            [[style.name(name), writer.tidied(x)] for name, x in fixed if name not in free and x is not NAN]
        )
    if refusal(system, "R0") is None:
        yield from _factors(writer, matrix)
    for index, state in enumerate(results["equilibrium"][:, : len(system.states)]):
        if np.isfinite(state).any():
            labels = (results[f"equilibrium_{word}"][index] for word in ("kind", "type"))
            yield style.heading(f"Equilibrium {index}: {', '.join(x for x in labels if x != 'none')}")
            yield style.equations(
                [writer.chain(name, None, x) for name, x in zip(system.states, state, strict=True)]
            )
            yield from _linear_test(writer, free, writer.matrix_at(matrix, state))


def _factors(writer: Writer, matrix: Matrix) -> Iterator[str]:
    """The characteristic polynomial without infection, one factor for each block of the Jacobian."""
    style, s = writer.style, symbol(_variable(writer))
    matrix = [substitute(row, dict.fromkeys(map(symbol, writer.system.infected), ZERO)) for row in matrix]
    blocks = irreducible_blocks(pattern(matrix))
    if not blocks or max(map(len, blocks)) > _LARGEST_FACTOR:
        return
    yield style.heading("Factors of the characteristic polynomial at the disease-free state")
    yield style.note(AT_REST)
    factors = []
    for number, block in enumerate(blocks, 1):
        terms = enumerate(characteristic_polynomial(submatrix(matrix, block)))
        factor = total(writer.tidy(coefficient) * s ** (len(block) - k) for k, coefficient in terms)
        factors.append([style.entry(style.name("factor"), str(number)), style.formula(factor)])
    yield style.equations(factors)


def _linear_test(writer: Writer, labels: Sequence[str], matrix: Any) -> Iterator[str]:
    style = writer.style
    if not labels or not np.isfinite(matrix).all():
        yield style.note("The Jacobian is not defined here.")
        return
    yield writer.numbers("J", labels, matrix) + "\n"
    eigenvalues = np.sort_complex(np.linalg.eigvals(matrix))[::-1]
    polynomial = coefficients(eigenvalues)
    determinants = hurwitz_determinants(polynomial)
    columns: dict[str, Any] = {"a": polynomial[1:], "D": determinants, "eigenvalue": eigenvalues}
    for word, column in columns.items():
        numbered = enumerate(column, 1)
        yield style.equations(
            [[style.entry(style.name(word), str(k)), writer.number(x)] for k, x in numbered]
        )


def _variable(writer: Writer) -> str:
    """A name for the polynomial's variable that the model does not use."""
    name = "s"
    while name in writer.style.declared:
        name += "s"
    return name


def coefficients(eigenvalues: Iterable[complex]) -> list[Decimal]:
    """The monic polynomial with these roots, highest power first. Complex roots must come in pairs."""
    product = np.array([Decimal(1)])
    with decimal.localcontext(prec=_DIGITS):
        for root in eigenvalues:
            real, imaginary = Decimal(root.real), Decimal(root.imag)
            if imaginary >= 0:
                factor = [-2 * real, real**2 + imaginary**2] if imaginary else [-real]
                product = np.convolve(product, np.array([Decimal(1), *factor]))
    return list(product)


def hurwitz_determinants(polynomial: Sequence[Decimal]) -> list[Decimal]:
    """The Hurwitz determinants: all positive if and only if every root has a negative real part."""
    degree = len(polynomial) - 1
    padded = dict(enumerate(polynomial))
    matrix = np.array([[padded.get(2 * j - i + 1, Decimal(0)) for j in range(degree)] for i in range(degree)])
    with decimal.localcontext(prec=_DIGITS):
        return [_determinant(matrix[:size, :size].copy()) for size in range(1, degree + 1)]


def _determinant(matrix: np.ndarray) -> Decimal:
    result = Decimal(1)
    for k in range(len(matrix)):
        if not (rows := [i for i in range(k, len(matrix)) if matrix[i, k]]):
            return Decimal(0)
        pivot, *others = rows
        for i in others:
            matrix[i, k:] -= matrix[pivot, k:] * (matrix[i, k] / matrix[pivot, k])
        matrix[[k, pivot]] = matrix[[pivot, k]]
        result *= matrix[k, k] if pivot == k else -matrix[k, k]
    return result
