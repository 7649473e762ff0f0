import json
import tomllib

import numpy as np
import pytest
import support

from sweep.errors import InputError, SweepWarning
from sweep.model import catalogue
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.model.settings import about, configure, current_values, unit_of, with_numbers
from sweep.model.writing import to_toml
from sweep.text.document import Document
from sweep_kernels.symbolic.graph import evaluate

INDEXED = {"covid_hospital": "hospital.toml", "influenza_towns": "towns.toml"}
STRUCTURED = support.SHARED / "structured"


def test_the_catalogue_is_the_eleven_published_models_and_two_indexed_ones():
    assert set(catalogue.names()) == {*support.MODELS, *INDEXED} and len(support.SCENARIOS) == 30


@pytest.mark.parametrize("name", INDEXED)
def test_made_up_contacts_are_reciprocal(name):
    values = value_arrays(load_system(name).indexed)
    meetings = values["population"][:, None] * values["contacts"]
    np.testing.assert_allclose(meetings, meetings.T, rtol=1e-12)


@pytest.mark.skipif(not STRUCTURED.is_dir(), reason="the real data in ../shared/structured are absent")
@pytest.mark.parametrize(("name", "file"), INDEXED.items())
def test_an_indexed_model_with_real_data_put_in_is_the_original(name, file):
    original, ours = load_system(STRUCTURED / file), load_system(name)
    written = tomllib.loads((STRUCTURED / file).read_text())["parameters"]
    study = Document.of({"set": {key: value for key, value in written.items() if isinstance(value, dict)}})
    ours = configure(ours, with_numbers(study, ours, STRUCTURED))
    assert current_values(ours) == current_values(original) and ours.infected == original.infected
    for part in ("flows", "definitions", "observed"):
        assert getattr(ours.indexed, part) == getattr(original.indexed, part)


@pytest.mark.parametrize("name", support.MODELS)
def test_model_describes_itself_and_survives_being_written_out(name):
    system, entry = load_system(name), support.MODELS[name]
    assert (system.name, system.time_unit) == (name, entry["time_unit"])
    assert (list(system.states), list(system.infected)) == (entry["states"], entry["infected"])
    assert list(system.indexed.scenarios) == list(entry["scenarios"])
    assert entry["source"]["title"] in system.document["source"]
    for parameter, facts in entry["parameters"].items():
        assert (unit_of(system, parameter), about(system, parameter)) == (facts["unit"], facts["meaning"])
        assert system.parameters[parameter].minimum == 0
    first = configure(system, Document.of({"scenario": next(iter(entry["scenarios"]))}))
    assert current_values(system) == current_values(first)
    for document in (json.loads(json.dumps(system.document)), tomllib.loads(to_toml(system))):
        again = load_system(document)
        assert (again.equations, again.parameters, again.document) == (
            system.equations,
            system.parameters,
            system.document,
        )


@pytest.mark.parametrize(("name", "scenario"), support.SCENARIOS)
def test_scenario_has_the_reference_values_equations_and_new_infections(name, scenario):
    entry = support.MODELS[name]
    reference = entry["scenarios"][scenario]
    system = configure(load_system(name), Document.of({"scenario": scenario}))
    expected = reference["parameters"] | dict(zip(entry["states"], reference["initial"], strict=True))
    assert current_values(system).items() >= expected.items()
    state = np.random.default_rng(0).uniform(0.1, 10, (len(system.states), 5))
    values = system.inputs() | dict(zip(system.states, state, strict=True))
    for ours, key in ((system.equations, "equations"), (system.new_infections, "new_infections")):
        theirs = entry | {"equations": dict.fromkeys(system.states, "0") | entry[key]}
        rates = dict(
            zip(
                system.states, support.reference_rates(theirs, reference["parameters"])(0, state), strict=True
            )
        )
        for state_name, rate in zip(ours, evaluate(system.expand(ours.values()), values), strict=True):
            np.testing.assert_allclose(rate, rates[state_name], rtol=1e-11)


def test_r0_of_tb_therapy_is_the_sum_of_sixteen_proportions_unless_it_is_set():
    system = load_system("tb_therapy")
    proportions = {name: 2.0**-i for i, name in enumerate(n for n in system.parameters if n.startswith("r_"))}
    assert len(proportions) == 16

    def r0(**study):
        return current_values(configure(system, Document.of(study)))["r0"]

    with pytest.warns(SweepWarning, match="scenario's value of 'r0' is not used"):
        assert r0(set=proportions) == r0(set=proportions, scenario="therapy_04") == 2 - 2.0**-15
    assert r0(set={"r0": 0.3}) == 0.3
    assert r0(set={"beta": 0.3}, scenario="therapy_04") == 0.4
    with pytest.raises(InputError, match="'r0' is worked out from 'r_I'"):
        r0(set={"r0": 0.3, "r_I": 0.1})
