"""Lowers a model to a Markov chain for the kernels, or says why it has none."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection

from sweep.dynamics.integration.problem import Extras, problem_of
from sweep.errors import InputError
from sweep.model.parts import Outcome
from sweep.model.system import System
from sweep.text.shapes import Shape
from sweep_kernels.stochastic import Chain, Reaction, chain_of_flows, chain_of_reactions
from sweep_kernels.symbolic import apply, symbol


def without_moves(system: System) -> InputError | None:
    """The refusal of a model that does not say what moves an individual."""
    if system.network is not None:
        if not system.network.obstacle:
            return None
        cause = f"A stochastic run moves whole individuals by reactions, but {system.network.obstacle}."
        return InputError(cause, "Remove [stochastic], or give that change as a reaction.", system.place)
    if given := list(system.indexed.equations):
        cause = (
            f"A stochastic run needs flows, and '{given[0]}' is given by an equation. An equation does not "
            "say which of its terms move the same individual, nor whether a term is one flow or the "
            "difference of two."
        )
        fix = 'Write the model with flows = ["S -> I: beta*S*I/N", ...]. For a running total, use total(...).'
        return InputError(cause, fix, system.place)
    if not system.indexed.flows:
        return InputError("A stochastic run needs flows, and this model has none.", "Remove [stochastic].")
    return None


def chain_of(system: System, varied: Collection[str], extras: Extras, in_memory: bool | None = None) -> Chain:
    """The chain of a model's flows, or of an imported model's reactions. The arguments are `problem_of`'s."""
    size, network = len(system.states), system.network
    if network is None:
        return chain_of_flows(problem_of(system, varied, in_memory=in_memory, extras=extras), size)
    # The reactions' formulas are lowered as further outcomes, and then taken off again.
    names = (*network.reactions, *network.compartments.values())
    formulas = [system.definitions[name] if name in system.definitions else symbol(name) for name in names]
    more = {
        f"(reaction {i})": Outcome(Shape(f"(reaction {i})"), apply("final", x))
        for i, x in enumerate(formulas)
    }
    outcomes = {**(system.indexed.outcomes if extras.outcomes else {}), **more}
    extended = system.holding(dataclasses.replace(system.indexed, outcomes=outcomes))
    problem = problem_of(extended, varied, in_memory=in_memory, extras=extras._replace(outcomes=True))
    own, lowered = len(problem.outcomes) - len(formulas), iter(problem.outcomes[-len(formulas) :])
    states = dict(zip(system.states, problem.states, strict=False))
    reactions = [
        Reaction(next(lowered).value, tuple((states[name], gain) for name, gain in changes.items()))
        for changes in network.reactions.values()
    ]
    volumes = {states[name]: next(lowered).value for name in network.compartments}
    problem = dataclasses.replace(problem, outcomes=problem.outcomes[:own])
    return chain_of_reactions(problem, size, reactions, volumes)
