"""PEtab problems as petab.md describes them: a small one with a closed form, and any published ones."""

import numpy as np
import pandas as pd
import pytest
import sbml_files
from scipy import stats
from support import SHARED

import sweep
from sweep.cli import main
from sweep.errors import InputError

pytestmark = pytest.mark.slow  # the petab library takes seconds to import

PUBLISHED = SHARED / "petab"
published = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the problems in ../shared/petab are absent")
TIMES = np.array([0.0, 1, 1, 4])
FILES = {
    "problem.yaml": """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
""",
    "model.xml": sbml_files.sbml(
        Compartments=sbml_files.compartment(1),
        Species=sbml_files.species("X", 10),
        Parameters=sbml_files.parameters(k=9),
        Rules=sbml_files.setting("rateRule", X="-k*X"),
    ),
    "parameters.tsv": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
k_a|log10|0.01|10|0.3|1
k_b|lin|0|2|0.7|1
gain|log|0.1|10|2|1
t|lin|0|1|0.25|0
""",
    "conditions.tsv": "conditionId|k|X\na|k_a|\nb|k_b|5\nunused|1|1\n",
    "observables.tsv": """\
observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
y|observableParameter1_y*X + piecewise(t, time > 2, 0)|noiseParameter1_y|lin|normal
z|X^2|t*noiseParameter1_z|log10|normal
""",
    "measurements.tsv": "observableId|simulationConditionId|measurement|time|"
    "observableParameters|noiseParameters\n"
    + "".join(f"y|a|{9 + row}|{time}|gain|{1 + row}\n" for row, time in enumerate(TIMES))
    + "y|b|3|2|1.5|gain\ny|b|4|1|gain|gain\nz|b|2|3||gain\n",
}


def problem(folder, file="", old="", new=""):
    """The problem's files, with one change in one of them."""
    assert old in FILES.get(file, "")
    for name, text in FILES.items():
        text = text.replace(old, new) if name == file else text
        (folder / name).write_text(text.replace("|", "\t"))
    return folder / "problem.yaml"


def truth(k_a, k_b, gain):
    in_a = stats.norm.logpdf(
        [9, 10, 11, 12], gain * 10 * np.exp(-k_a * TIMES) + 0.25 * (TIMES > 2), [1, 2, 3, 4]
    )
    in_b = stats.norm.logpdf([3, 4], np.array([1.5, gain]) * 5 * np.exp(-k_b * np.array([2, 1])), gain)
    logged = stats.norm.logpdf(np.log10(2), np.log10(25 * np.exp(-6 * k_b)), 0.25 * gain) - np.log(
        2 * np.log(10)
    )
    return in_a.sum() + in_b.sum() + logged


def test_conditions_placeholders_replicates_and_scales_give_the_specified_likelihood(tmp_path):
    study = sweep.Study.load(problem(tmp_path))
    function, point = study.compile(), {"k_a": 0.2, "k_b": 0.9, "gain": 1.3}
    assert {name: study.model.parameters[name] for name in function.names} == {
        "k_a": 0.3,
        "k_b": 0.7,
        "gain": 2,
    }
    assert function(**point)["log_likelihood"] == pytest.approx(truth(**point), rel=1e-6)
    for name, slope in function.gradient(**point).items():
        up, down = (truth(**point | {name: point[name] + step}) for step in (1e-6, -1e-6))
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_the_commands_read_a_problem(tmp_path, capsys):
    path = str(problem(tmp_path))
    assert main(["show", path]) == 0
    assert "k_a" in capsys.readouterr().out
    for command in (["run"], ["fit", "--best"]):
        assert main([*command, path, "-o", store := str(tmp_path / f"{command[0]}.zarr")]) == 0
        result = sweep.open(store)
        point = {name: float(np.ravel(result[name])[0]) for name in ("k_a", "k_b", "gain")}
        assert np.ravel(result["log_likelihood"])[0] == pytest.approx(truth(**point), rel=1e-5)
    assert main(["plot", store, "-o", str(tmp_path / "fit.png")]) == 0


def test_priors_are_those_of_the_parameter_table(tmp_path):
    path = problem(tmp_path)
    table = pd.read_csv(tmp_path / "parameters.tsv", sep="\t")
    table["objectivePriorType"] = ["parameterScaleNormal", "normal", "parameterScaleUniform", None]
    table["objectivePriorParameters"] = ["-1;0.1", "1;0.1", "0;1", None]
    table.to_csv(tmp_path / "parameters.tsv", sep="\t", index=False)
    with pytest.warns(sweep.SweepWarning, match="likelihood alone"):
        result = sweep.Study.load(path).run()
    draws = np.array([np.log10(result["k_a"]), result["k_b"], np.log(result["gain"])])
    np.testing.assert_allclose(draws.mean(axis=1), [-1, 1, 0.5], atol=2e-3)
    np.testing.assert_allclose(draws.std(axis=1), [0.1, 0.1, 12**-0.5], atol=2e-3)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("problem.yaml", "format_version: 1", "format_version: 2.0.0", "format_version 2"),
        ("problem.yaml", "format_version: 1", "", "not a PEtab problem"),
        ("problem.yaml", "[model.xml]", "[model.xml", "cannot be read"),
        ("problem.yaml", "[model.xml]", "[model.xml, model.xml]", "several models"),
        ("problem.yaml", "[conditions.tsv]", "[absent.tsv]", "no file 'absent.tsv'"),
        ("problem.yaml", "[conditions.tsv]", "['file:///absent.tsv']", "files at a URL"),
        ("parameters.tsv", "0.3|1", "0,3|1", "row 1.*nominalValue '0,3' is not"),
        ("observables.tsv", "lin|normal", "lin|laplace", "row 1.*noiseDistribution laplace"),
        ("observables.tsv", "X^2", "sec(X)", "the function sec"),
        ("observables.tsv", "X^2", "X^2*unknown", "(?s)not a valid PEtab.*unknown"),
        ("measurements.tsv", "z|b|2|3", "z|b|2|inf", "row 7.*steady state"),
        (
            "measurements.tsv",
            "noiseParameters\ny|a|9|0.0|gain|1",
            "noiseParameters|preequilibrationConditionId\ny|a|9|0|gain|1|b",
            "preequilibration",
        ),
        (
            "parameters.tsv",
            "estimate\nk_a|log10|0.01|10|0.3|1",
            "estimate|objectivePriorType|objectivePriorParameters\nk_a|log10|0.01|10|0.3|1|laplace|1;2",
            "the prior laplace",
        ),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, file, old, new, message):
    with pytest.raises(InputError, match=message):
        sweep.Study.load(problem(tmp_path, file, old, new))


@published
@pytest.mark.parametrize("name", ["Bertozzi_PNAS2020", "Giordano_Nature2020", "Rahman_MBS2016"])
def test_the_nominal_values_give_the_authors_simulations(name):
    (path,), (simulated,) = (PUBLISHED / name).glob("*.yaml"), (PUBLISHED / name).glob("simul*.tsv")
    settings = dict(sweep.Study.load(path)._source.document.data)
    for key in ("vary", "design"):
        del settings[key]
    settings |= {"model": sweep.Study.load(path).model, "record": ["pointwise_log_likelihood"]}
    settings["solver"] = settings["solver"] | {"tolerance": 1e-8}
    means = sweep.Study(**settings).run()["pointwise_mean"]
    table = pd.read_csv(simulated, sep="\t")
    labels = [f"{row.observableId}@{row.time:g}" for row in table.itertuples()]
    assert len(labels) == means.size
    np.testing.assert_allclose(means.sel(data_point=labels), table["simulation"], rtol=1e-5, atol=1e-12)


@published
@pytest.mark.parametrize(("name", "mark"), [("Bertozzi_PNAS2020", -158.864), ("Rahman_MBS2016", -21.1535)])
def test_the_best_fit_is_the_best_that_is_known(name, mark):
    (path,) = (PUBLISHED / name).glob("*.yaml")
    assert sweep.Study.load(path).best_fit().attrs["fit"]["best_log_likelihood"] == pytest.approx(
        mark, abs=0.1
    )
