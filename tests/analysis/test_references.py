"""Published and independently computed values: the catalogue's, and those of models that users bring."""

import numpy as np
import pytest
from analysing import analyse, listed, scenario
from lapack_classes import lapack_classes, random_parameters
from support import LITERATURE, MODELS, SCENARIOS, literature_model

from sweep.model.loading import load_system


def implied_class(entry, computed):
    stable = [item["kind"] for item in computed["equilibria"] if item["stability"] == "stable"]
    if entry["closed"]:
        return "nonisolated"
    if abs(computed["R0"] - 1) < 1e-8:
        return "critical"
    return "bistable" if len(stable) > 1 else stable[0] if stable else "unstable"


@pytest.mark.slow_after(5)
@pytest.mark.parametrize(("name", "which"), SCENARIOS)
def test_scenario(name, which):
    entry = MODELS[name]
    computed = entry["scenarios"][which]["computed"]
    result = analyse(scenario(name, which), "R0", "elasticity", "stability", "equilibria", "eigenvalues")
    assert result["R0"] == pytest.approx(computed["R0"] or np.inf, rel=1e-12)
    elasticities = dict(zip(result["parameter"], result["elasticity"], strict=True))
    for parameter, expected in (computed["sensitivity"] or {"beta": np.nan}).items():
        assert elasticities[parameter] == pytest.approx(expected, abs=1e-11, nan_ok=True)
    assert result["stability"] == implied_class(entry, computed)
    assert result["equilibria_complete"] == (not entry["closed"])

    infected = [entry["states"].index(state) for state in entry["infected"]]
    truth = sorted(computed["equilibria"], key=lambda item: sum(item["state"][i] for i in infected))
    assert listed(result)[:, : len(entry["states"])] == pytest.approx(
        np.array([item["state"] for item in truth]), rel=1e-11, abs=0
    )
    for branch, item in enumerate(truth):
        expected = np.array([complex(*pair) for pair in item["eigenvalues"]])
        assert result["eigenvalue"][branch] == pytest.approx(expected, rel=1e-9, abs=1e-14)
        assert result["equilibrium_kind"][branch] == item["kind"]
        assert result["growth_rate"][branch] == pytest.approx(expected[0].real, rel=1e-9, abs=1e-14)
    assert np.isnan(result["eigenvalue"][len(truth) :]).all()

    if computed["threshold"]:
        values = computed["threshold"]["values"]
        found = analyse(scenario(name, which), "threshold", solve_for={"parameter": list(values)})
        assert found["threshold"] == pytest.approx(next(iter(values.values())), rel=1e-11)


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("name", MODELS)
def test_inferred_new_infections_give_the_catalogue_R0(name):
    mapping = {key: value for key, value in load_system(name).document.items() if key != "new_infections"}
    assert analyse(mapping, "R0")["R0"] == pytest.approx(analyse(name, "R0")["R0"], rel=1e-13)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", [name for name, entry in MODELS.items() if not entry["closed"]])
def test_classes_agree_with_lapack(name):
    parameters = random_parameters(MODELS[name], 3000, seed=1)
    result = analyse(name, "stability", "equilibria", **parameters)
    classes, counts = lapack_classes(MODELS[name], parameters)
    assert (result["stability"] == classes).all()
    assert ((result["equilibrium_kind"] != "none").sum(axis=1) == counts).all()
    assert result["equilibria_complete"].all()


def test_types_of_equilibria():
    types = analyse(scenario("tb_detection", "bistable"), "equilibria")["equilibrium_type"]
    assert list(types) == ["stable_node", "saddle", "stable_focus"]


def expectations(*quantities):
    """Each model and set of parameter changes, with its expected values of these kinds."""
    groups = {}
    for name, entry in LITERATURE.items():
        for item in entry["expected"]:
            if item["quantity"] in quantities:
                changes = tuple(item.get("parameter_changes", {}).items())
                groups.setdefault((name, changes), []).append(item)
    return [pytest.param(name, dict(changes), items, id=name) for (name, changes), items in groups.items()]


def check(value, item):
    assert value == pytest.approx(item.get("recomputed", item["value"]), rel=2e-9)
    assert abs(value - item["value"]) <= item.get("abs_tol", np.inf)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("inferred", [False, True])
@pytest.mark.parametrize(("name", "changes", "items"), expectations("R0", "R0_elasticity"))
def test_literature_R0(name, changes, items, inferred):
    given = {} if inferred else {"new_infections": LITERATURE[name]["new_infections"]}
    result = analyse(literature_model(name) | given, "R0", "elasticity", "equilibria", **changes)
    for item in items:
        if item["quantity"] == "R0":
            check(result["R0"], item)
        else:
            check(result["elasticity"][result["parameter"].index(item["parameter"])], item)
        if "state" in item:
            assert result["equilibrium"][0] == pytest.approx(
                [item["state"][x] for x in result["state"]], rel=1e-9
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "items"), expectations("endemic_equilibrium", "endemic_value", "endemic_elasticity")
)
def test_literature_endemic_states(name, changes, items):
    texts = list(dict.fromkeys(item["of"] for item in items if "of" in item))
    observe = {f"observed{i}": text for i, text in enumerate(texts)}
    result = analyse(
        literature_model(name) | {"observe": observe}, "equilibria", "equilibrium_elasticity", **changes
    )
    states, endemic = LITERATURE[name]["states"], np.flatnonzero(result["equilibrium_kind"] == "endemic")
    equilibria = [item for item in items if item["quantity"] == "endemic_equilibrium"]
    for branch, item in zip(endemic, equilibria, strict=True):
        expected = [item["value"][state] for state in states]
        assert result["equilibrium"][branch, : len(states)] == pytest.approx(expected, rel=1e-9)
        assert result["growth_rate"][branch] == pytest.approx(item["largest_real_part"], rel=1e-7)
    for item in (item for item in items if "of" in item):
        place = (endemic[0], len(states) + texts.index(item["of"]))
        if "parameter" in item:
            check(result["equilibrium_elasticity"][place][result["parameter"].index(item["parameter"])], item)
        else:
            check(result["equilibrium"][place], item)


def test_malaria_has_an_equilibrium_without_mosquitoes():
    result = analyse(literature_model("chitnis2008_malaria"), "equilibria")
    assert list(result["equilibrium_kind"][:4]) == ["disease_free", "disease_free", "endemic", "none"]
    assert result["equilibrium"][1] == pytest.approx([582.76892685, 0, 0, 0, 0, 0, 0], rel=1e-9, abs=0)


def test_periodic_R0():
    constant, periodic = (item["value"] for item in LITERATURE["seasonal_seir"]["expected"][:2])
    result = analyse(literature_model("seasonal_seir"), "R0_periodic", beta1=[0.2, 0])
    assert result["R0_periodic"] == pytest.approx([periodic, constant], rel=1e-8)
