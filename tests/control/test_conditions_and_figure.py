"""What `sweep show --control` prints, what `sweep plot` draws, and the experiment that uses both."""

import re
import shlex
import shutil

import matplotlib
import numpy as np
import pytest
from support import ROOT

import sweep
from sweep.cli import main

EXAMPLE = ROOT / "examples/two_strain_tb/study.toml"


def printed(capsys, study, *more):
    assert main(["show", str(study), "--control", *more]) == 0
    return capsys.readouterr().out


def formulas(text):
    """Each `name = formula` as Python, which evaluates it apart from the product. A later one has a prime."""
    found = {}
    for name, formula in re.findall(r"(?m)^  (\S+) += (.*)", text):
        found[name + "'" * (name in found)] = formula.replace("^", "**")
    return found


@pytest.mark.slow
def test_the_printed_conditions_hold_on_the_computed_solution(capsys):
    found, model = formulas(printed(capsys, EXAMPLE)), EXAMPLE.with_name("model.toml")
    control = {
        "minimise": "total(L2 + I2 + B1/2*u1^2 + B2/2*u2^2)",
        "bounds": dict.fromkeys(("u1", "u2"), [0.05, 0.95]),
    }
    solver = {"t_end": 5, "times": [3.999, 4, 4.001, 4.599, 4.6, 4.601], "tolerance": 1e-7}
    result = sweep.Study(model, control=control, solver=solver, record=["trajectory"]).run()
    states = list(result["state"].values)
    for row in (1, 4):
        now = result.isel(time=row)
        names = dict(sweep.Model.load(model).parameters)
        names |= dict(zip(states, now["trajectory"].values, strict=True))
        names |= {f"lambda_{x}": value for x, value in zip(states, now["adjoint"].values, strict=True)}
        controls = [eval(found[x], names) for x in ("u1", "u2")]
        np.testing.assert_allclose(controls, now["control"], atol=1e-6)
        names |= {"u1": controls[0], "u2": controls[1]}
        slopes = (result["adjoint"][row + 1] - result["adjoint"][row - 1]) / 0.002
        np.testing.assert_allclose([eval(found[f"dlambda_{x}/dt"], names) for x in states], slopes, atol=1e-4)


def test_the_conditions_for_linear_and_other_controls_and_a_final_cost(tmp_path, capsys):
    (study := tmp_path / "study.toml").write_text("""
        control = { minimise = "total(x*u + exp(w)) + 3*final(x)^2", bounds = { u = [0, "top"], w = [0, 1] } }
        [model]
        parameters = { u = 0, w = 0, top = 2, rate = "5*u" }
        initial = { x = 1 }
        equations = { x = "w - rate*x" }
    """)
    text = printed(capsys, study)
    found, names = formulas(text), {"x": 0.3, "u": 0.7, "w": 0.2, "lambda_x": 1.1, "rate": 3.5, "exp": np.exp}
    values = [eval(found[name], names) for name in ("dlambda_x/dt", "lambda_x", "phi_u", "phi_w")]
    np.testing.assert_allclose(values, [0.7 * (5.5 - 1), 1.8, 0.3 * (1 - 5.5), np.exp(0.2) + 1.1])
    assert (found["u"], found["u'"]) == ("0 where it is positive", "top where it is negative")
    assert r"\frac{d\lambda_{x}}{dt} &=" in printed(capsys, study, "--latex")
    assert main(["show", "sir", "--control"]) != 0
    assert "needs a study file" in capsys.readouterr().err


@pytest.mark.slow
def test_the_experiment_finds_what_its_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "experiments/tb_control", tmp_path / "study"))
    matplotlib.use("agg")
    drivers = tmp_path / "study/drivers.toml"
    drivers.write_text(re.sub(r"(?m)^n = \d+", "n = 64", drivers.read_text()))
    for command in re.findall(r"(?m)^sweep (.*)", (tmp_path / "study/README.md").read_text()):
        assert main(shlex.split(command)) == 0, command
    result = sweep.open("strategies.zarr")
    table = sweep.cost_effectiveness(result, "outcome.cost", "outcome.deaths", baseline="none")
    assert list(table["scenario"].values[table["dominated"].values]) == ["finding", "holding", "vaccine"]
    ranks = sweep.open("drivers.zarr")["prcc"].sel(output="objective").to_series().abs()
    assert set(ranks.nlargest(3).index) == {"A", "v2", "d1"}

    panels = sweep.plot.figure(result).axes
    assert [ax.get_ylabel()[:2] for ax in panels] == ["u1", "u2", "u3", "S:", "E:", "I:"]
    drawn = np.array([line.get_ydata() for line in panels[1].lines])
    np.testing.assert_allclose(drawn, result["control"].sel(input="u2"))
    (alone,) = sweep.plot.figure(result, of="control.u2", select={"scenario": "all"}).axes
    np.testing.assert_allclose(alone.lines[0].get_ydata(), drawn[-1])
