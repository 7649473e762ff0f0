"""Curves in the plane of two parameters. Set EPISWEEP_MAP_POINTS=1000 for the full map."""

import os

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree
from support import MODELS, reference_rates

import sweep
from sweep.cli import main

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

POINTS = int(os.environ.get("EPISWEEP_MAP_POINTS", 200))
STUDY = f"""
model = "tb_detection"
record = ["stability"]

[vary]
A = {{ from = 1, to = 300, points = {POINTS} }}
beta = {{ from = 1e-4, to = 1, points = {POINTS}, scale = "log" }}
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("plane") / "map.toml"
    path.write_text(STUDY)
    return path


@pytest.fixture(scope="module")
def curves(study):
    assert main(["branch", study, "-o", study.with_name("curves.zarr")]) == 0
    return xr.open_zarr(study.with_name("curves.zarr")).compute()


def toy(equations):
    states = dict.fromkeys(equations, 1)
    return {"equations": equations, "parameters": {"p": 0, "q": 0}, "initial": states, "signed": list(states)}


def points_of(curves, kind):
    chosen = curves.isel(curve=curves.curve_kind.values == kind).stack(point=["curve", "step"])
    return chosen.dropna("point", subset=["equilibrium"])


def eigenvalues_at(A, beta, state):
    entry = MODELS["tb_detection"]
    rates = reference_rates(entry, entry["scenarios"]["paper"]["parameters"] | {"A": A, "beta": beta})
    assert np.abs(rates(0, state)).max() < 1e-10 * A
    return np.linalg.eigvals([np.imag(rates(0, state + 1e-30j * unit)) / 1e-30 for unit in np.eye(4)])


@pytest.mark.slow
def test_every_class_border_lies_within_one_cell_of_a_curve(study, curves):
    stability = sweep.Study.load(study).run().stability
    classes = np.array(stability.attrs["flag_meanings"].split())[stability.transpose("A", "beta").values]
    assert set(classes.ravel()) - {"critical"} == {"disease_free", "bistable", "endemic", "unstable"}
    borders = np.vstack(
        [
            np.argwhere(classes[1:] != classes[:-1]) + [0.5, 0],
            np.argwhere(classes[:, 1:] != classes[:, :-1]) + [0, 0.5],
        ]
    )
    cells = np.stack([(curves.A.values - 1) / 299, np.log(curves.beta.values / 1e-4) / np.log(1e4)], axis=-1)
    shares = np.linspace(0, 1, 100)[:, None, None, None]
    drawn = (cells[:, :-1] + shares * np.diff(cells, axis=1)).reshape(-1, 2) * (POINTS - 1)
    distances = KDTree(drawn[np.isfinite(drawn).all(axis=1)]).query(borders)[0]
    print(f"{len(borders)} borders, the farthest {distances.max():.3f} cells from a curve")
    assert distances.max() <= 1
    assert curves.attrs["notes"] == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fold", "hopf", "transcritical"])
def test_each_point_of_a_curve_has_its_eigenvalue_on_the_axis(curves, kind):
    points = points_of(curves, kind)
    states = points.equilibrium.sel(state=["S", "E", "I", "R"]).values.T
    assert len(states) > 50
    for A, beta, state, frequency in zip(
        points.A.values, points.beta.values, states, points.frequency.values, strict=True
    ):
        # A double eigenvalue, at the Bogdanov-Takens point, is known to half the digits.
        tolerance = 1e-6 if frequency == 0 else 1e-9
        assert np.abs(eigenvalues_at(A, beta, state) - 1j * np.nan_to_num(frequency)).min() < tolerance


@pytest.mark.slow
def test_the_special_points_of_the_map(curves):
    special = curves.swap_dims(special="special_kind")
    assert sorted(curves.special_kind.values) == ["bautin", "bogdanov_takens", "direction_change"]
    # By the centre manifold, the direction changes where reinfection makes up for the loss of susceptibles.
    v = MODELS["tb_detection"]["scenarios"]["paper"]["parameters"]
    k1, leaving = v["alpha1"] * v["eta"] + v["alpha2"] * (1 - v["eta"]), v["d"] + v["v1"] + v["theta"]
    beta = (
        k1
        * leaving
        * (v["p"] * leaving + (1 - v["p"]) * v["theta"])
        / (v["d"] * (1 - v["p"]) * (leaving - v["theta"]))
    )
    A = v["A"] / MODELS["tb_detection"]["scenarios"]["paper"]["computed"]["R0"]
    np.testing.assert_allclose(
        special.special_value.sel(special_kind="direction_change"), [A, beta], rtol=1e-9
    )
    point = special.sel(special_kind="bogdanov_takens")
    eigenvalues = eigenvalues_at(*point.special_value.values, point.special_state.values[:4])
    assert np.sort(np.abs(eigenvalues))[1] < 1e-6


def test_a_hopf_curve_ends_at_a_bogdanov_takens_point(traced):
    curves = traced(toy({"x": "y", "y": "p + q*x + x*x - x*y"}), {"p": (-1, 1), "q": (-1, 1)})
    assert sorted(curves.curve_kind.values) == ["fold", "hopf"]
    fold, hopf = points_of(curves, "fold"), points_of(curves, "hopf")
    np.testing.assert_allclose(fold.p, fold.q**2 / 4, atol=1e-12)
    np.testing.assert_allclose(hopf.frequency**2, -hopf.q, atol=1e-10)
    assert (float(fold.q.min()), float(fold.q.max())) == (-1, 1)
    assert list(curves.special_kind.values) == ["bogdanov_takens"]
    np.testing.assert_allclose(curves.special_value, 0, atol=1e-10)


@pytest.mark.slow
def test_a_fold_curve_passes_through_its_cusp(traced):
    curves = traced(toy({"x": "p + q*x - x**3"}), {"p": (-1, 1), "q": (-1, 1)})
    assert curves.ends.values.tolist() == [["range", "range"]]
    np.testing.assert_allclose(27 * curves.p**2, 4 * curves.q**3, atol=1e-12)
    assert list(curves.special_kind.values) == ["cusp"]


@pytest.mark.slow
def test_a_bautin_point(traced):
    growth = "(p + (q - 0.3)*(x*x + y*y))"
    curves = traced(toy({"x": f"{growth}*x - y", "y": f"x + {growth}*y"}), {"p": (-1, 1), "q": (-1, 1)})
    np.testing.assert_allclose(curves.lyapunov, 2 * (curves.q - 0.3), atol=1e-10)
    np.testing.assert_allclose(curves.special_value, [[0, 0.3]], atol=1e-10)


@pytest.mark.slow
def test_a_small_closed_curve_between_the_slices_is_found(traced):
    growth = "(0.0009 - (p - 0.5)**2 - (q - 0.5)**2)"
    equations = {"x": f"{growth}*x - y", "y": f"x + {growth}*y"}
    curves = traced(toy(equations), {"p": (0, 1), "q": (0, 1)})
    assert curves.ends.values.tolist() == [["loop", "loop"]]
    np.testing.assert_allclose(np.hypot(curves.p - 0.5, curves.q - 0.5), 0.03)


@pytest.mark.slow
def test_a_curve_of_crossings_away_from_zero(traced):
    curves = traced(toy({"x": "(x - 1 - p)*(2 - x - q)"}), {"p": (0, 1), "q": (0.1, 1.5)})
    assert list(curves.curve_kind.values) == ["transcritical"]
    np.testing.assert_allclose(curves.p + curves.q, 1)


@pytest.mark.slow
def test_a_change_without_a_curve_is_reported(traced):
    leaving = toy({"x": "p - q - x"}) | {"signed": []}
    with pytest.warns(sweep.SweepWarning, match="no curve nearby"):
        assert traced(leaving, {"p": (0, 1), "q": (0.1, 0.7)}).sizes["curve"] == 0
