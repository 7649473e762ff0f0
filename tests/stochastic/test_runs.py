"""Stochastic runs against distributions that are known exactly."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from stochastic_models import AGES, LARGE, SIR, chain, final_sizes, fit_of, run, score, tabulated

import sweep
from sweep.dynamics.stochastic import planning

DEATH = {"flows": ["X ->: mu*X"], "parameters": {"mu": 0.1}, "initial": {"X": 100}}


def final(result, state):
    return result["final"].sel(state=state).values


def test_final_sizes_match_the_exact_distribution():
    result = run(SIR, 200_000, 1e4, set={"S": 50})
    assert result["final"].dims == ("replicate", "state")
    assert (result["final"].sum("state") == 51).all() and not final(result, "I").any()
    sizes = 50 - final(result, "S")
    assert fit_of(sizes, tabulated(final_sizes(50, 0.03))) > 1e-3
    assert fit_of(sizes, tabulated(final_sizes(50, 0.03 * 1.02))) < 1e-9


def test_the_school():
    result = run(SIR, 100_000, 1e4, vary={"S": [50, 40, 30, 20]}, outcomes=LARGE, record=["outcome"])
    exact = [final_sizes(susceptible, 0.03)[10:].sum() for susceptible in (50, 40, 30, 20)]
    assert np.round(exact, 3).tolist() == [0.341, 0.219, 0.093, 0.012]
    assert max(map(score, result["outcome"].sel(measure="large").values, exact)) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        "5*(1 + cos(t))",
        "400*exp(-((t - 7.3)/0.01)^2)",
        "8*(t > 9.5)",
        "3*(mod(t, 2) < 0.1)",
        "known(t)*(t < 6)",
    ],
)
def test_the_exact_method_is_exact_when_rates_change_with_time(rate):
    model = {"flows": [f"-> X: {rate}"], "initial": {"X": 0}}
    model["tables"] = (
        {"known": {"times": [0, 1, 2, 3, 8], "values": [0, 0, 9, 1, 2]}} if "known" in rate else {}
    )
    totals = {"5": 50 + 5 * np.sin(10), "4": 4 * np.sqrt(np.pi), "8": 4, "3": 1.5, "k": 4.5 + 5 + 3.9}
    counts = final(run(model, 100_000, 10), "X")
    assert fit_of(counts, stats.poisson(totals[rate[0]])) > 1e-3
    assert fit_of(counts, stats.poisson(1.02 * totals[rate[0]])) < 1e-6


@pytest.mark.slow
def test_a_rate_that_changes_with_both_time_and_the_count():
    counts = final(run({**DEATH, "flows": ["X ->: mu*X*t"]}, 50_000, 4), "X")
    assert fit_of(counts, stats.binom(100, np.exp(-0.8))) > 1e-3


def test_one_step_of_the_chain_is_multinomial_with_poisson_inflows():
    model = {
        "flows": ["X -> A: 0.3*X", "X -> B: 0.9*X", "X ->: 0.2*X", "-> C: 200", "Y -> Z: 4*Y"],
        "initial": {"X": 1000, "A": 0, "B": 0, "C": 0, "Y": 30, "Z": 0},
    }
    result, leaving = run(model, 50_000, 0.5, **chain(0.5)), -np.expm1(-0.7)
    expected = {
        "X": stats.binom(1000, 1 - leaving),
        "A": stats.binom(1000, leaving * 3 / 14),
        "B": stats.binom(1000, leaving * 9 / 14),
        "C": stats.poisson(100),
        "Z": stats.binom(30, -np.expm1(-2)),
    }
    assert min(fit_of(final(result, state), one) for state, one in expected.items()) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, chain(0.3)], ids=["exact", "binomial"])
def test_results_do_not_depend_on_chunks_workers_or_times(options, tmp_path):
    model = {**SIR, "flows": ["S -> I: beta*(1 + 0.5*cos(t/9))*S*I/N", "I -> R: gamma*I"]}
    model["events"] = [
        {"at": 20.1, "set": {"S": "0.7*S"}},
        {"when": "I >= 6", "after": 2, "set": {"beta": 1}},
    ]

    def study(times, replicates=300, **more):
        solver = {**options.get("solver", {}), "times": times}
        common = {"vary": {"gamma": [0.05, 0.1, 0.2]}, "record": ["final", "peak", "trajectory"]}
        return run(model, replicates, 60, **{**options, "solver": solver}, **common, **more)

    plain, kept = study([30]), ["final", "peak", "peak_time"]
    other = study(np.arange(101) * 0.6, run={"chunk": 37}, store=tmp_path / "s.zarr", workers=2)
    xr.testing.assert_equal(plain[kept], other[kept])
    np.testing.assert_array_equal(plain["trajectory"].sel(time=30), other["trajectory"].isel(time=50))
    xr.testing.assert_equal(plain[kept].isel(replicate=slice(70)), study([30], 70)[kept])
    assert (other["trajectory"] % 1 == 0).all() and (other["trajectory"] >= 0).all()
    assert (other["peak"] >= other["trajectory"].max("time")).all()
    assert not np.array_equal(plain["final"][0], plain["final"][1])


def test_the_seed_decides_the_runs():
    first, again, other = (final(run(SIR, 50, 100, stochastic={"seed": seed}), "R") for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()


@pytest.mark.slow
def test_scenarios_share_a_replicates_stream_until_they_part():
    scenarios = {"none": {}, "same": {"beta": "1*beta"}, "masks": {"beta": "0.3*beta"}}
    solver = {"times": [10, 20, 80], "scenarios_from": 20}
    result = run(
        SIR, 500, 80, scenario=list(scenarios), scenarios=scenarios, solver=solver, record=["trajectory"]
    )
    none, same, masks = result["trajectory"].values
    np.testing.assert_array_equal(none, same)
    np.testing.assert_array_equal(none[:, :2], masks[:, :2])
    assert masks[:, 2, 2].mean() < 0.9 * none[:, 2, 2].mean()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, chain(0.5)], ids=["exact", "binomial"])
def test_a_burn_in_runs_before_time_0_without_events(options):
    model = {**DEATH, "flows": ["X ->: mu*X*(1 + (t < -2))"], "events": [{"at": 1, "set": {"X": "2*X"}}]}
    solver = {**options.get("solver", {}), "burn_in": 5, "times": [0, 1]}
    study = {"outcomes": {"start": "X(0)"}, "record": ["trajectory", "outcome"]}
    result = run(model, 20_000, 1, **{**options, "solver": solver}, **study)
    at_0, at_1 = result["trajectory"].values[:, :, 0].T
    assert fit_of(at_0, stats.binom(100, np.exp(-0.8))) > 1e-3
    assert fit_of(at_1 / 2, stats.binom(100, np.exp(-0.9))) > 1e-3
    assert (result["outcome"] == 100).all()


@pytest.mark.slow
def test_an_event_rounds_without_bias_and_loses_nobody():
    model = {"flows": ["S -> V: 0*S"], "initial": {"S": 7, "V": 0}}
    model["events"] = [{"at": 1, "set": {"S": "0.5*S", "V": "V + 0.5*S"}}]
    result = run(model, 10_000, 2)
    assert set(final(result, "V")) == {3, 4} and (result["final"].sum("state") == 7).all()
    assert score(final(result, "V"), 3.5) < 3.5


@pytest.mark.slow
def test_conditions_and_measures_follow_every_move():
    outcomes = {
        "half": "first(X <= 50)",
        "line": "first(X < 10*t)",
        "late": "first(t > 3)",
        "seen": "at(X, 2.5)",
        "deaths": "total(mu*X)",
        "later_deaths": "total(mu*X*(t > 2.5))",
        "life": "total(X)",
        "discounted": "total(X*exp(-0.3*t)*(t > 1))",
        "fewest": "lowest(X)",
        "most_later": "peak(X*(t > 2.5))",
        "cut": "total(X > 50)",
    }
    result = run(DEATH, 20_000, 30, outcomes=outcomes, record=["final", "outcome"])
    found, left = dict(zip(outcomes, result["outcome"].values.T, strict=True)), final(result, "X")
    assert score(found["half"], sum(10 / n for n in range(51, 101))) < 3.5
    still_above = integrate.quad(
        lambda t: stats.binom.sf(np.ceil(10 * t) - 1, 100, np.exp(-0.1 * t)),
        0,
        10,
        points=np.arange(1, 100) / 10,
        limit=200,
    )
    assert score(found["line"], still_above[0]) < 3.5
    np.testing.assert_allclose(found["late"], 3, rtol=1e-12)
    np.testing.assert_allclose(found["cut"], found["half"], rtol=1e-12)
    assert fit_of(found["seen"], stats.binom(100, np.exp(-0.25))) > 1e-3
    assert (found["deaths"] == 100 - left).all() and (found["later_deaths"] == found["seen"] - left).all()
    assert (found["fewest"] == left).all() and (found["most_later"] == found["seen"]).all()
    assert score(found["life"], 1000 * -np.expm1(-3)) < 3.5
    assert score(found["discounted"], 250 * (np.exp(-0.4) - np.exp(-12))) < 3.5
    still = run(DEATH, 2, 30, set={"mu": 0}, outcomes=outcomes, record=["final", "outcome"])["outcome"]
    np.testing.assert_allclose(still.sel(measure="discounted"), 100 / 0.3 * (np.exp(-0.3) - np.exp(-9)), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("season", ["1", "2*t"], ids=["direct", "thinning"])
def test_each_of_many_flows_moves_at_its_own_rate(season):
    """Enough flows for a binary search. Either season adds up to 1 by the end."""
    model = {
        "dimensions": {"group": {"size": 70, "index": "a"}},
        "initial": {"X[a]": 5, "Y[a]": 0},
        "flows": [f"X[a] -> Y[a]: {season}*a/70*X[a]", f"X[a] ->: {season}*(a > 35)*X[a]"],
    }
    counts = run(model, 4000, 1, record=["final"], stochastic={"method": "exact"})["final"].values
    own, lost = np.arange(1, 71) / 70, np.arange(1, 71) > 35
    stays = np.exp(-own - lost)
    chances = np.concatenate([stays, (1 - stays) * own / (own + lost)])
    scores = (counts.mean(axis=0) - 5 * chances) / np.sqrt(5 * chances * (1 - chances) / 4000)
    assert np.abs(scores).max() < 4.5 and 0.75 < scores.std() < 1.25


@pytest.mark.slow
def test_a_trigger_fires_at_the_move_that_turns_it():
    model = {**DEATH, "events": [{"when": "X <= 80", "set": {"mu": 0}}]}
    assert (final(run(model, 200, 100), "X") == 80).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, chain(0.25)], ids=["exact", "binomial"])
def test_an_indexed_model_runs_alike_in_registers_and_in_memory(options, monkeypatch):
    model = {**AGES, "events": [{"when": "sum(I) > 20", "once": True, "set": {"beta": "0.8*beta"}}]}
    observe = {"cases[b]": "incidence(infection[b])", "onsets": "incidence(0.5*sum(sigma*E[a, 2], a))"}
    outcomes = {"worst": "peak(sum(I))", "ill[a]": "total(I[a])"}
    solver = {**options.get("solver", {}), "times": np.arange(0, 61, 5)}

    def result(in_memory):
        stage = planning.stochastic_stage
        with monkeypatch.context() as patch:
            patch.setattr(planning, "stochastic_stage", lambda *given: stage(*given, in_memory=in_memory))
            study = {"observe": observe, "outcomes": outcomes, "record": ["trajectory", "outcome"]}
            return run(model, 2000, 60, **{**options, "solver": solver}, **study)

    results = [result(False), result(True)]
    for one in results:
        paths = one["trajectory"]
        last = paths.isel(time=-1, drop=True)
        for age, people in zip("123", (3000, 6000, 1999), strict=True):
            assert (
                paths.sel(state=f"cases[{age}]").sum("time") == people - last.sel(state=f"S[{age}]")
            ).all()
        ill = last.sel(state=[f"{name}[{age}]" for name in "IR" for age in "123"]).sum("state")
        assert (2 * paths.sel(state="onsets").sum("time") == ill - 1).all()
    for measure in results[0]["measure"].values:
        samples = [one["outcome"].sel(measure=measure) for one in results]
        assert stats.ks_2samp(*samples).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, chain(0.5)], ids=["exact", "binomial"])
def test_a_flow_stops_when_its_source_is_empty(options):
    model = {"flows": ["S -> V: 5", "V ->: V*V/(S + V)"], "initial": {"S": 10, "V": 0}}
    assert not run(model, 100, 200, **options)["final"].any()


@pytest.mark.slow
def test_a_large_indexed_model_follows_its_equations():
    model = {**AGES, "dimensions": {**AGES["dimensions"], "stage": {"size": 12, "index": "k"}}}
    model["flows"] = [flow.replace("E[a, 2]", "E[a, 12]") for flow in AGES["flows"]]
    study = {"set": {"people": 10**9, "seeded": 10**6, "sigma": 3}, "record": ["final"]}
    expected = sweep.Study(model, solver={"t_end": 20}, **study).run()["final"]
    found = run(model, 8, 20, **chain(2**-8), **study)["final"].mean("replicate")
    np.testing.assert_allclose(found, expected, rtol=0.03)


@pytest.mark.slow
def test_a_rate_that_is_solved_from_R0_reaches_every_replicate():
    model = {**SIR, "parameters": {**SIR["parameters"], "target": 2, "beta": {"from_R0": "target"}}}
    result = run(model, 20_000, 1e4, vary={"target": [1, 3]}, record=["final", "R0"])
    np.testing.assert_allclose(result["R0"].mean("replicate"), [1, 3])
    for left, R0 in zip(final(result, "S"), (1, 3), strict=True):
        assert fit_of(30 - left, tabulated(final_sizes(30, R0 / 31))) > 1e-3


@pytest.mark.slow
def test_each_stratum_has_its_own_trigger():
    model = {
        "flows": ["X[a] ->: mu[a]*X[a]"],
        "dimensions": {"place": {"size": 30, "index": "a"}},
        "parameters": {"mu[a]": 1},
        "initial": {"X[a]": 40},
        "events": [{"when": "X[a] <= a", "set": {"mu[a]": 0}}],
    }
    assert (run(model, 10, 100)["final"].values == np.arange(1, 31)).all()
