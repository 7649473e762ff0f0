import numpy as np
import pytest
from integrating import integrate, model, trusted
from support import MODELS

METHODS = ["auto", "rk4", "rosenbrock"]
GROWTH = model({"x": "a*x**2 + b"}, {"x": 1000}, {"a": 0, "b": 0})
DECAY = model({"x": "-k*(x - 1)"}, {"x": 2}, {"k": 1})


def test_rk4_just_past_its_stability_limit_is_flagged():
    truth = MODELS["tb_therapy"]["scenarios"]["no_therapy"]["computed"]
    settings = {"t_end": truth["trajectory"]["times"][-1], "dt": 1.05 * truth["rk4"]["max_step"]}
    assert integrate("tb_therapy", method="rk4", **settings).status[0] in ("inaccurate", "negative", "failed")
    rescued = integrate("tb_therapy", **settings)
    assert rescued.status == ["rescued"]
    np.testing.assert_allclose(rescued.final[0], truth["trajectory"]["states"][-1], rtol=1e-4)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("method", METHODS)
def test_a_population_driven_below_zero_is_negative_and_not_clipped(method):
    result = integrate(GROWTH, {"b": [-20, -5]}, t_end=100, method=method)
    assert result.status == ["negative", "ok"]
    np.testing.assert_allclose(result.final[:, 0], [-1000, 500])


def test_a_signed_state_may_be_negative():
    assert integrate(GROWTH | {"signed": ["x"]}, {"b": -20}, t_end=100).status == ["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_dip_below_zero_that_recovers_is_negative(method):
    assert integrate(model({"x": "t - 5"}, {"x": 10}), t_end=10, method=method).status == ["negative"]


@pytest.mark.parametrize("check", [False, True])
def test_a_dip_of_two_steps_is_seen_wherever_it_falls(check):
    dip = model({"x": "2*(t - day)"}, {"x": "day**2 - 1.5"}, {"day": 5})
    result = integrate(dip, {"day": np.arange(2, 40)}, t_end=42, dt=1, method="rk4", check=check)
    assert set(result.status) == {"negative"}


@pytest.mark.parametrize("method", METHODS)
def test_blow_up_fails_and_leaves_its_neighbours_alone(method):
    a = np.linspace(-1e-4, 0, 19)
    calm = integrate(GROWTH, {"a": a}, t_end=10, dt=0.05, method=method)
    a[7] = 1
    mixed = integrate(GROWTH, {"a": a}, t_end=10, dt=0.05, method=method)
    assert mixed.status == ["ok"] * 7 + ["failed"] + ["ok"] * 11
    assert not np.isfinite(mixed.final[7, 0])
    assert np.delete(mixed.final, 7).tolist() == np.delete(calm.final, 7).tolist()


def test_zero_over_zero_fails():
    ratio = model({"x": "-x/(x + y)", "y": "0"}, {"x": 0, "y": 0})
    assert integrate(ratio, {"y": [0, 1]}, t_end=1).status == ["failed", "ok"]


def test_an_undefined_observation_fails_but_keeps_the_states():
    result = integrate(DECAY | {"observe": {"odd": "log(x - 5)"}}, t_end=1)
    assert result.status == ["failed"]
    assert result.final[0, 0] == pytest.approx(1 + np.exp(-1), rel=1e-4)


def test_work_is_bounded():
    sliding = model({"x": "1 if x < 1 else -1"}, {"x": 0})
    result = integrate(sliding, t_end=1e4, method="rosenbrock", max_steps=1000)
    assert result.status == ["failed"]
    assert np.isnan(result.final[0, 0])


def test_only_points_that_miss_the_tolerance_are_rescued():
    k = np.array([0.5, 1e6, 1, 27.9])
    result = integrate(DECAY, {"k": k}, t_end=1, dt=0.1)
    assert result.status == ["ok", "rescued", "ok", "rescued"]
    np.testing.assert_allclose(result.final[:, 0], 1 + np.exp(-k), rtol=1e-4)
    assert integrate(DECAY, {"k": k}, t_end=1, dt=0.1, method="rk4").status[3] == "inaccurate"


def test_the_pilot_leaves_a_few_stiff_points_to_the_rescue():
    result = integrate(DECAY, {"k": [1.0] * 99 + [1e6]}, t_end=10)
    assert (result.method, result.status) == ("rk4", ["ok"] * 99 + ["rescued"])
    assert integrate(DECAY, {"k": [1e6] * 100}, t_end=10).method == "rosenbrock"


@pytest.mark.parametrize("check", [True, False])
def test_without_rescue_the_pilot_picks_a_step_for_the_hardest_point(check):
    k = np.array([1.0, 300])
    result = integrate(DECAY, {"k": k}, t_end=10, method="rk4", check=check)
    assert result.status == ["ok" if check else "unchecked"] * 2
    np.testing.assert_allclose(result.final[:, 0], 1 + np.exp(-10 * k), rtol=1e-4)


def test_the_floor_decides_whether_a_tiny_value_matters():
    decay = model({"x": "-x"}, {"x": 1})
    assert integrate(decay, t_end=40, dt=0.25, method="rk4").status == ["ok"]
    assert integrate(decay, t_end=40, dt=0.25, method="rk4", floor={"x": 1e-30}).status == ["inaccurate"]


def test_an_exact_zero_has_no_error():
    result = integrate(model({"x": "-x"}, {"x": 0}), t_end=40, floor=0)
    assert (result.status, result.error[0]) == (["ok"], 0)


@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
def test_a_state_lost_to_underflow_is_flagged_only_if_it_could_return(method):
    dip = model({"x": "(t - turn)*x"}, {"x": 1}, {"turn": 50})  # e^-1250 at t = 50
    result = integrate(dip, {"turn": [50, 200]}, t_end=100, method=method)
    assert result.status[0] == "inaccurate"
    assert result.status[1] in ("ok", "rescued")


def test_subnormal_numbers_work_again_after_a_kernel():
    integrate(DECAY, t_end=1)
    assert np.float64(1e-300) * np.float64(1e-10) > 0


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("record", ["final", "peak"])
def test_a_point_does_not_depend_on_its_neighbours(record):
    pulsed = model(
        {"x": "(r if t < stop else -r)*x*(1 - x)"},
        {"x": 0.01},
        {"r": 1, "stop": 1},
        events=[{"at": "stop/2", "set": {"x": "x/2"}}],
    )
    rng = np.random.default_rng(3)
    values = {"r": 10 ** rng.uniform(-1, 1.5, 45), "stop": rng.uniform(0, 5, 45)}
    whole = integrate(pulsed, values, [record], t_end=4, dt=0.1)
    assert trusted(whole) and len(set(whole.status)) == 2
    for part in (slice(0, 1), slice(3, 20), slice(44, 45)):
        piece = integrate(pulsed, {k: v[part] for k, v in values.items()}, [record], t_end=4, dt=0.1)
        assert getattr(piece, record).tolist() == getattr(whole, record)[part].tolist()
        assert piece.error.tolist() == whole.error[part].tolist()


def test_a_model_without_states_gives_its_observations():
    formula = {"name": "formula", "parameters": {"a": 1}, "observe": {"y": "a**2"}}
    for t_end in (0, 1):
        result = integrate(formula, {"a": [2, 3]}, t_end=t_end)
        assert (result.status, result.final.tolist()) == (["ok", "ok"], [[4], [9]])
