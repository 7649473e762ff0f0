"""Rt and from_R0."""

import json

import numpy as np
import pytest

import sweep
from sweep.dynamics.analysis.from_r0 import with_R0_explicit
from sweep.dynamics.reproduction.matrix_free.rt import effective_number
from sweep.dynamics.structure.regimes import steady_system
from sweep.errors import InputError
from sweep.model.loading import load_system
from tests.analysing import HOST_VECTOR, analyse, listed, model
from tests.analysis.test_labels import run
from tests.analysis.test_large_models import STRUCTURED, patches

SIR = {
    "infected": ["I"],
    "parameters": {"R0": 2.5, "beta": {"from_R0": "R0"}, "gamma": 0.1, "contact": 1, "rate": "beta*contact"},
    "initial": {"S": 900, "I": 100, "R": 0},
    "flows": ["S -> I: rate*S*I/(S + I + R)", "I -> R: gamma*I"],
    "events": [{"at": 5, "set": {"contact": 0.5}}],
}
SOLVER = {"t_end": 30, "times": [0, 4, 6, 30]}


def test_Rt_of_SIR_follows_the_susceptibles_and_the_events():
    study = {"model": SIR, "vary": {"R0": [0, 1.5, 4]}, "solver": SOLVER}
    result = run(**study, record=["Rt"], keep=["R"])
    exact = run(**study | {"solver": SOLVER | {"tolerance": 1e-10}}, record=["trajectory"])
    expected = exact["trajectory"].sel(state="S").values / 1000 * np.outer([0, 1.5, 4], [1, 1, 0.5, 0.5])
    assert result["beta"].values.tolist() == pytest.approx([0, 0.15, 0.4], rel=1e-15)
    assert (np.abs(result["Rt"] - expected) <= 2 * result["error"].values[:, None] * expected + 1e-10).all()
    assert (result["status"] == 1).all()
    assert (result["error"] <= 1e-4).all()


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "force", ["b*I/(1 + I)", "1 - exp(-b*I)", "b*sqrt(I)", "min(b*I, 0.5)", "b*I*(1 + I)", "b*I/(S + I)"]
)
def test_Rt_is_one_at_an_endemic_equilibrium(force):
    mapping = model("I", {"b": 6}, {"S": 1, "I": 0.1}, S=f"1 - S - ({force})*S", I=f"({force})*S - 1.5*I")
    system, state = load_system(mapping), listed(analyse(mapping, "equilibria"))[-1:]
    number = effective_number(system, ())
    assert state[0, 1] > 0.1
    assert number(system.inputs(), np.zeros(1), state[:, number.positions], None)[0] == pytest.approx(
        1, rel=1e-9
    )


def test_a_step_that_is_too_long_for_Rt_is_flagged():
    solver = SOLVER | {"method": "rk4", "dt": 2}
    result = run(model=SIR, vary={"R0": [0.5, 12]}, solver=solver, record=["Rt"])
    assert result["status"].values.tolist() == [1, 4]


def test_from_R0_finds_a_parameter_on_which_R0_depends_in_any_way():
    for name, target in (("b", 4.0), ("g", 4.0), ("g", 1e3), ("a", 0.3)):
        parameters = HOST_VECTOR["parameters"] | {"wanted": target, name: {"from_R0": "wanted"}}
        result = run(model=HOST_VECTOR | {"parameters": parameters}, record=["R0"])
        assert result["R0"].item() == pytest.approx(
            np.nan if target == 1e3 else target, rel=1e-13, nan_ok=True
        )
        assert np.isnan(result[name].item()) == (target == 1e3)


def test_from_R0_in_a_large_model():
    mapping = patches(14, 9)
    mapping["parameters"] |= {"target": 2, "beta": {"from_R0": "target + 1"}}
    result = run(model=mapping, vary={"target": [0.5, 2], "gamma[3]": [0.1, 0.2]}, record=["R0"])
    np.testing.assert_allclose(result["R0"].transpose("target", ...), [[1.5, 1.5], [3, 3]], rtol=1e-10)
    assert (result["beta"].diff("gamma[3]") > 0).all()


def test_refusals():
    with pytest.raises(InputError, match="'Rt' needs the times"):
        sweep.Study(model=SIR, record=["Rt"], solver={"t_end": 1}).run()
    with pytest.raises(InputError, match="sets R0 through from_R0"):
        sweep.Study(model=SIR | {"events": []}, threshold={"parameter": "R0"}).run()


@pytest.mark.slow
@pytest.mark.skipif(not STRUCTURED.is_dir(), reason="the structured models are not beside the project")
def test_the_towns_have_their_Rt():
    expected = json.loads((STRUCTURED / "expected.json").read_text())["towns"][1]
    solver = {"t_end": 365, "times": [60, 120, 365], "method": "rk4", "dt": 0.5}
    result = run(model=STRUCTURED / "towns.toml", set=expected["set"], record=["Rt"], solver=solver)
    assert result["Rt"].values.tolist() == pytest.approx(list(expected["Rt"].values()), rel=1e-7)


def test_a_parameter_from_R0_gets_a_formula_where_R0_is_a_power_of_it():
    def explicit(name):
        parameters = HOST_VECTOR["parameters"] | {"wanted": 3, name: {"from_R0": "wanted"}}
        return with_R0_explicit(load_system(HOST_VECTOR | {"parameters": parameters}))

    for name in "ab":
        assert analyse(explicit(name), "R0", g=[0.1, 0.5], wanted=[2, 5])["R0"] == pytest.approx([2, 5])
    with pytest.raises(InputError, match="no formula that a branch could follow"):
        steady_system(explicit("g"))


def test_scenarios_change_the_solved_value_or_replace_it():
    scenarios = {"none": {}, "half": {"beta": "0.5*beta"}, "fixed": {"beta": 0.2}}
    result = run(model=SIR | {"scenarios": scenarios}, scenario=list(scenarios), record=["Rt"], solver=SOLVER)
    assert result["beta"].values.tolist() == pytest.approx([0.25, 0.25, 0.2])
    assert result["Rt"].sel(time=0).values.tolist() == pytest.approx([2.25, 1.125, 1.8])
