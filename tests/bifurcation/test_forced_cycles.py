"""The periodic orbits of forced models, followed from their attractors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cycling import PULSED, SEASONAL, TERM_TIME, entries, reference_model
from scipy.optimize import brentq

import sweep
from sweep.cli import main

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.mark.slow
def test_the_seasonal_cascade():
    found = sweep.Study(reference_model(SEASONAL), vary={"b1": {"from": 0, "to": 0.3}}).branch(cycles=True)
    doublings = entries(SEASONAL, "period_doubling")[:4]
    assert set(found.special_kind.values) == {"period_doubling"}
    np.testing.assert_allclose(found.special_value[:4], [x["value"]["b1"] for x in doublings], atol=1e-9)
    assert list(found.special_period.values) == [1, 2, 4, 8, 16]
    for entry in entries(SEASONAL, "forced_periodic_orbit"):
        ((branch, step),) = np.argwhere(
            ((found.cycle_value == entry["at"]["b1"]) & found.cycle_stable).values
        )
        cycle = found.isel(cycle_branch=branch, cycle_step=step).sel(state="I")
        assert cycle.cycle_period == entry["period_years"]
        np.testing.assert_allclose(
            [cycle.cycle_min, cycle.cycle_max], [entry["min_I"], entry["max_I"]], rtol=1e-6
        )
        np.testing.assert_allclose(
            cycle.cycle_multiplier[:2], [complex(*x) for x in entry["multipliers"]], atol=1e-6
        )


@pytest.mark.slow
def test_the_doubling_at_another_mean_rate():
    entry = entries(SEASONAL, "period_doubling")[4]
    study = sweep.Study(reference_model(SEASONAL), set=entry["at"], vary={"b1": {"from": 0.1, "to": 0.12}})
    assert study.branch(cycles=True).special_value.values == pytest.approx([entry["value"]["b1"]], abs=1e-9)


@pytest.mark.slow
def test_the_longest_interval_between_pulses_that_keeps_infection_out():
    def growth(interval):
        fall = np.exp(-0.02 * interval)
        after = 0.8 * (1 - fall) / (1 - 0.8 * fall)
        return 300 * (1 - (1 - after) * (1 - fall) / (0.02 * interval)) - 26.02

    found = sweep.Study(PULSED, vary={"interval": {"from": 0.9, "to": 1.2}}).branch(cycles=True)
    assert list(found.special_kind.values) == ["branch_point_of_cycles"]
    assert float(found.special_value[0]) == pytest.approx(brentq(growth, 0.9, 1.2), rel=1e-8)
    np.testing.assert_allclose(found.cycle_period, found.cycle_value)


def test_term_time_orbits_are_the_attractors_and_can_be_stored_and_exported(tmp_path, capsys):
    store, table = tmp_path / "cycles.zarr", tmp_path / "cycles.csv"
    found = sweep.Study(TERM_TIME, vary={"a": {"from": 0.03, "to": 0.1}}).branch(store, cycles=True)
    xr.testing.assert_equal(xr.open_zarr(store).compute(), found)
    assert main(["info", store]) == 0
    assert "period_doubling at a = 0.0486" in capsys.readouterr().out
    with pytest.warns(sweep.SweepWarning, match="special_kind"):
        sweep.export(store, table)
    (row,) = pd.read_csv(table).query("cycle_value == 0.1 and cycle_stable").to_dict("records")
    attractor = sweep.Study(TERM_TIME, record=["attractor"]).run().sel(state="I")
    assert row["cycle_period"] == 2 and np.isnan(row["cycle_max.cases"])
    assert row["cycle_min.I"] == pytest.approx(float(attractor.attractor_min), rel=1e-6)


def test_mistakes():
    one = {"b1": {"from": 0, "to": 0.1}}
    with pytest.raises(sweep.InputError, match="--cycles"):
        sweep.Study(reference_model(SEASONAL), vary=one).branch()
    with pytest.raises(sweep.InputError, match="along one range"):
        sweep.Study(reference_model(SEASONAL), vary=one | {"b0": {"from": 1, "to": 2}}).branch(cycles=True)
