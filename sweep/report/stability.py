"""The section on equilibria: each one's Jacobian, characteristic polynomial and Routh-Hurwitz test."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.structure.steady import steady_system
from sweep.report import routh_hurwitz
from sweep.report.writer import Writer
from sweep_kernels.numerics import Matrix, characteristic_polynomial, irreducible_blocks, pattern, submatrix
from sweep_kernels.symbolic import NAN, ZERO, jacobian, substitute, symbol, total

AT_REST = "Each state here stands for its value in the disease-free state."
_LARGEST_FACTOR = 5  # the degree up to which a factor of the characteristic polynomial is written in symbols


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
    polynomial = routh_hurwitz.coefficients(eigenvalues)
    determinants = routh_hurwitz.hurwitz_determinants(polynomial)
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
