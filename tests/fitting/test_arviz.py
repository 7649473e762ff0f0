"""ArviZ itself, on what a fit gives it, and as the source of a study's points."""

import numpy as np
import pytest
from fitting.outbreaks import COUNTS, DECAY, TIMES, decay_study
from scipy import special, stats

import sweep

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sweep.SweepWarning")]

RATES = {"from": 0.1, "to": 0.6}
RECORD = ["pointwise_log_likelihood"]


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("arviz") / "fit.zarr"
    decay_study(vary={"rate": RATES}, record=RECORD).fit(path)
    return path


def test_its_summary_is_that_of_the_draws(arviz, store):
    row, rates = (
        arviz.summary(sweep.posterior(store), round_to=8).loc["rate"],
        sweep.open(store)["rate"].values,
    )
    assert [row["mean"], row["sd"]] == pytest.approx([rates.mean(), rates.std()], rel=1e-3)
    assert row["r_hat"] < 1.01 and row["ess_bulk"] > 2000


def test_leaving_one_out_agrees_with_quadrature_and_prefers_the_true_model(arviz, store):
    rates = np.linspace(RATES["from"], RATES["to"], 2000)[:, None]
    terms = stats.poisson.logpmf(COUNTS, 100 * np.exp(-rates * TIMES))
    whole = terms.sum(axis=1, keepdims=True)
    exact = special.logsumexp(whole) - special.logsumexp(whole - terms, axis=0)
    found = arviz.loo(sweep.inference_data(store), pointwise=True)
    np.testing.assert_allclose(found.loo_i if hasattr(found, "loo_i") else found.elpd_i, exact, atol=0.03)
    halved = decay_study({"mean": "y/2"}, vary={"rate": RATES}, record=RECORD).fit()
    ranks = arviz.compare({"halved": sweep.inference_data(halved), "true": sweep.inference_data(store)})
    assert list(ranks.index) == ["true", "halved"]


def test_its_own_result_is_a_table_of_points(arviz):
    rates = np.random.default_rng(0).uniform(0.1, 0.6, (2, 5))
    table = (
        arviz.convert_to_datatree({"rate": rates})
        if hasattr(arviz, "convert_to_datatree")
        else arviz.from_dict({"rate": rates})
    )
    result = sweep.Study(DECAY, table=table, record="final", solver={"t_end": 2}).run()
    np.testing.assert_allclose(result["final"][:, 0], 100 * np.exp(-2 * rates.ravel()), rtol=1e-4)
