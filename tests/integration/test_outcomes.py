"""Integrals and outcomes, against closed forms."""

import numpy as np
import pytest
from integrating import integrate, model, trusted

import sweep
from sweep.errors import InputError
from sweep.records.stage import Status
from sweep.study.planning import prepare

RATES = np.array([0.2, 0.5, 1.5])
# x[a] is exp(-rate t), and y[a] is t exp(-rate t), which peaks at 1/rate. After time 4, `scale` is 3.
DECAYS = {
    "name": "decays",
    "dimensions": {"group": {"size": 3, "index": "a"}},
    "parameters": {"rate[a]": RATES.tolist(), "day[a]": [1, 2.5, 30], "speed": 1, "scale": 1},
    "initial": {"x[a]": 1, "y[a]": 0},
    "equations": {"x[a]": "-speed*rate[a]*x[a]", "y[a]": "x[a] - speed*rate[a]*y[a]"},
    "events": [{"at": 4, "set": {"scale": 3}}],
    "observe": {"lost[a]": "incidence(speed*rate[a]*x[a])", "so_far": "total(x[1])"},
    "outcomes": {
        "area[a]": "total(x[a])",
        "top[a]": "peak(y[a])",
        "top_time[a]": "peak_time(y[a])",
        "least[a]": "lowest(x[a])",
        "halved[a]": "first(x[a] < 0.1)",
        "above[a]": "total(x[a] > 0.5)",
        "excess[a]": "total(max(x[a] - 0.5, 0))",
        "sampled[a]": "at(x[a], day[a])",
        "summed": "sum(area[a], a)",
        "part": "at(total(x[2]), 3)",
        "scaled": "scale + 10*final(scale) + 100*total(scale > 2)",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_every_measure_and_integral_matches_its_closed_form(in_memory):
    times = np.array([0, 1, 2.5, 6, 10])
    settings = {"t_end": 10, "times": tuple(times), "method": "rk4", "dt": 0.01, "in_memory": in_memory}
    result = integrate(DECAYS, {"speed": [1, 4]}, ["outcome", "trajectory"], **settings)
    assert trusted(result)
    for rate, outcomes, trajectory in zip((RATES, 4 * RATES), result.outcome, result.trajectory, strict=True):
        area, tenth, half = -np.expm1(-10 * rate) / rate, np.log(10) / rate, np.log(2) / rate
        arrays = [area, 1 / (np.e * rate), 1 / rate, np.exp(-10 * rate), np.where(tenth < 10, tenth, np.nan)]
        arrays += [half, 0.5 / rate - 0.5 * half, np.exp(-rate * [1, 2.5, np.nan])]
        expected = [*np.concatenate(arrays), area.sum(), -np.expm1(-3 * rate[1]) / rate[1], 631]
        np.testing.assert_allclose(outcomes, expected, rtol=2e-5)
        # The last of these is 2e-16 of the total, so a difference of totals would have no digit right.
        lost = -np.diff(np.exp(-np.outer(times, rate)), axis=0, prepend=1)
        np.testing.assert_allclose(trajectory[:, 6:9], lost, rtol=2e-5)
        np.testing.assert_allclose(trajectory[:, 9], -np.expm1(-rate[0] * times) / rate[0], rtol=1e-6)


DECAY = model({"x": "-k*x"}, {"x": 1}, {"k": 1})


def test_with_outcomes_alone_nothing_else_is_stored_and_they_decide_the_status():
    decay = DECAY | {"outcomes": {"ratio": "final(x)/(k - 1)"}}
    result = integrate(decay, {"k": [0.01, 3, 1]}, ["outcome"], t_end=2, method="rk4", dt=0.125)
    assert result.status == ["ok", "inaccurate", "failed"]
    assert result.stage.coords == {"measure": ["ratio"]} and not result.stage.task.recording.kept


def test_outcomes_are_recorded_by_default_and_leave_R0_alone():
    outcomes = {"cases": "total(beta*S*I)"}
    sir = model({"S": "-beta*S*I", "I": "beta*S*I - I"}, {"S": 0.99, "I": 0.01}, {"beta": 2}, infected=["I"])
    result = sweep.Study(sir, solver={"t_end": 9, "dt": 0.02, "method": "rk4"}, outcomes=outcomes).run()
    assert list(result["state"]) == ["S", "I"] and result["R0"].item() == pytest.approx(1.98, rel=0.011)
    assert result["outcome"].sel(measure="cases") == pytest.approx(
        0.99 - result["final"].sel(state="S").item()
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"record": ["outcome"], "solver": {"t_end": 1}}, r"(?s)needs some outcomes.*\[outcomes\]"),
        ({"outcomes": {"a": "final(x)"}}, "needs the length of the run"),
        ({"outcomes": {"a": "at(x, 5)"}, "solver": {"t_end": 1}}, r"(?s)'a' .* time 5.*0 to 1"),
    ],
)
def test_an_outcome_that_cannot_be_had_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        sweep.Study(DECAY, **settings).run()


@pytest.mark.slow
def test_many_levels_are_watched_in_loops():
    """x = sin(t) lies above each level for the time between its two crossings."""
    levels = np.linspace(0.02, 0.98, 49)
    outcomes = {f"over{k}": f"total(x > {level})" for k, level in enumerate(levels)}
    source = model({"x": "y", "y": "-x"}, {"x": 0, "y": 1}, signed=["x", "y"], outcomes=outcomes)
    result = integrate(source, record=["outcome"], t_end=4)
    assert trusted(result) and result.stage.task.problem.in_memory
    np.testing.assert_allclose(result.outcome[0], np.pi - 2 * np.arcsin(levels), rtol=1e-4)


WAVE = model({"x": "w*y", "y": "-w*x"}, {"x": 0, "y": 1}, {"w": 1}, signed=["x", "y"])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{}, {"method": "taylor"}, {"method": "rk4"}], ids=str)
def test_outcomes_that_differ_in_a_level_are_found_in_rounds_and_keep_their_order(solver, tmp_path):
    """x = sin(w t), over half a turn and a little more."""
    speeds, outcomes, exact = np.array([1.0, 1.3]), {}, {}
    for k, level in enumerate(np.random.default_rng(0).uniform(0.02, 0.95, 23)):
        rise = np.arcsin(level)
        cases = {
            "over": (f"total(x > {level})", np.pi - 2 * rise),
            "when": (f"first(x > {level}) + {k + 1}", rise + (k + 1) * speeds),
            "excess": (f"total(max(x - {level}, 0))", 2 * np.cos(rise) - level * (np.pi - 2 * rise)),
        }
        for kind in list(cases)[: 1 + (k < 11) + (k < 6)]:
            outcomes[f"{kind}{k}"], exact[f"{kind}{k}"] = cases[kind][0], cases[kind][1] / speeds
        if k == 5:
            outcomes["top"], exact["top"] = "peak(x)", np.ones(2)
            outcomes["twice"], exact["twice"] = "2*over3", 2 * exact["over3"]
    solver = solver | {"t_end": 4, "times": [1, 2]}
    study = sweep.Study(
        WAVE, vary={"w": speeds}, outcomes=outcomes, record=["outcome", "trajectory"], solver=solver
    )
    result, (stage,) = study.run(tmp_path / "out.zarr"), prepare(study).plan.stages
    assert len(stage.rounds) == 10 and not stage.each.task.problem.in_memory
    assert result.measure.values.tolist() == list(outcomes) and (result.status <= Status.RESCUED).all()
    np.testing.assert_allclose(result.outcome.T, list(exact.values()), rtol=2e-4)
    np.testing.assert_allclose(result.trajectory.sel(state="x"), np.sin(np.outer(speeds, [1, 2])), rtol=1e-4)


@pytest.mark.slow
def test_a_level_that_is_grazed_in_any_round_flags_the_point():
    outcomes = {f"over{k}": f"total(x > {k / 16})" for k in range(1, 17)}  # the last is the peak itself
    study = sweep.Study(WAVE, outcomes=outcomes, record=["outcome"], solver={"t_end": 4})
    with pytest.warns(sweep.SweepWarning, match="inaccurate"):
        assert study.run().status == Status.INACCURATE


@pytest.mark.slow
def test_a_policy_that_only_just_exceeds_capacity_is_trusted():
    """Intensive care is over capacity for 12 minutes in a year."""
    values = {
        "beta": 0.7 * 0.05211782465880687,
        "latent": 4.706547521585507,
        "beds[icu]": 2 * 8217.110590669183,
    }
    usual, tight = (
        sweep.Study(
            "covid_hospital",
            set=values | {"beds[ward]": 560_000},
            outcomes={"days_over": "total(needing['icu'] > beds['icu'])"},
            record=["outcome"],
            solver={"t_end": 365, "tolerance": tolerance},
        ).run()
        for tolerance in (1e-4, 1e-6)
    )
    assert usual.status == Status.OK and 0 < usual.outcome.item() < 0.01
    assert usual.outcome.item() == pytest.approx(tight.outcome.item(), rel=1e-4)
