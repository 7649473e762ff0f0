import numpy as np
import pytest
import xarray as xr
from SALib.analyze import sobol as salib_sobol
from sensitivity.formulas import CUBE, Stability, ishigami, swept

from sweep.errors import InputError, SweepWarning
from sweep.records.stage import Status
from sweep.sensitivity.analysis import analyse
from sweep.sensitivity.report import describe_indices

METHODS = [("saltelli", "sobol_total"), ("morris", "morris_mu_star"), ("lhs", "prcc")]
OUTPUTS = ["final.y", "R0"]


def curved(a, b, c):
    return a * b + c * c


def spoilt(dataset, status, sample=777):
    """One run is flagged, but its value looks as good as any."""
    dataset = dataset.copy(deep=True)
    dataset["status"][sample] = status
    return dataset


@pytest.mark.slow_after(4)
@pytest.mark.parametrize(("kind", "name"), METHODS)
@pytest.mark.parametrize("status", [Status.INACCURATE, Status.NEGATIVE, Status.FAILED])
def test_one_flagged_run_gives_nan_for_the_outputs_that_it_touches(kind, name, status):
    clean = swept(curved, CUBE, kind=kind, n=1024)
    with pytest.warns(SweepWarning, match="1 flagged run: the indices of final.y are NaN"):
        indices = analyse(spoilt(clean, status), OUTPUTS)
    touched = indices.sel(output="final.y")
    assert all(touched[name + part].isnull().all() for part in ("", "_low", "_high"))
    assert not touched[f"{name}_converged"].any()
    assert (indices["indices_flagged"].values.tolist(), int(indices["indices_dropped"].sum())) == ([1, 0], 0)
    note = touched["indices_note"].item()
    assert f"(1 {status.name.lower()}), at the points 777." in note and f"a = {clean['a'][777]:.6g}" in note
    xr.testing.assert_identical(indices.sel(output=["R0"]), analyse(clean, "R0"))


@pytest.mark.filterwarnings("ignore::sweep.errors.SweepWarning")
def test_the_note_says_where_many_failures_lie():
    stage = {"status": lambda a, b, c: np.where(b > 0.8, Status.FAILED, Status.OK)}
    dataset = swept(curved, CUBE, stage=stage, kind="saltelli", n=2**14)
    note = analyse(dataset, "final.y")["indices_note"].item()
    assert f"{int((dataset['b'] > 0.8).sum()):,} of 81,920 runs" in note
    assert "A sample of them has b from 0.8" in note and "a from" not in note


@pytest.mark.filterwarnings("ignore::sweep.errors.SweepWarning")
@pytest.mark.parametrize(("kind", "name"), METHODS)
def test_a_value_that_is_not_finite_or_a_class_that_is_unknown_is_flagged(kind, name):
    stage = {"stability": lambda a, b, c: np.where(a > 0.9, Stability.UNDETERMINED, Stability.ENDEMIC)}
    dataset = swept(lambda a, b, c: np.where(a > 0.9, np.inf, b), CUBE, stage=stage, kind=kind, n=64)
    indices = analyse(dataset, ["final.y", "stability.endemic"])
    assert indices[name].isnull().all()
    assert ["undefined" in note for note in indices["indices_note"].values] == [True, False]
    assert "undetermined" in indices["indices_note"].values[1]


def test_dropping_leaves_out_whole_groups_and_records_it():
    """The first block of groups is lost whole, so the sums must start from nothing."""
    dataset = swept(kind="saltelli", n=2**14).copy(deep=True)
    bad = np.r_[0:7000, 9001] * 5 + 2
    dataset["status"][bad], dataset["final"][bad] = Status.FAILED, np.nan
    with pytest.warns(SweepWarning, match="leave out their sample groups"):
        indices = analyse(dataset, OUTPUTS, drop_flagged=True)
    kept = np.delete(dataset["final"].sel(state="y").values.reshape(-1, 5), bad // 5, axis=0)
    theirs = salib_sobol.analyze({"num_vars": 3, "names": list("abc")}, kept.ravel(), False, num_resamples=2)
    np.testing.assert_allclose(indices["sobol_first"][0], theirs["S1"], atol=1e-12)
    assert indices["indices_dropped"].values.tolist() == [7001, 0]
    assert "7,001 of 16,384 sample groups were dropped" in indices["indices_note"].values[0]


@pytest.mark.filterwarnings("ignore::sweep.errors.SweepWarning")
def test_dropping_ranks_the_remaining_points_anew():
    clean = swept(curved, CUBE, kind="lhs", n=1000)
    indices = analyse(spoilt(clean, Status.FAILED), OUTPUTS, drop_flagged=True)
    np.testing.assert_array_equal(
        indices["prcc"][0], analyse(clean.drop_isel(sample=777), "final.y")["prcc"][0]
    )
    np.testing.assert_array_equal(indices["prcc"][1], analyse(clean, "R0")["prcc"][0])


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::sweep.errors.SweepWarning")
@pytest.mark.parametrize(("kind", "name"), METHODS)
def test_dropping_every_run_leaves_nan(kind, name):
    dataset = swept(stage={"status": lambda a, b, c: Status.FAILED}, kind=kind, n=16)
    indices = analyse(dataset, "final.y", drop_flagged=True)
    assert indices[name].isnull().all() and indices["indices_dropped"].item() == 16


@pytest.mark.slow_after(7)
@pytest.mark.parametrize(("kind", "name"), METHODS)
@pytest.mark.parametrize(
    "constant",
    [
        lambda a, b, c: 0 * a,
        lambda a, b, c: (1000 + a * b) - a * b + 0.1 * c - c / 10,
        lambda a, b, c: (1000 * a + b) + (1000 - b - 1000 * a) - 1000,
    ],
)
def test_an_output_that_is_constant_up_to_round_off_gets_nan_and_a_note(kind, name, constant):
    indices = analyse(swept(constant, CUBE, kind=kind, n=256), OUTPUTS)
    assert indices[name][0].isnull().all() and indices[name][1].notnull().all()
    assert ["constant up to round-off" in note for note in indices["indices_note"].values] == [True, False]


def test_an_output_that_varies_less_than_its_error_has_not_converged():
    dataset = swept(lambda *x: 1e6 + ishigami(*x), stage={"error": 1e-4}, kind="saltelli", n=2**13)
    indices = analyse(dataset, OUTPUTS)
    assert indices["sobol_total_converged"].values.tolist() == [[0, 0, 0], [1, 1, 1]]
    assert "less than the integration's error" in indices["indices_note"].values[0]


def test_unchecked_runs_are_used_with_a_note():
    indices = analyse(
        swept(stage={"status": lambda a, b, c: Status.UNCHECKED}, kind="saltelli", n=64), OUTPUTS
    )
    assert indices["sobol_total"].notnull().all()
    assert indices["indices_note"].values.tolist() == ["The integration's error was not checked.", ""]


def test_trajectories_give_indices_over_time_and_classes_those_of_their_indicator():
    indices = analyse(swept(vary=CUBE, kind="saltelli", n=4096), ["trajectory.y", "R0", "stability.endemic"])
    assert indices["sobol_first"].dims == ("output", "factor", "time")
    expected = [[[np.nan] * 3, [1, 0, 0], [0.5, 0.5, 0]], [[0.2, 0.8, 0]] * 3, [[1, 0, 0]] * 3]
    np.testing.assert_allclose(indices["sobol_first"].transpose("output", "time", ...), expected, atol=2e-3)
    assert "round-off at time 0," in indices["indices_note"].values[0]
    assert "trajectory.y at time 2" in describe_indices(indices)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"kind": "lhs", "n": 64}, {"method": "sobol"}, '(?s)lhs design.*method = "prcc"'),
        ({}, {"method": "sobol"}, '(?s)grid design.*method = "prcc"'),
        ({}, {}, "(?s)no Sobol.*PRCC"),
        ({"kind": "saltelli", "n": 8}, {"method": "prcc"}, 'kind = "lhs"'),
        ({"kind": "saltelli", "n": 8}, {"method": "sobel"}, "Did you mean 'sobol'"),
        ({"kind": "saltelli", "n": 1}, {}, "at least 2 samples"),
        ({"kind": "lhs", "n": 5}, {}, "at least 6 samples"),
        ({"kind": "lhs", "n": 9}, {"confidence": 95}, "between 0 and 1"),
        ({"kind": "lhs", "n": 9}, {"of": []}, "No output"),
        ({"kind": "lhs", "n": 9}, {"of": "r0"}, "Did you mean 'R0'"),
        ({"kind": "lhs", "n": 9}, {"of": "final"}, "needs a state"),
        ({"kind": "lhs", "n": 9}, {"of": "final.Y"}, "Did you mean 'y'"),
        ({"kind": "lhs", "n": 9}, {"of": "peak_time.y"}, "Add 'peak'"),
        ({"kind": "lhs", "n": 9}, {"of": "stability.endemc"}, "Did you mean 'endemic'"),
    ],
)
def test_what_cannot_be_given_is_refused(design, options, message):
    dataset = swept(vary=dict.fromkeys("abc", {"from": 0, "to": 1, "points": 3}), **design)
    with pytest.raises(InputError, match=message):
        analyse(dataset, **({"of": "R0"} | options))


@pytest.mark.parametrize("kind", ["saltelli", "morris"])
def test_runs_that_were_selected_or_reordered_are_refused(kind):
    dataset = swept(kind=kind, n=1024)
    swapped = np.r_[:2000, 2001, 2000, 2002 : dataset.sizes["sample"]]
    for changed in (dataset.isel(sample=slice(100)), dataset.sortby("R0"), dataset.isel(sample=swapped)):
        with pytest.raises(InputError, match="first order"):
            analyse(changed, "R0")


def test_ranks_that_may_not_fit_in_memory_get_a_warning(monkeypatch):
    monkeypatch.setattr("sweep.sensitivity.request.available_memory", lambda: 10_000)
    with pytest.warns(SweepWarning, match="PRCC will need"):
        analyse(swept(kind="lhs", n=1000), "R0")


def test_the_report_ranks_factors_and_marks_what_has_not_converged():
    lines = describe_indices(analyse(swept(vary=CUBE, kind="saltelli", n=256), "R0"), most=2).splitlines()
    assert [line.split()[0] for line in lines[1:]] == ["R0", "b", "a", "and"]
    assert lines[2].split()[1].startswith(("0.79", "0.80")) and lines[2].endswith("?")
    assert describe_indices(swept(kind="saltelli", n=2)) == ""
