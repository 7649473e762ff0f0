"""Points that are easily given the wrong name. Each value follows by hand from the study's equations."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import sweep

CASES = Path(__file__).parent / "cases"


def branches_of(name):
    return sweep.Study.load(CASES / f"{name}.toml").branch()


def test_a_branch_on_which_the_host_dies_out_has_no_fold():
    found = branches_of("false_fold")
    assert list(found.special_kind.values) == ["transcritical"]
    (endemic,) = np.flatnonzero(found.ends.sel(end="last") == "extinct")
    assert float(found.beta[endemic].max()) == pytest.approx(11 / 15, rel=1e-8)
    assert float(found.growth_rate[endemic].max()) <= 0


@pytest.mark.slow
def test_a_smooth_model_has_no_corner_where_a_second_eigenvalue_rests_at_zero():
    first = branches_of("false_corner").isel(special=0)
    assert first.special_kind == "transcritical"
    assert float(first.special_value) == pytest.approx(0.24 / 45, rel=1e-9)


@pytest.mark.slow
def test_an_uninfected_state_that_invades_gets_a_direction():
    found = branches_of("immune_response")
    assert list(found.special_direction.values) == ["forward"] * 4
    assert (found.special_a < 0).all()


@pytest.mark.slow
def test_a_running_total_changes_no_branch():
    model = tomllib.loads((CASES / "cumulative_deaths.toml").read_text())
    vary = {"beta": {"from": 0.05, "to": 0.5}}
    counted = sweep.Study(model, vary=vary).branch()
    del model["initial"]["D"], model["equations"]["D"]
    plain = sweep.Study(model, vary=vary).branch()
    assert counted.equilibrium.sel(state="D").isnull().all() and "running total" in counted.attrs["notes"][-1]
    assert list(counted.special_direction.values) == ["forward"]
    for name in ("special_value", "special_a", "special_b"):
        np.testing.assert_allclose(counted[name], plain[name], rtol=1e-9)
    assert (counted.equilibrium_kind.max("step") == plain.equilibrium_kind.max("step")).all()


@pytest.mark.slow
def test_a_growing_population_has_the_branches_of_its_proportions():
    found = sweep.Study(CASES / "growing_population.toml", vary={"lam": {"from": 0.1, "to": 1}}).branch()
    assert found.special_value.values == pytest.approx([0.03 + 0.05 + 0.2])
    assert float(abs(found.equilibrium.sum("state", skipna=False) - 1).max()) < 1e-12
    assert "proportions" in found.attrs["notes"][-1]
