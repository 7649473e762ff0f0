"""The contract of indexed models, on one small model whose numbers can be checked by hand."""

import pickle
import tomllib

import numpy as np
import pytest
from support import parse

import sweep
from sweep.errors import InputError, Place, SweepWarning
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.model.settings import configure, current_values, unit_of
from sweep.text.document import Document
from sweep.text.selections import element_names
from sweep.text.tables.headings import Vocabulary
from sweep_kernels.symbolic.graph import evaluate

MODEL = tomllib.loads("""
infected = ["E", "I"]
flows = [
    "S[a] -> E[a, 1]: force[a]*S[a]",
    "E[a, k] -> E[a, k + 1]: 2*sigma*E[a, k]",
    "E[a, last] -> I[a]: 2*sigma*E[a, last]",
    "I[a] ->: gamma*I[a]",
]
[dimensions]
age = { labels = ["child", "adult", "old"], index = ["a", "b"] }
stage = { size = 2, index = "k" }
dose = { labels = [0, 1, 2], index = "d" }
[parameters]
beta = 0.5
sigma = 0.25
gamma = 0.2
"people[a]" = { value = [200, 600, 100], unit = "person", min = 0 }
"contacts[a, b]" = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
"efficacy[d]" = [0, 0.5, 0.9]
[initial]
"S[a]" = "people[a] - I[a]"
"E[a, k]" = 0
"I[a]" = "10 if a == 'adult' else 0"
[definitions]
"force[a]" = "beta*sum(contacts[a, b]*I[b]/people[b], b)"
""")


def model(**changes):
    merged = {
        key: MODEL[key] | new if isinstance(MODEL.get(key), dict) else new for key, new in changes.items()
    }
    return MODEL | merged


def value_of(text, source=MODEL):
    system = load_system(source)
    return evaluate(system.expand([parse(text, system, Place())]), system.inputs() | current_values(system))[
        0
    ]


def configured(varied=(), **study):
    return configure(load_system(MODEL), Document.of(study), varied)


def test_elements_are_named_by_their_labels_in_the_order_of_the_file():
    system = load_system(MODEL)
    assert system.states[:6] == ("S[child]", "S[adult]", "S[old]", "E[child,1]", "E[child,2]", "E[adult,1]")
    assert system.infected == system.states[3:] and unit_of(system, "people[old]") == "person"
    assert [current_values(system)[name] for name in system.states[:3]] == [200, 590, 100]
    moves = [(flow.source, flow.target) for flow in system.flows]
    assert len(moves) == 12 and moves[3] == ("E[child,1]", "E[child,2]") and moves[-1] == ("I[old]", None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("contacts[1, last] + 10*contacts['old', 2]", 83),
        ("force['old']", 0.5 * 8 * 10 / 600),
        ("sum(contacts)", 45),
        ("sum(contacts[a, a], a)", 15),
        ("sum(people[a + 1], a) + sum(people[a - 2], a)", 900),
        ("sum(a*people[a], a)", 1700),
        ("sum(people[a]*(a >= 'adult'), a) + sum(a == last, a)", 701),
        ("sum(0 if a == b else 1/(a - b)^2, a, b)", 4.5),
        ("sum(people[a]/sum(people[a], a), a)", 1),
        ("sum(S(0)) + I[2](0) + I['adult'](t)", 910),
        ("efficacy['1'] + sum(efficacy[d]*(d == '2'), d)", 1.4),
        ("2*[people[1] + 1] if not[gamma > 1] else[0 + 0]", 402),
        ("math.sum(people)", 900),
    ],
)
def test_an_expression_has_its_value(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


def test_declared_names_win_over_the_new_built_in_ones():
    names = dict.fromkeys(("sum", "last", "total", "incidence", "first"), 2)
    source = {"parameters": names, "observe": {"x": "sum*last*total*incidence*first"}}
    assert value_of("x", source) == 32
    assert value_of("sum*math.sum(people)", model(parameters={"sum": 2}, definitions={"force[a]": 0})) == 1800


def test_a_more_particular_key_overrides_in_any_order():
    keys = {"x[1, 2]": 4, "x[b, b]": "3*people[b]", "x['child', b]": [7, 8, 9], "x[1, 1]": 5, "x[a, b]": "a"}
    values = value_arrays(load_system(model(parameters=keys)).indexed)
    assert values["x"].tolist() == [[5, 4, 9], [2, 1800, 2], [3, 3, 300]]


def test_a_key_may_use_the_other_index_around_a_sum():
    system = configured(set={"people[b]": "100*sum(contacts[b, a], a)"})
    assert value_arrays(system.indexed)["people"].tolist() == [600, 1500, 2400]


def test_lists_may_hold_expressions_and_values_may_read_defined_arrays():
    source = model(
        parameters={"x[a]": ["beta", "1/4", 3], "y[a]": "w[a]*gamma"}, definitions={"w[a]": [1, 2, 5]}
    )
    values = value_arrays(load_system(source).with_values({"beta": 2}).indexed)
    assert values["x"].tolist() == [2, 0.25, 3] and values["y"].tolist() == [0.2, 0.4, 1]


def test_a_study_sets_arrays_and_elements_by_label():
    changes = {"people": 50, "people[old]": "2*people['child']", "efficacy[1]": 0.6, "contacts[adult, b]": 0}
    values = value_arrays(configured(set=changes).indexed)
    assert values["people"].tolist() == [50, 50, 100] and values["S"].tolist() == [50, 40, 100]
    assert values["efficacy"].tolist() == [0, 0.6, 0.9] and values["contacts"].sum() == 30


def test_a_varied_element_becomes_an_input_and_the_rest_keep_their_formula():
    system = configured(["S[old]", "people[child]"], set={"people": [20, 30, 40]})
    inputs = system.inputs() | {"S[old](0)": 7, "people[child]": 11}
    assert evaluate(system.expand(system.start()[:3]), inputs) == [11, 20, 7]


def test_lists_of_states_take_arrays_and_elements():
    system = configured(infected=["I[old]", "E[a, last]"])
    assert system.infected == ("E[child,2]", "E[adult,2]", "E[old,2]", "I[old]")
    assert load_system(model(signed=["S[1]"], initial={"S[1]": -1})).signed == ("S[child]",)


def test_a_position_that_is_also_another_label_is_pointed_out():
    with pytest.warns(SweepWarning, match="1 is a position in dose, and so means the label '0'"):
        assert value_of("efficacy[1]") == 0


def test_names_in_a_study_expand_to_elements():
    shapes = load_system(MODEL).indexed.shapes
    assert element_names("people[a]", shapes, Place()) == ["people[child]", "people[adult]", "people[old]"]
    assert element_names("E[ old, k ]", shapes, Place()) == ["E[old,1]", "E[old,2]"]
    assert element_names("efficacy[2]", shapes, Place()) == ["efficacy[2]"]
    assert element_names("beta", shapes, Place()) == ["beta"]


@pytest.mark.parametrize(
    ("headings", "expected"),
    [
        (
            ["people.2", "contacts.1.3", "people[3]"],
            {"people[adult]": 0, "contacts[child,old]": 1, "people[old]": 2},
        ),
        (["contacts[old, child]", "contacts[1,2]"], {"contacts[old,child]": 0, "contacts[child,adult]": 1}),
        (["efficacy[1]", "efficacy[3]"], {"efficacy[0]": 0, "efficacy[2]": 1}),
        (["efficacy[1]", "efficacy[0]"], {"efficacy[1]": 0, "efficacy[0]": 1}),
        (["efficacy[1]"], "by its label, or efficacy.0., by its position"),
        (["people.4"], "not an element of people"),
        (["people"], "whole array"),
        (["people.1", "people[child]"], "both give"),
    ],
)
def test_columns_name_elements_by_label_or_by_position(headings, expected):
    system = load_system(MODEL)
    vocabulary = Vocabulary(list(system.values), shapes=system.indexed.shapes)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            vocabulary.assign(headings, Place())
    else:
        assert vocabulary.assign(headings, Place()).varied == expected


def test_labels_that_look_like_dates_or_signs_stay_labels():
    labels = ["2020-03-15", "5–9", "a, b"]
    source = {
        "start_date": "2020-03-01",
        "time_unit": "day",
        "dimensions": {"wave": {"labels": labels, "index": "w"}},
        "parameters": {"x[w]": [1, 2, 4]},
        "observe": {"y": "x['2020-03-15'] + x['5–9'] + x['a, b'] + 2020-03-15"},
    }
    assert value_of("y", source) == 21
    assert (
        current_values(configure(load_system(source), Document.of({"set": {"x[a, b]": 9}})))["x[a, b]"] == 9
    )


def test_a_model_is_pickled_with_its_numbers():
    original = sweep.Model.load(model(parameters={"contacts[a, b]": np.eye(3)}))
    assert pickle.loads(pickle.dumps(original)).parameters == original.parameters


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("E[a]", r"(?s)'E' takes 2 subscripts \(age, stage\), not 1.*E\[a, k\]"),
        ("people", "takes 1 subscript .age., not 0"),
        ("sum(people*S)", "takes 1 subscript"),
        ("people[k]", "'k' is an index of stage, but subscript 1 of 'people' runs over age"),
        ("people[b]", "'b' is neither on the left nor summed"),
        ("people['adlt']", "(?s)not a label of age.*Did you mean 'adult'"),
        ("a == 'teen'", "not a label of age"),
        ("people[old]", "needs quotes"),
        ("a == old", "write 'old' in quotes"),
        ("people[0]", "Positions run from 1 to 3"),
        ("people[4]", "no position 4"),
        ("people[2*a]", "cannot be subscript 1"),
        ("people[a + 0.5]", "cannot be subscript 1"),
        ("people[people[a]]", "cannot be worked out"),
        ("people[a", "never closed"),
        ("people(a)", "square brackets"),
        ("people [a]", "Remove the space"),
        ("contacts[a][a]", "one pair of brackets"),
        ("beta[a]", "not an array"),
        ("sum(people[a])", "does not say what it is over"),
        ("sum(people[b], age)", "whose index is a or b"),
        ("sum(people[b], b, b)", "each once"),
        ("'old' + 1", "only be a subscript"),
        ("a == 0", "never equals 0"),
        ("x[a - 1]", "circle"),
    ],
)
def test_a_mistake_in_an_expression_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        load_system(model(definitions={"x[a]": text}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"x[a, b]": [[1, 2], [3, 4], [5, 6]]}}, "(?s)2 values along age.*3 .age. by 3 .age."),
        ({"parameters": {"x[a]": [[1], [2], [3]]}}, "more levels"),
        ({"parameters": {"x[a]": [1, True, 3]}}, r"For x\[adult\]: A number is needed"),
        ({"parameters": {"x[a]": [1, float("nan"), 3]}}, "finite"),
        ({"parameters": {"x[a]": "1/(a - 2)"}}, r"'x\[adult\]' works out as inf"),
        ({"parameters": {"x[a]": "x[a - 1] + beta"}}, "from one another"),
        ({"parameters": {"x[a]": "force[a]"}}, "cannot depend on the state 'I'"),
        ({"parameters": {"x[1]": 1}}, "shape of 'x' is not known"),
        ({"parameters": {"x[age]": 1}}, "whose index is a or b"),
        ({"parameters": {"x[k, k]": 1}}, "same index twice"),
        ({"parameters": {"people[a + 1]": 1}}, "offset"),
        ({"parameters": {"people[b]": 1}}, "given twice"),
        ({"parameters": {"people": 1}}, "with subscripts and without"),
        ({"parameters": {"people[old]": -1}}, r"'people\[old\]' would be -1"),
        ({"parameters": {"contacts[a, 1]": 1, "contacts[1, b]": 2}}, r"give contacts\[child,child\]"),
        ({"parameters": {"k": 1}}, r"both \[dimensions\] and \[parameters\]"),
        ({"parameters": {"x[a]": {"from_R0": 2}}}, "elements of an array"),
        ({"parameters": {"beta": {"from_R0": 2}, "gamma": {"from_R0": 2}}}, "only one parameter"),
        ({"parameters": {"beta": {"from_R0": "R0"}, "R0": "beta/gamma"}}, "from 'beta' itself"),
        ({"parameters": {"beta": {"from_R0": 2}}, "infected": []}, "needs a list of the infected"),
        ({"initial": {"I[a]": "people[a] + 1"}}, r"'S\[child\]' would start at -1"),
        ({"initial": {"R[a]": 0}, "equations": {"R[1]": 0}}, r"Nothing here gives R\[adult\]"),
        ({"flows": [*MODEL["flows"], "S[a] ->: contacts[a, b]"]}, "'b' is neither"),
        ({"flows": [*MODEL["flows"], "S -> I: 1"]}, "takes 1 subscript"),
        ({"flows": [*MODEL["flows"], "S[a] -> S[a]: 1"]}, "ends where it begins"),
        ({"new_infections": {"S[a]": "force[a]"}}, r"enter 'S\[child\]'"),
        ({"disease_free": {"S[1]": 1}}, r"lacks 'S\[adult\]'"),
        ({"dimensions": {"sex": {"labels": ["f", "f"], "index": "s"}}}, "given twice"),
        ({"dimensions": {"sex": {"size": 2, "index": "a"}}}, "index of age already"),
        ({"dimensions": {"sex": {"labels": ["f", "m"], "index": "f"}}}, "a label of sex"),
        ({"dimensions": {"sex": {"size": 2}}}, "no index"),
        ({"dimensions": {"sex": {"size": 0, "index": "s"}}}, "empty"),
        ({"dimensions": {"sex": ["f", "m"]}}, "needs labels and an index"),
        ({"dimensions": {"sex": {"size": 2, "labels": ["f", "m"], "index": "s"}}}, "either"),
    ],
)
def test_a_mistake_in_a_model_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        load_system(model(**changes))


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"set": {"people[teen]": 1}}, "neither a label of age nor its index"),
        ({"set": {"people[old]": 1}, "varied": ["people[old]"]}, "both set and varied"),
        ({"set": {"force[old]": 1}}, "worked out by the model"),
        ({"set": {"beta[1]": 1}}, "not an array"),
        ({"varied": ["people"]}, "not a parameter, a state or an element"),
        ({"observe": {"force[a]": "2*I[a]"}}, "has its own 'force'"),
    ],
)
def test_a_mistake_in_a_study_is_explained(study, message):
    with pytest.raises(InputError, match=message):
        configured(**study)
