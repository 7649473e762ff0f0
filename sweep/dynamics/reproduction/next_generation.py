"""The next-generation matrix, derived from the equations.

At the disease-free state, F is the Jacobian of the new infections and V that of the other transitions between
and out of infected states. R0 is the spectral radius of F V⁻¹ (Diekmann, Heesterbeek and Metz, 1990; van den
Driessche and Watmough, 2002). Each irreducible block, such as one strain, is treated by itself.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sweep.dynamics.reproduction.disease_free import GIVE_IT, disease_free_subsystem
from sweep.dynamics.structure.equations import Equations, divides_by_zero, undefined_quotients
from sweep.dynamics.structure.new_infections import new_infections
from sweep.dynamics.structure.regimes import autonomous
from sweep.errors import InputError
from sweep.model.system import System
from sweep_kernels.codegen import unknowns
from sweep_kernels.numerics import (
    LU,
    Matrix,
    closed_form_radius,
    entries,
    irreducible_blocks,
    pattern,
    submatrix,
)
from sweep_kernels.symbolic import (
    INF,
    NAN,
    ONE,
    ZERO,
    Expr,
    Identities,
    expand,
    maximum,
    product,
    substitute,
    total,
)


@dataclass(frozen=True)
class NextGeneration:
    """The algebra of R0, for people to read."""

    infected: tuple[Expr, ...]
    new_infections: tuple[Expr, ...]
    transitions: tuple[Expr, ...]  # each rate is its new infections less its transitions
    inferred: bool
    F: Matrix  # without infection, in terms of the uninfected states
    V: Matrix
    disease_free: tuple[Expr, ...] | None  # every state; None if it is found point by point
    R0: Expr | None  # in terms of the inputs; None without a closed form
    blocks: list[IrreducibleBlock]  # at the disease-free state, if that has a closed form
    are_proportions: bool


@dataclass(frozen=True)
class IrreducibleBlock:
    """Infected states that all lead to one another, such as those of one strain."""

    K: Matrix  # F / V, cut down to the states in which infections begin
    pivots: list[Expr]  # of V: all positive if everybody leaves in the end
    radius: Expr | None
    begins: list[int]  # the infected states of the rows of K
    routes: list[list[dict[int, Expr]]]  # each entry of K, by the state in which infection is passed on


def next_generation(system: System, *, varied: Collection[str] = ()) -> NextGeneration:
    """The algebra of R0, without relying on the values of the `varied` names. Raises InputError if none."""
    require_infected(system)
    equations = autonomous(system, varied, before_triggers=True)
    solution = disease_free_subsystem(equations, equations).solution
    new = new_infections(equations)
    F, V = linearised(equations, new, guarded=False)
    state = radius = None
    at_rest = dict(zip(equations.uninfected, solution or (), strict=False))
    blocks = transmission_blocks(*placed(F, V, at_rest)) if at_rest else transmission_blocks(F, V)
    if solution is not None:
        state = tuple(at_rest.get(item, ZERO) for item in equations.states)
        radii = [block.radius for block in blocks]
        radius = None if None in radii else functools.reduce(maximum, radii or [ZERO])
    transitions, inferred = transitions_beside(equations, new), system.new_infections is None
    return NextGeneration(
        equations.infected, new, transitions, inferred, F, V, state, radius, blocks, equations.are_proportions
    )


def require_infected(system: System) -> None:
    if not system.indexed.infected:
        fix = 'Add a top-level list such as infected = ["E", "I"] to the model or the study.'
        raise InputError("R0 needs to know which states are infected.", fix, system.place)


def transitions_beside(equations: Equations, new: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """New infections less the rates, cancelled term by term: in floating point, a large F would swamp V."""
    rates = equations.rates_of(equations.infected)
    differences = expand([gain - rate for gain, rate in zip(new, rates, strict=True)], equations.states)
    return tuple(total(product(*term) for term in terms.items()) for terms in differences)


def linearised(equations: Equations, new: tuple[Expr, ...], *, guarded: bool = True) -> tuple[Matrix, Matrix]:
    """F and V without infection, in terms of the uninfected states.

    Unless `guarded`, those states are taken to be positive, so that a guard such as N > 0 drops out.
    """
    identities = Identities()
    both = equations.slopes([*new, *transitions_beside(equations, new)], equations.infected)
    # Quotients that are 0/0 without infection can lie only in branches. If such a one is taken, R0 is NaN.
    undefined = undefined_quotients(entries(both), dict.fromkeys(equations.infected, ZERO))
    guards = equations.guards(entries(both), equations.infected) if guarded else {}
    hidden = dict(zip(guards, unknowns("guard", len(guards)), strict=True))
    at_rest = equations.without_infection(substitute(entries(both), dict.fromkeys(undefined, NAN) | hidden))
    flat = iter(substitute(at_rest, {hidden[test]: guard for test, guard in guards.items()}))
    rows = [[identities.tidy(next(flat)) for _ in row] for row in both]
    return rows[: len(new)], rows[len(new) :]


def placed(F: Matrix, V: Matrix, at_rest: Mapping[Expr, Expr]) -> tuple[Matrix, Matrix]:
    """F and V at a disease-free state."""
    if divides_by_zero(entries(F) + entries(V), at_rest):
        raise InputError(
            "The only disease-free equilibrium has no population, so the rates are 0/0 there.", GIVE_IT
        )
    return [substitute(row, at_rest) for row in F], [substitute(row, at_rest) for row in V]


def transmission_blocks(F: Matrix, V: Matrix) -> list[IrreducibleBlock]:
    """The irreducible blocks that infection enters. R0 is the largest of their radii."""
    identities, found = Identities(), []
    for block in irreducible_blocks(pattern(F) | pattern(V)):
        births, factors = submatrix(F, block), LU(submatrix(V, block))
        begins = [i for i, row in enumerate(births) if any(entry is not ZERO for entry in row)]
        if not begins:
            continue
        if any(map(identities.vanishes, factors.pivots)):
            endless = total(entries(births)) * INF
            found.append(IrreducibleBlock([[endless]], [], endless, [block[begins[0]]], []))
            continue
        stays = [factors.solve([ONE if i == j else ZERO for i in range(len(block))]) for j in begins]
        routes = [
            [
                {
                    k: x
                    for k, f, time in zip(block, births[i], stay, strict=True)
                    if (x := f * time) is not ZERO
                }
                for stay in stays
            ]
            for i in begins
        ]
        K = [[total(entry.values()) for entry in row] for row in routes]
        radius = closed_form_radius(K, identities)
        found.append(IrreducibleBlock(K, factors.pivots, radius, [block[i] for i in begins], routes))
    return found
