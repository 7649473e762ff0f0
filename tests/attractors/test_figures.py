"""Figures of attractors and cycles show the numbers that they are given."""

import re
import sys

import numpy as np
import pytest
from cycling import SEASONAL, entries, reference_model
from matplotlib.figure import Figure
from support import ROOT, call

import sweep
from sweep import plot
from sweep.cli import main

RUAN_WANG = reference_model("ruan_wang_sirs")


def axes():
    return Figure(layout="constrained").subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def attractors(model, store=None, **keys):
    return sweep.Study(model, record=["attractor"], **keys).run(store)


@pytest.mark.slow
def test_a_map_names_each_period_and_the_command_picks_it(tmp_path):
    vary = {"b0": [1799, 1800], "b1": [0, 0.03, 0.1, 0.25]}
    found = attractors(reference_model(SEASONAL), tmp_path / "map.zarr", vary=vary)
    ax = plot.attractor_map(found, x="b1", ax=axes())
    assert legend(ax) == ["steady", "period-1", "period-2", "period-4"]
    assert ax.collections[0].get_array().tolist() == [[0, 1, 2, 3]] * 2
    for options in ([], ["--of", "lyapunov_exponent"], ["--of", "period"], ["--select", "b0=1800"]):
        assert main(["plot", tmp_path / "map.zarr", "-o", tmp_path / "map.svg", *options]) == 0
    with pytest.raises(sweep.InputError, match="two initial states"):
        plot.basins(found, ax=axes())
    with pytest.raises(sweep.InputError, match="forced"):
        plot.phase_portrait(found, ax=axes())


@pytest.mark.slow
def test_an_orbit_diagram_holds_the_crossings():
    entry = entries(SEASONAL, "forced_periodic_orbit")[1]
    ax = plot.orbit_diagram(attractors(reference_model(SEASONAL), vary={"b1": [0.03, 0.1]}), "I", ax=axes())
    dots = np.asarray(ax.collections[0].get_offsets())
    expected = sorted(state[2] for state in entry["S_E_I_at_integer_times"])
    np.testing.assert_allclose(np.unique(dots[dots[:, 0] == 0.1, 1]), expected, rtol=1e-7)


def test_basins_tell_the_two_attractors_apart():
    ax = plot.basins(attractors(RUAN_WANG, vary={"I": [0.1, 2.2, 2.5], "R": [1, 8]}), ax=axes())
    assert legend(ax) == ["steady\nI = 0", "period 1.982\nI: 1.03 to 2.64"]
    assert ax.collections[0].get_array().tolist() == [[0, 0, 0], [0, 1, 1]]


@pytest.mark.slow
def test_a_portrait_follows_the_study_and_its_nullclines_are_right():
    ax = plot.phase_portrait(attractors(RUAN_WANG, set={"q": "m + 1.001"}), ax=axes())
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert lines["stable equilibrium"].tolist() == [[0, 0]] and len(lines["unstable equilibrium"]) == 2
    np.testing.assert_allclose(*lines["attracting cycle"][[0, -1]], rtol=1e-4)
    infectious, recovered = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(recovered, 5.001 * infectious, atol=1e-9)


@pytest.mark.slow
def test_a_diagram_has_envelopes_and_names_its_points_apart():
    found = sweep.Study(RUAN_WANG, vary={"A": {"from": 12.3, "to": 12.6}}).branch(cycles=True)
    ax = plot.bifurcation_diagram(found, "I", ax=axes())
    stable = np.vstack(
        [line.get_xydata() for line in ax.lines if line.get_label() == "cycle extremes, stable"]
    )
    entry = entries("ruan_wang_sirs", "limit_cycle")[0]
    np.testing.assert_allclose(
        stable[stable[:, 0] == 12.44, 1], [entry["min"]["I"], entry["max"]["I"]], rtol=1e-5
    )
    assert [text.get_text() for text in ax.texts] == [
        "fold of cycles\nA = 12.43",
        "Hopf\nA = 12.46",
        "homoclinic\nA = 12.53",
    ]
    assert all(line.get_gapcolor() for line in ax.lines if line.get_label().endswith("unstable"))


@pytest.mark.slow
def test_a_hopf_curve_changes_its_look_at_the_bautin_point():
    vary = {"A": {"from": 11, "to": 13}, "p": {"from": 0.01, "to": 0.08}}
    ax = plot.bifurcation_curves(sweep.Study(RUAN_WANG, vary=vary).branch(), ax=axes())
    spans = {line.get_label(): line.get_ydata() for line in ax.lines}
    bautin = entries("ruan_wang_sirs", "bautin")[0]["value"]["p"]
    assert np.nanmax(spans["Hopf, supercritical"]) == pytest.approx(bautin, rel=1e-8)
    assert np.nanmin(spans["Hopf, subcritical"]) == pytest.approx(bautin, rel=1e-8)


@pytest.mark.slow
def test_the_benchmark_runs_to_its_figures():
    printed = call(sys.executable, "-m", "benchmarks.attractors", "--tiny", cwd=ROOT)
    assert re.search(r"(?s)error of periodic orbits.*: met.*speed over one-point Numba", printed)
