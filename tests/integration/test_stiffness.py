"""Stiff points of a large model are told from its parameters, and go straight to the stiff method."""

import numpy as np
import pytest
from integrating import integrate, trusted

from benchmarks.conditions import WARD, ward_outcomes
from sweep.dynamics.integration.stiffness import LeavingRates
from sweep.model.loading import load_system


def test_only_the_constant_part_of_a_rate_of_leaving_counts():
    source = {
        "dimensions": {"age": {"size": 3, "index": ["a", "b"]}},
        "parameters": {"k": 1, "g": 1, "speed[a]": "a*k", "pulse": 1e9},
        "initial": {"S[a]": 1, "I[a]": 1, "H[a]": 0},
        "definitions": {"force[a]": "1e9*sum(I[b], b)"},
        "flows": ["S[a] -> I[a]: (force[a] + pulse*(t < 1) + 2)*S[a]", "I[a] ->: speed[a]*I[a]"],
        "equations": {"H[a]": "1e9*I[a] - (g + I[a])*H[a]"},
    }
    system = load_system(source)
    arrays = [system.indexed.shape(name).source() for name in "SIH"]
    points = {"k": np.array([0, 5, 5, np.nan]), "g": np.array([1, 1, 40, 3])}
    assert LeavingRates.of(system, points, arrays).fastest(points, 4).tolist() == [2, 15, 40, 3]
    assert LeavingRates.of(system, points, arrays[:2]).fastest(points, 4).tolist() == [2, 15, 15, 2]


@pytest.mark.slow
def test_stiff_points_skip_the_explicit_method():
    k = np.array([1e4, 2.0, 1e5])
    result = integrate(WARD, {"k": k, "level": 1}, ["outcome"], t_end=400)
    assert result.status == ["rescued", "ok", "rescued"]
    np.testing.assert_allclose(result.outcome, ward_outcomes(k, 1), rtol=1e-4)


@pytest.mark.slow
def test_a_study_that_is_stiff_throughout_compiles_only_the_stiff_method():
    result = integrate(WARD, {"k": [1e2, 1e5], "level": 1}, ["outcome"], t_end=400)
    assert trusted(result) and result.method == "rosenbrock"
    assert list(result.stage.task._kernels) == ["rosenbrock"]
