"""Elements of arrays as factors, and relative scenarios, against closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from policy_model import SIR

import sweep
from sweep.design.reading import read_design
from sweep.study.planning import nominal_values

# x[a] decays from people[a] at the rate k[a].
AGES = {
    "dimensions": {"age": {"labels": ["0-4", "5-64", "65+"], "index": ["a", "b"]}},
    "parameters": {"k[a]": [1, 2, 0], "people[a]": [10, 20, 30], "scale": 1},
    "initial": {"x[a]": "people[a]"},
    "flows": ["x[a] ->: scale*k[a]*x[a]"],
    "observe": {"left": "sum(x)"},
}
TIMED = {"record": ["final"], "solver": {"t_end": 1}}
AROUND = {"plus_minus": "20%"}


def design_of(**settings):
    source = sweep.Study(AGES, **TIMED, **settings)._planner.source
    return read_design(source.document, *nominal_values(source), shapes=source.system.indexed.shapes)


def test_elements_are_varied_crossed_and_changed_by_a_scenario(tmp_path):
    result = sweep.Study(
        AGES,
        scenario=["none", "faster"],
        scenarios={"none": {}, "faster": {"k[a]": "2*k[a]"}},
        cross={"k[ 65+ ]": [0, 3]},
        vary={"people[a]": AROUND, "people[65+]": {"from": 0, "to": 1}},
        design={"kind": "saltelli", "n": 256, "groups": {"young": ["people[0-4]", "people[5-64]"]}},
        sensitivity={"of": "final.x[65+]"},
        **TIMED,
    ).run(tmp_path / "out.zarr")
    assert result["final"].dims == ("scenario", "k[65+]", "sample", "state")
    assert result["people[65+]"].max() < 1 and 16 < result["people[5-64]"].min() < 17
    cell = result.sel({"scenario": "faster", "k[65+]": 3})
    truth = np.exp([-2, -4, -6]) * np.column_stack([cell[f"people[{age}]"] for age in ("0-4", "5-64", "65+")])
    np.testing.assert_allclose(sweep.strata(cell["final"], "x"), truth, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(cell["sobol_total"], [[0, 1]], atol=0.02)
    summary = sweep.summarise(tmp_path / "out.zarr", "final.x", select={"scenario": "faster", "k[65+]": 3})
    np.testing.assert_allclose(summary["mean"], truth.mean(axis=0), rtol=1e-4)
    found = sweep.discover(result, "final.x[0-4] > 4 and people[ 65+ ] > 0.5", select={"scenario": "none"})
    assert found["low"].sel(box=1, factor="people[0-4]") == pytest.approx(4 * np.e, rel=5e-3)


def test_the_threshold_of_an_element():
    threshold = {"parameter": "k[65+]", "to": 5, "of": "final.x[65+]", "equals": "people[0-4]"}
    result = sweep.Study(
        AGES, vary={"people[0-4]": [5, 15, 40]}, threshold=threshold, solver={"t_end": 1}
    ).run()
    np.testing.assert_allclose(result["threshold"], [np.log(6), np.log(2), np.nan], rtol=1e-4)


@pytest.mark.slow
def test_outcomes_are_summarised_and_solved_for():
    outcomes = {"over[a]": "total(x[a] > 8)", "all": "total(x['5-64'] > 8)"}
    threshold = {"parameter": "k[5-64]", "to": 50, "of": "outcome.all", "equals": 0.25}
    vary = {"people[5-64]": [10, 16]}
    result = sweep.Study(AGES, vary=vary, outcomes=outcomes, threshold=threshold, solver={"t_end": 1}).run()
    falls = np.log([10 / 8, 16 / 8])
    np.testing.assert_allclose(result["threshold"], 4 * falls, rtol=1e-4)
    summary = sweep.summarise(result, "outcome.over")
    np.testing.assert_allclose(summary["mean"], [falls[0], falls.mean() / 2, 1], rtol=1e-4)
    ax = sweep.plot.comparison(result, "outcome.over", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), summary["quantiles"].sel(quantile=0.5))


def test_zeros_and_exceptions_are_left_out():
    sampled = {"design": {"kind": "lhs", "n": 4}}
    with pytest.warns(sweep.SweepWarning, match=r'"k\[b\]" does not vary k\[65\+\]'):
        assert design_of(vary={"k[b]": AROUND}, **sampled).names == ("k[0-4]", "k[5-64]")
    design = design_of(vary={"*": AROUND | {"except": ["k"]}}, set={"people[65+]": 3}, **sampled)
    assert design.names == ("people[0-4]", "people[5-64]", "scale")


def test_a_table_names_elements_by_label_or_position():
    design = design_of(
        design={
            "file": {"k.2": [1.5], "people[3]": [7], "people[0-4]": [8], "z": [2]},
            "rename": {"z": "k[ 65+]"},
        }
    )
    assert {name: values[0] for name, values in design.columns.items()} == {
        "k[5-64]": 1.5,
        "k[65+]": 2,
        "people[0-4]": 8,
        "people[65+]": 7,
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vary": {"people": AROUND}}, r'Write "people\[a\]"'),
        ({"vary": {"people[a]": AROUND, "people[b]": AROUND}}, "varied twice"),
        ({"vary": {"people[66+]": AROUND}}, "65"),
        ({"vary": {"x[a]": {"from": -1, "to": 1}}}, r"vary.x\[a\]: The state"),
        (
            {"vary": {"k[0-4]": AROUND}, "scenario": ["off"], "scenarios": {"off": {"k": 0}}},
            "a value of its own",
        ),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.Study(AGES, design={"kind": "lhs", "n": 4}, **TIMED, **settings).run()


def test_a_relative_scenario_changes_a_value_that_R0_fixes():
    parameters = SIR["parameters"] | {"target": 3, "beta": {"from_R0": "target"}}
    scenarios = {"less": {"beta": "0.7*beta"}}
    result = sweep.Study(
        SIR | {"parameters": parameters},
        scenario=["none", "less"],
        scenarios=scenarios,
        vary={"target": [2, 4]},
        record=["R0"],
    ).run()
    np.testing.assert_allclose(result["R0"], [[2, 4], [1.4, 2.8]])


def test_a_label_that_one_scenario_lacks_is_nan_there():
    scenarios = {"tied": {"beta": "3*gamma"}}
    result = sweep.Study(SIR, scenario=["tied", "none"], scenarios=scenarios, record=["elasticity"]).run()
    found = result["elasticity"].sel(parameter=["beta", "gamma"])
    np.testing.assert_allclose(found.sel(scenario="none"), [1, -1])
    assert found.sel(scenario="tied", parameter="gamma") == pytest.approx(0, abs=1e-12)
