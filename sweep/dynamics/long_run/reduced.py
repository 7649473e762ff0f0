"""A model as a dynamical system with no neutral direction: its conserved and running totals are taken out.

Each such total would add a multiplier of 1, which makes Newton's method singular and hides whether an orbit
is stable. So one state of each conservation law is written as the total less the others, and a running total,
which no rate reads, is dropped.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.dynamics.structure.conservation import Law, conservation_laws
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.forcing import MOST_HARMONICS, common_period, periods_in
from sweep.dynamics.structure.regimes import equalities, steady_system, typical_regime
from sweep.errors import InputError
from sweep.model.parts import has_integral
from sweep.model.system import TIME, System
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import (
    COMPARISONS,
    NAN,
    ZERO,
    Expr,
    Operand,
    dependants,
    dot,
    evaluate,
    substitute,
    symbol,
    symbols_in,
    walk,
)

MAX_STATES = 40  # a monodromy matrix takes a run for each state, and the kernel writes every rate out


@dataclass(frozen=True)
class ReducedModel:
    """`problem` has the free states. It observes every state of the model, then its observed expressions."""

    problem: Problem
    periods: tuple[Expr, ...] = ()  # of the parts of the forcing
    left_out: tuple[str, ...] = ()  # running totals, which are observed as NaN
    remainders: tuple[int, ...] = ()  # the positions of the unsigned states that are a total less the others

    @property
    def is_forced(self) -> bool:
        return bool(self.periods)


def reduced_model(system: System, varied: Collection[str]) -> ReducedModel:
    """The system without its totals. `varied` names the values that differ between points.

    Raises InputError unless the model is autonomous, or repeats with one period.
    """
    if len(system.states) > MAX_STATES:
        raise InputError(
            f"Cycles and attractors allow {MAX_STATES} states, and this model has {len(system.states):,}.",
            "Use fewer strata, or record 'trajectory' late in a long run.",
            system.place,
        )
    _check_events(system)
    whole = problem_of(system, in_memory=False, extras=Extras(observed=False))
    observed = _without_integrals(system, problem_of(system, in_memory=False).observed)
    shown = (*map(symbol, system.states), *observed)
    whole = dataclasses.replace(whole, observed=shown, signed=_signed(system, whole))
    whole = replaced(whole, equalities(typical_regime(system, varied)))
    _check_continuous(system, whole)
    unread = [state for state in whole.states if state not in _read_states(whole)]
    fixed = dict(_solved_laws(system, whole, unread))
    in_laws = symbols_in(fixed.values())
    totals = [state for state in unread if state not in fixed and state not in in_laws]
    if len(totals) + len(fixed) == len(whole.states):
        cause = "No rate of this model depends on a state that changes, so it has no long-run behaviour."
        raise InputError(cause, "Record 'final' or 'trajectory' instead.", system.place)
    problem = _without(whole, fixed | dict.fromkeys(totals, NAN))
    remainders = tuple(i for i, state in enumerate(whole.states) if state in fixed and i not in whole.signed)
    return ReducedModel(problem, _periods(system, problem), tuple(x.value for x in totals), remainders)


def autonomous_model(system: System, varied: Collection[str]) -> ReducedModel:
    """The model in the free states that its equilibria have, so that cycles can start from those."""
    steady, states = steady_system(system, varied=varied), list(map(symbol, system.states))
    values = dict(zip(states, steady.states, strict=True)) | {TIME: NAN}
    start = dict(zip(states, system.expand(system.start()), strict=True))
    observed = (
        *steady.states,
        *substitute(_without_integrals(system, system.expand(system.observed.values())), values),
    )
    initial = tuple(start[state] for state in steady.free)
    signed = frozenset(i for i, state in enumerate(steady.free) if state in steady.signed)
    return ReducedModel(Problem(TIME, steady.free, steady.rates, initial, observed, signed))


def unforced_models(model: ReducedModel, inputs: Sequence[str]) -> dict[str, ReducedModel]:
    """For each of these inputs that removes the forcing where it is 0, the model that is left."""
    models = {}
    for name in inputs if model.is_forced and not model.problem.jumps else ():
        if TIME not in symbols_in((problem := replaced(model.problem, {symbol(name): 0})).rates):
            models[name] = dataclasses.replace(model, problem=problem, periods=())
    return models


def replaced(problem: Problem, replacements: Mapping[Expr, Operand]) -> Problem:
    """The problem with some symbols replaced, everywhere but in its list of states."""

    def one(root: Expr) -> Expr:
        return substitute([root], replacements)[0]

    jumps = (
        dataclasses.replace(
            jump,
            at=one(jump.at),
            every=None if jump.every is None else one(jump.every),
            changes=tuple((state, one(value)) for state, value in jump.changes),
        )
        for jump in problem.jumps
    )
    return dataclasses.replace(
        problem,
        rates=tuple(substitute(problem.rates, replacements)),
        initial=tuple(substitute(problem.initial, replacements)),
        observed=tuple(substitute(problem.observed, replacements)),
        jumps=tuple(jumps),
        flows=(),
    )


def _without_integrals(system: System, observed: Sequence[Expr]) -> list[Expr]:
    """A form of the observed expressions, with NaN for each that holds an integral."""
    pairs = zip(system.observed.values(), observed, strict=False)
    return [NAN if has_integral(written) else value for written, value in pairs]


def _check_events(system: System) -> None:
    for number, event in enumerate(system.events, 1):
        if event.at is None:
            cause = (
                f"Event {number} is triggered by a condition, and cycles and attractors do not cover that."
            )
            raise InputError(cause, "Record 'trajectory' instead.", system.place)
        if event.every is None or event.until is not None:
            raise InputError(
                f"Long-run behaviour needs events that repeat for ever, and event {number} does not.",
                "Give it `every` and no `until`, or use a copy of the model that starts after it.",
                system.place,
            )


def _check_continuous(system: System, problem: Problem) -> None:
    """Refuses a jump in the rates: a tangent does not feel one, so multipliers would be wrong."""
    moving = dependants(problem.rates, problem.moving)
    for node in (node for node in moving if node.op in COMPARISONS or node.op in ("floor", "mod")):
        is_guard = ZERO in node.args and node.op in COMPARISONS and not _may_change_sign(problem, node)
        if not is_guard:
            raise InputError(
                "Cycles and attractors need continuous rates, and these hold a condition on a state.",
                "Write a kink with min, max or abs, and a switch as a steep curve such as tanh.",
                system.place,
            )


def _may_change_sign(problem: Problem, comparison: Expr) -> bool:
    """False for a guard such as N > 0, where N is made of unsigned states with no subtraction."""
    signed = {problem.states[i] for i in problem.signed}
    nodes = walk(comparison.args)
    return any(
        x in signed
        or x.op not in ("symbol", "const", "add", "mul", "div")
        or (x.op == "const" and x.value < 0)
        for x in nodes
    )


def _signed(system: System, problem: Problem) -> frozenset[int]:
    """The positions of the signed states, and of the parameters that events set."""
    signed = equations_of(system).signed
    return frozenset(i for i, x in enumerate(problem.states) if x in signed or i >= len(system.states))


def _read_states(problem: Problem) -> set[Expr]:
    """The states that a rate depends on, directly or through an event."""
    read = set(symbols_in(problem.rates))
    changes = [change for jump in problem.jumps for change in jump.changes]
    for _ in changes:
        read.update(symbols_in(value for state, value in changes if state in read))
    return read


def _solved_laws(system: System, problem: Problem, unread: Sequence[Expr]) -> list[tuple[Expr, Expr]]:
    """For each total that the rates and the events conserve, one state and its value from the others."""
    # The first state of a law is solved for. Unread states go first, since their rounding harms no rate.
    order = sorted(problem.states, key=lambda state: state not in unread)
    rates, start = (dict(zip(problem.states, x, strict=True)) for x in (problem.rates, problem.initial))
    infected = tuple(map(symbol, system.infected))
    equations = Equations(
        tuple(order), tuple(map(rates.__getitem__, order)), tuple(start[x] for x in order), infected
    )
    spread = np.random.default_rng(0).uniform(0.5, 1.5, (len(order), 4))
    values = (
        system.trial_inputs()
        | {TIME.value: 1.0}
        | {x.value: row for x, row in zip(order, spread, strict=True)}
    )

    def holds(law: Law) -> bool:
        after = ([dict(jump.changes).get(x, x) for x in order] for jump in problem.jumps)
        before, *sums = evaluate([dot(law.weights, states) for states in (order, *after)], values)
        is_kept = all(np.allclose(each, before, rtol=1e-12, atol=0) for each in sums)
        return is_kept and TIME not in symbols_in(law.weights)

    return [law.solved(order) for law in conservation_laws(equations) if holds(law)]


def _without(problem: Problem, values: Mapping[Expr, Expr]) -> Problem:
    """The problem with some states given by `values`."""
    problem = replaced(problem, values)
    kept = [i for i, state in enumerate(problem.states) if state not in values]
    jumps = (
        dataclasses.replace(jump, changes=tuple(each for each in jump.changes if each[0] not in values))
        for jump in problem.jumps
    )
    return dataclasses.replace(
        problem,
        states=tuple(problem.states[i] for i in kept),
        rates=tuple(problem.rates[i] for i in kept),
        initial=tuple(problem.initial[i] for i in kept),
        signed=frozenset(new for new, old in enumerate(kept) if old in problem.signed),
        jumps=tuple(jump for jump in jumps if jump.changes),
    )


def _periods(system: System, problem: Problem) -> tuple[Expr, ...]:
    """The period of each part of the forcing, events included. Raises InputError if they share none."""
    roots = [*problem.rates, *(value for jump in problem.jumps for _, value in jump.changes)]
    if (periods := periods_in(roots, problem.states, system.trial_inputs())) is None:
        raise InputError(
            "Long-run behaviour needs rates that are constant or periodic, and these change with t for good.",
            "Let t enter only through sin, cos or mod, as in cos(2*pi*t/365) or a table read at mod(t, 365).",
            system.place,
        )
    periods += [jump.every for jump in problem.jumps if jump.every is not None]
    if periods and np.isnan(common_period(periods, system.trial_inputs(), 1)[0]):
        lengths = " and ".join(dict.fromkeys(f"{abs(x):g}" for x in evaluate(periods, system.trial_inputs())))
        raise InputError(
            f"The forcing has the periods {lengths}, with no common one within {MOST_HARMONICS} turns.",
            "Make the longest a whole multiple of the others.",
            system.place,
        )
    return tuple(periods)
