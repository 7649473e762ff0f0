"""Thresholds of outputs, against closed forms."""

import warnings

import numpy as np
import pytest
from policy_model import CONTACT, SIR, peak, study
from scipy.optimize import brentq

import sweep
from sweep.dynamics.analysis.threshold_search import Excess, Search, ThresholdKind as Kind, exact_zeros

LEAST_COVER = {"parameter": "covered", "of": "peak.I", "equals": 0.2}
pytestmark = pytest.mark.filterwarnings("ignore:solver.times")


def test_the_least_coverage_for_each_draw_and_scenario():
    result = study(n=40, cross=None, record=["threshold"], threshold=LEAST_COVER).run()
    for scenario, contact in CONTACT.items():
        cell = result.sel(scenario=scenario)
        ratios = contact * cell["beta"].values / cell["gamma"].values
        needed = peak(ratios) > 0.2
        truth = [
            brentq(lambda covered, r=r: peak(r, covered) - 0.2, 0, 0.99, xtol=1e-14) for r in ratios[needed]
        ]
        errors = np.abs(cell["threshold"].values[needed] - truth)
        assert errors.max() < 1e-5 and (errors <= 3 * cell["threshold_error"].values[needed]).all()
        assert np.isnan(cell["threshold"].values[~needed]).all()
        assert (cell["threshold_kind"] == np.where(needed, Kind.CROSSING, Kind.ALWAYS_BELOW)).all()
    assert 0 < needed.sum() < 40 and result["threshold"].attrs["long_name"] == "covered at which peak.I = 0.2"


def test_an_open_range_a_varied_target_and_indices_of_the_threshold(tmp_path):
    threshold = {"parameter": "beta", "of": "peak.I", "equals": "beds"}
    vary = {"beds": {"from": 0.05, "to": 0.3}, "gamma": {"from": 0.08, "to": 0.12}}
    settings = {"scenario": None, "cross": None, "record": ["threshold"], "sensitivity": {"of": "threshold"}}
    result = study(n=20, vary=vary, threshold=threshold, **settings).run(tmp_path / "out.zarr")
    np.testing.assert_allclose(
        peak(result["threshold"].values / result["gamma"].values), result["beds"], rtol=2e-5
    )
    assert (result["prcc"] > 0.8).all()


def test_a_threshold_of_R0_at_another_level():
    result = sweep.Study(SIR, threshold={"parameter": "gamma", "of": "R0", "equals": 2}).run()
    assert result["threshold"].item() == pytest.approx(result["R0"].item() * 0.1 / 2, rel=1e-8)


def searched(function, noise=1e-9, flagged=lambda x: x > 9):
    def excess(x, rows):
        return Excess(np.where(flagged(x), np.nan, function(x)), np.full(len(x), noise), flagged(x))

    with np.errstate(invalid="ignore"):
        return [values.item() for values in Search(excess, np.linspace(0, 1, 9), 1e-6, 0.01).lowest_zeros(1)]


@pytest.mark.parametrize(
    ("function", "zero", "kind"),
    [
        (lambda x: np.cos(9 * x), np.pi / 18, Kind.CROSSING),
        (lambda x: x - 0.5, 0.5, Kind.CROSSING),  # at a node
        (lambda x: x, 0, Kind.CROSSING),
        (lambda x: x - 1, 1, Kind.CROSSING),
        (lambda x: np.sqrt(np.maximum(0.3 - x, 0)), 0.3, Kind.CROSSING),  # as the days over capacity end
        (lambda x: np.where(x < 0.3, 1 - x, -1), 0.3, Kind.JUMP),
        (lambda x: (x - 0.42) ** 2 - 1e-4, 0.41, Kind.CROSSING),  # a dip between nodes
        (lambda x: np.sqrt(x - 0.3) - 0.1, 0.31, Kind.CROSSING),  # just after its values begin
        (lambda x: np.sqrt(0.3 - x) - 0.1, 0.29, Kind.CROSSING),
        (lambda x: (x - 0.42) ** 2 + 0.01, np.nan, Kind.ALWAYS_ABOVE),
        (lambda x: -1 - np.sqrt(x - 0.3), np.nan, Kind.ALWAYS_BELOW),
        (lambda x: np.where(abs(x - 0.5) < 0.2, np.nan, x - 0.5), np.nan, Kind.UNDETERMINED),
        (lambda x: x * np.nan, np.nan, Kind.UNDETERMINED),
    ],
)
def test_awkward_outputs(function, zero, kind):
    found, error, found_kind = searched(function)
    assert found_kind == kind and found == pytest.approx(zero, abs=1e-6, nan_ok=True)
    assert kind != Kind.CROSSING or abs(found - zero) <= error


@pytest.mark.parametrize(
    ("function", "zero"),
    [
        (lambda x: np.cos(9 * x), np.pi / 18),
        (lambda x: x - 0.5, 0.5),
        (lambda x: np.where(x < 0.3, 1, x - 0.7), 0.7),  # past a jump
        (lambda x: (x - 0.7) / (x - 0.3), 0.7),  # past a pole
        (lambda x: (x - 0.42) ** 2 - 1e-12, 0.42 - 1e-6),
        (lambda x: np.sqrt(x - 0.3) - 1e-4, 0.3 + 1e-8),
        (lambda x: np.where(x < 0.35, 0.3125 - x + 1e-16, np.nan), 0.3125),  # midway between two nodes
        (lambda x: np.where(abs(x - 0.5) < 0.2, np.nan, x - 0.5), np.nan),
    ],
)
def test_a_function_known_to_rounding_has_its_zero_to_rounding(function, zero):
    found = exact_zeros(lambda x, rows: function(x), np.linspace(0, 1, 9), 1, tolerance=1e-7)
    assert found.item() == pytest.approx(zero, abs=1e-9, nan_ok=True)


def test_a_search_never_passes_flagged_runs_in_silence():
    assert searched(lambda x: x - 0.3, flagged=lambda x: x > 0.31)[0] == pytest.approx(0.3)
    for flagged in (lambda x: x > 0.2, lambda x: abs(x - 0.25) < 0.1):
        assert searched(lambda x: x - 0.8, flagged=flagged)[2] == Kind.UNDETERMINED


def test_a_zero_among_a_few_flagged_runs_has_their_width_as_its_error():
    found, error, kind = searched(lambda x: np.maximum(0.3 - x, 0), flagged=lambda x: abs(x - 0.3) < 2e-4)
    assert kind == Kind.CROSSING and abs(found - 0.3) < error == pytest.approx(4e-4, rel=0.1)
    assert searched(lambda x: x - 0.3, flagged=lambda x: abs(x - 0.3) < 0.02)[2] == Kind.UNDETERMINED


def test_a_shallow_slope_shows_in_the_error():
    assert searched(lambda x: 1e-4 * (x - 0.3), noise=1e-6)[1] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"of": None}, "no output"),
        ({"equals": None}, "not its target"),
        ({"of": "trajectory.I"}, "not one measured number"),
        ({"of": "threshold"}, "of a threshold"),
        ({"of": "peak.J"}, "no state 'J'"),
        ({"parameter": "coverd"}, "Did you mean 'covered'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(sweep.InputError, match=message):
        study(n=2, scenario=None, cross=None, record=["threshold"], threshold=LEAST_COVER | changes).run()


@pytest.mark.slow
def test_an_outcome_that_only_the_search_reads_has_an_effect():
    def run(of):
        keys = {"record": ["threshold"], "outcomes": {"worst": "peak(I)"}, "solver": {"t_end": 365}}
        return sweep.Study(SIR, threshold=LEAST_COVER | {"of": of}, set={"beta": 0.5}, **keys).run()

    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        assert peak(5, run("outcome.worst")["threshold"].item()) == pytest.approx(0.2, rel=1e-4)
    with pytest.warns(sweep.SweepWarning, match="no effect until 'outcome'"):
        run("peak.I")
