"""The sections of `sweep show`. Each gives its parts in order."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sweep.dynamics.analysis.stage import refusal
from sweep.dynamics.reproduction.next_generation import NextGeneration, next_generation, transmission_blocks
from sweep.model.settings import about, unit_of
from sweep.model.system import System
from sweep.report.stability import AT_REST, stability
from sweep.report.writer import Writer
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import Expr, symbol
from sweep_kernels.symbolic.functions import maximum


def report(system: System, chosen: Sequence[str], *, everything: bool, latex: bool) -> Iterator[str]:
    """The chosen sections; with none, the model and its R0; with `everything`, all that it can have."""
    sections = [_model, _reproduction] if everything or not chosen else []
    for name, (section, record) in _ON_REQUEST.items():
        if everything or name in chosen:
            error = refusal(system, record) if record else None
            if error and name in chosen:
                raise error
            sections += [section] if system.states and not error else []
    writer = Writer(system, latex=latex)
    return (part for section in sections for part in section(writer))


def _model(writer: Writer) -> Iterator[str]:
    system, style, document = writer.system, writer.style, writer.system.document
    yield style.heading(": ".join(filter(None, [system.name, document.get("about")]))).lstrip()
    lists = {"Time unit": [system.time_unit], "Infected": system.infected, "Scenarios": system.scenarios}
    facts = [f"{title}: {', '.join(words)}." for title, words in lists.items() if any(words)]
    yield from map(style.note, filter(None, [document.get("source"), *document.get("notes", ()), *facts]))
    for title, names in (("Parameters", list(system.parameters)), ("Initial state", system.states)):
        rows = [
            [style.name(name), writer.number(writer.values[name]), unit_of(system, name), about(system, name)]
            for name in names
        ]
        yield from [style.heading(title), style.table(rows)] if rows else []
    derived = {system.input_name(name): value for name, value in system.values.items() if value.op != "const"}
    yield from _listing(writer, "Derived values", derived)
    yield from _listing(writer, "Definitions", system.definitions)
    yield from _listing(writer, "Equations", system.equations, style.rate)
    yield from _listing(writer, "Observed", system.observed)
    for number, event in enumerate(system.events, 1):
        times = {"at": event.at, "every": event.every, "until": event.until}
        yield from _listing(
            writer, f"Event {number}", {k: time for k, time in times.items() if time is not None}
        )
        yield from _listing(writer, f"Event {number} sets", event.changes)


def _listing(
    writer: Writer, title: str, entries: Mapping[str, Expr], left: Callable[[str], str] | None = None
) -> Iterator[str]:
    if entries:
        left = left or writer.style.name
        yield writer.style.heading(title)
        yield writer.style.equations([[left(name), writer.written(x, name)] for name, x in entries.items()])


def _reproduction(writer: Writer) -> Iterator[str]:
    system, style = writer.system, writer.style
    if error := refusal(system, "R0"):
        yield style.heading("No basic reproduction number")
        yield style.note(" ".join(filter(None, [error.cause, error.fix])))
        return
    split = next_generation(system)
    yield style.heading(f"New infections ({'inferred' if split.inferred else 'as given'})")
    advice = " To split them otherwise, give [new_infections]." if split.inferred else ""
    yield style.note(f"The rate of each infected state is its new infections less its transitions.{advice}")
    yield style.equations(
        [
            [style.entry(style.name(word), state.value), writer.tidied(part)]
            for word, parts in (("new", split.new_infections), ("transitions", split.transitions))
            for state, part in zip(split.infected, parts, strict=True)
        ]
    )
    yield style.heading("Disease-free state")
    if split.disease_free is None:
        yield style.note("It has no closed form, and is solved for at each point.")
    forms = split.disease_free or [None] * len(system.states)
    yield style.equations(list(map(writer.chain, system.states, forms, _at_rest(writer, split))))
    yield style.heading("Basic reproduction number")
    formula = _in_states(split) if split.disease_free is None else split.R0
    if formula is None:
        yield style.note("It has no closed form here. It is the spectral radius of F times the inverse of V.")
    elif split.disease_free is None:
        yield style.note(AT_REST)
    yield style.equations([writer.chain("R0", formula, writer.compute("R0")["R0"])])


def _in_states(split: NextGeneration) -> Expr | None:
    """R0 in terms of a disease-free state that has no formula of its own."""
    radii = [block.radius for block in transmission_blocks(split.F, split.V)]
    return None if not radii or None in radii else functools.reduce(maximum, radii)


def _at_rest(writer: Writer, split: NextGeneration) -> Any:
    if split.disease_free is not None:
        return writer.evaluated(split.disease_free)
    return writer.compute("equilibria")["equilibrium"][0, : len(writer.system.states)]


def _jacobian(writer: Writer) -> Iterator[str]:
    states, equations = writer.system.states, writer.system.equations
    yield writer.style.heading("Jacobian")
    yield writer.formulas(
        "J", states, jacobian([equations[name] for name in states], list(map(symbol, states)))
    )


def _next_generation(writer: Writer) -> Iterator[str]:
    style, split = writer.style, next_generation(writer.system)
    labels, matrices = [state.value for state in split.infected], {"F": split.F, "V": split.V}
    yield style.heading("F and V")
    yield style.note(AT_REST)
    yield from (writer.formulas(title, labels, matrix) for title, matrix in matrices.items())
    yield style.heading("F and V at these values")
    state = _at_rest(writer, split)
    yield from (writer.numbers(title, labels, writer.matrix_at(m, state)) for title, m in matrices.items())


# Each with the record that a model must be able to have.
_ON_REQUEST = {
    "jacobian": (_jacobian, None),
    "next_generation": (_next_generation, "R0"),
    "stability": (stability, "equilibria"),
}
