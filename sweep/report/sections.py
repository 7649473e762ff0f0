"""The sections of `sweep show`. Each gives its parts in order."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sweep.dynamics.analysis.from_r0 import with_R0_solved
from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.control.reading import ControlRequest
from sweep.dynamics.reproduction.next_generation import NextGeneration, next_generation
from sweep.dynamics.structure.size import most_states, too_large_for_formulas
from sweep.errors import InputError
from sweep.model.settings import about, unit_of
from sweep.model.system import System
from sweep.records.stage import Points
from sweep.report.centre_manifold import centre_manifold
from sweep.report.elasticities import elasticities
from sweep.report.endemic import endemic
from sweep.report.indexed import IndexedListing
from sweep.report.pontryagin import pontryagin
from sweep.report.r0_parts import R0_parts
from sweep.report.stability import AT_REST, stability
from sweep.report.styles import Latex, Text
from sweep.report.writer import Writer
from sweep_kernels.symbolic import Expr, jacobian, symbol


def report(
    system: System,
    chosen: Sequence[str],
    *,
    everything: bool,
    latex: bool,
    control: ControlRequest | None = None,
) -> Iterator[str]:
    """The chosen sections; with none, the model and its R0; with `everything`, all that it can have.

    With `control`, Pontryagin's conditions come last.
    """
    if control and (error := too_large(system)) and not everything:
        raise error
    if system.indexed.from_R0 and (error := refusal(system, "from_R0")):
        raise error
    system, sections = with_R0_solved(system), []
    for name, (section, records) in _ON_REQUEST.items():
        if everything or name in chosen:
            refusals = (refusal(system, record) for record in records.split())
            error = too_large(system) or next(filter(None, refusals), None)
            if error and name in chosen:
                raise error
            sections += [section] if system.states and not error else []
    model = system.indexed
    symbols = {name: label.symbol for name, label in model.labels.items() if label.symbol}
    style = (Latex if latex else Text)({*model.values, *model.definitions, *model.observed}, symbols)
    writer = functools.cache(lambda: Writer(system, style))
    if everything or not (chosen or control):
        yield from _heading(system, style)
        yield from IndexedListing(system, style).parts() if system.is_indexed else _model(writer())
        if error := refusal(system, "R0"):
            yield style.heading("No basic reproduction number")
            yield style.note(" ".join(filter(None, [error.cause, error.fix])))
        else:
            yield from (
                _R0_value(system, style)
                if system.is_indexed or too_large_for_formulas(system)
                else _reproduction(writer())
            )
    for section in sections:
        yield from section(writer())
    if control and not too_large(system):
        yield from pontryagin(control._replace(system=with_R0_solved(control.system)), style)


def too_large(system: System) -> InputError | None:
    """The refusal of the sections that write out a matrix over the states."""
    if not (system.is_indexed and too_large_for_formulas(system)):
        return None
    cause = (
        f"This section writes the model out, which is done for up to {most_states(system)} indexed states."
    )
    return InputError(cause, "Leave the option out, or make the dimensions smaller.", system.place)


def _heading(system: System, style: Text) -> Iterator[str]:
    model, document = system.indexed, system.document
    yield style.heading(": ".join(filter(None, [system.name, document.get("about")]))).lstrip()
    infected = [name if mask.all() else f"part of {name}" for name, mask in model.infected.items()]
    lists = {"Time unit": [system.time_unit], "Infected": infected, "Scenarios": model.scenarios}
    lists |= {"States": [f"{model.size(model.states):,}"]} if system.is_indexed else {}
    facts = [f"{title}: {', '.join(words)}." for title, words in lists.items() if any(words)]
    yield from map(style.note, filter(None, [document.get("source"), *document.get("notes", ()), *facts]))


def _R0_value(system: System, style: Text) -> Iterator[str]:
    stage = analysis_stage(system, ["R0"])
    R0 = stage.compute(Points(system.inputs(), 1))["R0"][0]
    yield style.heading("Basic reproduction number")
    yield from map(style.note, ["It is the spectral radius of F times the inverse of V.", *stage.notes])
    yield style.equations([[style.name("R0"), style.number(f"{R0:.10g}")]])


def _model(writer: Writer) -> Iterator[str]:
    system, style = writer.system, writer.style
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
        yield from _listing(writer, f"Event {number}", event.schedule | event.trigger)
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
    split = next_generation(system)
    if split.are_proportions:
        yield style.heading("Proportions")
        yield style.note(
            "The population grows or shrinks exponentially. From here on, each state is a share of it."
        )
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
    R0 = writer.compute("R0")["R0"]
    if any(block.radius is None for block in split.blocks):
        yield style.note("It has no closed form here. It is the spectral radius of F times the inverse of V.")
        yield style.equations([writer.chain("R0", None, R0)])
        return
    if split.disease_free is None:
        yield style.note(AT_REST)
    whole, *parts = R0_parts(writer, split, _at_rest(writer, split))
    rows = [writer.chain(part.name, part.formula, part.value, tidy=False) for part in parts]
    yield style.equations([writer.chain("R0", whole.formula, R0, tidy=False), *rows])
    yield from (style.meaning(part.name, part.about) for part in parts)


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


# Each with the records that a model must be able to have.
_ON_REQUEST = {
    "jacobian": (_jacobian, ""),
    "next_generation": (_next_generation, "R0"),
    "stability": (stability, "equilibria"),
    "endemic": (endemic, "R0 equilibria"),
    "centre_manifold": (centre_manifold, "R0 equilibria"),
    "elasticities": (elasticities, "elasticity"),
}
