"""Gradients of the log-likelihood, against closed forms, SciPy, and differences of tight ordinary runs."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import sweep
from sweep.dynamics.integration import problem as lowering
from sweep.dynamics.integration.gradient import likelihood_gradient
from sweep.records.stage import Status

TIMES = np.arange(5.0, 61.0, 5.0)
COUNTS = [9, 22, 51, 80, 94, 71, 60, 48, 30, 33, 21, 12]


def compiled(model, values, data, t_end=60, tolerance=1e-4, **more):
    vary = {name: {"from": min(0.9 * x, 1.1 * x), "to": max(0.9 * x, 1.1 * x)} for name, x in values.items()}
    solver = {"t_end": t_end, "tolerance": tolerance} | more.pop("solver", {})
    return sweep.Study(
        model, vary=vary, solver=solver, data=data, record=["log_likelihood"], **more
    ).compile()


def differences(function, values, step=1e-4):
    """By the five-point formula, whose error is of fourth order."""
    moves = step * np.array([-2, -1, 1, 2])
    found = {}
    for name, value in values.items():
        result = function(**(values | {name: value * (1 + moves)}))
        found[name] = result @ [1, -8, 8, -1] / (12 * step * value)
    return found


def gap(found, expected, values):
    """The largest difference of the derivatives by the logarithms, relative to the largest of those."""
    rows = np.array([[found[name] * x, expected[name] * x] for name, x in values.items()])
    return np.abs(rows[:, 0] - rows[:, 1]).max() / np.abs(rows[:, 1]).max()


def check(model, values, data, **more):
    """Holds a gradient to differences of tight runs, and a loose one to its own estimate."""
    function = compiled(model, values, data, tolerance=1e-9, **more)
    expected = differences(lambda **x: function(**x)["log_likelihood"], values)
    found = function.gradient(**values)
    assert found.status == Status.OK
    assert gap(found, expected, values) < 1e-6
    for name, value in values.items():
        assert found[name] == pytest.approx(expected[name], rel=1e-5, abs=1e-5 / abs(value)), name
    loose = function._gradient.at(values, 1, checked=True, tolerance=1e-4)
    assert loose.status == Status.OK
    assert gap(dict(zip(function.names, loose.gradient[:, 0], strict=True)), expected, values) < 1e-4


def sir(**more):
    parameters = {"beta": 0.3, "gamma": 0.1, "contact": 1, "seed": 3} | more.pop("parameters", {})
    return {
        "infected": ["I"],
        "flows": ["S -> I: infection", "I -> R: gamma*I"],
        "parameters": parameters,
        "initial": {"S": "1000 - seed", "I": "seed", "R": 0},
        "definitions": {"infection": f"{more.pop('rate', 'beta')}*contact*S*I/1000"},
    } | more


def cases(mean="0.5*incidence(infection)", **more):
    series = {"times": TIMES, "values": COUNTS, "mean": mean, "distribution": "negative_binomial", "size": 8}
    return {"cases": series | more}


@pytest.fixture(scope="module")
def decay():
    model = {"parameters": {"k": 0.3, "start": 5}, "initial": {"X": "start"}, "flows": ["X ->: k*X"]}
    data = {
        "x": {"times": [0, 1, 2.5], "values": [5.2, 3.5, 2], "mean": "X", "distribution": "normal", "sd": "s"}
    }
    return compiled(model, {"k": 0.3, "start": 5, "s": 0.2}, data, t_end=3)


def test_a_gradient_is_that_of_the_closed_form_in_the_shape_of_the_points(decay):
    k, start, s = np.array([[0.2], [0.4]]), np.array([4.0, 5.0, 6.0]), 0.25
    found = decay.gradient(k=k, start=start, s=s)
    t, observed = np.array([0, 1, 2.5]), np.array([5.2, 3.5, 2])
    mean = start[..., None] * np.exp(-k[..., None] * t)
    score = (observed - mean) / s
    assert list(found) == ["k", "start", "s"]
    np.testing.assert_allclose(found["k"], (-score / s * mean * t).sum(-1), rtol=1e-5)
    np.testing.assert_allclose(found["start"], (score / s * mean).sum(-1) / start, rtol=1e-5)
    np.testing.assert_allclose(found["s"], (score**2 - 1).sum(-1) / s, rtol=1e-5)
    np.testing.assert_allclose(found.log_likelihood, stats.norm.logpdf(observed, mean, s).sum(-1), rtol=1e-5)
    assert (found.status == Status.OK).all() and found.error.shape == (2, 3)
    assert decay.gradient(k=0.3, start=5, s=1)["k"].shape == ()
    assert decay.gradient(k=[], start=5, s=1)["k"].shape == (0,)


def test_a_point_keeps_its_bits_in_any_batch_and_after_pickling(decay):
    k = np.geomspace(0.01, 3000, 37)  # the last few fill the first tape
    together = decay.gradient(k=k, start=5, s=0.2)
    again = pickle.loads(pickle.dumps(decay))
    for row in (0, 20, 36):
        alone = again.gradient(k=k[row], start=5, s=0.2)
        assert [alone[name] for name in alone] == [together[name][row] for name in together]


def test_a_point_without_a_likelihood_is_flagged(decay):
    with pytest.warns(sweep.SweepWarning, match="cannot be trusted at 2 of 3 points"):
        found = decay.gradient(k=[0.3, np.nan, 0.3], start=5, s=[0.2, 0.2, -1])
    assert list(found.status >= Status.NEGATIVE) == list(np.isnan(found["k"])) == [False, True, True]


@pytest.mark.slow
def test_an_outbreak_that_has_long_died_out_keeps_its_gradient():
    values, weeks = {"beta": 2.0, "gamma": 1.0}, np.arange(5.0, 301, 5)
    data = cases(times=weeks, values=[140, 240, 12, 1] + [0] * (weeks.size - 4))
    function = compiled(sir(), values, data, t_end=300)
    tight = compiled(sir(), values, data, t_end=300, tolerance=1e-9)
    for beta in np.linspace(1.8, 2.2, 5):
        point = values | {"beta": beta}
        expected = differences(lambda **x: tight(**x)["log_likelihood"], point)
        steering = dict(zip(function.names, function._gradient.steering(point, 1)[:, 0], strict=True))
        found = function.gradient(**point)
        assert found.status == Status.OK
        assert gap(found, expected, point) < 1e-4 and gap(steering, expected, point) < 1e-2


def test_a_study_without_data_has_no_gradient():
    function = sweep.Study(sir(), vary={"beta": [0.2, 0.3]}, record=["R0"]).compile()
    with pytest.raises(sweep.InputError, match="records no log-likelihood"):
        function.gradient(beta=0.3)


@pytest.mark.slow
def test_a_triggered_lockdown_matches_differences_of_scipy():
    def log_likelihood(beta, level, delay, cut):
        def run(contact, start, stop, state, **more):
            def rates(t, y):
                infection = beta * contact * y[0] * y[1] / 1000
                return [-infection, infection - 0.1 * y[1]]

            return solve_ivp(
                rates, (start, stop), state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-12, **more
            )

        free = run(1, 0, 60, [997, 3], events=lambda t, y: y[1] - level)
        begins = free.t_events[0][0] + delay
        locked = run(cut, begins, 60, free.sol(begins))
        mean = -0.5 * np.diff([(free if t < begins else locked).sol(t)[0] for t in (0, *TIMES)])
        return stats.nbinom.logpmf(COUNTS, 8, 8 / (8 + mean)).sum()

    values = {"beta": 0.31, "level": 60.0, "delay": 2.3, "cut": 0.6}
    event = {"when": "I > level", "after": "delay", "set": {"contact": "cut"}}
    found = compiled(sir(parameters=values, events=[event]), values, cases(), tolerance=1e-8).gradient(
        **values
    )
    assert gap(found, differences(np.vectorize(log_likelihood), values), values) < 1e-7


EVENTS = [
    ({"at": "a", "set": {"contact": "b"}}, (8, 30), (0.4, 0.8)),
    ({"at": "a", "every": "b", "until": 50, "set": {"S": "0.95*S", "R": "R + 0.05*S"}}, (2, 9), (11, 17)),
    ({"at": "a", "late": True, "set": {"I": "I + b*t"}}, (3, 40), (0.1, 0.5)),
    ({"when": "I > a", "set": {"contact": "b*contact"}, "once": True}, (15, 40), (0.5, 0.9)),
    ({"when": "R > a", "after": "b", "set": {"gamma": "1.3*gamma"}}, (10, 60), (1, 6)),
    ({"when": "t >= a and I > 5", "set": {"I": "b*I"}, "once": True}, (10, 30), (0.5, 0.9)),
    ({"when": "R > a", "after": 3, "values_from_trigger": True, "set": {"I": "b*I"}}, (20, 70), (0.8, 1.4)),
]
RATES = [
    ("beta*(b if t > a else 1)", (10, 40), (0.6, 1.2)),
    ("beta*(1 + b*cos(2*pi*t/a))", (20, 40), (0.1, 0.4)),
    ("beta*exp(-b*max(0, t - a))", (10, 30), (0.005, 0.02)),
    ("beta*(b if R > a else 1)", (30, 90), (0.7, 0.9)),
    ("beta*min(1, (a/I)^b)", (20, 40), (0.2, 0.5)),
    ("beta*(1 + b*(mod(t, a) < 3))", (9, 14), (0.1, 0.4)),
    ("beta*(1 - b*abs(R - a)/1000)", (30, 90), (0.2, 0.5)),
]


def random_model(seed):
    """An SIR model with a rate and two events from above, whose numbers `a` and `b` are all fitted."""
    random = np.random.default_rng(seed)
    values = {"beta": random.uniform(0.28, 0.4), "gamma": random.uniform(0.08, 0.12), "seed": 3.0}
    chosen = [RATES[seed % 7], EVENTS[seed % 7], EVENTS[(seed + random.integers(1, 7)) % 7]]

    def numbered(part, n):
        if isinstance(part, dict):
            return {key: numbered(x, n) for key, x in part.items()}
        return re.sub(r"\b[ab]\b", rf"\g<0>{n}", part) if isinstance(part, str) else part

    for n, (_, a, b) in enumerate(chosen):
        values |= {f"a{n}": random.uniform(*a), f"b{n}": random.uniform(*b)}
    rate, *events = (numbered(part, n) for n, (part, _, _) in enumerate(chosen))
    return sir(parameters=values, rate=rate, events=events), values


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_random_models_with_events_match_differences(seed):
    model, values = random_model(seed)
    prevalence = {
        "times": [7.5, 20, 33],
        "values": [12, 70, 90],
        "mean": "contact*I",
        "distribution": "lognormal",
    }
    data = cases(size="k") | {"ill": prevalence | {"sd": 0.4}}
    check(model, values | {"k": 8.0}, data)


def ages(**more):
    return {
        "dimensions": {"age": {"size": 6, "index": ["a", "b"]}, "stage": {"size": 2, "index": "k"}},
        "infected": ["I"],
        "parameters": {
            "beta": 0.08,
            "gamma": 0.2,
            "beds": 9,
            "start": 12.3,
            "open[a]": 1,
            "risk[a]": [1, 1.1, 0.9, 1.2, 0.8, 1],
            "mixing[a, b]": "0.3 + 1/(1 + (a - b)^2)",
        },
        "initial": {"S[a]": 200, "I[a, k]": 0.3, "H[a]": 0},
        "definitions": {
            "infection[a]": "beta*risk[a]*open[a]*S[a]*sum(mixing[a, b]*I[b, k], b, k)/200",
        },
        "flows": [
            "S[a] -> I[a, 1]: infection[a]",
            "S[a] -> S[a + 1]: 0.002*S[a]",
            "I[a, k] -> I[a, k + 1]: gamma*I[a, k]",
            "I[a, last] -> H[a]: gamma*I[a, last]",
            "H[a] ->: 0.3*min(H[a], beds*risk[a])",
        ],
        "events": [
            {"at": "start", "set": {"open[a]": "1 - a/20"}},
            {"when": "sum(H) > 5*beds", "once": True, "set": {"S[a]": "0.9*S[a]"}},
        ],
    } | more


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_an_indexed_model_matches_differences(in_memory, monkeypatch):
    monkeypatch.setattr(lowering, "_outgrows_registers", lambda system: in_memory)
    values = {
        "beta": 0.08,
        "gamma": 0.2,
        "beds": 9.0,
        "start": 12.3,
        "risk[2]": 1.1,
        "risk[6]": 1.0,
        "I[3,1]": 0.3,
    }
    beds = {"times": [20, 40], "values": [30, 80], "mean": "sum(H[a]*risk[a], a)", "distribution": "poisson"}
    check(ages(), values, cases("0.4*incidence(sum(infection))") | {"beds": beds})


@pytest.mark.slow
def test_an_event_for_each_stratum_matches_differences(monkeypatch):
    monkeypatch.setattr(lowering, "_outgrows_registers", lambda system: True)
    closing = {"when": "H[a] > beds", "after": 2, "once": True, "set": {"open[a]": "I[a, 1]/20"}}
    events = [{"at": "start + a", "set": {"S[a]": "0.9*S[a]"}}, closing | {"values_from_trigger": True}]
    model = ages(events=events)
    model["dimensions"]["age"]["size"], model["parameters"]["risk[a]"] = 2, [2, 2.4]
    check(model, {"beta": 0.09, "beds": 9.0, "start": 12.3}, cases("1 + incidence(sum(infection))"))


@pytest.mark.slow
@pytest.mark.parametrize("groups", [2, 30])
def test_a_parameter_from_R0_follows_the_others(groups):
    model = {
        "dimensions": {"age": {"size": groups, "index": ["a", "b"]}},
        "infected": ["I"],
        "parameters": {"beta": {"from_R0": "R"}, "R": 2.2, "gamma": 0.1, "near": 2, "risk[a]": 1},
        "initial": {"S[a]": 1000 / groups, "I[a]": 0.1},
        "definitions": {"infection[a]": "beta*risk[a]*S[a]*sum((1 + near*(a == b))*I[b], b)"},
        "flows": ["S[a] -> I[a]: infection[a]", "I[a] ->: gamma*I[a]"],
    }
    values = {"R": 2.5, "gamma": 0.11, "near": 2.0, "risk[2]": 1.3, "S[1]": 900 / groups}
    check(model, values, cases("0.5*incidence(sum(infection))"))


@pytest.mark.slow
def test_a_table_and_a_count_of_days_match_differences():
    table = {"times": [0, 20, 35, 60], "values": [1, 1.2, 0.7, 0.9]}
    model = sir(rate="beta*mobility^power", parameters={"power": 1, "level": 50}, tables={"mobility": table})
    days = {"times": [60], "values": [20], "mean": "incidence(I > level)", "distribution": "normal", "sd": 3}
    check(model, {"beta": 0.3, "power": 1.2, "level": 50.0}, cases() | {"days": days})


@pytest.mark.slow
def test_a_corner_of_the_likelihood_is_flagged():
    values = {"day": 20.0, "beta": 0.3}
    function = compiled(sir(parameters=values, rate="beta*(0.5 if t > day else 1)"), values, cases())
    with pytest.warns(sweep.SweepWarning):
        found = function.gradient(day=[20, 20.01], beta=0.3)  # an interval of the data ends on day 20
    assert list(found.status) == [Status.INACCURATE, Status.OK]


@pytest.mark.slow
def test_two_times_that_coincide_each_get_their_own_derivative():
    values = {"first": 17.0, "second": 17.0}
    model = sir(parameters=values, rate="(beta - 0.1*(t > first) + 0.03*(t > second))")
    function = compiled(model, values, cases(), tolerance=1e-9)
    expected = differences(lambda **x: function(**x)["log_likelihood"], values, step=1e-5)
    assert gap(function.gradient(**values), expected, values) < 1e-5


@pytest.mark.slow
def test_an_unchecked_point_falls_back_on_an_ordinary_run():
    values = {"beta": 0.3, "wait": 2}
    events = [{"when": "mod(t, 10) > 5", "after": "wait", "set": {"I": "0.9*I"}}]
    function = compiled(sir(parameters=values, events=events), values, cases())
    points = {"beta": 0.3, "wait": np.array([2.1, 12.1])}  # at the second, two changes wait at once
    with warnings.catch_warnings(action="error"):
        found = likelihood_gradient(function._evaluator).at(points, 2)
    np.testing.assert_allclose(found.log_likelihood, function(**points)["log_likelihood"], rtol=1e-4)
    assert list(np.isnan(found.gradient[0])) == [False, True] and (found.status == Status.OK).all()


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 30])
@pytest.mark.parametrize("delay", ["w", ["w[1]", "(1 - w[1])*w[2]", "(1 - w[1])*(1 - w[2])"]])
def test_a_delayed_series_has_the_gradient_of_its_closed_form(delay, groups):
    """Some of the intervals that it needs are not observed, and the first begins before time 0."""
    times, counts = np.array([3, 5, 11, 13]), [120, 150, 90, 70]

    def log_likelihood(**x):
        first, second = x["w[1]"], x["w[2]"]
        shares = (
            [first, second, 0.25] if delay == "w" else [first, *(1 - first) * np.array([second, 1 - second])]
        )
        left = [x["start"] * np.exp(-x["rate"] * np.maximum(times - 2 * late, 0)) for late in range(4)]
        return stats.poisson.logpmf(counts, shares @ np.diff(left, axis=0)).sum()

    model = {
        "dimensions": {"group": {"size": groups, "index": "a"}, "lag": {"size": 3, "index": "d"}},
        "parameters": {"rate": 0.1, "start": 1000, "w[d]": [0.2, 0.4, 0.25]},
        "initial": {"X[a]": "start"},
        "flows": ["X[a] ->: rate*X[a]"],
    }
    series = {"times": times, "values": counts, "interval": 2, "delay": delay, "distribution": "poisson"}
    data = {"cases": series | {"mean": f"incidence(sum(rate*X[a], a))/{groups}"}}
    values = {"rate": 0.11, "start": 950.0, "w[1]": 0.21, "w[2]": 0.42}
    function = compiled(model, values, data, t_end=14, tolerance=1e-8)
    found, expected = function.gradient(**values), differences(np.vectorize(log_likelihood), values)
    assert found.status == Status.OK and found.log_likelihood == pytest.approx(log_likelihood(**values))
    assert {name: float(x) for name, x in found.items()} == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(function._gradient.steering(values, 1)[:, 0], list(found.values()), rtol=1e-5)
