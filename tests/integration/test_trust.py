"""Studies on which two solutions agree and are both wrong, unless a guard steps in."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from integrating import integrate, model, trusted
from scipy.integrate import solve_ivp

import sweep
from benchmarks.attacks.families import families
from benchmarks.attacks.reference import truth
from benchmarks.trust import trials
from sweep.records.stage import Status
from sweep.result.metadata import metadata
from sweep_kernels.ode.conclusion import Cause

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="the reference needs a C compiler")
pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")


def run(name, **solver):
    study = tomllib.loads((Path(__file__).parent / "traps" / f"{name}.toml").read_text(encoding="utf-8"))
    return sweep.Study(**study | {"solver": study["solver"] | solver}).run()


def is_trusted(result):
    return np.isin(result.status, [Status.OK, Status.RESCUED])


def assert_epidemics_match(result, contact, max_step):
    """At the points with the narrowest features, against SciPy."""
    assert is_trusted(result).all()
    for point in np.argsort(result.w.values)[:60:6]:
        one = result.isel(sample=point)
        values = {name: float(one[name]) for name in ("b", "t0", "c", "w") if name in one.coords}

        def rates(t, y, values=values):
            infections = contact(t, y[2], **values) * y[0] * y[1] / 1e6
            return -infections, infections - 0.1 * y[1], 0.1 * y[1]

        t_end = metadata(result).study["solver"]["t_end"]
        path = solve_ivp(
            rates, (0, t_end), [1e6, 10, 0], "LSODA", rtol=1e-10, atol=1e-12, max_step=max_step
        ).y
        assert (abs(one.final - path[:, -1]) <= 1e-4 * (path[:, -1] + 1e-6 * path.max(axis=1))).all()


def test_a_short_campaign_in_a_long_run_is_not_missed():
    result = run("short_campaign")
    assert is_trusted(result).all()
    np.testing.assert_allclose(result.final.sel(state="S"), 1000 / np.e, rtol=1e-4)
    missed = run("short_campaign", method="rk4", dt=0.5)
    assert (missed.status == Status.INACCURATE).all() and (missed.cause == Cause.LONG_STEP).all()


@pytest.mark.slow
def test_a_bell_in_time():
    assert_epidemics_match(
        run("bell_pulse"), lambda t, _, b, t0, w: b + 2 * b * np.exp(-(((t - t0) / w) ** 2)), 0.2
    )


def test_a_steep_switch_in_a_state():
    assert_epidemics_match(
        run("steep_switch"), lambda _, r, b, c, w: b * (0.75 - 0.25 * np.tanh((r - c) / (w * c))), 0.2
    )


def test_the_stiff_method_follows_one_case_in_a_billion():
    result = run("one_case_in_a_billion")
    assert is_trusted(result).all()
    assert (abs(result.final.sel(state="S")) < 1e-10 * result.N).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
def test_a_nudge_from_an_unstable_focus_grows(method):
    result = run("nudged_equilibrium", method=method)
    assert is_trusted(result).all() if method == "auto" else is_trusted(result).mean() > 0.7
    for b, eps in ((130, 1e-5), (133, 1e-8), (145, 1e-4), (157, 1e-6)):
        one, infected = result.sel(b=b, eps=eps), (0.1 * b + np.sqrt((0.1 * b) ** 2 - 0.484 * b)) / (2.2 * b)
        final = solve_ivp(
            lambda t, y, b=b: (0.1 - b * y[0] * y[1] ** 2 - 0.1 * y[0], b * y[0] * y[1] ** 2 - 1.1 * y[1]),
            (0, 2000),
            [1.1 / (b * infected), infected * (1 + eps)],
            "DOP853",
            rtol=1e-12,
            atol=1e-16,
            max_step=1,
        ).y[:, -1]
        assert not is_trusted(one) or one.final.values == pytest.approx(final, rel=2e-4, abs=1e-11)


def test_fixed_steps_do_not_damp_a_faint_oscillation_that_lasts():
    spiral = {"x": "3*(y - 1) - 0.01*(x - 1)", "y": "-3*(x - 1) - 0.01*(y - 1)"}
    result = integrate(model(spiral, {"x": 1 + 1e-6, "y": 1}), t_end=50, dt=0.4, tolerance=1e-8)
    assert trusted(result)
    np.testing.assert_allclose(result.final[0, 0], 1 + 1e-6 * np.exp(-0.5) * np.cos(150), rtol=1e-8)


@pytest.mark.slow
def test_an_oscillation_that_the_method_resolves_is_not_flagged():
    spiral = model({"x": "w*(y - 1)", "y": "-w*(x - 1)"}, {"x": 1 + 1e-6, "y": 1}, {"w": 1})
    result = integrate(spiral, {"w": [0.8, 2.5]}, t_end=100, method="dop853", dt=1)
    assert result.status == ["ok", "inaccurate"]
    assert result.final[0, 0] - 1 == pytest.approx(1e-6 * np.cos(80), abs=1e-11)


def test_errors_that_cancel_over_a_pulse_are_not_trusted():
    source = model({"x": "-x*t/w^2*exp(-t/w)"}, {"x": 1}, {"w": 1})
    result = integrate(
        source, {"w": np.linspace(1.5, 30, 600)}, t_end=1000, method="rk4", dt=1, tolerance=1e-6
    )
    is_ok = np.array(result.status) == "ok"
    assert is_ok.mean() > 0.5
    np.testing.assert_allclose(result.final[is_ok, 0], np.exp(-1), rtol=1e-5)


def test_a_step_that_ends_on_a_stair_goes_on_with_the_rates_of_that_stair():
    rng = np.random.default_rng(0)
    b, g, c = rng.uniform([0.2, 0.05, 4e4], [0.5, 0.1, 1e5], (2000, 3)).T
    infection = "b*S*I/1e6/(1 + 0.05*floor(R/c))"
    equations = {"S": f"-{infection}", "I": f"{infection} - g*I", "R": "g*I"}
    source = model(equations, {"S": 1e6, "I": 10, "R": 0}, {"b": 1, "g": 1, "c": 1})
    result = integrate(source, {"b": b, "g": g, "c": c}, t_end=365, method="taylor", tolerance=1e-2)
    stairs = np.arange(30)
    on_each = np.clip(result.final[:, 2:] - stairs * c[:, None], 0, c[:, None])
    truth = 1e6 * np.exp(-b / g / 1e6 * (on_each / (1 + 0.05 * stairs)).sum(axis=1))
    np.testing.assert_allclose(result.final[:, 0], truth, rtol=1e-4)
    assert result.error.max() < 1e-3


@pytest.mark.slow
def test_a_small_difference_of_large_states_is_right_or_called_roundoff():
    result = run("cancellation")
    assert result.cause.values.tolist() == [Cause.ROUNDOFF] * 3 + [Cause.NONE]
    assert is_trusted(result).tolist() == [False] * 3 + [True]
    assert result.final.sel(state="ever", seed=1) == pytest.approx(2 - np.exp(-10), rel=1e-4)


def test_roundoff_over_many_steps_is_counted():
    decay = model({"x": "-k*x"}, {"x": 1}, {"k": 1})
    k = np.linspace(0.5, 2, 16)
    result = integrate(decay, {"k": k}, t_end=1, dt=1e-6, method="rk4", tolerance=1e-12)
    errors = abs(result.final[:, 0] / np.exp(-k) - 1)
    assert (result.error > errors).all() and (result.cause == Cause.ROUNDOFF).all()


def test_the_guards_hold_for_states_in_memory():
    campaign = tomllib.loads((Path(__file__).parent / "traps/short_campaign.toml").read_text())["model"]
    settings = {"t_end": 20, "method": "rk4", "in_memory": True}
    assert integrate(campaign, dt=0.5, **settings).status == ["inaccurate"]
    resolved = integrate(campaign, dt=5e-4, **settings)
    assert trusted(resolved) and resolved.final[0, 0] == pytest.approx(1000 / np.e, rel=1e-4)


@pytest.mark.slow
@needs_cc
def test_the_reference_matches_closed_forms():
    campaign, seed = (families()[name] for name in ("short_campaign", "one_in_a_billion"))
    points = campaign.points(6, seed=1)
    share = (campaign.t_end - points["t0"]) / points["w"]
    expected = 1000 * np.exp((1 + share) * np.exp(-share) - 1)
    np.testing.assert_allclose(truth(campaign, points).values[:, 0, 0], expected, rtol=1e-14)
    points = {"b": np.array([0.004, 0.006]), "N": np.array([1e5, 1e6])}
    expected = points["N"] / (1 + np.exp(points["b"] * seed.t_end) / (points["N"] - 1))
    np.testing.assert_allclose(truth(seed, points).values[:, 0, 0], expected, rtol=1e-12)


@pytest.mark.slow
@needs_cc
@pytest.mark.parametrize(
    ("name", "method"),
    [("lorentz_pulse", "rk4"), ("slow_spiral", "rosenbrock"), ("escape_probability", "taylor")],
)
def test_a_small_trust_benchmark_finds_nothing(name, method):
    family = families()[name]
    points = family.points(36, seed=2)
    known = truth(family, points)
    default, *others = trials(family, points, known, [method])
    assert default.trusted[known.well_posed].mean() > 0.8
    assert sum(one.trusted.sum() for one in others) > 6
    assert max(one.errors.max() for one in (default, *others)) < 10


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("method", ["rk4", "dop853"])
def test_the_estimate_covers_a_jump_anywhere_in_a_fixed_step(method):
    levels = np.linspace(0.3, 0.4, 400)
    source = model({"x": "1", "y": "1 if x > c else 0"}, {"x": 0, "y": 1}, {"c": 1})
    result = integrate(source, {"c": levels}, t_end=1, method=method, dt=0.001)
    assert (abs(result.final[:, 1] / (2 - levels) - 1) <= result.error).all()


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_growth_within_a_long_step_does_not_hide_a_jump(in_memory):
    """x grows at the rate 1 until it reaches c, and then at the rate a."""
    rng = np.random.default_rng(2)
    level, slower = np.exp(rng.uniform(1, 4, 20_000)), rng.uniform(0.1, 0.9, 20_000)
    source = model({"x": "(a if x > c else 1)*x"}, {"x": 1}, {"c": 1, "a": 1})
    settings = {"t_end": 5, "method": "rk4", "dt": 0.25, "in_memory": in_memory}
    result = integrate(source, {"c": level, "a": slower}, **settings)
    truth = level * np.exp(slower * (5 - np.log(level)))
    assert (abs(result.final[:, 0] / truth - 1) <= 3 * result.error).all()
