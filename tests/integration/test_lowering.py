"""A problem keeps its flows, and both of its forms agree on the parameters that events change."""

import numpy as np
import pytest
from integrating import integrate

from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep_kernels.symbolic import evaluate, symbol

# An event sets one element of `loss`. The others keep their formula or number, and follow a change in `base`.
CHAIN = {
    "name": "chain",
    "dimensions": {"stage": {"size": 3, "index": "k"}},
    "parameters": {"base": 0.1, "move": 0.5, "loss[k]": "k*base", "loss[3]": 0.7},
    "initial": {"E[k]": 1, "clock": 0},
    "flows": ["E[k] -> E[k + 1]: move*E[k]", "E[k] -> : loss[k]*E[k]"],
    "equations": {"clock": "1"},
    "events": [{"at": 1, "set": {"base": 0.3, "loss[1]": 0.05}}],
}


def test_the_written_out_flows_follow_the_changed_parameters():
    system = load_system(CHAIN)
    problem = problem_of(system, in_memory=False)
    assert [state.value for state in problem.states[4:]] == ["base(t)", "loss[1](t)"]
    one, two, three = map(symbol, ("E[1]", "E[2]", "E[3]"))
    ends = [(one, two), (two, three), (one, None), (two, None), (three, None)]
    assert [(flow.source, flow.target) for flow in problem.flows] == ends
    values = system.inputs() | {"E[1]": 2, "E[2]": 3, "E[3]": 5, "base(t)": 0.3, "loss[1](t)": 0.05}
    rates = evaluate([flow.rate for flow in problem.flows], values)
    np.testing.assert_allclose(rates, [0.5 * 2, 0.5 * 3, 0.05 * 2, 0.6 * 3, 0.7 * 5])


def test_a_problem_in_memory_keeps_each_flow_as_one_array():
    model = load_system(CHAIN).indexed
    flows = problem_of(load_system(CHAIN), in_memory=True).flows
    assert [(one.source, one.target) for one in flows] == [(one.source, one.target) for one in model.flows]


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_either_form_gives_the_closed_form(in_memory):
    result = integrate(CHAIN, {"move": 0}, in_memory=in_memory, t_end=2, tolerance=1e-8)
    np.testing.assert_allclose(result.final[0, :3], np.exp([-0.15, -0.8, -1.4]), rtol=1e-7)
