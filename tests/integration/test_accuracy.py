import numpy as np
import pytest
from integrating import integrate, model, trusted
from support import LITERATURE, MODELS, SCENARIOS, literature_model, reference_rates, reference_solution

from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep_kernels.codegen.statements import flattened
from sweep_kernels.ode.methods import ROSENBROCK
from sweep_kernels.ode.run import Recording

LOGISTIC = model({"x": "r*x*(1 - x)"}, {"x": 0.01}, {"r": 1})


def logistic(t, r=1.0):
    return 1 / (1 + 99 * np.exp(-r * t))


def computed(name, scenario):
    return MODELS[name]["scenarios"][scenario]["computed"]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_rk4_matches_every_reference_trajectory(name, scenario):
    truth = computed(name, scenario)
    times = tuple(truth["trajectory"]["times"])
    dt = min(truth["rk4"]["max_step"] / 50, times[-1] / 40_000)
    result = integrate(
        name,
        None,
        ["trajectory"],
        scenario,
        t_end=times[-1],
        times=times,
        dt=dt,
        method="rk4",
        tolerance=1e-6,
    )
    assert result.status == ["ok"]
    np.testing.assert_allclose(result.trajectory[0], truth["trajectory"]["states"], rtol=1e-6, atol=1e-12)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("name", "scenario"), [pair for pair in SCENARIOS if pair[0] in ("si", "sir", "tb_detection")]
)
def test_peaks_match_the_reference_with_no_step_given(name, scenario):
    truth = computed(name, scenario)
    times = tuple(truth["trajectory"]["times"])
    result = integrate(name, None, ["trajectory", "peak"], scenario, t_end=times[-1], times=times)
    infectious = MODELS[name]["states"].index("I")
    assert trusted(result)
    floor = 1e-6 * result.peak[0]
    assert (
        abs(result.trajectory[0] - truth["trajectory"]["states"]) <= 2e-4 * (result.trajectory[0] + floor)
    ).all()
    assert result.peak[0, infectious] == pytest.approx(truth["peak"]["I"], rel=1e-4)
    assert result.peak_time[0, infectious] == pytest.approx(truth["peak"]["t"], rel=1e-4)


def test_the_measured_order_of_rk4_is_four():
    steps = np.array([0.2, 0.1, 0.05, 0.025])
    finals = [integrate(LOGISTIC, t_end=4, dt=dt, method="rk4", check=False).final[0, 0] for dt in steps]
    errors = abs(np.array(finals) - logistic(4))
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(4, abs=0.06)


def test_the_measured_order_of_the_stiff_method_is_four():
    forced = model({"x": "(1 + t*t)*x*(1 - x)"}, {"x": 0.01})
    errors, steps = [], []
    for tolerance in (1e-7, 1e-11):
        result = integrate(forced, t_end=2, method="rosenbrock", tolerance=tolerance, check=False)
        errors.append(abs(result.final[0, 0] - logistic(2 + 8 / 3)))
        steps.append(result.stage.task.solve(result.stage.stepping, result.inputs, 1).outputs["work"][0, 0])
    assert np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(("t_end", "dt", "steps"), [(1, 0.1, 10), (1, 0.3, 4), (0.05, 1, 1), (365, 1, 365)])
def test_steps_are_equal_and_end_exactly(t_end, dt, steps):
    z = -0.2 * t_end / steps
    result = integrate(
        model({"x": "-k*x"}, {"x": 1}, {"k": 0.2}), t_end=t_end, dt=dt, method="rk4", check=False
    )
    assert result.status == ["unchecked"]
    assert np.isnan(result.error[0])
    assert result.final[0, 0] == pytest.approx((1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** steps, rel=1e-12)


def test_the_estimate_is_close_to_the_true_error():
    r = np.linspace(0.3, 1, 30)
    result = integrate(LOGISTIC, {"r": r}, t_end=4, dt=0.1, method="rk4")
    np.testing.assert_allclose(result.error, abs(result.final[:, 0] / logistic(4, r) - 1), rtol=0.15)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", MODELS)
def test_trusted_points_of_a_wide_sweep_are_right(name):
    entry = MODELS[name]
    scenario = next(iter(entry["scenarios"].values()))
    t_end = scenario["computed"]["trajectory"]["times"][-1]
    rng = np.random.default_rng(7)
    rates = [p for p, about in entry["parameters"].items() if entry["time_unit"] in about["unit"]]
    values = {p: scenario["parameters"][p] * 10 ** rng.uniform(-1, 1, 200) for p in rates}
    result = integrate(name, values, t_end=t_end)
    assert np.isin(result.status, ["ok", "rescued"]).mean() >= 0.99
    for point in (0, 1, int(np.argmax(result.error))):
        f = reference_rates(entry, scenario["parameters"] | {p: v[point] for p, v in values.items()})
        times = np.append(np.geomspace(1e-5, 0.99, 200), 1) * t_end
        truth = reference_solution(f, scenario["initial"], times, rtol=1e-9, atol=1e-60, method="LSODA")
        allowed = 10 * 1e-4 * (abs(result.final[point]) + 1e-6 * abs(truth).max(axis=0))
        assert (abs(result.final[point] - truth[-1]) <= allowed).all()


def test_robertson_to_its_published_end():
    result = integrate(literature_model("robertson"), t_end=1e11, floor=1e-20)
    published = [entry["value"] for entry in LITERATURE["robertson"]["expected"][:3]]
    assert (result.status, result.method) == (["ok"], "rosenbrock")
    np.testing.assert_allclose(result.final[0], published, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
def test_seasonal_seir(method):
    expected = [e for e in LITERATURE["seasonal_seir"]["expected"] if e["quantity"] == "state_at_time"]
    result = integrate(
        literature_model("seasonal_seir"), record=["trajectory"], t_end=10, times=(1, 5, 10), method=method
    )
    assert trusted(result)
    np.testing.assert_allclose(result.trajectory[0], [list(e["value"].values()) for e in expected], rtol=2e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
def test_a_rebound_from_a_tiny_value_comes_at_the_right_time(method):
    dip = model({"I": "(t - 10)*I"}, {"I": 1})  # falls to 2e-22 and is back at t = 20
    result = integrate(dip, t_end=20, method=method)
    assert trusted(result)
    assert result.final[0, 0] == pytest.approx(1, rel=2e-4)


def mixing(n):
    names = [f"x{i}" for i in range(n)]
    return model(
        {x: f"{1000 + i}*(mean - {x})" for i, x in enumerate(names)},
        {x: i + 1 for i, x in enumerate(names)},
        definitions={"mean": f"({' + '.join(names)})/{n}"},
    )


@pytest.mark.slow
def test_the_stiff_kernel_of_a_dense_model_grows_as_its_jacobian_and_not_as_its_factorisation():
    def length(n):
        kernel = ROSENBROCK.kernel(problem_of(load_system(mixing(n))), Recording((0,), checked=False))
        return len(list(flattened(kernel.program.main.body)))

    assert length(48) < 4 * length(24)


@pytest.mark.slow
def test_a_dense_stiff_model_reaches_its_conserved_mean():
    n = 22
    result = integrate(mixing(n), t_end=1, method="rosenbrock")
    conserved = np.average(np.arange(1, n + 1), weights=1 / (1000 + np.arange(n)))
    np.testing.assert_allclose(result.final[0], conserved, rtol=1e-8)


def test_roots_and_conditions_on_states_are_not_smooth():
    def smooth(rate):
        return problem_of(load_system(model({"x": rate}, {"x": 1}))).is_smooth()

    assert smooth("x**2*cos(t) + (1 if t > 3 else 0)")
    assert not any(map(smooth, ["sqrt(x)", "x**0.7", "min(x, 2)", "1 if x > t else 0", "t**0.5"]))


def test_the_measured_order_of_dop853_is_eight():
    spin = model({"x": "-t*y*(x*x + y*y)", "y": "t*x*(x*x + y*y)"}, {"x": 1, "y": 0}, signed=["x", "y"])
    steps = 3 / np.array([16, 24, 32, 48])
    finals = [integrate(spin, t_end=3, dt=dt, method="dop853", check=False).final[0] for dt in steps]
    errors = np.linalg.norm(np.array(finals) - [np.cos(4.5), np.sin(4.5)], axis=1)
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(8, abs=0.5)


def test_auto_moves_to_the_higher_order_at_a_tight_tolerance():
    r = np.linspace(0.5, 1, 100)
    loose, tight = (integrate(LOGISTIC, {"r": r}, t_end=10, tolerance=tol) for tol in (1e-4, 1e-12))
    assert (loose.method, tight.method) == ("rk4", "dop853")
    assert trusted(tight)
    np.testing.assert_allclose(tight.final[:, 0], logistic(10, r), rtol=1e-12)
