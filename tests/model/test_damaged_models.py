"""An indexed model with one random slip either loads whole or is refused with an explanation."""

import copy
import random
import re
import tomllib
import warnings

import pytest

from sweep.errors import InputError
from sweep.model.array_model import array_model
from sweep.model.idle_input import run_notes
from sweep.model.loading import load_system
from sweep.model.settings import configure
from sweep.model.writing import to_toml
from sweep.text.document import Document

MODEL = tomllib.loads("""
infected = ["E[a, k]", "I"]
signed = ["S[1]"]
flows = ["S[a] -> E[a, 1]: force[a]*S[a]", "E[a, k] -> E[a, k + 1]: 1", "E[a, last] -> I[a]: E[a, 2]"]
events = [
    { when = "sum(I) > 5", after = "n['old']", set = { "n[a]" = "n[a]/2" } },
    { at = "C[1, 2]", every = 7, set = { "I[2]" = 0 } },
]
dimensions.age = { labels = ["young", "old"], index = ["a", "b"] }
dimensions.stage = { size = 2, index = "k" }
parameters.beta = { from_R0 = "2" }
parameters."n[a]" = [1, "2"]
parameters."C[a, b]" = "1/(a + b)"
parameters."C[1, b]" = { young = 1, old = 2 }
initial = { "S[a]" = "9*n[a] - I[a]", "E[a, k]" = 0, "I[a]" = "1 if a == 'old' else 0" }
definitions = { "force[a]" = "beta*sum(C[a, b]*I[b]/S[b](0), b)" }
new_infections = { "E[a, 1]" = "force[a]*S[a]" }
disease_free = { "S[a]" = "n[a]" }
observe = { "cases[a]" = "total(force[a]*S[a])" }
outcomes = { "late[a]" = "at(cases[a], 3)", worst = "peak(sum(I)) + sum(late)" }
scenarios.less = { "C[a, b]" = "C[a, b]/2", "I['old']" = "2*I['old']", beta = "beta/2" }
""")
SLIPS = [
    *"[](),'+-=: abkt0139",
    "",
    "last",
    "'old'",
    "sum",
    "total",
    "peak",
    "S",
    "force",
    "cases",
    "late",
    "beta",
]
VALUES = [None, [], {}, True, -1, 1.5, "", "a", [[1]], [1, 2], {"file": "none.csv"}, {"value": {"old": 1}}]


def slots(value):
    for key in list(value if isinstance(value, dict) else range(len(value))):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


def mistyped(text, rng):
    words = re.findall(r"\w+|\W", text)
    at = rng.randrange(len(words))
    return "".join([*words[:at], rng.choice(SLIPS), *words[at + rng.randrange(2) :]])


def damaged(rng):
    source = copy.deepcopy(MODEL)
    holder, key = rng.choice(list(slots(source)))
    if isinstance(key, str) and rng.random() < 0.3:
        holder[mistyped(key, rng)] = holder.pop(key)
    elif isinstance(holder[key], str) and rng.random() < 0.85:
        holder[key] = mistyped(holder[key], rng)
    else:
        holder[key] = copy.deepcopy(rng.choice(VALUES))
    return source


def use(source):
    system = load_system(source)
    assert load_system(tomllib.loads(to_toml(system))).document == system.document
    system = configure(system, Document.of({"scenario": "less"}))
    run_notes(system, 10)
    arrays = array_model(system)
    written_out = [*system.start(), *system.equations.values(), *system.outcomes.values()]
    assert arrays.size == len(system.states) and len(system.expand(written_out)) >= 2 * arrays.size


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_slip_gives_a_model_or_an_explanation(seed):
    rng, refused = random.Random(seed), 0
    with warnings.catch_warnings(action="ignore"):
        use(MODEL)
        for _ in range(100):
            try:
                use(damaged(rng))
            except InputError as error:
                assert error.fix and error.place.key
                refused += 1
    assert 50 < refused < 100
