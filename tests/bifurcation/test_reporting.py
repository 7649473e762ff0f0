"""What a continuation says and keeps: progress, Ctrl-C, what it leaves out, strains and periods."""

import contextlib

import numpy as np
import pytest
import tomli_w
from matplotlib.figure import Figure

import sweep
from sweep.bifurcation import branches, curves
from sweep.bifurcation.cycles import branches as cycle_branches
from sweep.bifurcation.summary import summarise_branches
from sweep.cli import main

# Strain 1 has R0 = 10 b1, and strain 2 has R0 = 2.
STRAINS = {
    "infected": ["I1", "I2"],
    "parameters": {"b1": 0.1},
    "initial": {"S": 1, "I1": 0.1, "I2": 0.1},
    "equations": {"S": "0.1*(1 - S) - S*(b1*I1 + 0.2*I2)", "I1": "(b1*S - 0.1)*I1", "I2": "(0.2*S - 0.1)*I2"},
}
# Roessler's system, whose cycle doubles at about c = 2.83, 3.84 and 4.12.
ROESSLER = {
    "parameters": {"c": 2.5},
    "initial": {"x": 1, "y": 1, "z": 1},
    "signed": ["x", "y"],
    "equations": {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"},
}


def stopping(monkeypatch, module, words):
    """Presses Ctrl-C as the work with these words is announced. Gives all that was announced."""
    said = []

    @contextlib.contextmanager
    def announced(what):
        said.append(what)
        if words in what:
            raise KeyboardInterrupt
        yield

    monkeypatch.setattr(module, "announced", announced)
    return said


def labels(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def test_strains_are_told_apart():
    found = sweep.Study(STRAINS, vary={"b1": {"from": 0.05, "to": 0.18}}).branch()
    assert sorted(found["branch_infected"].values) == ["", "I1", "I2"]
    assert "endemic with I2 alone" in summarise_branches(found)
    ax = sweep.plot.bifurcation_diagram(found, "S", ax=Figure().subplots())
    assert {"endemic, unstable with I1 alone", "endemic, stable with I2 alone"} <= set(labels(ax))
    assert len({line.get_color() for line in ax.lines if "endemic" in line.get_label()}) == 2
    with pytest.raises(sweep.InputError, match="--cycles"):
        sweep.plot.bifurcation_diagram(found, "period", ax=ax)


def test_an_interruption_keeps_the_branches_that_are_done(tmp_path, monkeypatch, capsys):
    study, store = tmp_path / "study.toml", tmp_path / "out.zarr"
    study.write_text(tomli_w.dumps({"model": STRAINS, "vary": {"b1": {"from": 0.05, "to": 0.18}}}))
    whole = sweep.Study.load(study).branch()
    stopping(monkeypatch, branches, "branch 0")
    assert main(["branch", study, "-o", store]) == 1 and not store.exists()
    stopping(monkeypatch, branches, "branch 2")
    assert main(["branch", study, "-o", store]) == 1
    assert "The branches that were done are in" in capsys.readouterr().err
    with pytest.warns(sweep.SweepWarning, match="interrupted"):
        kept = sweep.open(store)
    steps = kept.sizes["step"]
    np.testing.assert_array_equal(kept["equilibrium"], whole["equilibrium"][:2, :steps])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_an_interruption_keeps_the_curves_that_are_done(monkeypatch):
    stopping(monkeypatch, curves, "curve 1")
    with pytest.raises(KeyboardInterrupt) as stop:
        sweep.Study(
            "tb_detection", vary={"A": {"from": 1, "to": 300}, "d1": {"from": 0.4, "to": 0.5}}
        ).branch()
    assert stop.value.dataset.sizes["curve"] == 1


@pytest.mark.slow
def test_each_doubling_that_is_not_followed_is_named(monkeypatch):
    said = stopping(monkeypatch, cycle_branches, "cycle branch 2")
    with pytest.raises(KeyboardInterrupt) as stop:
        sweep.Study(ROESSLER, vary={"c": {"from": 2.6, "to": 3.9}}).branch(cycles=True)
    found = stop.value.dataset
    assert found.sizes["cycle_branch"] == 2 and any(
        "1 from the period doubling at c = 2.83" in x for x in said
    )
    (note,) = (note for note in found.attrs["notes"] if "not followed" in note)
    assert "period doubling at c = 3.83" in note and "interrupted" in note

    ax = sweep.plot.bifurcation_diagram(found, "period", ax=Figure().subplots())
    periods = np.concatenate([line.get_ydata() for line in ax.lines if "cycle" in line.get_label()])
    assert set(periods[periods > 0]) == set(found["cycle_period"].values[found["cycle_period"].values > 0])
    assert "Interrupted" in ax.get_title("left")

    stopping(monkeypatch, cycle_branches, "no such words")
    monkeypatch.setattr(cycle_branches, "MAX_BRANCHES", 1)
    notes = sweep.Study(ROESSLER, vary={"c": {"from": 2.6, "to": 2.9}}).branch(cycles=True).attrs["notes"]
    assert any("period doubling at c = 2.83" in note and "the limit is" in note for note in notes)


@pytest.mark.slow
def test_a_loop_between_two_branch_points_is_followed_once():
    """Cycles with z = 0 have branch points at p = -0.87 and 0.87, which a circle in p and z joins."""
    growth = "(p + 2 - x^2 - y^2)"
    model = {
        "parameters": {"p": 0},
        "initial": {"x": 1, "y": 0, "z": 1},
        "signed": ["x", "y", "z"],
        "equations": {"x": f"{growth}*x - y", "y": f"{growth}*y + x", "z": "0.1*z*(0.87^2 - p^2 - z^2)"},
    }
    found = sweep.Study(model, vary={"p": {"from": -2.3, "to": 1.4}}).branch(cycles=True)
    assert found["cycle_ends"].values.tolist() == [["hopf", "range"], ["branch_point_of_cycles", "loop"]]
    p, z = (x[1].dropna("cycle_step") for x in (found["cycle_value"], found["cycle_max"].sel(state="z")))
    np.testing.assert_allclose(np.hypot(p, z), 0.87, atol=1e-6)
    assert np.abs(np.diff(np.unwrap(np.arctan2(z, p)))).sum() == pytest.approx(2 * np.pi, rel=0.01)
