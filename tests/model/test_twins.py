"""Random indexed models against twins that were written out independently."""

import math
import pickle
import tomllib

import numpy as np
import pytest
from indexed_models import random_twins

from sweep.model.array_model import array_model
from sweep.model.loading import load_system
from sweep.model.settings import configure, current_values
from sweep.model.system import TIME
from sweep.model.writing import to_text, to_toml
from sweep.text.document import Document
from sweep_kernels.arrays.evaluation import (
    constant_values,
    define,
    evaluate_indexed,
    transfer_ends,
)
from sweep_kernels.symbolic.graph import evaluate
from sweep_kernels.symbolic.indexing import name_of, shape_of, source_of, subscripts_of

SEEDS = range(20)


def initial_state(system, constants, points=None):
    """The flat state at time 0, given `constant_values`."""
    state = np.empty((system.size, points or 1))
    for source, start in zip(system.states, system.initial, strict=True):
        first, size = system.offsets[source], math.prod(shape_of(source))
        state[first : first + size] = np.reshape(constants[name_of(start)], (size, -1))
    return state[:, 0] if points is None else state


def values_at(system, constants, time, state):
    """Every value by name at a flat `state`, whose second axis, if it has one, is for the points."""
    values = {**constants, name_of(system.time): time}
    for source, first in system.offsets.items():
        shape = shape_of(source)
        values[name_of(source)] = state[first : first + math.prod(shape)].reshape(shape + state.shape[1:])
    for definition in system.definitions:
        if name_of(source_of(definition.target)) not in constants:
            define(definition, values, state.shape[1] if state.ndim > 1 else None)
    return values


def rates_at(system, constants, time, state):
    """The rate of change of a flat `state`."""
    values = values_at(system, constants, time, state)
    rates = np.zeros(state.shape)
    for transfer in system.transfers:
        ends = transfer_ends(transfer, system.offsets)
        points = state.shape[1] if state.ndim > 1 else None
        rate = evaluate_indexed(transfer.rate, values, ends.indices, points)[ends.exists]
        if ends.sources is not None:
            np.subtract.at(rates, ends.sources, rate)
        if ends.targets is not None:
            np.add.at(rates, ends.targets, rate)
    return rates


def close(got, wanted):
    np.testing.assert_allclose(np.asarray(got, float), np.asarray(wanted, float), rtol=1e-12, atol=1e-14)


def scalar_values(system, expressions, state):
    values = system.inputs() | dict(zip(system.states, state, strict=True)) | {TIME.value: 0.0}
    return evaluate(system.expand(expressions), values)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_scalar_views_are_the_twin(seed):
    twins = random_twins(seed)
    system, twin = load_system(twins.indexed), load_system(twins.written_out)
    assert [twins.names[state] for state in system.states] == list(twin.states)
    values, wanted = current_values(system), current_values(twin)
    close(list(values.values()), [wanted[twins.names[name]] for name in values])
    assert {system.input_name(n) for n, value in system.values.items() if value.op == "const"} == set(
        system.inputs()
    )
    state = np.random.default_rng(seed).uniform(0.1, 2, len(twin.states))

    def in_both(expressions, others):
        close(scalar_values(system, expressions, state), scalar_values(twin, others, state))

    in_both(system.start(), twin.start())
    in_both(system.equations.values(), twin.equations.values())
    in_both(system.observed.values(), twin.observed.values())
    for event, other in zip(system.events, twin.events, strict=True):
        assert {twins.names[name] for name in event.changes} == set(other.changes)
        in_both(event.changes.values(), [other.changes[twins.names[name]] for name in event.changes])


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_arrays_are_the_twin_at_many_points_and_through_events(seed):
    twins, rng = random_twins(seed), np.random.default_rng(seed)
    system, twin = load_system(twins.indexed), load_system(twins.written_out)
    varied = [
        str(name)
        for name in rng.choice([n for n in system.values if not n.startswith("d0")], 4, replace=False)
    ]
    system = configure(system, Document({}), varied)
    model, points = array_model(system, varied), rng.uniform(0.1, 1, (4, 3))
    constants = constant_values(
        model.system, model.inputs | dict(zip(map(system.input_name, varied), points, strict=True)), 3
    )
    state = initial_state(model.system, constants, 3)
    twin = twin.with_values(
        {twins.names[name]: value for name, value in zip(varied, points[:, 1], strict=True)}
    )
    own = evaluate(twin.expand(twin.start()), twin.inputs())
    held = {*twin.states, *(name for event in twin.events for name in event.changes)}
    twin = twin.with_values({name: value for name, value in current_values(twin).items() if name in held})
    for event, other in zip(model.events, twin.events, strict=True):
        values = values_at(model.system, constants, 0.0, state)
        close(state[: model.size, 1], own)
        close(
            rates_at(model.system, constants, 0.0, state)[: model.size, 1],
            scalar_values(twin, twin.equations.values(), own),
        )
        close(
            values[name_of(model.observed["seen"])][..., 1].ravel(),
            scalar_values(twin, twin.observed.values(), own),
        )
        state = state.copy()
        for target, change in event.changes:
            new = evaluate_indexed(change, values, subscripts_of(target), 3).reshape(-1, 3)
            first = model.system.offsets[source_of(target)]
            state[first : first + len(new)] = new
        changes = dict(zip(other.changes, scalar_values(twin, other.changes.values(), own), strict=True))
        own = [changes.get(name, value) for name, value in zip(twin.states, own, strict=True)]
        twin = twin.with_values({name: value for name, value in changes.items() if name in twin.parameters})


def test_a_flow_within_an_array_may_be_undefined_where_its_ends_meet():
    source = {
        "dimensions": {"town": {"size": 3, "index": ["p", "q"]}},
        "initial": {"x[p]": [4, 0, 0]},
        "flows": ["x[p] -> x[q]: x[p]/(p - q)^2"],
    }
    arrays = array_model(load_system(source)).system
    constants = constant_values(arrays, {})
    close(rates_at(arrays, constants, 0.0, initial_state(arrays, constants)), [-5, 4, 1])


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", SEEDS[:8])
def test_a_model_survives_toml_pickling_and_printing(seed):
    source = random_twins(seed).indexed
    system = load_system(source)
    for copy in (load_system(tomllib.loads(to_toml(system))), pickle.loads(pickle.dumps(system))):
        assert copy.document == system.document and copy.equations == system.equations
    formula = system.indexed.observed["seen"]
    reread = load_system(
        source
        | {
            "observe": source["observe"]
            | {system.indexed.shape("seen").key.replace("seen", "again"): to_text(formula)}
        }
    )
    assert reread.indexed.observed["again"] is formula
