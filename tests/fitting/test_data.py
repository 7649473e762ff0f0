"""Reading [data], and the log-likelihood that the kernels sum, against closed forms and SciPy."""

import numpy as np
import pytest
from fitting.outbreaks import COUNTS, TIMES, decay_study
from scipy import stats

import sweep
from sweep.study.planning import prepare

RATES = np.array([0.1, 0.3, 0.9])
LEFT = 100 * np.exp(-RATES[:, None] * TIMES)
TIGHT = {"t_end": 8, "tolerance": 1e-8}


def test_every_distribution_together_with_gaps_and_times_of_their_own():
    gapped, tests = np.where(TIMES == 3, np.nan, COUNTS), COUNTS + np.arange(8)
    series = {"times": TIMES, "values": gapped, "mean": "y"}
    data = {
        "a": series | {"distribution": "poisson", "mean": "reported*incidence(rate*y)"},
        "b": series | {"distribution": "negative binomial", "size": "k"},
        "c": series | {"distribution": "binomial", "trials": tests, "mean": "trials*y/100"},
        "d": {"times": [0, 2.5], "values": [99, -1], "mean": "y", "distribution": "normal", "sd": "1 + t"},
        "e": series | {"distribution": "lognormal", "sd": 0.5},
    }
    vary = {"rate": RATES, "k": [0.5, 40]}
    result = decay_study(data=data, vary=vary, set={"reported": 2}, solver=TIGHT).run()
    fallen = -np.diff(LEFT, prepend=100)
    terms = stats.poisson.logpmf(COUNTS, 2 * fallen) + stats.binom.logpmf(COUNTS, tests, LEFT / 100)
    terms += stats.lognorm.logpdf(COUNTS, 0.5, scale=LEFT)
    normal = stats.norm.logpdf(99, 100, 1) + stats.norm.logpdf(-1, 100 * np.exp(-2.5 * RATES), 3.5)
    for k in vary["k"]:
        expected = (terms + stats.nbinom.logpmf(COUNTS, k, k / (k + LEFT)))[:, TIMES != 3].sum(
            axis=1
        ) + normal
        np.testing.assert_allclose(result["log_likelihood"].sel(k=k), expected, rtol=1e-7)


def test_the_default_step_keeps_it_within_the_tolerance():
    rates = np.geomspace(0.01, 5, 200)
    result = decay_study(vary={"rate": rates}).run()
    expected = stats.poisson.logpmf(COUNTS, 100 * np.exp(-rates[:, None] * TIMES)).sum(axis=1)
    assert result["status"].isin([1, 2]).all()
    np.testing.assert_allclose(result["log_likelihood"], expected, rtol=3e-4)


def test_an_impossible_count_is_an_answer_and_a_negative_mean_is_flagged():
    with pytest.warns(sweep.SweepWarning, match="1 of 3 points has the status 'negative'"):
        result = decay_study({"mean": "share*y"}, vary={"share": [-1, 0, 1]}).run()
    values = result["log_likelihood"].values
    assert np.isnan(values[0]) and values[1] == -np.inf and np.isfinite(values[2])
    assert result["status"].values[0] == 5 and result["status"][1:].isin([1, 2]).all()


def test_an_indexed_series_reads_a_column_for_each_label(tmp_path):
    model = {
        "dimensions": {"age": {"labels": ["young", "old"], "index": "a"}},
        "parameters": {"rate[a]": [0.3, 0.6]},
        "initial": {"y[a]": 100},
        "flows": ["y[a] ->: rate[a]*y[a]"],
    }
    (tmp_path / "left.csv").write_text("old,time,young\n50,1,70\n,2,60\n20,3,40\n")
    left = 100 * np.exp(-np.array([0.3, 0.6]) * np.array([[1], [2], [3]]))
    counts = np.array([[70, 50], [60, np.nan], [40, 20]])
    expected = np.nansum(stats.poisson.logpmf(counts, left + left.sum(axis=1, keepdims=True) / 100))
    for numbers in ({"file": tmp_path / "left.csv"}, {"times": [1, 2, 3], "values": counts}):
        data = {"left[a]": numbers | {"mean": "y[a] + sum(y)/100", "distribution": "poisson"}}
        result = sweep.Study(model, record="log_likelihood", data=data, solver={"t_end": 3}).run()
        assert result["log_likelihood"].item() == pytest.approx(expected, rel=1e-4)
    (tmp_path / "left.csv").write_text("time,young,olde\n1,2,3\n")
    data["left[a]"] = {"file": tmp_path / "left.csv", "mean": "y[a]", "distribution": "poisson"}
    with pytest.raises(sweep.InputError, match="no column 'old'"):
        sweep.Study(model, data=data, solver={"t_end": 3})


def described(tmp_path, content, **series):
    (tmp_path / "counts.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    study = decay_study({"file": tmp_path / "counts.csv", "times": None, "values": None} | series)
    return prepare(study).plan.attrs["study"]["data"]


@pytest.mark.parametrize(
    "content",
    [
        "time,counts\n1,78\n2,\n7,13\n",
        "\ufeffday;counts\r\n1;78,0\r\n2;NA\r\n7;13\r\n",
        "counts,date\n78,2020-03-02\n,2020-03-03\n13,2020-03-08\n",
        "date,place,Counts\n2020-03-08,x,13\n2020-03-03,x,\n2020-03-02,x,78\n",
        "time\tcounts\n1\t78\n2\t\n7\t13\n".encode("utf-16"),
    ],
)
def test_ordinary_variants_of_a_file_are_the_same_data(tmp_path, content):
    inline = decay_study({"times": [1, 2, 7], "values": [78, np.nan, 13]})
    assert described(tmp_path, content) == prepare(inline).plan.attrs["study"]["data"]


@pytest.mark.parametrize(
    ("row", "series", "words"),
    [
        ("2,-1,5", {}, "cannot be negative"),
        ("2,1.5,5", {}, "must be whole"),
        ("2,few,5", {}, "few"),
        ("9,1,5", {}, "Raise t_end to 9"),
        ("1,1,5", {}, "each time once"),
        ("2,0,5", {"distribution": "lognormal", "sd": 1}, "above 0"),
        ("2,6,5", {"distribution": "binomial", "trials": "tested"}, "trials are fewer"),
        ("2,6,", {"distribution": "binomial", "trials": "tested"}, "trials are not a whole number"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, row, series, words):
    with pytest.raises(sweep.InputError, match=words) as caught:
        described(tmp_path, f"time,counts,tested\n1,3,5\n{row}\n", **series)
    assert (caught.value.place.file, caught.value.place.line) == (str(tmp_path / "counts.csv"), 3)


@pytest.mark.parametrize(
    ("series", "words"),
    [
        ({"distribution": "poison"}, "Did you mean 'poisson'"),
        ({"distribution": None}, "has no distribution"),
        ({"distribution": "normal"}, "needs 'sd'"),
        ({"distribution": "normal", "sd": 0}, "cannot have sd = 0"),
        ({"size": 3}, "takes no 'size'"),
        ({"mean": "-1"}, "cannot have mean = -1"),
        ({"mean": "reported*y"}, "reported"),
        ({"means": "y"}, "Did you mean 'mean'"),
        ({"values": [np.nan] * 8}, "no observation"),
    ],
)
def test_a_wrong_series_is_explained(series, words):
    with pytest.raises(sweep.InputError, match=words):
        decay_study(series)


def test_a_first_count_that_would_cover_many_periods_is_queried():
    with pytest.warns(sweep.SweepWarning, match="add a row with no value at 4"):
        prepare(decay_study({"times": [5, 6, 7], "values": [3, 2, 1], "mean": "incidence(rate*y)"}))


def test_a_store_is_not_resumed_with_other_data(tmp_path):
    decay_study().run(tmp_path / "out.zarr")
    with pytest.raises(sweep.InputError, match="data.counts.sha256"):
        decay_study({"values": COUNTS + 1}).run(tmp_path / "out.zarr")
