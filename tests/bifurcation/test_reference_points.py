"""Every bifurcation point of the reference files, which were computed independently."""

import numpy as np
import pytest
from cycling import entries, reference_model
from support import LITERATURE, MODELS, literature_model

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

# As a user would give them: wide, and with no knowledge of where the points lie.
RANGES = {"A": (1, 300), "alpha2": (0, 0.01), "beta": (0, 1), "p1": (0, 0.2)}
DIAGRAMS = list(
    dict.fromkeys(
        (model, point["scenario"], point["parameter"])
        for model, entry in MODELS.items()
        for point in entry["bifurcations"]
    )
)
THRESHOLDS = [
    (model, scenario)
    for model, entry in MODELS.items()
    for scenario, values in entry["scenarios"].items()
    if values["computed"]["threshold"]
]


def of_kind(dataset, *kinds):
    chosen = dataset.isel(special=np.isin(dataset.special_kind, kinds))
    return [chosen.isel(special=i) for i in range(chosen.sizes["special"])]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("model", "scenario", "name"), DIAGRAMS)
def test_folds_and_hopf_points_of_the_catalogue(traced, model, scenario, name):
    entry = MODELS[model]
    expected = [p for p in entry["bifurcations"] if (p["scenario"], p["parameter"]) == (scenario, name)]
    dataset = traced(model, {name: RANGES[name]}, scenario=scenario)
    found = of_kind(dataset, "fold", "hopf")
    assert [point.special_kind.item() for point in found] == [point["kind"] for point in expected]
    assert "unfinished" not in dataset.ends.values
    for point, truth in zip(found, expected, strict=True):
        assert point.special_value.item() == pytest.approx(truth["value"], rel=1e-10)
        assert point.special_R0.item() == pytest.approx(truth["R0"], rel=1e-9)
        np.testing.assert_allclose(point.special_state.sel(state=entry["states"]), truth["state"], rtol=1e-9)
        eigenvalues = point.eigenvalue.isel(branch=point.special_branch, step=point.special_step)
        np.testing.assert_allclose(eigenvalues, [complex(*pair) for pair in truth["eigenvalues"]], rtol=1e-8)
        if truth["kind"] == "hopf":
            assert point.special_frequency.item() == pytest.approx(truth["omega"], rel=1e-9)
            assert point.special_lyapunov.item() == pytest.approx(truth["first_lyapunov"], rel=1e-7, abs=0)
            assert point.special_direction == (
                "subcritical" if truth["first_lyapunov"] > 0 else "supercritical"
            )


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("model", "scenario"), THRESHOLDS)
def test_castillo_chavez_and_song_coefficients(traced, model, scenario):
    values = MODELS[model]["scenarios"][scenario]
    truth = values["computed"]["threshold"]
    # The reference scales its parameters together, so the others follow the first.
    (name, critical), *others = truth["values"].items()
    tied = {other: f"{value / critical!r}*{name}" for other, value in others}
    document = as_a_user_writes(model, values["parameters"] | tied)
    (point,) = of_kind(traced(document, {name: (0.7 * critical, 1.1 * critical)}), "transcritical")
    w_I = point.special_right.sel(state="I").item()  # the reference has w_I = 1
    assert point.special_value.item() == pytest.approx(critical, rel=1e-10, abs=0)
    assert point.special_R0.item() == pytest.approx(1, abs=1e-10)
    assert point.special_a.item() / w_I == pytest.approx(truth["a"], rel=1e-9)
    assert point.special_b.item() * critical / truth["transmission"] == pytest.approx(truth["b"], rel=1e-9)
    assert point.special_direction == truth["direction"]


def as_a_user_writes(model, parameters):
    entry = MODELS[model]
    initial = next(iter(entry["scenarios"].values()))["initial"]
    return {key: entry[key] for key in ("infected", "equations", "new_infections")} | {
        "name": model,
        "parameters": parameters,
        "initial": dict(zip(entry["states"], initial, strict=True)),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "ends"),
    [("auto_ab_reaction", "p1", (0, 0.2)), ("kribs_zaleta2000_vaccination", "beta", (1, 20))],
)
def test_points_of_the_literature(traced, model, name, ends):
    kinds = ("fold", "hopf", "transcritical")
    expected = [entry for entry in LITERATURE[model]["expected"] if entry["quantity"] in kinds]
    expected.sort(key=lambda entry: entry["value"])
    found = of_kind(traced(literature_model(model), {name: ends}), *kinds)
    assert [point.special_kind.item() for point in found] == [entry["quantity"] for entry in expected]
    for point, truth in zip(found, expected, strict=True):
        assert point.special_value.item() == pytest.approx(truth.get("recomputed", truth["value"]), rel=1e-10)
        for state, value in truth.get("state", {}).items():
            assert point.special_state.sel(state=state).item() == pytest.approx(value, rel=1e-9)
        if "angular_frequency" in truth:
            assert point.special_frequency.item() == pytest.approx(truth["angular_frequency"], rel=1e-9)
        if "R0_at_fold" in truth:
            assert point.special_R0.item() == pytest.approx(truth["R0_at_fold"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranges"),
    [
        ("catalytic_oscillator", {"q2": (1, 1.1)}),
        ("catalytic_oscillator", {"q2": (0.8, 1.5), "k": (0.2, 1)}),
        ("ruan_wang_sirs", {"A": (9, 13)}),
        ("ruan_wang_sirs", {"A": (11, 15), "p": (0.01, 2)}),
        ("dengue_two_strain", {"phi": (0.1, 0.12)}),
    ],
)
def test_the_equilibria_beside_the_reference_cycles(traced, name, ranges):
    dataset = traced(reference_model(name), ranges)
    kinds = ("hopf", "fold") if len(ranges) == 1 else ("bogdanov_takens", "cusp", "bautin")
    for kind in kinds:
        found = sorted(np.atleast_1d(point.special_value).tolist() for point in of_kind(dataset, kind))
        expected = sorted(list(entry["value"].values()) for entry in entries(name, kind))
        np.testing.assert_allclose(found, expected, rtol=1e-8)
