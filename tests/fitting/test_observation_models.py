"""Delays, series of several scenarios and pointwise terms, on a decay whose counts are known exactly."""

import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.errors import InputError

RATES = np.array([0.05, 0.2])
SHARES = [0.2, 0.5, 0.3]
BOTH = ["log_likelihood", "pointwise_log_likelihood"]


def decay(groups=1):
    return {
        "dimensions": {"group": {"size": groups, "index": "a"}, "lag": {"size": 3, "index": "d"}},
        "parameters": {"rate": 0.1, "other": 0.3, "w[d]": SHARES},
        "initial": {"X[a]": 1000},
        "flows": ["X[a] ->: rate*X[a]"],
    }


def counted(rate, end, length=2):
    """What decays in the interval before `end`. Nothing does before time 0."""
    start, end = np.maximum([np.subtract(end, length), end], 0)
    return 1000 * (np.exp(-np.outer(rate, start)) - np.exp(-np.outer(rate, end)))


def series(times, **keys):
    table = {"times": times, "values": [50] * len(times), "interval": 2, "distribution": "poisson"}
    return table | {"mean": "incidence(rate*X[1])"} | keys


def run(data, model=None, **keys):
    settings = {"vary": {"rate": RATES}, "solver": {"t_end": 20}, "record": BOTH} | keys
    return sweep.Study(model or decay(), data=data, **settings).run()


def check(result, means):
    terms = stats.poisson.logpmf(50, means)
    np.testing.assert_allclose(result["pointwise_mean"], means, rtol=1e-5)
    np.testing.assert_allclose(result["pointwise_log_likelihood"], terms, rtol=1e-4)
    np.testing.assert_allclose(result["log_likelihood"], terms.sum(axis=1), rtol=1e-5)
    assert np.isin(result["status"], (1, 2)).all()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("times", "delay", "groups"),
    [
        ([3, 5, 11, 13], SHARES, 1),
        ([2, 4, 6], "w", 1),
        ([15, 17], ["w[1]", "1 - w[1] - w[3]", 0.3], 1),
        ([3, 5, 11, 13], SHARES, 30),
    ],
)
def test_a_delay_counts_intervals_that_are_not_observed_too(times, delay, groups):
    result = run({"cases": series(times, delay=delay)}, decay(groups))
    check(
        result, sum(share * counted(RATES, np.array(times) - 2 * late) for late, share in enumerate(SHARES))
    )
    assert list(result["data_point"].values) == [f"cases@{time}" for time in times]


@pytest.mark.slow
def test_each_series_is_compared_with_its_own_scenario(tmp_path):
    data = {
        "a": series([2, 4]),
        "b": series([4, 6], scenario="slow"),
        "c": series([2], scenario="fast", mean="incidence(rate*X[1])/2"),
    }
    scenarios = {"slow": {"rate": "rate/2"}, "fast": {"X": 500, "rate": "rate + other"}}
    result = run(data, scenarios=scenarios, record=[*BOTH, "final"])
    check(
        result, np.hstack([counted(RATES, [2, 4]), counted(RATES / 2, [4, 6]), counted(RATES + 0.3, [2]) / 4])
    )
    np.testing.assert_allclose(result["final"][:, 0], 1000 * np.exp(-20 * RATES), rtol=1e-5)

    study = sweep.Study(
        decay(),
        data=data,
        scenarios=scenarios,
        vary={"rate": RATES},
        solver={"t_end": 20},
        record=BOTH,
        run={"chunk": 1},
    )
    study.run(tmp_path / "parts.zarr", part=(1, 2))
    np.testing.assert_array_equal(
        study.run(tmp_path / "parts.zarr")["log_likelihood"], result["log_likelihood"]
    )


@pytest.mark.slow
def test_a_scenario_may_replace_a_value_that_another_fitted_name_gives():
    model = decay()
    model["parameters"] |= {"rate": "own", "own": 0.1}
    data = {"a": series([2, 4]), "b": series([2, 4], scenario="apart")}
    result = run(data, model, scenarios={"apart": {"rate": "other"}}, vary={"own": RATES})
    check(result, np.hstack([counted(RATES, [2, 4]), counted([0.3, 0.3], [2, 4])]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (series([2, 4], delay=7), "not a length of time"),
        (series([2, 4], delay=[20, 50, 30]), "add up to 100"),
        (series([2, 4], delay=[0.5, "X[1]"]), "cannot depend on the state"),
        (series([2, 4], delay=SHARES, mean="X[1]", interval=None), "not an incidence"),
        (series([2, 4, 9], delay=SHARES, interval="irregular"), "from 2 to 5 long"),
        (series([2, 5], delay=SHARES), "gap from 2 to 3"),
        (series([2, 4], scenario="nowhere"), "data.cases.scenario.*no scenario 'nowhere'"),
        (series([2, 4], scenario="fixed"), "a value of its own, but the study varies it"),
        (series([2, 4], distribution="beta_binomial", trials=90), "needs 'size'"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        run({"cases": table}, scenarios={"fixed": {"rate": 1}})
