import json
import pickle

import numpy as np
import pytest
from scipy import stats

from sweep.design.reading import described_design, read_design
from sweep.errors import InputError
from sweep.text.document import Document
from sweep.text.shapes import Dimension, Shape

KNOT = Dimension("knot", ("1", "2", "3"), ("k",))
SHAPES = {"b": Shape("b", (KNOT,), (KNOT.index("k"),))}
NOMINAL = dict.fromkeys(["x", "b[1]", "b[2]", "b[3]", "a", "c", "fixed"], 1.0)
PARENTS = {"a": {"from": 1, "to": 2}, "c": {"distribution": "gamma", "shape": 9, "rate": 3, "min": 2.5}}
WALK = {"a": PARENTS["a"], "b[k]": {"distribution": "normal", "mean": "b[k - 1]", "sd": "a"}}

# Each entry, with SciPy's distribution at given a and c, and where it is cut.
CASES = [
    ({"from": "a", "to": "c"}, lambda a, c: (stats.uniform(a, c - a),)),
    ({"from": "a", "to": "c", "scale": "log"}, lambda a, c: (stats.loguniform(a, c),)),
    ({"distribution": "normal", "mean": "a*c", "sd": "a"}, lambda a, c: (stats.norm(a * c, a),)),
    (
        {"distribution": "normal", "mean": "a", "sd": "c", "min": 3, "max": "2*c"},
        lambda a, c: (stats.norm(a, c), 3, 2 * c),
    ),
    (
        {"distribution": "lognormal", "median": "c", "sd_of_log": "a/2", "min": "a"},
        lambda a, c: (stats.lognorm(a / 2, scale=c), a),
    ),
    (
        {"distribution": "triangular", "from": "-a", "mode": "a", "to": "c"},
        lambda a, c: (stats.triang(2 * a / (c + a), -a, c + a),),
    ),
    (
        {"distribution": "beta", "alpha": "a", "beta": "c", "from": "-a", "to": "c", "max": 1},
        lambda a, c: (stats.beta(a, c, -a, c + a), -np.inf, 1),
    ),
    (
        {"distribution": "gamma", "mean": "c", "sd": "a", "min": "a"},
        lambda a, c: (stats.gamma((c / a) ** 2, scale=a * a / c), a),
    ),
]


def design_of(vary, **design):
    study = Document.of({"vary": vary, "design": {"kind": "lhs", "n": 4096, **design}})
    return read_design(study, NOMINAL, list(NOMINAL), None, SHAPES)


def differences(function, at, step=1e-6):
    moves = step * np.eye(len(at))[:, :, None]
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


@pytest.mark.parametrize(("entry", "reference"), CASES)
def test_both_forms_agree_with_scipy_and_with_differences(entry, reference):
    joint = design_of({"x": entry, **PARENTS}).joint
    scores = np.random.default_rng(1).normal(size=(3, 50))
    x, a, c = values = joint.values(scores)
    whole, low, high = (*reference(a, c), *(-np.inf, np.inf)[len(reference(a, c)) - 1 :])
    kept, of_c = whole.cdf(high) - whole.cdf(low), stats.gamma(9, scale=1 / 3)
    np.testing.assert_allclose((whole.cdf(x) - whole.cdf(low)) / kept, stats.norm.cdf(scores[0]), atol=1e-9)
    np.testing.assert_allclose(joint.scores(values), scores, atol=1e-7)
    assert ((joint.low[:, None] <= values) & (values <= joint.high[:, None])).all()

    density, gradient = joint.log_density(values)
    np.testing.assert_allclose(density, np.log(whole.pdf(x) / kept * of_c.pdf(c) / of_c.sf(2.5)), atol=1e-9)
    expected = differences(lambda at: joint.log_density(at)[0], values)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)

    weights = np.array([1.0, -2.0, 0.5])
    pulled = joint.pull_back(scores, values, np.broadcast_to(weights[:, None], values.shape))
    expected = differences(lambda at: weights @ joint.values(at), scores, 1e-4)
    np.testing.assert_allclose(pulled, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["random", "lhs", "sobol"])
def test_a_random_walk_has_independent_steps_of_the_drawn_size(kind):
    design = design_of(WALK, kind=kind)
    points = design.points(0, 4096)
    steps = np.diff([0 * points["a"], *(points[f"b[{k}]"] for k in "123")], axis=0) / points["a"]
    np.testing.assert_allclose(np.cov(steps), np.eye(3), atol=0.07)
    for copy in (
        pickle.loads(pickle.dumps(design)),
        described_design(json.loads(json.dumps(design.describe(), allow_nan=False))),
    ):
        np.testing.assert_array_equal(copy.at(np.array([7, 99]))["b[3]"], points["b[3]"][[7, 99]])


def test_a_normal_that_is_cut_far_in_its_upper_tail_keeps_its_digits():
    joint = design_of({"x": {"distribution": "normal", "mean": "-10*a", "sd": 1, "min": 0}, **PARENTS}).joint
    x, a, _ = joint.values(np.zeros((3, 1)))
    assert x == pytest.approx(stats.truncnorm(10 * a, np.inf, -10 * a).median(), rel=1e-9)


def test_an_expression_of_indices_alone_gives_independent_factors():
    design = design_of({"b[k]": {"from": "k", "to": "k + 1"}}, kind="saltelli")
    assert design.extent("b[3]") == (3, 4)


@pytest.mark.parametrize(
    ("vary", "design", "message"),
    [
        ({"x": {"from": 0, "to": "fixed"}}, {}, "uses 'fixed', which is not under"),
        ({"x": {"from": 0, "to": "a"}, "a": {"from": "x", "to": 2}}, {}, "in a circle"),
        (WALK | {"a": {"distribution": "normal", "mean": 1, "sd": 0.4}}, {}, "impossible arguments"),
        (WALK, {"kind": "saltelli"}, "for independent factors"),
        (WALK, {"correlation": [["a", "b[2]", 0.5]]}, "correlations are not free"),
    ],
)
def test_refusals(vary, design, message):
    with pytest.raises(InputError, match=message):
        design_of(vary, **design)
