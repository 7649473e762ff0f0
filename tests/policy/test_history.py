"""Burn-in and scenarios that share a history, against SciPy and against the same run made in one piece."""

import math
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.dynamics.integration import history
from sweep.errors import InputError, SweepWarning

SIRS = {
    "name": "sirs",
    "infected": ["I"],
    "flows": ["S -> I: beta*S*I", "I -> R: gamma*I", "R -> S: omega*R"],
    "parameters": {"beta": 0.5, "gamma": 0.2, "omega": 0.02},
    "initial": {"S": 0.99, "I": 0.01, "R": 0},
}
CUTS = {"none": {}, "mild": {"beta": "0.8*beta"}, "strong": {"beta": "0.5*beta"}}


def sirs_study(solver, **more):
    settings = {"scenario": list(CUTS), "scenarios": CUTS, "record": ["final"]}
    settings |= {"vary": {"beta": [0.4, 0.5, 0.7]}}
    return sweep.Study(more.pop("model", SIRS), solver={"t_end": 60, **solver}, **settings | more)


def sirs_after(beta, length, start=(0.99, 0.01, 0)):
    def rates(t, y):
        new = beta * y[0] * y[1]
        return [0.02 * y[2] - new, new - 0.2 * y[1], 0.2 * y[1] - 0.02 * y[2]]

    return solve_ivp(rates, (0, length), start, "DOP853", rtol=1e-12, atol=1e-20).y[:, -1]


def test_scenarios_start_from_one_burn_in(monkeypatch):
    study, runs, run = sirs_study({"burn_in": 100}, record=["final", "R0"]), [], history.Leg.run
    monkeypatch.setattr(history.Leg, "run", lambda *given: runs.append(given[2]) or run(*given))
    result = study.run()
    assert runs == [3, 3]  # the pilot's points, and then the study's
    for name, cut in (("none", 1), ("mild", 0.8), ("strong", 0.5)):
        for beta in (0.4, 0.5, 0.7):
            point = result.sel(scenario=name, beta=beta)
            truth = sirs_after(cut * beta, 60, sirs_after(beta, 100))
            np.testing.assert_allclose(point["final"], truth, rtol=1e-4)
            assert point["R0"] == pytest.approx(cut * beta / 0.2)


def seasonal(groups):
    return {
        "name": "seasonal",
        "infected": ["I"],
        "dimensions": {"age": {"size": groups, "index": ["a", "b"]}},
        "flows": [
            "S[a] -> I[a]: force[a]*S[a]",
            "I[a] -> R[a]: gamma*I[a]",
            "R[a] -> S[a]: omega*R[a]",
            "S[a] -> R[a]: nu[a]*S[a]",
        ],
        "parameters": {"beta": 50, "gamma": 26, "omega": 1, "swing": 0.1, "nu[a]": 0},
        "initial": {"S[a]": 0.6, "I[a]": "0.001*a", "R[a]": "0.4 - 0.001*a"},
        "definitions": {
            "force[a]": f"beta*(1 + swing*cos(2*pi*t))*(0.5*I[a] + a*sum(I[b], b)/{groups}^2)",
        },
        "observe": {"cases": "incidence(sum(force[a]*S[a], a))", "ill": "sum(I)"},
        "outcomes": {"all": "total(sum(force[a]*S[a], a))", "worst": "peak(sum(I))"},
    }


def seasonal_solution(groups, beta, pieces):
    """Dense solutions, with the running total of cases last, over pieces of (start, stop, vaccination)."""
    ages = np.arange(1, groups + 1)
    state, solutions = np.concatenate([0.6 + 0 * ages, 0.001 * ages, 0.4 - 0.001 * ages, [0]]), []

    def rates(t, y, nu):
        S, ill, R = y[:-1].reshape(3, -1)
        new = beta * (1 + 0.1 * math.cos(2 * math.pi * t)) * (0.5 * ill + ages * ill.sum() / groups**2) * S
        return np.concatenate(
            [R - new - nu * S, new - 26 * ill, 26 * ill - R + nu * S, [new.sum() * (t > 0)]]
        )

    for start, stop, nu in pieces:
        found = solve_ivp(
            rates, (start, stop), state, "DOP853", args=(nu,), rtol=1e-11, atol=1e-14, dense_output=True
        )
        state = found.y[:, -1]
        solutions.append((stop, found.sol))
    return lambda t: next(solution for stop, solution in solutions if t <= stop)(t)


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "burn_in"), [(2, 7.3), (10, 7.3), (10, "steady")])
def test_a_seasonal_indexed_model_matches_scipy(groups, burn_in):
    model = seasonal(groups)
    result = sweep.Study(
        model,
        scenario=["none", "young"],
        scenarios={"none": {}, "young": {"nu[1]": 2, "nu[2]": 0.5}},
        vary={"beta": [50, 60]},
        record=["trajectory", "outcome", "peak"],
        solver={"t_end": 3, "times": {"step": 0.25}, "burn_in": burn_in, "scenarios_from": 1.5},
    ).run()
    assert (result["status"] <= 2).all()
    for name, rates in (("none", [0, 0]), ("young", [2, 0.5])):
        for beta in (50, 60):
            nu, first = np.pad(rates, (0, groups - 2)), -60 if burn_in == "steady" else -burn_in
            at = seasonal_solution(groups, beta, [(first, 0, 0), (0, 1.5, 0), (1.5, 3, nu)])
            point, truth = (
                result.sel(scenario=name, beta=beta),
                np.array([at(t) for t in result["time"].values]),
            )
            np.testing.assert_allclose(point["trajectory"][:, : 3 * groups], truth[:, :-1], rtol=1e-4)
            cases = point["trajectory"].sel(state="cases")
            np.testing.assert_allclose(cases[1:], np.diff(truth[:, -1]), rtol=1e-4)
            times = np.linspace(0, 3, 6001)
            ill = np.array([at(t)[groups : 2 * groups].sum() for t in times])
            np.testing.assert_allclose(point["outcome"], [truth[-1, -1], ill.max()], rtol=1e-4)
            assert point["peak"].sel(state="ill") == pytest.approx(ill.max(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{}, {"method": "rk4", "dt": 0.1}], ids=["auto", "rk4"])
def test_a_shared_history_gives_what_an_event_does(method):
    """Events, triggers and every measure fall on both sides of the scenarios' time, and on it."""
    events = [
        {"at": 10, "every": 10, "set": {"S": "0.95*S", "R": "R + 0.05*S"}},
        {"when": "I > 0.1", "set": {"gamma": "1.1*gamma"}},
    ]
    outcomes = {
        "worst": "peak(I)",
        "when": "peak_time(I)",
        "cases": "total(beta*S*I)",
        "first": "first(I > 0.05)",
        "days": "total(I > 0.05)",
        "early": "at(I, 5)",
        "late": "at(I, 45)",
    }
    model = SIRS | {"events": events, "outcomes": outcomes, "observe": {"new": "incidence(beta*S*I)"}}
    solver = {"t_end": 60, "times": {"step": 5}}
    more = {"record": ["trajectory", "outcome", "peak"], "vary": {"beta": [0.3, 0.5, 0.7]}}
    scenarios = {"scenario": ["up"], "scenarios": {"up": {"beta": "1.5*beta"}}}
    shared = sirs_study(solver | method | {"scenarios_from": 20}, model=model, **more, **scenarios).run()
    by_event = model | {"events": [{"at": 20, "set": {"beta": "1.5*beta"}}, *events]}
    whole = sweep.Study(by_event, solver=solver | {"tolerance": 1e-9, "method": "taylor"}, **more).run()
    assert (shared["status"] <= 2).all()
    for name in ("trajectory", "outcome", "peak", "peak_time"):
        np.testing.assert_allclose(shared[name][0], whole[name], rtol=1e-3 if name == "peak_time" else 1e-4)


@pytest.mark.slow
def test_errors_that_the_burn_in_leaves_are_carried():
    """Chaos magnifies them. A point may be trusted only if it is right, however short its own run."""
    lorenz = {
        "name": "lorenz",
        "parameters": {"r": 28},
        "initial": {"x": 1, "y": 1, "z": 20},
        "signed": ["x", "y"],
        "equations": {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"},
    }
    values, flagged = np.linspace(26, 30, 6), {}
    for burn_in in (8, 60):
        solver = {"burn_in": burn_in, "t_end": 4}
        with warnings.catch_warnings(action="ignore", category=SweepWarning):
            result = sweep.Study(lorenz, vary={"r": values}, record=["final"], solver=solver).run()
        flagged[burn_in] = int((result["status"] > 2).sum())
        for r, final in zip(
            values[result["status"] <= 2], result["final"][result["status"] <= 2], strict=True
        ):

            def rates(t, u, r=r):
                return [10 * (u[1] - u[0]), u[0] * (r - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]

            truth = solve_ivp(rates, (0, burn_in + 4), [1, 1, 20], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
            np.testing.assert_allclose(final, truth, rtol=1e-4)
    assert flagged == {8: 0, 60: 6}


@pytest.mark.slow
def test_parts_chunks_and_workers_change_no_bit(tmp_path):
    from distributed import Client

    more = {"vary": {"beta": {"from": 0.3, "to": 0.8}}, "design": {"kind": "lhs", "n": 50}}
    solver = {"burn_in": 100, "scenarios_from": 0}
    whole = sirs_study(solver, **more).run()
    study = sirs_study(solver, run={"chunk": 16}, **more)
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        part = study.run(tmp_path / "store.zarr", part=(1, 2))
    is_done = part["status"].values > 0
    assert 0 < is_done.sum() < is_done.size and (is_done == is_done[0]).all()  # the same draws in each
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        resumed = study.run(tmp_path / "store.zarr", client=client)
    for name in ("final", "error"):
        np.testing.assert_array_equal(resumed[name], whole[name])


@pytest.mark.slow
def test_a_threshold_is_of_the_scenario_after_the_burn_in():
    model = SIRS | {"parameters": SIRS["parameters"] | {"cut": 0.1}}
    target = float(sirs_after(0.5 * 0.7, 60, sirs_after(0.5, 100))[0])
    result = sirs_study(
        {"burn_in": 100},
        model=model,
        vary={"beta": [0.5]},
        scenario=["cut"],
        scenarios={"cut": {"beta": "(1 - cut)*beta"}},
        record=["threshold"],
        threshold={"parameter": "cut", "from": 0.2, "to": 0.4, "of": "final.S", "equals": target},
    ).run()
    assert result["threshold"].item() == pytest.approx(0.3, rel=1e-3)


@pytest.mark.slow
def test_from_R0_is_solved_before_the_scenario():
    model = SIRS | {"parameters": SIRS["parameters"] | {"beta": {"from_R0": "Rtarget"}, "Rtarget": 2.5}}
    result = sirs_study(
        {"burn_in": 100},
        model=model,
        vary={"Rtarget": [2.5]},
        scenario=["treat"],
        scenarios={"treat": {"gamma": 0.25}},
        record=["final", "R0"],
    ).run()
    assert result["beta"].item() == pytest.approx(0.5) and result["R0"].item() == pytest.approx(2)


@pytest.mark.slow
def test_the_gradient_goes_through_the_burn_in():
    model = SIRS | {"events": [{"at": 12, "set": {"S": "0.9*S"}}]}
    model["flows"] = ["S -> I: beta*(1 + 0.2*cos(t/9))*S*I", *SIRS["flows"][1:]]
    data = {"times": [5, 10, 15, 20], "values": [50, 60, 55, 40], "distribution": "poisson"}
    study = sweep.Study(
        model,
        vary={"beta": {"from": 0.3, "to": 0.8}, "I": {"from": 0.001, "to": 0.1}},
        data={"cases": data | {"mean": "1000*incidence(beta*S*I)"}},
        record=["log_likelihood"],
        solver={"t_end": 20, "burn_in": 70, "tolerance": 1e-9},
    ).compile()
    point = {"beta": 0.5, "I": 0.02}
    gradient = study.gradient(**point)
    assert gradient.log_likelihood == pytest.approx(study(**point)["log_likelihood"], rel=1e-8)
    for name, value in point.items():
        low, high = study(**point | {name: value * np.array([0.9999, 1.0001])})["log_likelihood"]
        assert gradient[name] == pytest.approx((high - low) / (2e-4 * value), rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "more", "message"),
    [
        ({"burn_in": -1}, {}, "negative"),
        ({"burn_in": "stedy"}, {}, "steady"),
        ({"scenarios_from": 60}, {}, "goes from 0 to 60"),
        ({"scenarios_from": 5}, {"scenario": "mild"}, "lists none"),
        ({"burn_in": 5}, {"scenario": ["seed"], "scenarios": {"seed": {"I": 0.1}}}, "an initial state"),
        ({"times": {"step": 0}}, {}, "positive step"),
        ({"times": {"step": 1, "points": 3}}, {}, "not both"),
    ],
)
def test_mistakes_are_refused(solver, more, message):
    with pytest.raises(InputError, match=message):
        sirs_study(solver, **more).run()
