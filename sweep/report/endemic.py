"""The endemic equilibria in symbols, found as a paper finds them.

With the force of infection held fixed, the equations of most models are linear in the states. Solving them
gives each state in terms of that force, whose own definition then becomes a polynomial. Its constant term is
a multiple of R0 - 1. The result is printed only if it gives the numerical equilibria at many points.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sweep.dynamics.equilibria.classes import Stability
from sweep.dynamics.reproduction.next_generation import transmission_blocks
from sweep.dynamics.structure.conservation import conservation_laws
from sweep.report.derivation import (
    AGREEMENT,
    LINE,
    PAGE,
    TOO_LONG,
    Declined,
    Derivation,
    require_one_strain,
    require_short,
    summed,
)
from sweep.report.rational import Algebra, NotRational, Quotient
from sweep.report.writer import Writer
from sweep_kernels.numerics import pattern
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    Identities,
    Terms,
    TooHard,
    dot,
    product,
    total,
)

_POINTS = 40  # at which the formulas are checked
_NAMED = 3  # a sum of more terms gets a name, if several states share it


class _Solution(NamedTuple):
    """The states in terms of the force of infection, and the polynomial of which that is a root."""

    algebra: Algebra
    states: dict[Expr, Quotient]
    coefficients: list[Quotient]  # from the constant term up
    has_R0: bool

    @property
    def size(self) -> int:
        return sum(part.size for part in (*self.states.values(), *self.coefficients))


def endemic(writer: Writer) -> Iterator[str]:
    yield writer.style.heading("Endemic equilibria")
    try:
        yield from list(_Endemic(writer).parts())
    except Declined as reason:
        yield writer.style.note(f"{reason} --stability gives the equilibria as numbers.")


class _Endemic:
    def __init__(self, writer: Writer) -> None:
        self.writer, self.style = writer, writer.style
        self.work = work = Derivation(writer, _POINTS)
        require_one_strain(work)
        self.states = work.equations.states
        self.plain = work.rates(shortened=False)[0]
        self.susceptible, self.force_terms = self._force_of_infection()
        self.force = self._force_symbol()
        self.R0 = work.unknown("R0")
        self.laws = {}
        for law in conservation_laws(work.equations):
            amount, *weights = work.named([law.total, *law.weights])
            amount = writer.tidy(amount)
            amount = work.define("N_0", amount) if amount.args else amount
            self.laws[law.dependent] = amount - dot(weights, self.states)

    def _force_of_infection(self) -> tuple[str, Terms]:
        """The first susceptible state and its rate of infection. With none, an infected state stands in."""
        infected = self.work.equations.infected
        for state in self.work.equations.uninfected:
            terms = {
                monomial - {(state, 1)}: -value
                for monomial, value in self.plain[self.states.index(state)].items()
                if (state, 1) in monomial and any((x, 1) in monomial for x in infected)
            }
            if terms:
                return str(state.value), terms
        return "", {frozenset({(infected[-1], 1)}): ONE}

    def _force_symbol(self) -> Expr:
        """The model's own name for the force of infection, if it has one."""
        identities, own = Identities(), summed(self.force_terms)
        for value, name in self.writer.names.items():
            if identities.vanishes(self.work.named([value])[0] - own) and name.value not in self.work.values:
                return name
        return self.work.unknown("lambda" if self.susceptible else "x")

    def _in_force(self, rate: Terms) -> Expr:
        """A rate in which each product of a state and the force of infection is written as such."""
        lead, scale = next(iter(self.force_terms.items()))
        gap = self.force - summed(self.force_terms)
        return summed(rate) + total(
            product(monomial - lead, value / scale) * gap
            for monomial, value in rate.items()
            if lead < monomial
        )

    def _solved(self, shortened: bool) -> _Solution:
        rates, leaving = self.work.rates(shortened=shortened)
        if shortened and not leaving:
            raise TooHard
        equations = [
            self.laws[at] if at in self.laws else self._in_force(rate) for at, rate in enumerate(rates)
        ]
        equations.append(self.force - summed(self.force_terms))
        radius, power = self._radius(leaving)
        algebra = Algebra([*equations, radius], [*self.states, self.force, self.R0])
        states, (condition,) = algebra.solve(list(map(algebra.of, equations)), self.states)
        if not condition.number:
            raise TooHard
        constant, *others = algebra.coefficients(condition, self.force)
        has_R0 = False
        with contextlib.suppress(TooHard):
            at_rest = {x: algebra.at(value, self.force, algebra.of(ZERO)) for x, value in states.items()}
            multiple = constant / algebra.of(radius - 1, at_rest)
            if has_R0 := bool(power and others) and min(multiple.powers.values(), default=0) >= 0:
                constant = multiple * algebra.of(self.R0**power - 1)
        return _Solution(algebra, {x: states[x] for x in self.states}, [constant, *others], has_R0)

    def _radius(self, leaving: dict[Expr, Expr]) -> tuple[Expr, int]:
        """A power of R0 that is rational in the disease-free state, and which power; or else 0 for both."""
        work, split = self.work, self.work.split
        F, V = ([work.named(row) for row in matrix] for matrix in (split.F, split.V))
        for at, state in enumerate(split.infected):
            V[at][at] = leaving.get(state, V[at][at])
        block = transmission_blocks(F, V)[0]
        K, links = block.K, pattern(block.K)
        if block.routes and Identities().has_rank_one(K):
            return total(K[at][at] for at in range(len(K))), 1
        if block.routes and links.sum() == len(K) and not links.trace():
            return math.prod((K[i][j] for i, j in zip(*links.nonzero(), strict=True)), start=ONE), len(K)
        return ZERO, 0

    def _best(self) -> _Solution:
        """Named rates of leaving shorten most formulas, but hide what cancels between the equations."""
        found = []
        for shortened in (False, True):
            try:
                found.append(self._solved(shortened))
            except NotRational:
                raise Declined("The rates are not quotients of polynomials in the states.") from None
            except TooHard:
                continue
        if not (found := [one for one in found if one.size <= 2 * PAGE]):
            raise Declined(f"{TOO_LONG[:-1]}, or the states cannot be solved for one at a time.")
        return min(found, key=lambda one: (len(one.coefficients), not one.has_R0, one.size))

    def parts(self) -> Iterator[str]:
        work, style = self.work, self.style
        solution = self._best()
        results = work.computed("equilibria", "stability", "R0")
        work.values[self.R0.value] = results["R0"]
        self.writer.declare(self.R0.value, 2.0)  # so that brackets are written as R0 - 1
        coefficients, formulas = self._written(solution)
        require_short([*formulas.values(), *(work.definitions.get(x, x) for x in coefficients)])
        found = self._equilibria(coefficients, formulas)
        self._check(found, results, has_formulas=len(coefficients) > 1)
        if len(coefficients) < 2:
            yield style.note("There is none: no positive force of infection solves the equations.")
            return
        if work.split.are_proportions:
            yield style.note("The population grows or shrinks, so each state here is a share of it.")
        about = f"the force of infection on {self.susceptible}" if self.susceptible else "the unknown"
        yield style.meaning(self.force.value, about)
        definition = self.writer.tidy(summed(self.force_terms), own=self.force)
        rows = [[style.name(self.force.value), style.formula(definition)]]
        if self.force not in formulas:
            polynomial = total(c * self.force**k for k, c in reversed(list(enumerate(coefficients))))
            rows.append(["0", style.formula(polynomial)])
        rows += [[style.name(name.value), style.formula(formula)] for name, formula in formulas.items()]
        yield style.equations(rows)
        shown = [*formulas.values(), *(() if self.force in formulas else coefficients)]
        rows = list(work.rows(shown))
        rows += [self.writer.chain(self.R0.value, None, results["R0"][0])] * solution.has_R0
        yield from [style.note("where"), style.equations(rows)] if rows else []
        yield style.note("An endemic equilibrium is a solution with a positive force and no negative state.")
        if not found[0]:
            yield style.note("There is none at these values.")
        for number, values in enumerate(found[0], 1):
            yield style.heading(f"Endemic equilibrium {number} of {len(found[0])} at these values")
            names = (self.force, *self.states)
            yield style.equations(
                [self.writer.chain(x.value, None, y) for x, y in zip(names, values, strict=True)]
            )

    def _written(self, solution: _Solution) -> tuple[list[Expr], dict[Expr, Expr]]:
        """The coefficients, and the formulas: of the force if it has one, the states, and their parts."""
        algebra, states, coefficients, _ = solution
        tidy, formulas = self.writer.tidy, {}
        if len(coefficients) == 2:
            root = -coefficients[0] / coefficients[1]
            formulas[self.force] = tidy(algebra.expression(root))
            for state, value in states.items():
                with contextlib.suppress(TooHard):
                    if (explicit := algebra.at(value, self.force, root)).size <= max(value.size, LINE):
                        states[state] = explicit
        counts = Counter(
            factor for value in states.values() for factor in value.powers if len(factor) > _NAMED
        )
        shared = [factor for factor, count in counts.items() if count > 1]
        names = {x: self.work.unknown(f"D{k if len(shared) > 1 else ''}") for k, x in enumerate(shared, 1)}
        parts = {name: tidy(algebra.written(factor)) for factor, name in names.items()}
        formulas |= {state: tidy(algebra.expression(value, names)) for state, value in states.items()} | parts
        if self.force in formulas:
            return [-formulas[self.force], ONE], formulas
        forms = list(map(algebra.expression, coefficients))
        sign = -1 if self.work.value(forms[-1])[0] < 0 else 1
        named = [self.work.define(f"c{k}", sign * form) for k, form in reversed(list(enumerate(forms)))]
        return named[::-1], formulas

    def _equilibria(self, coefficients: list[Expr], formulas: dict[Expr, Expr]) -> list[list[Any]]:
        """At each point, the force and the states of each equilibrium that the formulas give."""
        polynomials = np.array([self.work.value(c) for c in reversed(coefficients)]).T
        forces = np.full((len(coefficients) - 1, _POINTS), np.nan)
        for point in np.flatnonzero(np.isfinite(polynomials).all(axis=1)):
            roots = np.roots(polynomials[point])
            roots = np.sort(roots.real[(roots.imag == 0) & (roots.real > 0)])
            forces[: len(roots), point] = roots
        known = {self.force.value: forces}
        known |= {
            x.value: self.work.value(formulas[x], known) for x in formulas.keys() - {*self.states, self.force}
        }
        states = [self.work.value(formulas[x], known) + 0 * forces for x in self.states]
        return [[row for row in point if (row >= 0).all()] for point in np.array([forces, *states]).T]

    def _check(self, found: list[list[Any]], results: dict[str, Any], *, has_formulas: bool) -> None:
        """Raises unless the formulas give just the numerical equilibria, wherever those are all known."""
        names = self.writer.system.states
        columns = [names.index(state.value) for state in self.states]
        infected = [names.index(state.value) for state in self.work.equations.infected]
        compared = 0
        for point in np.flatnonzero(self.work.usual_points()):
            every = results["equilibrium"][point]
            numerical = every[(every[:, infected] > 0).any(axis=1)][:, columns]
            ours = np.reshape(found[point], (-1, 1 + len(columns)))[:, 1:]
            matches = np.isclose(ours[:, None], numerical, rtol=AGREEMENT, atol=0).all(axis=-1)
            is_complete = results["equilibria_complete"][point]
            if not matches.any(axis=0).all() or (is_complete and not matches.any(axis=1).all()):
                raise Declined("The formulas that were derived do not give just the numerical equilibria.")
            compared += len(numerical)
        if has_formulas and results["stability"][0] == Stability.NONISOLATED:
            raise Declined("The equilibria are not isolated, as in a closed population.")
        if has_formulas and not compared:
            raise Declined(
                "No endemic equilibrium was found near these values, so no formula could be checked."
            )
