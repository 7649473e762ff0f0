"""Points that are easily given the wrong name. Each value follows by hand from the study's equations."""

from pathlib import Path

import numpy as np
import pytest

import sweep


def branches_of(name):
    return sweep.Study.load(Path(__file__).parent / "cases" / f"{name}.toml").branch()


def test_a_branch_on_which_the_host_dies_out_has_no_fold():
    found = branches_of("false_fold")
    assert list(found.special_kind.values) == ["transcritical"]
    (endemic,) = np.flatnonzero(found.ends.sel(end="last") == "extinct")
    assert float(found.beta[endemic].max()) == pytest.approx(11 / 15, rel=1e-8)
    assert float(found.growth_rate[endemic].max()) <= 0


def test_a_smooth_model_has_no_corner_where_a_second_eigenvalue_rests_at_zero():
    first = branches_of("false_corner").isel(special=0)
    assert first.special_kind == "transcritical"
    assert float(first.special_value) == pytest.approx(0.24 / 45, rel=1e-9)


def test_an_uninfected_state_that_invades_gets_a_direction():
    found = branches_of("immune_response")
    assert list(found.special_direction.values) == ["forward"] * 4
    assert (found.special_a < 0).all()
