import numpy as np
import pytest
from integrating import integrate, model, trusted
from scipy.integrate import quad

pytestmark = pytest.mark.parametrize("method", ["rk4", "rosenbrock", "taylor"])


def area(rate, method, values=None, t_end=100, **more):
    """The integral of a rate, in steps of up to 5."""
    source = model({"x": rate}, {"x": 0}, dict.fromkeys(values or (), 1), signed=["x"], **more)
    result = integrate(source, values, t_end=t_end, dt=5, method=method)
    assert trusted(result)
    return result.final[:, 0]


@pytest.mark.slow_after(2)
def test_steps_land_on_a_swept_pulse_that_is_shorter_than_a_step(method):
    rng = np.random.default_rng(0)
    start, width = np.append(rng.uniform(0, 99, 30), [0, 50, -1, 100, 200]), np.full(35, 1e-3)
    found = area("t if t >= start and t < start + width else 0", method, {"start": start, "width": width})
    np.testing.assert_allclose(
        found, np.where((start >= 0) & (start < 100), (start + 5e-4) * 1e-3, 0), rtol=1e-9
    )


@pytest.mark.slow_after(1)
def test_periodic_pulses(method):
    period = np.array([0.1, 1 / 3, 7, 33.3, 150])
    pulses = np.ceil(100 / period - 1e-9)
    np.testing.assert_allclose(
        area("1 if mod(t, p) < 0.01 else 0", method, {"p": period}), 0.01 * pulses, rtol=1e-9
    )


@pytest.mark.slow_after(1)
def test_kinks_and_stairs(method):
    rate = "abs(t - 30.5) + max(0, 1 - t/7) + min(t, 41) + floor(3.5 - t/10)"
    expected = (30.5**2 + 69.5**2) / 2 + 3.5 + (41**2 / 2 + 41 * 59) + (15 - 35 + 10 * sum(range(-6, 3)))
    assert area(rate, method)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow_after(1)
def test_conditions_that_are_curved_in_time(method):
    level = np.array([0, 0.5, 0.999999, 2])
    rate = "(1 if cos(2*pi*t/10) > level else 0) + (1 if t**2 - 80*t + 1600 < 1e-4 + level else 0)"
    expected = 100 * np.arccos(np.minimum(level, 1)) / np.pi + 2 * np.sqrt(1e-4 + level)
    np.testing.assert_allclose(area(rate, method, {"level": level}), expected, rtol=1e-8)


@pytest.mark.slow_after(1)
def test_a_curved_condition_that_is_exactly_zero(method):
    assert area("1 if a*sin(t) >= 0 else 0", method, {"a": [0]})[0] == pytest.approx(100)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        ("exp(-((t - 43.3)/0.01)**2)", 0.01 * np.sqrt(np.pi)),
        ("tanh((t - 43.3)/0.001) - tanh((t - 43.4)/0.001)", 0.2),
        ("1 + cos(2*pi*t/2.5)", 100),
        (
            "exp(50*(cos(2*pi*t/25) - 1))",
            4 * quad(lambda t: np.exp(50 * (np.cos(2 * np.pi * t / 25) - 1)), 0, 25)[0],
        ),
    ],
)
def test_a_smooth_pulse_or_cycle_between_steps_is_never_missed_in_silence(method, rate, truth):
    source = model({"x": rate}, {"x": 1})
    result = integrate(source, t_end=100, dt=5, method="auto" if method == "rk4" else method)
    assert trusted(result)
    assert result.final[0, 0] == pytest.approx(1 + truth, rel=3e-4)


@pytest.mark.slow_after(1)
def test_a_rate_interpolated_from_a_table(method):
    rng = np.random.default_rng(1)
    times, values = np.sort(rng.uniform(10, 90, 40)), rng.uniform(0, 2, 40)
    tables = {"rate": {"times": times.tolist(), "values": values.tolist()}}
    expected = np.trapezoid(values, times) + values[0] * times[0] + values[-1] * (100 - times[-1])
    assert area("rate", method, tables=tables)[0] == pytest.approx(expected, rel=1e-12)
    chosen = integrate(model({"x": "rate*x/50"}, {"x": 1}, tables=tables), t_end=100)
    assert chosen.final[0, 0] == pytest.approx(np.exp(expected / 50), rel=1e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("dt", [None, 0.01, 0.5])
def test_a_jump_or_kink_at_a_level_of_a_state(method, dt):
    cap = np.random.default_rng(2).uniform(2, 50, 2000)
    for rate, later in (("x if x < cap else 1", 1), ("min(x, cap)", cap)):
        capped = model({"x": rate}, {"x": 1}, {"cap": 5})
        result = integrate(capped, {"cap": cap}, t_end=5, dt=dt, method="auto" if method == "rk4" else method)
        assert trusted(result)
        np.testing.assert_allclose(result.final[:, 0], cap + later * (5 - np.log(cap)), rtol=3e-4)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_a_flow_that_a_state_turns_on_and_off_meets_any_tolerance(method, tolerance):
    level = np.random.default_rng(3).uniform(1, 9, 200)
    rates = {"x": "-x", "y": "1 if level/2 < x and x < level else 0"}
    source = model(rates, {"x": 10, "y": 0}, {"level": 5})
    solver = {"method": "auto" if method == "rk4" else method, "tolerance": tolerance}
    result = integrate(source, {"level": level}, t_end=4, **solver)
    assert trusted(result)
    np.testing.assert_allclose(result.final[:, 1], np.log(2), rtol=tolerance)


@pytest.mark.slow_after(1)
def test_the_time_spent_past_a_level_counts_even_if_shorter_than_a_step(method):
    width = np.geomspace(1e-3, 1, 64)
    source = model({"x": "2*(day - t)", "days": "x > 100 - width**2"}, {"x": "100 - day**2", "days": 0})
    source["parameters"] = {"day": 3.21, "width": 1}
    result = integrate(source, {"width": width}, t_end=10, method="auto" if method == "rk4" else method)
    assert trusted(result)
    np.testing.assert_allclose(result.final[:, 1], 2 * width, rtol=3e-4)


@pytest.mark.slow_after(1)
def test_a_band_that_lies_within_one_step(method):
    source = model({"x": "0.5 if low < x < low + 0.01 else 1"}, {"x": 0}, {"low": 1})
    low = np.random.default_rng(4).uniform(1, 4, 100)
    result = integrate(source, {"low": low}, t_end=5, dt=0.25, method="auto" if method == "rk4" else method)
    assert trusted(result)
    np.testing.assert_allclose(result.final[:, 0], 4.99, rtol=2e-4)


@pytest.mark.slow_after(1)
def test_an_s_curve_whose_exponential_overflows(method):
    source = model({"x": "1/(1 + exp(-20*(t - 60)))"}, {"x": 1}, observe={"on": "1/(1 + exp(20*(30 - x)))"})
    result = integrate(source, record=["final", "peak"], t_end=100, method=method)
    assert trusted(result)
    np.testing.assert_allclose([result.final[0], result.peak[0]], [[41, 1]] * 2, rtol=1e-4)


@pytest.mark.slow_after(1)
def test_events_change_states_and_parameters_at_swept_times(method):
    events = [{"at": "day", "set": {"x": "0.3*x", "half_life": "x"}}]
    source = model(
        {"x": "-k*x"}, {"x": 8}, {"day": 1, "half_life": 10, "k": "log(2)/half_life"}, events=events
    )
    day = np.array([0, 3.7, 10, 20, 25, -1])
    result = integrate(source, {"day": day}, t_end=20, method=method, tolerance=1e-9)
    before = 8 * 2 ** (-day / 10)
    assert trusted(result)
    np.testing.assert_allclose(
        result.final[:, 0],
        np.where((day >= 0) & (day <= 20), 0.3 * before * 2 ** ((day - 20) / before), 2),
        rtol=1e-8,
    )


@pytest.mark.slow_after(2)
def test_repeated_events_and_values_recorded_at_them(method):
    events = [{"at": "first", "every": "gap", "until": 0.7, "set": {"x": "x + 1"}}]
    source = model({"x": "0"}, {"x": 0}, {"first": 0, "gap": 1}, events=events)
    values = {"first": [0, 0.1, -0.25, 0], "gap": [0.1, 0.3, 0.2, 0]}
    result = integrate(source, values, ["trajectory"], t_end=1, times=(0, 0.3, 0.7, 1), method=method)
    assert result.trajectory[:3, :, 0].tolist() == [[1, 4, 8, 8], [0, 1, 3, 3], [0, 1, 3, 3]]
    assert result.status == ["ok", "ok", "ok", "failed"]
