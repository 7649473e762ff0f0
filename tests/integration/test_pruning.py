"""States that nothing recorded can depend on are not integrated."""

import numpy as np
import pytest
from integrating import integrate, model, trusted

CHAIN = model(
    {"x": "-k*x", "y": "k*x - 2*y", "z": "2*y", "debt": "-1", "alarm": "1"},
    {"x": 1, "y": 0, "z": 0, "debt": 0, "alarm": 0},
    {"k": 1, "unread": 0},
    observe={"gone": "total(y)", "both": "x + y"},
    events=[
        {"when": "alarm > 1", "set": {"k": 0, "unread": 1}},
        {"when": "z > 0.1", "set": {"unread": 2}},
        {"at": 1, "set": {"debt": "debt + z"}},
    ],
    outcomes={"top": "peak(y)", "rises": "first(y > 0.1)"},
)


def states(result):
    return [
        state.value if state.op == "symbol" else state.value[0] for state in result.stage.task.problem.states
    ]


def test_only_what_is_kept_and_what_it_reads_is_integrated():
    result = integrate(CHAIN, t_end=2, keep=["both"], method="rk4", dt=0.01)
    assert states(result) == ["x", "y", "alarm", "k(t)"] and len(result.stage.task.problem.triggers) == 1
    assert result.status == ["ok"]  # `debt` would have gone negative
    assert result.final[0, 0] == pytest.approx(np.exp(-1) + (np.exp(-1) - np.exp(-2)) * np.exp(-2))


@pytest.mark.slow
def test_a_state_that_is_kept_is_still_flagged():
    assert integrate(CHAIN, t_end=2, keep=["debt"], method="rk4", dt=0.01).status == ["negative"]


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_outcomes_keep_their_measures_and_floors(in_memory):
    result = integrate(
        CHAIN, record=["outcome"], t_end=2, in_memory=in_memory, floor={"y": 1e-3}, method="taylor"
    )
    assert trusted(result) and not {"z", "debt"} & set(states(result))
    np.testing.assert_allclose(result.outcome[0], [0.25, -np.log((1 + np.sqrt(0.6)) / 2)], rtol=1e-4)
    assert result.stage.task.floors[states(result).index("y")] == 1e-3


@pytest.mark.slow
def test_kept_values_of_an_event_reach_their_elements_when_an_array_is_dropped():
    changes = {"unread[p]": 5, "c[p]": "c[p]/2"}
    source = {
        "dimensions": {"place": {"size": 5, "index": "p"}},
        "initial": {"unread[p]": 0, "c[p]": 0},
        "equations": {"unread[p]": 1, "c[p]": 1},
        "events": [{"when": "t > p", "after": 2, "values_from_trigger": True, "set": changes}],
    }
    result = integrate(source, t_end=8, keep=[f"c[{p}]" for p in range(1, 6)], in_memory=True)
    assert states(result) == ["c"]
    np.testing.assert_allclose(result.final[0], 6 - np.arange(1, 6) / 2)
