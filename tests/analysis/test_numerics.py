"""The generic numerics under the analysis, against NumPy and LAPACK on seeded random problems."""

import numpy as np
import pytest

from sweep_kernels.codegen.formula import Formula, eagerly, named, unknowns
from sweep_kernels.numerics.hurwitz import characteristic_polynomial, stability_tests
from sweep_kernels.numerics.perron import perron_vectors
from sweep_kernels.numerics.roots import positive_roots
from sweep_kernels.numerics.spectrum import eigenvalues
from sweep_kernels.symbolic.elimination import reduce_system
from sweep_kernels.symbolic.expr import symbol, where
from sweep_kernels.symbolic.functions import exp, maximum, sqrt
from sweep_kernels.symbolic.graph import evaluate
from sweep_kernels.symbolic.identities import Identities
from sweep_kernels.symbolic.polynomials import Ring, TooHard, variable
from sweep_kernels.symbolic.rounding import Rounding
from sweep_kernels.symbolic.terms import expand, product

x, y = symbol("x"), symbol("y")


def test_a_formula_gives_the_same_bits_compiled_or_not():
    outputs = [
        x * y + x / y - sqrt(abs(x)),
        where(x < y, exp(x * y + 1) * y + x, x**3),
        maximum(exp(exp(x) * y + 1), y**0.3),
    ]
    values = dict(zip("xy", np.random.default_rng(0).normal(size=(2, 999)), strict=True))
    interpreted = Formula(out=outputs)(values, 999)["out"]
    with eagerly():
        np.testing.assert_array_equal(Formula(out=outputs)(values, 999)["out"], interpreted)
    np.testing.assert_allclose(interpreted, evaluate(outputs, values), rtol=1e-14)


def test_identities():
    identities = Identities()
    assert identities.vanishes((x + y) ** 2 / (x * y) - x / y - y / x - 2)
    assert identities.vanishes(0.3 * exp(x + y) + 0.7 * exp(y + x) - exp(x + y))
    assert not identities.vanishes(x - 1.0000001 * x)
    assert identities.tidy((x * y - 3 * y * x) / (3 * x) / y).value == -2 / 3


def test_terms_add_up_to_the_expression():
    root = (x + 2) ** 2 * (y - 1 / x) / (x + y) - exp(x) * (3 - y)
    (terms,) = expand([root], [x])
    values = {"x": 0.7, "y": 1.9}
    assert len(terms) == 5
    assert sum(evaluate([product(*term) for term in terms.items()], values)) == pytest.approx(
        evaluate([root], values)[0]
    )


def test_the_rounding_bound_holds_where_terms_cancel():
    root = ((x + y) * (x - y) - x * x) / (y * y) + 1  # exactly 0
    values = {"x": 10 ** np.linspace(0, 7, 500), "y": np.linspace(1, 2, 500)}
    computed, bound = evaluate([root, Rounding().error(root)], values)
    assert (np.abs(computed) <= bound).all()
    assert (np.abs(computed) / bound).max() > 0.05


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("degree", [2, 3, 4, 7])
def test_positive_roots_over_many_decades(degree):
    random = np.random.default_rng(degree)
    roots = (random.choice([-1, 1], (300, degree)) * 10 ** random.uniform(-6, 6, (300, degree))).astype(
        complex
    )
    roots[::3, :2] = roots[::3, :1] * np.array([1 + 0.01j, 1 - 0.01j])
    roots[1::3, 1] = roots[1::3, 0] * (1 + 1e-4)
    coefficients = np.array([np.poly(row).real[::-1] for row in roots]).T
    with np.errstate(all="ignore"):
        found = positive_roots(coefficients, 1e-15 * np.abs(coefficients))
    assert found.certain.all()
    for row, values, errors in zip(roots, found.values.T, found.errors.T, strict=True):
        there = ~np.isnan(values)
        expected = np.sort(row.real[(row.imag == 0) & (row.real > 0)])
        assert values[there] == pytest.approx(expected, rel=1e-7, abs=0)
        assert (np.abs(values[there] - expected) <= 8 * errors[there]).all()


@pytest.mark.parametrize("roots", [[0.3, 0.3], [0.3, 0.3, -1], [0, 1, 2], [0.1, 0.1, 0.1, 5]])
def test_a_double_root_or_a_root_at_zero_is_not_certain(roots):
    coefficients = np.poly(roots)[::-1, None]
    assert not positive_roots(coefficients, 1e-16 * np.abs(coefficients)).certain[0]


@pytest.mark.parametrize("size", [1, 2, 3, 5, 7])
def test_routh_hurwitz_agrees_with_eigenvalues(size):
    flat = unknowns("a", size * size)
    matrix = [flat[i * size : (i + 1) * size] for i in range(size)]
    stack = np.random.default_rng(size).normal(size=(400, size, size)) - 0.7 * np.sqrt(size) * np.eye(size)
    values = named(flat, stack.reshape(400, -1).T)
    stable, unstable = evaluate(stability_tests(matrix, Rounding()), values)
    growth = np.linalg.eigvals(stack).real.max(axis=1)
    assert ((stable != 0) == (growth < 0)).all()
    assert ((unstable != 0) == (growth > 0)).all()
    first = {name: row[0] for name, row in values.items()}
    assert evaluate(characteristic_polynomial(matrix), first) == pytest.approx(np.poly(stack[0]).real)


def test_only_an_eigenvalue_within_rounding_is_doubtful():
    basis = np.random.default_rng(0).normal(size=(3, 3)) * [[1], [1e6], [1e-6]]
    stack = np.array([basis @ np.diag([-1, -2, real]) @ np.linalg.inv(basis) for real in (0, 1e-10, -1e-10)])
    values, doubtful = eigenvalues(stack, 1e-15 * np.abs(stack), [[0, 1, 2]])
    assert doubtful.tolist() == [[True, False, False], [False] * 3, [False] * 3]
    assert values[:, 0].real == pytest.approx([0, 1e-10, -1e-10], abs=1e-13)


def test_perron_vectors_also_of_periodic_and_reducible_matrices():
    stack = 10 ** np.random.default_rng(0).uniform(-4, 2, (200, 5, 5))
    stack[:50] *= np.roll(np.eye(5), 1, axis=1)
    stack[50:100] = np.triu(stack[50:100])
    vectors = perron_vectors(np.moveaxis(stack, 0, 2)).T
    radii = np.einsum("kij,kj->k", stack, vectors) / vectors.sum(axis=1)
    assert radii == pytest.approx(np.abs(np.linalg.eigvals(stack)).max(axis=1), rel=1e-11)


def test_elimination_keeps_solutions_at_which_a_coefficient_vanishes():
    u, v = variable(0), variable(1)
    # (u - 1)(v - 2) = 0 and (u - 3)(v - 1) = 0, whose solutions are (1, 1) and (3, 2).
    equations = [{u + v: 1, u: -2, v: -1, 0: 2}, {u + v: 1, u: -1, v: -3, 0: 3}]
    families = reduce_system(Ring(2, 2, 10**5), equations, [], []).families
    solutions = {
        tuple(top[0] / bottom[0] for _, top, bottom in sorted(f.steps, key=lambda s: s.unknown))
        for f in families
    }
    assert solutions == {(1, 1), (3, 2)}
    with pytest.raises(TooHard):
        reduce_system(Ring(2, 2, 10), equations, [], [])
    with pytest.raises(TooHard):
        reduce_system(Ring(2, 2, 10**5), equations[:1], [], [])
