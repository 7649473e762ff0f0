import math

import numpy as np
import pytest
from SALib.analyze import morris as salib_morris, sobol as salib_sobol
from scipy import stats
from sensitivity.formulas import (
    CUBE,
    covers,
    factors,
    ishigami,
    swept,
)

from sweep.sensitivity.analysis import analyse

PROBLEM = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-math.pi, math.pi]] * 3}
GROUPED = {"groups": {"ends": ["a", "c"]}}


def indices_of(dataset, output="final.y", **options):
    return analyse(dataset, output, workers=1, **options).sel(output=output)


def problem(options):
    return PROBLEM | ({"groups": ["ends", "b", "ends"]} if options else {})


def outputs(dataset):
    return dataset["final"].sel(state="y").values.copy()


def regression_prcc(x, y):
    """The definition: correlate what two regressions on the other ranks leave over."""
    ranks, target = stats.rankdata(x, axis=0), stats.rankdata(y)
    coefficients = []
    for factor in range(x.shape[1]):
        others = np.column_stack([np.ones(len(y)), np.delete(ranks, factor, axis=1)])
        pair = np.column_stack([ranks[:, factor], target])
        coefficients.append(np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1])
    return np.array(coefficients)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("options", [{}, GROUPED])
def test_sobol_agrees_with_salib_on_the_same_runs(options):
    dataset = swept(kind="saltelli", n=2**13, second_order=True, **options)
    ours = indices_of(dataset)
    theirs = salib_sobol.analyze(problem(options), outputs(dataset), num_resamples=200, seed=1)
    upper = np.triu_indices(ours.sizes["factor"], 1)
    for name, key, part in [
        ("sobol_first", "S1", ...),
        ("sobol_total", "ST", ...),
        ("sobol_second", "S2", upper),
    ]:
        np.testing.assert_allclose(ours[name].values[part], theirs[key][part], atol=1e-12)
        margin = (ours[f"{name}_high"] - ours[name]).values[part]
        np.testing.assert_allclose(margin, theirs[f"{key}_conf"][part], rtol=0.2)  # their bootstrap is noisy
    np.testing.assert_array_equal(ours["sobol_second"], ours["sobol_second"].values.T)


def test_sobol_bounds_equal_a_jackknife_across_unlike_blocks():
    dataset = swept(lambda a, b, c: np.exp(a + b * c / 3), kind="saltelli", n=2**15)
    y = outputs(dataset).reshape(-1, 5)
    a, ab, b = y[:, :1] - y.mean(), y[:, 1:4] - y.mean(), y[:, 4:] - y.mean()

    def left_out(terms):
        return (terms.sum(axis=0) - terms) / (len(y) - 1)

    variance = left_out((a * a + b * b) / 2) - left_out((a + b) / 2) ** 2
    ours = indices_of(dataset, confidence=0.9)
    for name, terms in [("sobol_first", b * (ab - a)), ("sobol_total", (ab - a) ** 2 / 2)]:
        error = (left_out(terms) / variance).std(axis=0) * math.sqrt(len(y) - 1)
        np.testing.assert_allclose(ours[name] - ours[f"{name}_low"], 1.645 * error, rtol=0.02)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(("factor", "offset"), [(1, 1e6), (1, -1e10), (1e-200, 0), (1e200, 0)])
@pytest.mark.parametrize(("kind", "name"), [("saltelli", "sobol_first"), ("morris", "morris_sigma")])
def test_an_outputs_offset_and_size_do_not_matter(kind, name, factor, offset):
    plain = indices_of(swept(kind=kind, n=2**14))
    moved = indices_of(swept(lambda *x: factor * ishigami(*x) + offset, kind=kind, n=2**14))
    for variable in (name, f"{name}_high"):
        unit = factor if kind == "morris" else 1
        np.testing.assert_allclose(moved[variable] / unit, plain[variable], atol=1e-12 + 1e-15 * abs(offset))


@pytest.mark.slow
def test_indices_are_left_unclipped_and_say_when_they_have_converged():
    few, many = (indices_of(swept(kind="saltelli", n=n)) for n in (32, 2**14))
    inert = [indices_of(swept(kind="saltelli", n=32, seed=seed))["sobol_first"][2] for seed in range(20)]
    assert min(inert) < 0 < max(inert)
    assert not few["sobol_total_converged"].any() and many["sobol_total_converged"].all()
    assert not indices_of(swept(kind="saltelli", n=2**14), precision=1e-3)["sobol_total_converged"].any()


def test_a_variance_that_a_few_runs_carry_has_not_converged():
    indices = indices_of(swept(lambda a, b, c: 1.0 * (a > 0.998), CUBE, kind="saltelli", n=1024))
    assert indices["sobol_total_high"].sel(factor="b") == 0 and not indices["sobol_total_converged"].any()


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("options", [{}, GROUPED])
@pytest.mark.parametrize(("levels", "n"), [(4, 30), (8, 20_000)])
def test_morris_agrees_with_salib_on_the_same_runs(options, levels, n):
    dataset = swept(kind="morris", n=n, levels=levels, **options)
    ours = indices_of(dataset)
    theirs = salib_morris.analyze(
        problem(options), factors(dataset), outputs(dataset), num_levels=levels, seed=1
    )
    for key in ("mu_star", "sigma"):
        np.testing.assert_allclose(ours[f"morris_{key}"], theirs[key], rtol=1e-11)
    np.testing.assert_allclose(
        ours["morris_mu"], np.where(np.isnan(theirs["sigma"]), np.nan, theirs["mu"]), atol=1e-11
    )
    margin = ours["morris_mu_star_high"] - ours["morris_mu_star"]
    np.testing.assert_allclose(margin, theirs["mu_star_conf"], rtol=0.25, atol=1e-11)


@pytest.mark.slow
def test_morris_bounds_cover_the_truth():
    def formula(a, b, c):
        return a * b + np.exp(2 * b * c) - 2 * c

    truth = indices_of(swept(formula, CUBE, kind="morris", n=200_000, seed=999))
    hits = []
    for seed in range(100):
        indices = indices_of(swept(formula, CUBE, kind="morris", n=50, seed=seed))
        hits.append(
            [covers(indices, name, truth[name].values) for name in ("morris_mu_star", "morris_sigma")]
        )
    assert np.mean(hits, axis=0).min() >= 0.9


def test_morris_effects_of_a_linear_output_are_its_changes_over_each_range():
    indices = indices_of(swept(lambda a, b, c: 3 * a - b, CUBE, kind="morris", n=20))
    np.testing.assert_allclose(indices["morris_mu"], [3, -1, 0], atol=1e-14)
    np.testing.assert_allclose(indices["morris_sigma_high"], 0, atol=1e-14)
    assert indices["morris_mu_star_converged"].all()


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("n", [25, 40_000])
@pytest.mark.parametrize("has_ties", [False, True])
def test_prcc_agrees_with_a_direct_regression_on_ranks(n, has_ties):
    generator = np.random.default_rng(n)
    x = generator.normal(size=(n, 3)) @ [[1, 0.5, 0], [0, 1, -0.3], [0, 0, 1]]
    digits = 0 if has_ties else 15
    x = x.round(digits)
    table = dict(zip("abc", x.T, strict=True))
    dataset = swept(lambda a, b, c: np.round(a - np.sin(3 * b) + c * c, digits), {}, file=table)
    expected, ours = regression_prcc(x, outputs(dataset)), indices_of(dataset)
    np.testing.assert_allclose(ours["prcc"], expected, atol=1e-12)
    t = expected * np.sqrt((n - 4) / (1 - expected**2))
    np.testing.assert_allclose(ours["prcc_p_value"], 2 * stats.t.sf(abs(t), n - 4), rtol=1e-8, atol=1e-300)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", [lambda a, b, c: a * b / (c + 0.1), lambda a, b, c: a + 0.1 * b + 0.01 * c]
)
def test_prcc_bounds_cover_the_truth(formula):
    """Fisher's usual bounds are too narrow for the first, and almost never hold for the second."""
    large = swept(formula, CUBE, kind="sobol", n=2**17)
    truth = regression_prcc(factors(large), outputs(large))
    runs = swept(formula, CUBE, kind="random", n=80 * 200)
    samples = (runs.isel(sample=slice(first, first + 200)) for first in range(0, 80 * 200, 200))
    assert np.mean([covers(indices_of(sample), "prcc", truth) for sample in samples], axis=0).min() >= 0.9


def test_prcc_on_a_grid_passes_over_a_factor_with_one_value():
    dataset = swept(lambda a, b, c: a * (1 + c), {"a": range(9), "b": [1], "c": range(7)}, chunk=10)
    a, c = (axis.ravel() for axis in np.meshgrid(range(9), range(7), indexing="ij"))
    first, last = regression_prcc(np.column_stack([a, c]), a * (1 + c))
    np.testing.assert_allclose(indices_of(dataset, method="prcc")["prcc"], [first, np.nan, last], atol=1e-12)


def test_prcc_is_nan_with_a_note_where_it_is_undefined():
    alone = indices_of(swept(lambda a, b, c: -np.exp(b), kind="lhs", n=100))
    np.testing.assert_allclose(alone["prcc"], [np.nan, -1, np.nan])
    assert alone["prcc_high"][1] == -1 and "nothing to explain" in alone["indices_note"].item()
    a, c = np.random.default_rng(0).random((2, 50))
    twins = indices_of(swept(lambda a, b, c: a * c, {}, file={"a": a, "b": a**3, "c": c}))
    np.testing.assert_allclose(
        twins["prcc"], [np.nan, np.nan, regression_prcc(np.column_stack([a, c]), a * c)[1]]
    )
