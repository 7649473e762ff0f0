import numpy as np
import pytest
from integrating import integrate, model, trusted
from scipy.integrate import solve_ivp

from sweep_kernels.ode.conclusion import Cause

SEIRS = model(
    {"S": "w*R - b*S*I", "E": "b*S*I - s*E", "I": "s*E - g*I", "R": "g*I - w*R"},
    {"S": "1 - 1e-5", "E": 0, "I": 1e-5, "R": 0},
    {"b": 0.5, "s": 0.25, "g": 0.2, "w": 0.005},
)
RNG = np.random.default_rng(5)
WIDE = {name: value * 10 ** RNG.uniform(-1, 1, 100) for name, value in SEIRS["parameters"].items()}
LOCKDOWN = "0.3*(0.2 if I > cap else 1)*S*I"
CAPPED = model({"S": f"-{LOCKDOWN}", "I": f"{LOCKDOWN} - 0.1*I"}, {"S": 1, "I": 1e-4}, {"cap": 0.05})


def seirs(b, s, g, w):
    def rates(t, y):
        infections = b * y[0] * y[2]
        return w * y[3] - infections, infections - s * y[1], s * y[1] - g * y[2], g * y[2] - w * y[3]

    return solve_ivp(rates, (0, 730), [1 - 1e-5, 0, 1e-5, 0], "DOP853", rtol=3e-14, atol=1e-40).y


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-10])
def test_auto_takes_taylor_steps_on_wide_ranges_and_bounds_their_error(tolerance):
    result = integrate(SEIRS, WIDE, t_end=730, tolerance=tolerance)
    assert result.method == "taylor" and trusted(result)
    for point in range(3):
        path = seirs(*(values[point] for values in WIDE.values()))
        error = abs(result.final[point] - path[:, -1]) / (path[:, -1] + 1e-6 * path.max(axis=1))
        assert error.max() <= result.error[point] + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_digits_that_are_lost_only_in_a_trough_are_counted(tolerance):
    """The infected fall from 0.1 to about exp(-depth) and come back. Below 1e-16 the formula gives 0."""
    growth = "(1 + depth*(2*t - 1)/100)*(1 - exp(-I))*400 - 400*I/(1 + I/2)"
    depths = np.linspace(4, 45, 60)
    result = integrate(
        model({"I": growth}, {"I": 0.1}, {"depth": 1}),
        {"depth": depths},
        t_end=0.95,
        method="taylor",
        tolerance=tolerance,
    )

    def rates(t, logarithms):
        infected = np.exp(logarithms)
        return -(1 + depths * (2 * t - 1) / 100) * np.expm1(-infected) / infected * 400 - 400 / (
            1 + infected / 2
        )

    start = np.full(depths.size, np.log(0.1))
    truth = np.exp(solve_ivp(rates, (0, 0.95), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1])
    is_ok = np.equal(result.status, "ok")
    assert is_ok[0] and not is_ok[-1]
    assert (abs(result.final[:, 0] - truth) <= tolerance * (truth + 1e-7))[is_ok].all()


@pytest.mark.slow
def test_the_error_of_a_cycle_that_lasts_a_thousand_steps_is_not_underestimated():
    """Its phase errs by the square of the time, which the short check follows only for a while."""
    rng, tolerance = np.random.default_rng(1), 3e-3
    growth, start = rng.uniform(0.3, 1.4, 400), 10 ** rng.uniform(-4, 0, 400)
    cycle = model({"x": "a*x*(1 - y)", "y": "y*(x - 1)"}, {"x": "x0", "y": 1}, {"a": 1, "x0": 1})
    result = integrate(cycle, {"a": growth, "x0": start}, t_end=600, method="taylor", tolerance=tolerance)

    def rates(_, logarithms):
        x, y = np.exp(logarithms).reshape(2, -1)
        return np.r_[growth * (1 - y), x - 1]

    path = solve_ivp(
        rates, (0, 600), np.r_[np.log(start), 0 * start], "DOP853", [600], rtol=1e-11, atol=1e-11
    )
    truth = np.exp(path.y).reshape(2, -1).T
    assert trusted(result) and (abs(result.final - truth) < 3 * tolerance * (truth + 1e-5)).all()


def test_lanes_that_take_new_points_leave_every_bit_alone():
    settings = {"record": ["trajectory"], "t_end": 730, "times": (0, 10, 11, 730), "method": "taylor"}
    whole = integrate(SEIRS, WIDE, **settings)
    for part in (slice(0, 1), slice(3, 40), slice(None, None, -1)):
        piece = integrate(SEIRS, {name: values[part] for name, values in WIDE.items()}, **settings)
        assert piece.trajectory.tolist() == whole.trajectory[part].tolist()
        assert piece.error.tolist() == whole.error[part].tolist()


def test_a_stiff_point_among_taylor_steps_is_rescued_or_named():
    stiff = WIDE | {"s": np.append(WIDE["s"][:-1], 1e6)}
    assert integrate(SEIRS, stiff, t_end=730).status == ["ok"] * 99 + ["rescued"]
    alone = integrate(SEIRS, stiff, t_end=730, method="taylor", max_steps=5000)
    assert (alone.status[-1], alone.cause[-1]) == ("failed", Cause.STEP_LIMIT)


def test_a_series_whose_last_terms_vanish_at_the_start():
    result = integrate(
        model({"x": "-k*t**4*x*x"}, {"x": 1}, {"k": 1}),
        {"k": [1, 50]},
        t_end=100,
        method="taylor",
        times=(1,),
        record=["trajectory"],
    )
    assert trusted(result)
    np.testing.assert_allclose(result.trajectory[:, 0, 0], [1 / 1.2, 1 / 11], rtol=1e-6)


def test_peaks_on_long_steps_meet_a_tight_tolerance():
    chain = model({"a": "-k*a", "b": "k*a - b"}, {"a": 1, "b": 0}, {"k": 2}, observe={"scaled": "t*a"})
    k = np.geomspace(1.5, 300, 20)
    result = integrate(chain, {"k": k}, ["peak"], t_end=5, method="taylor", tolerance=1e-11)
    assert trusted(result)
    np.testing.assert_allclose(result.peak[:, 1:].T, [k ** (-1 / (k - 1)), 1 / (k * np.e)], rtol=1e-11)
    np.testing.assert_allclose(result.peak_time[:, 1], np.log(k) / (k - 1), rtol=1e-7)


def capped_epidemic(cap, t_end):
    """At the cap S falls in a straight line, until the epidemic would decline without a lockdown."""

    def rates(t, y):
        return -0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.1 * y[1]

    def reaches_cap(t, y):
        return y[1] - cap

    reaches_cap.terminal = True
    settings = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-20}
    rise = solve_ivp(rates, (0, t_end), [1, 1e-4], events=reaches_cap, **settings)
    release = rise.t[-1] + (rise.y[0, -1] - 1 / 3) / (0.1 * cap)
    if release > t_end:
        return [1 / 3 + 0.1 * cap * (release - t_end), cap]
    return solve_ivp(rates, (release, t_end), [1 / 3, cap], **settings).y[:, -1]


def test_a_slide_along_a_switch_is_followed_or_quickly_named():
    caps = [0.01, 0.05, 0.2]
    result = integrate(CAPPED, {"cap": caps}, t_end=300, method="taylor", tolerance=1e-9)
    assert trusted(result)
    np.testing.assert_allclose(result.final, [capped_epidemic(cap, 300) for cap in caps], rtol=1e-9)
    stiff = integrate(CAPPED, {"cap": caps}, t_end=300, method="rosenbrock", max_steps=5000)
    assert stiff.status == ["failed"] * 3 and (stiff.cause == Cause.SLIDING).all()


def test_a_constant_treatment_stops_at_zero():
    treated = model({"I": "r*I - (1 if I > 0 else 0)", "days": "I > 0"}, {"I": 1, "days": 0}, {"r": 0.5})
    r = np.array([-1, 0.1, 0.9])
    result = integrate(treated, {"r": r}, t_end=200, method="taylor")
    assert trusted(result) and not result.final[:, 0].any()
    np.testing.assert_allclose(result.final[:, 1], -np.log(1 - r) / r, rtol=1e-6)


def test_no_states_no_time_and_no_check():
    formula = {"name": "formula", "parameters": {"a": 1}, "observe": {"y": "a*t"}}
    for t_end in (0, 2):
        result = integrate(formula, {"a": [2, 3]}, t_end=t_end, method="taylor")
        assert (result.status, result.final[:, 0].tolist()) == (["ok", "ok"], [2 * t_end, 3 * t_end])
    growth = model({"x": "a*x*x"}, {"x": 1}, {"a": 1})
    result = integrate(growth, {"a": [-1, 1, np.nan]}, t_end=2, method="taylor", check=False)
    assert result.status == ["unchecked", "failed", "failed"]
    assert result.final[0, 0] == pytest.approx(1 / 3, rel=1e-6)
