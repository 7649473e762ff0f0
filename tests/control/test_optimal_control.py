"""Optimal controls, against closed forms, a published problem and SciPy's collocation."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from scipy.integrate import solve_bvp
from support import ROOT

import sweep
from sweep.dynamics.control import search
from sweep.dynamics.integration import problem as lowering

TIMES = np.linspace(0, 1, 6)
OK, SINGLE, SEVERAL = (1, 2), 1, 2


def controlled(equations, minimise, bounds, initial=None, t_end=1, times=TIMES, solver=(), model=(), **more):
    model = {
        "parameters": {"u": 0, "a": 1},
        "initial": initial or {"x": 1},
        "equations": equations,
        "signed": list(equations),
    } | dict(model)
    more.setdefault("record", ["trajectory"])
    solver = {"t_end": t_end, "times": times} | dict(solver)
    return sweep.Study(model, control={"minimise": minimise, "bounds": bounds}, solver=solver, **more)


def regulator(**more):
    more = {"vary": {"a": [0.5, 1, 3]}, "outcomes": {"effort": "total(u^2)"}} | more
    return controlled(
        {"x": "u"}, "total(a^2*x^2) + effort", {"u": [-5, 5]}, record=["trajectory", "outcome"], **more
    )


def test_a_linear_quadratic_problem_has_its_closed_form():
    result = regulator(solver={"tolerance": 1e-6}).run()
    a, t = result["a"].values[:, None], TIMES
    x, u = np.cosh(a * (1 - t)) / np.cosh(a), -a * np.sinh(a * (1 - t)) / np.cosh(a)
    effort = (a / np.cosh(a)) ** 2 * (np.sinh(2 * a) / (4 * a) - 0.5)
    np.testing.assert_allclose(result["objective"], (a * np.tanh(a))[:, 0], rtol=1e-6)
    np.testing.assert_allclose(result["outcome"], effort, rtol=1e-6)
    np.testing.assert_allclose(result["trajectory"].sel(state="x"), x, rtol=1e-6)
    np.testing.assert_allclose(result["control"].sel(input="u"), u, atol=1e-5)
    np.testing.assert_allclose(result["adjoint"].sel(state="x"), -2 * u, atol=1e-5)
    assert result["status"].isin(OK).all() and (result["optimum"] == SINGLE).all()
    assert (result["control_error"] < 1e-4).all() and list(result["measure"].values) == ["effort"]


@pytest.mark.slow
def test_a_point_keeps_its_bits_in_any_batch_and_after_pickling():
    function, a = regulator().compile(), np.geomspace(0.1, 8, 23)
    together, again = function(a=a), pickle.loads(pickle.dumps(function))
    for row in (0, 11, 22):
        for name, values in again(a=a[row]).items():
            np.testing.assert_array_equal(values, together[name][row], name)


@pytest.mark.slow
def test_a_point_that_does_not_converge_is_flagged(monkeypatch):
    monkeypatch.setattr(search, "_MOST_CELLS", 32)
    with pytest.warns(sweep.SweepWarning, match="did not settle"):
        result = regulator(solver={"tolerance": 1e-9}, vary={"a": [3, 4]}).run()
    assert (result["status"] == 4).all() and (result["optimum"] == 3).all() and (result["error"] > 1e-9).all()


@pytest.mark.slow
def test_the_published_tuberculosis_problem():
    result = sweep.Study.load(ROOT / "examples/two_strain_tb/study.toml").run()
    expected = json.loads((ROOT / "tests/reference/two_strain_control.json").read_text())
    for name, wanted in expected["scenarios"].items():
        own = result.sel(scenario=name)
        assert own["objective"] == pytest.approx(wanted["objective"], rel=1e-6)
        np.testing.assert_allclose(own["outcome"], [wanted["cost"], wanted["cases"]], rtol=1e-4)
        np.testing.assert_allclose(own["control"].T, [wanted["u1"], wanted["u2"]], atol=1e-3)
        np.testing.assert_allclose(own["adjoint"][0], wanted["adjoints_at_0"], rtol=1e-3)
    table = sweep.cost_effectiveness(result, "outcome.cost", "outcome.cases", baseline="none")
    for name, icer in expected["icer"].items():
        assert table["icer"].sel(scenario=name) == pytest.approx(icer, rel=1e-3)


@pytest.mark.slow
def test_a_bang_bang_control_switches_at_its_closed_form():
    """A stock grows by the share that is reinvested, and the rest is consumed. Reinvest until 3 - 1/a."""
    times, vary = np.linspace(0, 3, 8), {"a": np.linspace(0.41, 1.9, 40)}
    outcomes = {"switch": "total(u)"}
    more = {"t_end": 3, "times": times, "vary": vary, "outcomes": outcomes, "record": ["outcome"]}
    result = controlled(
        {"x": "a*u*x"}, "total((u - 1)*x)", {"u": [0, 1]}, solver={"tolerance": 1e-6}, **more
    ).run()
    a = result["a"].values
    switch = 3 - 1 / a
    assert result["status"].isin(OK).all() and (result["optimum"] == SINGLE).all()
    np.testing.assert_allclose(result["objective"], -np.exp(a * switch) / a, rtol=1e-6)
    np.testing.assert_allclose(result["outcome"][:, 0], switch, rtol=1e-6)
    np.testing.assert_array_equal(result["control"][:, :, 0], times < switch[:, None])


@pytest.mark.slow
def test_a_singular_arc_is_followed():
    """The state is driven to 0 at full speed, and is then held there by a control between the bounds."""
    more = {"t_end": 2, "times": [0.3, 1.7], "vary": {"a": [0.7, 1.13]}, "record": ["control"]}
    result = controlled({"x": "u"}, "total(x^2)", {"u": ["-a", 2]}, **more).run()
    assert result["status"].isin(OK).all()
    np.testing.assert_allclose(result["objective"], 1 / (3 * result["a"]), rtol=1e-4)
    np.testing.assert_allclose(result["control"][:, :, 0], [[-0.7, 0], [-1.13, 0]], atol=0.05)


@pytest.mark.slow
def test_starts_that_reach_different_optima_say_so():
    """A constant control leads to one of two wells. With a small `a` the wells are one."""
    objective, vary = "total(u^2) + a*(final(x)^2 - 1)^2 + 0.3*final(x)", {"a": [0.1, 5]}
    result = controlled({"x": "u"}, objective, {"u": [-2, 2]}, initial={"x": 0.3}, vary=vary).run()
    ends = np.linspace(-2, 2, 400_001)
    least = [((ends - 0.3) ** 2 + a * (ends**2 - 1) ** 2 + 0.3 * ends).min() for a in vary["a"]]
    np.testing.assert_allclose(result["objective"], least, rtol=1e-6)
    assert list(result["optimum"].values) == [SINGLE, SEVERAL]


@pytest.mark.slow
def test_events_and_derived_parameters_follow_the_control():
    """The state doubles at time `a`, so a push before then counts twice."""
    model = {"parameters": {"u": 0, "a": 0.37, "push": "2*u"}, "events": [{"at": "a", "set": {"x": "2*x"}}]}
    more = {"model": model, "vary": {"a": [0.37, 0.71]}, "record": ["final"]}
    result = controlled({"x": "push"}, "total(u^2) + final(x)", {"u": [-5, 5]}, **more).run()
    a = result["a"].values
    assert result["status"].isin(OK).all()
    np.testing.assert_allclose(result["objective"], 2 - (4 * a + (1 - a)), rtol=1e-4)
    np.testing.assert_allclose(result["control"][:, :, 0], np.where(a[:, None] > TIMES, -2, -1), atol=1e-3)


@pytest.mark.slow
def test_parts_on_a_cluster_resume_to_the_same_values(tmp_path):
    nine = {"vary": {"a": np.linspace(0.5, 3, 9)}, "run": {"chunk": 3}}
    study, path = regulator(**nine), tmp_path / "out.zarr"
    assert (study.run(path, part=(1, 2))["status"] == 0).any()
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None) as cluster:
        xr.testing.assert_equal(regulator(**nine).run(path, client=cluster), study.run())
    keys = {"outcomes": {"effort": "total(u^2)"}, "record": ["trajectory", "outcome"], **nine}
    other = controlled({"x": "u"}, "total(a^2*x^2) + effort", {"u": [-1, 1]}, **keys)
    with pytest.raises(sweep.InputError, match="bounds"):
        other.run(path)


@pytest.mark.slow
def test_peaks_are_those_under_the_controls():
    """The control is 1 - t, so x rises to 1/8 at time 1/2."""
    more = {"initial": {"x": 0, "y": 0}, "outcomes": {"top": "peak(x)"}, "record": ["peak", "outcome"]}
    equations = {"x": "u - 0.5", "y": "u"}
    result = controlled(equations, "total(u^2/2 - y)", {"u": [-5, 5]}, **more).run()
    found = [result[name].sel(state="x").item() for name in ("peak", "peak_time")]
    assert [*found, result["outcome"].item()] == pytest.approx([1 / 8, 1 / 2, 1 / 8], rel=1e-4)
    assert result["status"].isin(OK).all()


@pytest.mark.slow
def test_the_controls_allow_for_a_trigger_that_they_move():
    """A fine of `a` runs until y reaches 0.1. The least cost is 4/3 of the fine, up to time (0.09/a)^0.25."""
    model = {"parameters": {"u": 0, "a": 9, "on": 1}, "events": [{"when": "y > 0.1", "set": {"on": 0}}]}
    more = {"initial": {"x": 0, "y": 0}, "model": model, "vary": {"a": [9, 16, 30]}, "times": [0.05, 0.9]}
    with pytest.warns(sweep.SweepWarning, match="may all miss a better one"):
        result = controlled({"x": "u", "y": "x"}, "total(u^2 + a*on)", {"u": [0, 8]}, **more).run()
    a = result["a"].values
    end = (0.09 / a) ** 0.25
    assert result["status"].isin(OK).all() and (result["optimum"] == SEVERAL).all()
    np.testing.assert_allclose(result["objective"], 4 * a * end / 3, rtol=1e-4)
    np.testing.assert_allclose(result["control"][:, :, 0].T, [0.3 * (end - 0.05) / end**3, 0 * a], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_indexed_controls_match_the_boundary_value_problem(in_memory, monkeypatch):
    monkeypatch.setattr(lowering, "_outgrows_registers", lambda system: in_memory)
    mixing, harm = np.array([[3, 1, 0.2], [1, 2, 0.5], [0.2, 0.5, 1]]), np.array([1, 2, 6])
    model = {
        "dimensions": {"age": {"labels": ["young", "adult", "old"], "index": ["a", "b"]}},
        "parameters": {"v[a]": 0, "mixing[a, b]": mixing.tolist(), "harm[a]": harm.tolist()},
        "initial": {"S[a]": 1, "I[a]": 0.02},
        "flows": ["S[a] -> I[a]: S[a]*sum(mixing[a, b]*I[b], b)", "S[a] ->: v[a]*S[a]", "I[a] ->: I[a]"],
    }
    control = {"minimise": "total(sum(harm[a]*I[a] + v[a]^2, a))", "bounds": {"v": [0, 0.7]}}
    times, scenarios = np.linspace(0, 4, 9), {"all": {}, "some": {"v[young]": 0.1}}
    result = sweep.Study(
        model,
        scenario=list(scenarios),
        scenarios=scenarios,
        control=control,
        solver={"t_end": 4, "times": times},
        record=["trajectory"],
    ).run()
    for name in scenarios:

        def rule(S, by_S, name=name):
            v = np.clip(by_S * S / 2, 0, 0.7)
            v[0] = 0.1 if name == "some" else v[0]
            return v

        def rates(t, y, rule=rule):
            S, ill, by_S, by_I = y.reshape(4, 3, -1)
            force, v = mixing @ ill, rule(S, by_S)
            pull = mixing.T @ (S * (by_I - by_S))
            return np.r_[
                -(force + v) * S,
                force * S - ill,
                by_S * v - force * (by_I - by_S),
                by_I - harm[:, None] - pull,
            ]

        def ends(first, last):
            return np.r_[first[:3] - 1, first[3:6] - 0.02, last[6:]]

        own = result.sel(scenario=name)
        guess = np.c_[own["trajectory"], own["adjoint"]].T.round(1)
        solution = solve_bvp(rates, ends, times, guess, tol=1e-7, max_nodes=10**5)
        assert solution.success and own["status"] in OK
        y = solution.sol(times)
        np.testing.assert_allclose(own["trajectory"], y[:6].T, rtol=1e-4)
        np.testing.assert_allclose(own["adjoint"], y[6:].T, atol=1e-3)
        np.testing.assert_allclose(own["control"], rule(y[:3], y[6:9]).T, atol=1e-3)
    assert list(result["input"].values) == ["v[young]", "v[adult]", "v[old]"]


@pytest.mark.parametrize(
    ("minimise", "bounds", "more", "words"),
    [
        ("total(x^2)", {}, {}, "needs an objective"),
        ("total(x^2)", {"u": 1}, {}, "list of two"),
        ("total(x^2)", {"u": [1, 0]}, {}, "above its upper"),
        ("total(x^2)", {"u": [0, np.inf]}, {}, "must be finite"),
        ("total(x^2)", {"w": [0, 1]}, {}, "'w' is not"),
        ("total(x^2)", {"x": [0, 1]}, {}, "is a state"),
        ("total(x^2)", {"u": [0, "x"]}, {}, "cannot depend on the state"),
        ("total(x^2)", {"u": [0, "1 - a"], "a": [0, 1]}, {}, "depend on the control"),
        ("total(x^2)", {"u": [0, 1]}, {"vary": {"u": [0, 1]}}, "cannot be varied"),
        ("total(x^2)", {"u": [0, 1]}, {"set": {"u": 1}}, "cannot be set"),
        ("total(x^2)", {"u": [0, 1]}, {"solver": {"burn_in": 3}}, "burn_in"),
        ("total(x^2)", {"a": [0, 1]}, {}, "does not depend on the control 'a'"),
        ("peak(x)", {"u": [0, 1]}, {}, "cannot use 'peak'"),
        ("x^2", {"u": [0, 1]}, {}, "control: An outcome is one number"),
    ],
)
def test_a_mistake_is_named(minimise, bounds, more, words):
    with pytest.raises(sweep.InputError, match=words):
        controlled({"x": "u"}, minimise, bounds, **more).run()


@pytest.mark.slow
def test_a_study_may_still_vary_the_new_names():
    names = ("control", "objective", "adjoint", "input", "optimum")
    model = {
        "parameters": dict.fromkeys(names, 1),
        "initial": {"x": 1},
        "flows": [f"x ->: x*{'*'.join(names)}"],
    }
    result = sweep.Study(
        model, vary=dict.fromkeys(names, [1, 0.5]), solver={"t_end": 1}, record=["final"]
    ).run()
    assert result["final"].dims == (*names, "state")
