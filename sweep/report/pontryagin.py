"""Pontryagin's necessary conditions for a study's [control], as a paper states them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence

from sweep.dynamics.control.reading import ControlRequest
from sweep.report.styles import Text
from sweep.report.writer import Writer
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    gradient,
    maximum,
    minimum,
    substitute,
    symbol,
    symbols_in,
    total,
    walk,
)

_Terms = dict[Expr, tuple[list[Expr], list[Expr]]]


def pontryagin(request: ControlRequest, style: Text) -> Iterator[str]:
    """The Hamiltonian, the adjoint equations with their final values, and each control's formula."""
    system, writer = request.system, Writer(request.system, style)
    states, controls = (list(map(symbol, names)) for names in (system.states, request.names))
    costates = _costates(writer)
    objective = system.outcomes[request.objective]
    running, final, measures = _parts(writer, objective)
    for number, stand_in in enumerate(measures, 2):
        writer.declare(stand_in.value, number**0.5)
    hamiltonian = total([running, *(symbol(x) * system.equations[state] for state, x in costates.items())])
    yield style.heading("Hamiltonian")
    yield style.note("The controls minimise the objective J. So at each time they minimise H.")
    names = [style.name(writer.unused_name(letter)) for letter in "JH"]
    used = symbols_in([running, *gradient(final, states)])
    named = [[style.name(x.value), writer.written(node)] for x, node in measures.items() if x in used]
    yield style.equations(
        [[names[0], writer.written(objective)], *named, [names[1], writer.written(hamiltonian)]]
    )
    running, final, *rates = _through_controls(writer, [running, final, *system.equations.values()], controls)
    terms = _terms(
        running, {symbol(costates[x]): rate for x, rate in zip(system.equations, rates, strict=True)}
    )
    yield style.heading("Adjoint equations")
    yield style.equations(
        [[style.rate(costates[x.value]), style.formula(_falling(writer, terms, x))] for x in states]
    )
    if system.indexed.events:
        yield style.note("These hold between events. At an event the adjoints jump, by its derivative.")
    yield style.heading("Adjoints at the end of the run")
    ends = zip(costates.values(), gradient(final, states), strict=True)
    yield style.equations([[style.name(name), writer.tidied(value)] for name, value in ends])
    yield style.heading("Optimal controls")
    for control, low, high in zip(controls, *_bounds(request), strict=True):
        yield from _characterised(writer, terms, control, low, high)


def _terms(running: Expr, rates: Mapping[Expr, Expr]) -> _Terms:
    """The terms of the Hamiltonian, each with the adjoints that add it and those that subtract it.

    A flow stands in two equations, so its derivative is written once, times a difference of adjoints.
    """
    terms: _Terms = {}
    for costate, rate in {ONE: running, **rates}.items():
        waiting = [(rate, False)]
        while waiting:
            node, is_negative = waiting.pop()
            if node.op in ("add", "sub", "neg"):
                waiting += [
                    (node.args[-1], is_negative ^ (node.op != "add")),
                    *((x, is_negative) for x in node.args[:-1]),
                ]
            else:
                terms.setdefault(node, ([], []))[is_negative].append(costate)
    return terms


def _falling(writer: Writer, terms: _Terms, by: Expr, zeroed: Sequence[Expr] = ()) -> Expr:
    """Minus the Hamiltonian's derivative by one name, term by term, with some names at 0."""
    found = ZERO
    for term, (adding, subtracting) in terms.items():
        (slope,) = substitute(gradient(term, [by]), dict.fromkeys(zeroed, 0))
        if (slope := writer.tidy(slope)).op == "neg":
            slope, adding, subtracting = slope.args[0], subtracting, adding
        found += slope * (total(subtracting) - total(adding)) if subtracting else -(slope * total(adding))
    return found


def _costates(writer: Writer) -> dict[str, str]:
    """A name for the adjoint of each state."""
    names: dict[str, str] = {}
    for number, state in enumerate(writer.system.states):
        names[state] = writer.unused_name(f"lambda_{state}", names.values())
        writer.declare(names[state], 1 + number**0.5)
    return names


def _parts(writer: Writer, objective: Expr) -> tuple[Expr, Expr, dict[Expr, Expr]]:
    """The running cost, the objective as a function of the final states, and the measures that they name.

    Each total's integrand is weighted by the objective's derivative by that total, which is a constant.
    """
    totals, finals = ([node for node in walk([objective]) if node.op == op] for op in ("total", "final"))
    names = {node: symbol(writer.unused_name(f"J_{n}")) for n, node in enumerate([*totals, *finals], 1)}
    (whole,) = substitute([objective], names)
    weights = gradient(whole, [names[node] for node in totals])
    running = total(weight * node.args[0] for weight, node in zip(weights, totals, strict=True))
    inside = substitute((node.args[0] for node in finals), {node: names[node] for node in totals})
    (final,) = substitute([whole], dict(zip(map(names.__getitem__, finals), inside, strict=True)))
    return running, final, {name: node for node, name in names.items()}


def _through_controls(writer: Writer, roots: list[Expr], controls: Sequence[Expr]) -> list[Expr]:
    """The expressions with each derived parameter that depends on a control written out."""
    used = [x for x in symbols_in(roots) if x.value in writer.system.parameters and x not in controls]
    while formulas := {x: writer.system.values[x.value] for x in used if _reads(writer, x, controls)}:
        roots = substitute(roots, formulas)
        used = [x for x in symbols_in(roots) if x.value in writer.system.parameters and x not in controls]
    return roots


def _reads(writer: Writer, parameter: Expr, controls: Sequence[Expr]) -> bool:
    used = symbols_in([writer.system.values[parameter.value]])
    return any(
        x in controls or (x.value in writer.system.parameters and _reads(writer, x, controls)) for x in used
    )


def _bounds(request: ControlRequest) -> tuple[list[Expr], list[Expr]]:
    sides: tuple[list[Expr], list[Expr]] = [], []
    for side, formulas in zip(sides, (request.low, request.high), strict=True):
        for declared, formula in formulas.items():
            shape = request.system.indexed.shape(declared)
            for at in itertools.product(*map(range, shape.sizes)):
                if shape.name_at(at) in request.names:
                    side.append(
                        request.system.written_out(formula, dict(zip(shape.indices, at, strict=True)))
                    )
    return sides


def _characterised(writer: Writer, terms: _Terms, control: Expr, low: Expr, high: Expr) -> Iterator[str]:
    """One control's formula, or else the condition on it."""
    hamiltonian = total(
        term * (total(adding) - total(subtracting)) for term, (adding, subtracting) in terms.items()
    )
    (slope,) = gradient(hamiltonian, [control])
    style, name, (bend,) = writer.style, control.value, gradient(slope, [control])
    if control not in symbols_in([bend]) and bend is not ZERO:
        free = _falling(writer, terms, control, [control]) / writer.tidy(bend)
        yield style.equations([[style.name(name), style.formula(minimum(maximum(free, low), high))]])
        if not _is_positive(writer, bend):
            yield style.note(f"That holds where this is positive. Elsewhere {name} is at one of its bounds.")
            yield style.equations([[style.name(writer.unused_name(f"H_{name}_{name}")), writer.tidied(bend)]])
        return
    switching = writer.unused_name(f"phi_{name}")
    yield style.equations(
        [
            [
                style.name(switching),
                style.formula(_falling(writer, {x: sides[::-1] for x, sides in terms.items()}, control)),
            ]
        ]
    )
    if control in symbols_in([slope]):
        yield style.note(
            f"That is the derivative of H by {name}. It is 0 wherever {name} lies between its bounds."
        )
        return
    yield style.note(f"H is linear in {name}. Where this switching function stays at 0, {name} is singular.")
    cases = ((low, "positive"), (high, "negative"))
    yield style.equations(
        [[style.name(name), writer.written(x) + style.words(f" where it is {sign}")] for x, sign in cases]
    )


def _is_positive(writer: Writer, bend: Expr) -> bool:
    """Whether a curvature depends on parameters alone, and is above 0 at their values."""
    is_constant = all(x.value in writer.system.parameters for x in symbols_in([bend]))
    return is_constant and writer.value_of(bend, ()) > 0
