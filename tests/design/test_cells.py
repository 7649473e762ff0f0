"""Crossed designs and correlated samples."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats

from sweep.design.crossed import SCENARIO
from sweep.design.reading import described_design, read_design, read_ranges
from sweep.errors import InputError
from sweep.text.document import Document

NOMINAL = {"a": 1.0, "b": 2.0, "c": 3.0, "d": 4.0}
UNIT = {"from": 0, "to": 1}
VARY = {"a": UNIT, "b": {"distribution": "gamma", "shape": 2, "rate": 3}, "c": UNIT, "d": UNIT}
PAIRS = [["b", "a", 0.6], ["b", "c", -0.4]]


def design_of(**study):
    return read_design(Document.of(study), NOMINAL, list(NOMINAL))


def whole(design):
    return design.points(0, math.prod(design.shape))


@pytest.mark.parametrize(
    "draws",
    [
        {"vary": {"a": UNIT}, "design": {"kind": "lhs", "n": 7}},
        {"vary": {"a": UNIT}, "design": {"kind": "saltelli", "n": 2}},
        {"vary": {"a": [1, 2, 4]}},
        {"design": {"file": {"a": [0.1, 0.7]}}},
    ],
)
def test_every_cell_has_the_same_draws_in_any_range(draws):
    design = design_of(scenario=["x", "y"], cross={"c": [5, 6, 7], "b": [8, 9]}, **draws)
    alone = whole(design_of(**draws))["a"]
    assert (design.names, design.shape) == (("b", "c", "a"), (2, 2, 3, len(alone)))
    expected = np.array(list(itertools.product([0, 1], [8, 9], [5, 6, 7], alone)))
    for start, stop in np.sort(np.random.default_rng(0).integers(0, len(expected) + 1, (200, 2))):
        for points in (design.points(start, stop), design.at(np.arange(start, stop))) * int(start < stop):
            found = np.column_stack([points[name] for name in (SCENARIO, "b", "c", "a")])
            assert np.array_equal(found, expected[start:stop])


def test_a_star_leaves_crossed_names_alone():
    design = design_of(cross={"b": [1, 2]}, vary={"*": {"plus_minus": "5%"}}, design={"kind": "lhs", "n": 3})
    assert design.draws.names == ("a", "c", "d")


@pytest.mark.parametrize("kind", ["random", "lhs", "sobol"])
def test_correlated_draws_have_the_ranks_and_the_distributions_asked_for(kind):
    settings = {"kind": kind, "n": 2**15}
    design = design_of(vary=VARY, design=settings | {"correlation": PAIRS})
    points = whole(design)
    expected = [[1, 0.6, 0, 0], [0.6, 1, -0.4, 0], [0, -0.4, 1, 0], [0, 0, 0, 1]]
    found = stats.spearmanr(np.column_stack(list(points.values()))).statistic
    np.testing.assert_allclose(found, expected, atol=0.015)
    assert abs(found[0, 1] - 0.6) < 0.008  # the normal scores' own 0.6 would give 0.582
    assert stats.kstest(points["b"], stats.gamma(2, scale=1 / 3).cdf).pvalue > 0.01
    assert np.array_equal(points["d"], whole(design_of(vary=VARY, design=settings))["d"])
    for copy in (pickle.loads(pickle.dumps(design)), described_design(design.describe())):
        assert np.array_equal(copy.points(777, 790)["c"], points["c"][777:790])
        assert np.array_equal(copy.at(np.array([9000, 3]))["b"], points["b"][[9000, 3]])


@pytest.mark.parametrize("n", [1, 2, 7, 1000])
def test_a_correlated_hypercube_keeps_one_point_in_each_stratum(n):
    points = whole(design_of(vary=VARY, design={"kind": "lhs", "n": n, "correlation": PAIRS}))
    for name in "ac":
        assert sorted((points[name] * n).astype(int)) == list(range(n))


def test_a_huge_correlated_hypercube_is_drawn_by_index():
    points = design_of(vary=VARY, design={"kind": "lhs", "n": 10**11, "correlation": PAIRS}).points(5, 20_005)
    assert stats.spearmanr(points["a"], points["b"]).statistic == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    ("kind", "pairs", "message"),
    [
        ("saltelli", PAIRS, "only for independent"),
        ("morris", PAIRS, "only for independent"),
        ("lhs", [["a", "b", 0.9], ["b", "c", 0.9]], "among a, b, c cannot all hold"),
        ("lhs", [["a", "b", 0.7], ["b", "c", 0.7]], "too close to contradicting"),
        ("lhs", ["a", "b", 0.5], "two varied names and a number"),
        ("lhs", [["a", "b", 1]], "below 1"),
        ("lhs", [["a", "a", 0.5]], "with itself"),
        ("lhs", [["a", "b", 0.5], ["b", "a", 0.5]], "twice"),
        ("lhs", [["a", "e", 0.5]], "'e' is not sampled"),
    ],
)
def test_correlations_that_cannot_be_had_are_refused(kind, pairs, message):
    with pytest.raises(InputError, match=message):
        design_of(vary=VARY, design={"kind": kind, "n": 8, "correlation": pairs})


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"scenario": []}, "must list"),
        ({"scenario": ["x", 3]}, "must list"),
        ({"scenario": ["x", "x"]}, "listed twice"),
        ({"cross": {"a": [1]}, "vary": {"a": [2]}}, r"cross.a: 'a' is both crossed and under \[vary\]"),
        ({"cross": {"a": [1]}, "design": {"file": {"a": [2]}}}, "a column of the table"),
        ({"cross": {"a": {"distribution": "normal"}}}, r"Move it under \[vary\]"),
        ({"cross": {"*": {"plus_minus": "5%"}}}, "is not a parameter"),
    ],
)
def test_mistakes_in_the_cells_are_named(study, message):
    with pytest.raises(InputError, match=message):
        design_of(**study)


@pytest.mark.parametrize("cells", [{"scenario": ["x", "y"]}, {"cross": {"b": [1, 2]}}])
def test_branches_refuse_cells(cells):
    with pytest.raises(InputError, match="Branches are followed"):
        read_ranges(Document.of({"vary": {"a": UNIT}} | cells), NOMINAL, [])
