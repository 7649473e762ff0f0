import numpy as np
import pytest
from integrating import integrate, model, trusted

pytestmark = pytest.mark.parametrize("method", ["auto", "rosenbrock"])

CHAIN = model(
    {"a": "-k*a", "b": "k*a - b", "c": "b"},
    {"a": 1, "b": 0, "c": 0},
    {"k": 2},
    observe={"scaled": "t*a", "sum": "a + b + c"},
)


@pytest.mark.slow_after(1)
def test_peaks_between_steps_match_closed_forms(method):
    k = np.geomspace(1.5, 300, 40)
    result = integrate(CHAIN, {"k": k}, ["peak"], t_end=5, method=method, tolerance=1e-7)
    assert trusted(result)
    np.testing.assert_allclose(result.peak[:, 1], k ** (-1 / (k - 1)), rtol=2e-7)
    np.testing.assert_allclose(result.peak_time[:, 1], np.log(k) / (k - 1), rtol=1e-4)
    np.testing.assert_allclose(result.peak[:, 3], 1 / (k * np.e), rtol=2e-7)
    np.testing.assert_allclose(result.peak_time[:, 3], 1 / k, rtol=1e-4)


@pytest.mark.slow_after(1)
def test_peaks_at_the_ends_and_on_plateaus(method):
    short, long = (integrate(CHAIN, record=["peak"], t_end=t_end, method=method) for t_end in (3, 60))
    assert short.peak_time[0, [0, 2]].tolist() == [0, pytest.approx(3)]
    assert np.isnan(long.peak_time[0]).tolist() == [False, False, True, False, True]
    np.testing.assert_allclose(long.peak[0, [2, 4]], 1, rtol=1e-6)


@pytest.mark.slow_after(1)
def test_peaks_at_a_switch_an_event_and_a_short_plateau(method):
    source = model(
        {"x": "1 if t < 3.3 else -1", "y": "1", "z": "1 if t < 2 else 0 if t < 2.5 else -0.1"},
        {"x": 5, "y": 0, "z": 0},
        events=[{"at": 7.7, "set": {"y": 0}}],
        observe={"blip": "y if t > 1 and t < 1.001 else 0"},
    )
    result = integrate(source, record=["peak"], t_end=10, method=method)
    np.testing.assert_allclose(result.peak[0], [8.3, 7.7, 2, 1.001], rtol=1e-12)
    np.testing.assert_allclose(result.peak_time[0], [3.3, 7.7, np.nan, 1.001], rtol=1e-12)


@pytest.mark.slow_after(1)
def test_trajectories_between_steps_and_at_both_ends(method):
    times = np.array([0, 0.013, 0.5, 1.234567, 3])
    result = integrate(
        CHAIN, record=["trajectory", "final"], t_end=3, times=tuple(times), dt=0.05, method=method
    )
    np.testing.assert_allclose(result.trajectory[0, :, 3], times * np.exp(-2 * times), rtol=1e-4)
    assert result.trajectory[0, -1].tolist() == result.final[0].tolist()


@pytest.mark.slow_after(1)
def test_a_peak_at_a_kink_is_not_overshot(method):
    source = CHAIN | {"observe": {"roof": "min(a, 1 - a)"}}
    result = integrate(source, {"k": np.linspace(1.5, 9, 200)}, ["peak"], t_end=5, method=method)
    assert trusted(result)
    np.testing.assert_allclose(result.peak[:, 3], 0.5, rtol=1e-9)


@pytest.mark.slow
def test_a_level_that_is_passed_for_less_than_a_step(method):
    observe = {
        "over": "max(b - level, 0)",
        "breach": "b > level",
        "window": "0.5 < a and a < 0.5001",
        "cliff": "c if c < 0.3 else 0",
        "roof": "min(a, 1 - a)",
    }
    source = CHAIN | {"parameters": {"k": 2, "level": 0.5}, "observe": observe}
    gaps = np.concatenate([np.geomspace(1e-4, 0.1, 50), -np.geomspace(1e-4, 0.1, 14)])  # b's peak is 0.5
    result = integrate(source, {"level": 0.5 - gaps}, ["peak"], t_end=5, method=method)
    assert trusted(result)
    np.testing.assert_allclose(result.peak[:, 3], np.maximum(gaps, 0), rtol=3e-4)
    np.testing.assert_array_equal(result.peak[:, 4], gaps > 0)
    np.testing.assert_allclose(result.peak[:, 5:], np.tile([1, 0.3, 0.5], (64, 1)), rtol=1e-9)
    np.testing.assert_allclose(result.peak_time[:, 7], np.log(2) / 2, rtol=1e-4)
