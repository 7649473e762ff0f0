import math
import random
import warnings

import numpy as np
import pandas as pd
import pytest

from sweep.design.reading import extremes, read_design, read_ranges
from sweep.errors import InputError, SweepWarning
from sweep.text.document import Document

NOMINAL = {"beta": 0.5, "gamma": -2.0, "μ": 0.0, "S": 990.0}
PARAMETERS = ["beta", "gamma", "μ"]
LHS = 'kind = "lhs"\nn = 10'
RANGE = "beta = { from = 0, to = 1 }"


def read(vary, design=""):
    text = f"[vary]\n{vary}\n[design]\n{design}\n"
    return read_design(Document.decoded(text.encode(), "study.toml"), NOMINAL, PARAMETERS)


def test_plus_minus_covers_every_parameter_that_has_no_entry_of_its_own():
    with pytest.warns(SweepWarning, match="does not vary μ"):
        design = read('"*" = { plus_minus = "20%" }\nS = { plus_minus = "10 %" }', LHS)
    assert design.names == ("beta", "gamma", "S")
    assert [design.extent(name) for name in design.names] == [(0.4, 0.6), (-2.4, -1.6), (891, 1089)]
    design = read('"*" = { plus_minus = "50%", points = 3, except = ["gamma"] }\n"µ" = [1, 2]')
    assert {name: axis.tolist() for name, axis in design.axes.items()} == {
        "beta": [0.25, 0.5, 0.75],
        "μ": [1, 2],
    }


def test_plus_minus_leaves_what_is_set_and_answers_for_the_rest():
    text = '[set]\ngamma = 1\n[vary]\n"*" = { plus_minus = "50%", points = 2 }\n"µ" = [3, 1]'
    study = Document.decoded(text.encode(), "study.toml")
    design = read_design(study, NOMINAL, PARAMETERS)
    found = {name: [(value, at.line) for value, at in extremes(study, design, name)] for name in design.names}
    assert found == {"beta": [(0.25, 4), (0.75, 4)], "μ": [(1, 5), (3, 5)]}


def test_the_order_of_keys_changes_nothing():
    entries = [RANGE, "S = { to = 5, from = 1 }", "gamma = { from = 1, to = 2 }"]
    first = read("\n".join(entries), 'kind = "morris"\nn = 4\ngroups = { g = ["S", "beta"] }')
    second = read("\n".join(entries[::-1]), 'groups = { g = ["beta", "S"] }\nn = 4\nkind = "morris"')
    assert first.describe() == second.describe()
    assert np.array_equal(first.points(0, 12)["S"], second.points(0, 12)["S"])


@pytest.mark.parametrize(
    "values", [range(1, 4), (1, 2, 3), np.arange(1, 4), pd.Series([1.0, 2, 3], [7, 8, 9])]
)
def test_python_sequences_are_axes(values):
    design = read_design(Document.of({"vary": {"S": values}}), NOMINAL, PARAMETERS)
    assert design.describe()["vary"] == {"S": [1, 2, 3]} and not design.log_scaled


def test_a_geometric_list_is_drawn_on_a_log_axis():
    assert read("beta = [0.001, 0.01, 0.1]").log_scaled == {"beta"}


@pytest.mark.parametrize(("kind", "n", "nearest"), [("sobol", 1000, 1024), ("saltelli", 5000, 4096)])
def test_an_n_that_is_no_power_of_two_gets_a_warning_with_the_nearest(kind, n, nearest):
    with pytest.warns(SweepWarning, match=f"nearest is {nearest}"):
        read(RANGE, f'kind = "{kind}"\nn = {n}')
    with warnings.catch_warnings(action="error"):
        assert read(RANGE, f'kind = "{kind}"\nn = {nearest}').n == nearest


def test_branches_take_ranges_without_points():
    study = Document.of({"vary": {"S": {"from": 1, "to": 2, "scale": "log"}, "beta": {"plus_minus": "10%"}}})
    assert read_ranges(study, NOMINAL, PARAMETERS) == {"beta": (0.45, 0.55, False), "S": (1, 2, True)}


@pytest.mark.parametrize(
    ("vary", "design", "message"),
    [
        ("gama = [1]", "", "(?s)line 2.*Did you mean 'gamma'"),
        ("beta = 0.3", "", r"(?s)list of values.*\[set\]"),
        ("beta = []", "", "empty"),
        ("beta = [1, nan]", "", r"beta\[2\].*finite"),
        ("beta = [0,1, 0,2]", "", "holds 0 more than once"),
        ("beta = [[1, 2]]", "", "A number is needed"),
        (RANGE, "", "number of points for 'beta'"),
        ("beta = { from = 0, to = 1, points = 1 }", "", "at least 2 points"),
        ("beta = { from = 0, to = 1, points = 2.5 }", "", "whole number"),
        ("beta = { from = 0, to = 1, point = 5 }", "", "Did you mean 'points'"),
        ("beta = { from = 1, to = 1.0000000000000002, points = 5 }", "", "too narrow"),
        ("beta = { from = -1e308, to = 1e308 }", LHS, "too wide"),
        ("beta = { from = 0, points = 5 }", "", "'beta' has no 'to'"),
        ('beta = { from = 0, to = 1, points = 5, scale = "log" }', "", "'beta' is on a log scale"),
        ('beta = { from = 0, to = 1, scale = "log" }', LHS, "'beta' is on a log scale"),
        ('beta = { distribution = "loguniform", from = 0, to = 1 }', LHS, "'beta' is on a log scale"),
        ('beta = { from = 1, to = 2, scale = "log10" }', LHS, "Did you mean 'log'"),
        ("beta = { from = 2, to = 1, points = 5 }", "", "'beta' are reversed"),
        ("beta = { from = 2, to = 1 }", LHS, "'beta' are reversed"),
        ("beta = { from = 1, to = 1 }", LHS, "'beta' is empty"),
        ("beta = [0.1, 0.5]", LHS, "range or a distribution for 'beta'"),
        ("beta = { min = 0, max = 1 }", LHS, "neither a range nor"),
        ("beta = { plus_minus = 0.2 }", LHS, "takes a percentage"),
        ('"μ" = { plus_minus = "20%" }', LHS, "gives no range"),
        ('"*" = { from = 0, to = 1 }', LHS, "around its own value"),
        ('beta = { distribution = "normal", mean = 1, sd = 1 }', "", "grid cannot draw"),
        ('beta = { distribution = "normal", mean = 1, sd = 0 }', LHS, "sd of 'beta' is 0"),
        ('beta = { distribution = "normal", mean = 1, sd = 1, from = 0 }', LHS, "add min or max"),
        (
            'beta = { distribution = "normal", mean = 1, sd = 1, min = 2, max = 1 }',
            LHS,
            "'beta' are reversed",
        ),
        ('beta = { distribution = "normal", mean = 1, sd = 1, min = 9 }', LHS, "less than a millionth"),
        ('beta = { distribution = "normal", mean = 1e308, sd = 1e308 }', LHS, "too large"),
        ('beta = { distribution = "lognormal", mean_of_log = 1000, sd_of_log = 1 }', LHS, "too large"),
        ('beta = { distribution = "lognormal", mean = 1, sd = 1 }', LHS, "median and sd_of_log"),
        ('beta = { distribution = "gamma", alpha = 1, beta = 1 }', LHS, "shape and rate"),
        ('beta = { distribution = "beta", mean = 0.5, sd = 0.6 }', LHS, "No beta distribution"),
        ('beta = { distribution = "triangular", from = 0, mode = 2, to = 1 }', LHS, "mode inside"),
        ('beta = { distribution = "gama", shape = 1 }', LHS, "Did you mean 'gamma'"),
        (RANGE, "n = 10", "grid design takes no 'n'"),
        (RANGE, 'kind = "saltelly"', "Did you mean 'saltelli'"),
        (RANGE, 'kind = "lhs"', "needs its size"),
        (RANGE, 'kind = "lhs"\nn = 0', "at least 1"),
        (RANGE, LHS + "\nseed = -1", "at least 0"),
        (RANGE, LHS + "\nsecond_order = true", "saltelli"),
        (RANGE, 'kind = "morris"\nn = 4\nlevels = 5', "even number"),
        (RANGE, 'kind = "morris"\nn = 4\ngroups = { g = ["S"] }', "'S' is not varied"),
        (RANGE, 'kind = "morris"\nn = 4\ngroups = { g = ["beta"], h = ["beta"] }', "both the groups"),
        (RANGE, 'file = "points.csv"', "columns are the varied names"),
        ("", LHS, "nothing to sample"),
    ],
)
def test_mistakes_are_named(vary, design, message):
    with pytest.raises(InputError, match=message) as caught:
        read(vary, design)
    assert caught.value.place.file == "study.toml" and caught.value.place.line and caught.value.fix


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::sweep.errors.SweepWarning")
def test_random_entries_give_finite_points_or_our_own_error():
    generator = random.Random(0)
    values = [0, 1, 2, -1, 0.5, 3, 1e-300, 1e300, "20%", "log", "x", True, None, [], [1, 2], {}, math.inf]
    forms = ["from to", "from to scale", "mean sd", "shape rate", "shape scale", "alpha beta", "from mode to"]
    forms += ["median sd_of_log", "arithmetic_mean arithmetic_sd", "plus_minus", "mean sd from to"]
    families = [None, "normal", "lognormal", "gamma", "beta", "triangular", "loguniform"]
    accepted = 0
    for _ in range(6000):
        keys = generator.choice(forms).split() + generator.sample(
            ["min", "max", "points"], generator.randrange(2)
        )
        entry = {key: generator.choice(values[: generator.choice([8, 8, 17])]) for key in keys}
        entry |= {"distribution": family} if (family := generator.choice(families)) else {}
        design = generator.choice([{}, {"kind": "lhs", "n": 8}, {"kind": "morris", "n": 4}])
        try:
            built = read_design(Document.of({"vary": {"beta": entry}, "design": design}), NOMINAL, PARAMETERS)
        except InputError:
            continue
        points, (low, high) = built.points(0, built.shape[0])["beta"], built.extent("beta")
        assert np.isfinite(points).all() and low <= points.min() <= points.max() <= high, entry
        accepted += 1
    assert accepted > 100
