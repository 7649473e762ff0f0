"""`record = ["attractor"]`, against reference/cycles.json, closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cycling import PULSED, SEASONAL, TERM_TIME, entries, kinds, reference_model
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

LORENZ = {
    "equations": {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"},
    "parameters": {"r": 28},
    "initial": {"x": 1, "y": 0, "z": 1},
    "signed": ["x", "y"],
}
# Circles of radius sqrt(p) and period 2 pi, if p > 0 and f = 0.
OSCILLATOR = {
    "equations": {"x": "(p - s*(x^2 + y^2))*x - y + f*cos(w*t)", "y": "(p - s*(x^2 + y^2))*y + x"},
    "parameters": {"p": 1, "s": 1, "f": 0, "w": 1.618},
    "initial": {"x": 0.5, "y": 0},
    "signed": ["x", "y"],
}


def attractors(model, **keys):
    return sweep.Study(model, record=["attractor"], **keys).run().compute()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("entry", entries(SEASONAL, "forced_periodic_orbit"), ids=lambda x: x["period_years"])
def test_the_seasonal_orbits(entry, monkeypatch):
    # Wrong Taylor steps would go unseen, since the slower method takes over from them.
    monkeypatch.setattr("sweep_kernels.ode.long_run.propagator._ROSENBROCK_STEPS", 0)
    found = attractors(reference_model(SEASONAL), set=entry["at"])
    assert (kinds(found), found.period, found.period_crossings) == ("periodic", *[entry["period_years"]] * 2)
    for end in ("min", "max"):
        assert float(found[f"attractor_{end}"].sel(state="I")) == pytest.approx(entry[f"{end}_I"], rel=1e-6)
    miss = abs(found.lyapunov_exponent - entry["largest_lyapunov_per_year"])
    assert miss < found.lyapunov_exponent_error < 1e-3
    for state in entry["S_E_I_at_integer_times"]:
        assert abs(found.orbit / state - 1).max("state").min() < 1e-7


@pytest.mark.slow
def test_seasonal_chaos_is_a_result_and_has_the_reference_exponent():
    (entry,) = entries(SEASONAL, "largest_lyapunov_per_year")
    found = attractors(reference_model(SEASONAL), set=entry["at"], attractor={"window": 100_000})
    assert (kinds(found), kinds(found, "status")) == ("chaotic", "ok") and np.isnan(found.period)
    assert float(found.lyapunov_exponent) == pytest.approx(entry["value"], abs=entry["atol"])


@pytest.mark.slow
def test_no_period_is_wrong_beside_a_doubling():
    offsets = np.geomspace(1e-7, 1e-3, 5)
    # From the orbit itself, since other attractors coexist with it.
    start = dict(
        zip("SEI", entries(SEASONAL, "forced_periodic_orbit")[2]["S_E_I_at_integer_times"][0], strict=True)
    )
    for entry in entries(SEASONAL, "period_doubling")[1:3]:
        values = entry["value"]["b1"] + np.append(-offsets[::-1], offsets)
        found = attractors(reference_model(SEASONAL), vary={"b1": values}, set=start)
        right = np.repeat([entry["from_period"], entry["to_period"]], len(offsets))
        decided = kinds(found) != "undetermined"
        assert (found.period.values == right)[decided].all()
        assert decided[[0, -1]].all() and not decided[4:6].any()


@pytest.mark.slow
def test_a_point_does_not_depend_on_the_others():
    vary = {"b1": [0, 0.03, 0.28, 0.25, 0.269]}
    together, apart = (attractors(reference_model(SEASONAL), vary=vary, run={"chunk": n}) for n in (5, 1))
    assert list(kinds(together)) == ["steady", "periodic", "chaotic", "periodic", "periodic"]
    xr.testing.assert_equal(together, apart)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("name", "varied"), [("catalytic_oscillator", "q2"), ("ruan_wang_sirs", "A")])
def test_the_reference_limit_cycles(name, varied):
    for entry in (entry for entry in entries(name, "limit_cycle") if entry["stable"]):
        found = attractors(reference_model(name), set={varied: entry["at"][varied]})
        assert float(found.period) == pytest.approx(entry["period"], rel=1e-7)
        np.testing.assert_allclose(found.attractor_min, list(entry["min"].values()), rtol=1e-5)
        np.testing.assert_allclose(found.attractor_max, list(entry["max"].values()), rtol=1e-5)
        np.testing.assert_allclose(found.orbit[:, 0], found.attractor_max[0], rtol=1e-7)


def test_the_unstable_cycle_parts_two_basins():
    unstable = entries("ruan_wang_sirs", "limit_cycle")[1]["point_on_cycle"]
    starts = [unstable["I"] - 1e-4, unstable["I"] + 1e-4]
    found = attractors(reference_model("ruan_wang_sirs"), set={"R": unstable["R"]}, vary={"I": starts})
    assert list(kinds(found)) == ["steady", "periodic"]
    assert not found.attractor_max[0].any() and float(found.lyapunov_exponent[0]) == pytest.approx(-1)


@pytest.mark.slow
def test_lorenz():
    found = attractors(LORENZ, vary={"r": [10, 28, 160]}, attractor={"window": 4000, "maxima_of": "z"})
    assert list(kinds(found)) == ["steady", "chaotic", "periodic"]
    assert abs(found.lyapunov_exponent[1] - 0.906) < found.lyapunov_exponent_error[1] < 0.03
    assert float(found.attractor_max[0].sel(state="z")) == pytest.approx(9)
    np.testing.assert_allclose(found.orbit[2].sel(state="z").max(), found.attractor_max[2].sel(state="z"))


@pytest.mark.slow
def test_an_orbit_may_have_the_maxima_of_a_total_and_says_whose_it_has():
    model = OSCILLATOR | {"observe": {"both": "3*x + 4*w*y", "product": "x*y"}}
    keys = {"vary": {"p": [-1, 0.25, 4]}, "set": {"w": 1}}
    found = attractors(model, attractor={"maxima_of": "both"}, **keys)
    np.testing.assert_allclose(found.orbit.sel(state="both")[1:].T, [[2.5, 10]] * 32, rtol=1e-6)
    section = found.orbit_maxima_of
    assert section[0] == -1 and [section.attrs["names"][at] for at in section.values[1:]] == ["both"] * 2
    assert (
        sweep.plot.orbit_diagram(found, "both", ax=Figure().subplots())
        .get_ylabel()
        .endswith("maximum of both")
    )
    with pytest.raises(sweep.InputError, match="not a sum of states"):
        attractors(model, attractor={"maxima_of": "product"}, **keys)


@pytest.mark.slow
def test_each_class_of_an_oscillator():
    table = {
        "p": [-1, 0.25, 1, 1, 1, 0, 1e-7],
        "s": [1, 1, 1, 1, 0, 0, 1e-7],
        "f": [0, 0, 0.3, 3, 0, 0, 0],
    }
    found = attractors(
        OSCILLATOR,
        design={"kind": "table", "file": pd.DataFrame(table)},
    )
    classes = ["steady", "periodic", "quasiperiodic", "periodic", "unbounded", "periodic", "undetermined"]
    assert list(kinds(found)) == classes and (kinds(found, "status") == "ok").all()
    np.testing.assert_allclose(found.period[[1, 3, 5]], 2 * np.pi / np.array([1, 1.618, 1]), rtol=1e-8)
    assert abs(found.attractor_max[1] / 0.5 - 1).max() < found.attractor_error[1] < 1e-6
    assert abs(found.lyapunov_exponent[2]) < found.lyapunov_exponent_error[2] < 0.01
    assert found.attractor_max[6].isnull().all() and found.lyapunov_exponent[6].isnull()


def test_a_start_on_an_unstable_equilibrium_is_not_taken_for_chaos():
    found = attractors(
        LORENZ, set={"x": 72**0.5, "y": 72**0.5, "z": 27}, attractor={"transient": 0, "window": 100}
    )
    assert kinds(found) == "undetermined"


def test_term_time_forcing_against_scipy():
    found = attractors(TERM_TIME)
    state, lowest = found.orbit.values[0, :2], np.inf
    for _ in range(int(found.period)):
        for length, beta in ((0.7, 550), (0.3, 450)):

            def rates(t, y, beta=beta):
                return [0.02 * (1 - y[0]) - beta * y[0] * y[1], (beta * y[0] - 26.02) * y[1]]

            run = solve_ivp(
                rates, (0, length), state, "DOP853", rtol=1e-12, atol=0, events=lambda t, y: rates(t, y)[1]
            )
            state = run.y[:, -1]
            lowest = min(lowest, state[1], *(y[1] for y in run.y_events[0]))
    assert found.period == 2
    np.testing.assert_allclose(state, found.orbit.values[0, :2], rtol=1e-8)
    assert float(found.attractor_min.sel(state="I")) == pytest.approx(lowest, rel=1e-7)


def test_pulses_that_end_the_infection_leave_a_known_cycle():
    found = attractors(PULSED, vary={"p": [0.3, 0.5]})
    before = (np.exp(0.04) - 1) / (np.exp(0.04) - 0.5)
    assert list(found.period.values) == [2, 2] and found.attractor_min.sel(state="I")[0] > 1e-5
    np.testing.assert_allclose(found.attractor_max[1].sel(state=["S", "I"]), [before, 0], rtol=1e-8)
    np.testing.assert_allclose(found.attractor_min[1].sel(state="S"), before / 2, rtol=1e-8)


def test_a_closed_epidemic_ends_at_its_final_size():
    model = {
        "flows": ["S -> I: beta*S*I", "I -> R: I"],
        "parameters": {"beta": 2},
        "initial": {"S": 0.999, "I": 0.001, "R": 0},
    }
    found = attractors(model, vary={"I": [0, 0.001]})
    left = brentq(lambda s: s - 0.999 * np.exp(-2 * (1 - s)), 0, 0.5, xtol=1e-14)
    assert list(kinds(found)) == ["steady"] * 2 and not found.lyapunov_exponent.any()
    np.testing.assert_allclose(found.attractor_max, [[0.999, 0, 0], [left, 0, 1 - left]], rtol=1e-8)


def changed(model, **equations):
    return model | {"equations": model["equations"] | equations}


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        (changed(LORENZ, x="t - x"), {}, "constant or periodic"),
        (changed(LORENZ, x="(t > 5) - x"), {}, "constant or periodic"),
        (changed(LORENZ, x="t*cos(t) - x"), {}, "constant or periodic"),
        (changed(LORENZ, x="cos(t) + cos(pi*t) - x"), {}, "no common one"),
        (changed(LORENZ, x="(y > 1) - x"), {}, "continuous rates"),
        (LORENZ | {"events": [{"at": 1, "set": {"x": 0}}]}, {}, "repeat for ever"),
        (LORENZ | {"events": [{"when": "x > 1", "set": {"x": 0}}]}, {}, "triggered"),
        (LORENZ, {"window": 0}, "window cannot be 0"),
        (LORENZ, {"transient": -1}, "transient cannot be -1"),
        (LORENZ, {"windw": 1}, "window"),
        (LORENZ, {"maxima_of": "r"}, "not a state"),
        (LORENZ, {"tolerance": 1e-15}, "cannot be used"),
    ],
)
def test_refusals(model, settings, cause):
    with pytest.raises(sweep.InputError, match=cause):
        attractors(model, attractor=settings)
