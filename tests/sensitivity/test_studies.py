"""From model and study files to indices, through the real kernels."""

import itertools
import math

import numpy as np
import pytest
import xarray as xr
from sensitivity.formulas import ISHIGAMI_FIRST, ISHIGAMI_PAIR, ISHIGAMI_TOTAL, covers

import sweep
from sweep.cli import main

ISHIGAMI = """
name = "ishigami"
[parameters]
x1 = 0
x2 = 0
x3 = 0
[observe]
y = "sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)"
raised = "y + 1e6"
"""
ISHIGAMI_STUDY = """
model = "model.toml"
record = ["final"]
[vary]
x1 = { from = "-pi", to = "pi" }
x2 = { from = "-pi", to = "pi" }
x3 = { from = "-pi", to = "pi" }
[solver]
t_end = 0
[sensitivity]
of = ["final.y", "final.raised"]
[design]
kind = "saltelli"
n = 8192
"""
WEIGHTS = {"x1": 0, "x2": 1, "x3": 4.5, "x4": 9, "x5": 99, "x6": 99}
G_FUNCTION = "\n".join(
    ['name = "g"', "[parameters]", *(f"{name} = 0.5" for name in WEIGHTS), "[observe]", 'raised = "y + 1e6"']
    + ['y = "' + "*".join(f"(abs(4*{name} - 2) + {a})/(1 + {a})" for name, a in WEIGHTS.items()) + '"']
)
G_STUDY = ISHIGAMI_STUDY.replace(
    ISHIGAMI_STUDY[ISHIGAMI_STUDY.index("x1") : ISHIGAMI_STUDY.index("[solver]")],
    '"*" = { plus_minus = "100%" }\n',
)


def g_closed(names):
    """The share of the variance that these factors and their interactions explain."""
    parts = {name: 1 + 1 / (3 * (1 + a) ** 2) for name, a in WEIGHTS.items()}
    return (math.prod(parts[name] for name in names) - 1) / (math.prod(parts.values()) - 1)


def g_indices(groups):
    first = [g_closed(group) for group in groups]
    return np.array(first), np.array([1 - g_closed(WEIGHTS.keys() - set(group)) for group in groups])


@pytest.fixture
def study(tmp_path):
    def save(model, text):
        (tmp_path / "model.toml").write_text(model)
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return save


def assert_matches(result, first, total):
    for name, truth in (("sobol_first", first), ("sobol_total", total)):
        assert covers(result, name, truth).all() and result[f"{name}_converged"].all()
        np.testing.assert_allclose(result[name], [truth, truth], atol=0.01)


def test_ishigami_by_the_command(study, tmp_path, capsys):
    assert main(["run", study(ISHIGAMI, ISHIGAMI_STUDY + "second_order = true"), "-o", tmp_path / "out"]) == 0
    assert "Sobol indices, with 95% bounds" in capsys.readouterr().out
    result = xr.open_zarr(tmp_path / "out").load()
    assert result["sobol_total"].dims == ("output", "factor")
    assert_matches(result, ISHIGAMI_FIRST, ISHIGAMI_TOTAL)
    for pair, truth in zip(itertools.combinations(range(3), 2), (0, ISHIGAMI_PAIR, 0), strict=True):
        assert covers(result, "sobol_second", truth)[:, *pair].all()


def test_ishigami_with_its_interaction_inside_a_group(study):
    result = sweep.Study.load(study(ISHIGAMI, ISHIGAMI_STUDY + 'groups = { ends = ["x1", "x3"] }')).run()
    truth = np.array([1 - ISHIGAMI_FIRST[1], ISHIGAMI_FIRST[1]])
    assert result["factor"].values.tolist() == ["ends", "x2"]
    assert_matches(result, truth, truth)


@pytest.mark.parametrize(
    ("option", "groups"),
    [
        ("", [[name] for name in WEIGHTS]),
        ('groups = { a = ["x1", "x3"], b = ["x2", "x5", "x6"] }', [["x1", "x3"], ["x2", "x5", "x6"], ["x4"]]),
    ],
)
def test_the_g_function(study, option, groups):
    assert_matches(sweep.Study.load(study(G_FUNCTION, G_STUDY + option)).run(), *g_indices(groups))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "text", "truths"),
    [
        pytest.param(ISHIGAMI, ISHIGAMI_STUDY, (ISHIGAMI_FIRST, ISHIGAMI_TOTAL), id="ishigami"),
        pytest.param(G_FUNCTION, G_STUDY, g_indices([[name] for name in WEIGHTS]), id="g"),
    ],
)
def test_bounds_cover_the_truth_over_200_seeds(study, model, text, truths):
    hits = []
    for seed in range(200):
        result = sweep.Study.load(study(model, text.replace("8192", f"128\nseed = {seed}"))).run(workers=1)
        hits.append([covers(result, "sobol_first", truths[0]), covers(result, "sobol_total", truths[1])])
    assert np.mean(hits, axis=0).min() >= 0.9


def test_every_kind_of_output_of_an_epidemic_model(tmp_path):
    """Of the two factors only beta is in the equations, so it explains all of every output."""
    model = {
        "infected": ["I"],
        "parameters": {"beta": 0.3, "gamma": 0.2, "mu": 0.02, "idle": 1},
        "initial": {"S": 0.99, "I": 0.01},
        "equations": {"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
    }
    outputs = ["R0", "stability.endemic", "final.I", "peak.I", "peak_time.I", "trajectory.I"]
    result = sweep.Study(
        model=model,
        vary={"beta": {"from": 0.1, "to": 0.9}, "idle": {"plus_minus": "10%"}},
        design={"kind": "saltelli", "n": 1024},
        solver={"t_end": 10, "times": [0, 5, 10]},
        sensitivity={"of": outputs},
    ).run(tmp_path / "out")
    assert result["output"].values.tolist() == outputs
    np.testing.assert_allclose(result["sobol_total"].sel(time=10), [[1, 0]] * 6, atol=0.02)
    assert result["sobol_total"].sel(output="trajectory.I", time=0).isnull().all()
    later = sweep.indices(tmp_path / "out", ["elasticity.beta", "final.S"])
    np.testing.assert_allclose(later["sobol_total"], [[np.nan, np.nan], [1, 0]], atol=0.02)


@pytest.mark.slow
def test_a_run_that_blows_up_is_kept_and_reported():
    model = {"parameters": {"a": 1, "b": 1}, "initial": {"x": 1}, "equations": {"x": "a*x^2"}}
    vary = {"a": {"from": 0, "to": 1.02}, "b": {"from": 0, "to": 1}}
    options = {"design": {"kind": "lhs", "n": 1000}, "solver": {"t_end": 1}, "record": ["final"]}
    with pytest.warns(UserWarning):
        result = sweep.Study(model=model, vary=vary, sensitivity={"of": ["final.x"]}, **options).run()
    assert result["prcc"].isnull().all() and result["indices_flagged"] >= (result["a"] >= 1).sum() > 0
    assert "to 1.02" in result["indices_note"].item() or "to 1.019" in result["indices_note"].item()
    with pytest.warns(UserWarning, match="leave out"):
        assert sweep.indices(result, drop_flagged=True)["prcc"].sel(factor="a") == pytest.approx(1)


def test_a_refusal_comes_before_any_work(study, tmp_path, capsys):
    text = ISHIGAMI_STUDY.replace('"saltelli"', '"lhs"').replace("of = ", 'method = "sobol"\nof = ')
    assert main(["run", study(ISHIGAMI, text), "-o", tmp_path / "out"]) == 2
    assert "line 11" in (message := capsys.readouterr().err) and "PRCC" in message
    assert not (tmp_path / "out").exists()
