"""Seeded random models: whatever is reported must be true of the equations, and nothing else is raised."""

import itertools
import random
import warnings

import numpy as np
import pytest
from analysing import analyse, listed, model
from scipy.optimize import root

from sweep.dynamics.analysis.preconditions import refusal
from sweep.model.loading import load_system
from sweep_kernels.symbolic.graph import evaluate
from tests.analysing import ANALYSIS_RECORDS

STATES, PARAMETERS = "xyz", "abcd"


def rates_of(system):
    return lambda x: np.array(
        evaluate(system.equations.values(), system.inputs() | dict(zip(STATES, x, strict=True)))
    )


def reaction_network(chance):
    """Inflows, losses, and flows of first or second order, some of them saturating."""
    rates = {
        state: f"{chance.choice(['0', *PARAMETERS])} - {chance.choice(PARAMETERS)}*{state}"
        for state in STATES
    }
    for _ in range(chance.randint(2, 4)):
        source, target = chance.sample(STATES, 2)
        helper = chance.choice(["1", target, target, f"{target}/(1 + {target})", f"{target}^2", *STATES])
        flow = f"{chance.randint(1, 9)}*{chance.choice(PARAMETERS)}*{source}*{helper}"
        rates[source] += f" - {flow}"
        rates[target] += f" + {flow}"
    return model("", {p: chance.uniform(0.1, 3) for p in PARAMETERS}, dict.fromkeys(STATES, 1), **rates)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", range(25))
def test_the_list_holds_true_equilibria_and_every_one_that_scipy_finds(seed):
    system = load_system(reaction_network(random.Random(seed)))
    result, rates = analyse(system, "equilibria", max_equilibria=12), rates_of(system)
    found = listed(result)
    for state in found:
        assert rates(state) == pytest.approx(0, abs=1e-9)
    for start in itertools.product([0.03, 0.5, 6], repeat=3):
        solution = root(rates, start, tol=1e-12)
        if np.abs(solution.fun).max() < 1e-12 and solution.x.min() > -1e-10:
            assert np.isclose(found, solution.x, atol=1e-7).all(axis=1).any()


def expression(chance, depth):
    if depth == 0:
        return chance.choice([*STATES, *STATES, *PARAMETERS, "1", "0.3", "1e30"])
    a, b, c = (expression(chance, chance.randrange(depth)) for _ in range(3))
    plain = [f"({a} {sign} {b})" for sign in "++--***/"]
    odd = [
        f"exp(-{a})",
        f"sqrt({a})",
        f"min({a}, {b})",
        f"({a})^{b}",
        f"({a} if {b} < {c} else {c})",
        f"floor({a})",
    ]
    return chance.choice(plain * 2 + odd)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", range(40))
def test_any_equations_get_a_result_or_a_refusal(seed):
    chance = random.Random(seed)
    rates = {state: expression(chance, 3) for state in STATES}
    rates["x"] = f"x*({rates['x']})"
    values = {p: chance.choice([0, 1, -1, 0.5, 2]) for p in PARAMETERS}
    extra = (
        {"new_infections": {"x": "a*x*y"}} if seed % 4 == 0 else {"signed": ["z"]} if seed % 4 == 1 else {}
    )
    system = load_system(model("x", values, dict.fromkeys(STATES, 1), **rates, **extra))
    records = [record for record in ANALYSIS_RECORDS if refusal(system, record, varied=["b"]) is None]
    with warnings.catch_warnings(action="error"):
        result = analyse(system, *records, solve_for={"parameter": "a"}, b=[values["b"], 0.7])
    assert "not_computed" not in result["stability"]
    assert not (result["equilibrium"][:, :, :2] < 0).any()
