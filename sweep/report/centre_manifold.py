"""The coefficients a and b of Castillo-Chavez and Song (2004) in symbols, which tell forward from backward.

A parameter of transmission is set so that R0 = 1. The Jacobian at the disease-free state then has the right
and left null vectors w and v, and a and b are second derivatives of v·f along w and that parameter.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sweep.dynamics.structure.regimes import steady_system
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
from sweep.report.rational import Algebra, Quotient
from sweep.report.tidying import written_size
from sweep.report.writer import Writer
from sweep_kernels.numerics import entries
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    Identities,
    TooHard,
    const,
    directional,
    dot,
    jacobian,
    substitute,
    symbol,
    symbols_in,
    total,
)

_NOISE = 1e-11  # a sum this small, beside its terms, is 0


def centre_manifold(writer: Writer) -> Iterator[str]:
    yield writer.style.heading("The bifurcation at R0 = 1")
    try:
        yield from list(_CentreManifold(writer).parts())
    except (Declined, TooHard) as reason:
        yield writer.style.note(f"{str(reason) or TOO_LONG} `sweep branch` gives a and b as numbers.")


class _CentreManifold:
    def __init__(self, writer: Writer) -> None:
        self.writer, self.work = writer, Derivation(writer)
        work, split, steady = self.work, self.work.split, steady_system(writer.system)
        require_one_strain(work)
        self.free, self.unshortened = steady.free, work.named(steady.rates)
        if not set(split.infected) <= set(self.free):
            raise Declined("A conserved total fixes an infected state.")
        fixed = dict(zip(map(symbol, writer.system.states), work.named(steady.states), strict=True))
        terms = dict(zip(work.equations.states, work.rates(shortened=True)[0], strict=True))
        self.rates = substitute([summed(terms[state]) for state in self.free], fixed)
        self.at_rest = self._disease_free()
        self.F = [work.named(row) for row in split.F]
        # The scales are fixed in a state where infection begins, and in one that passes it on.
        self.first = next(x for x, row in zip(split.infected, self.F, strict=True) if set(row) != {ZERO})
        columns = zip(split.infected, zip(*self.F, strict=True), strict=True)
        self.anchor = [x for x, column in columns if set(column) != {ZERO}][0]
        self.w = {x: ONE if x is self.anchor else work.unknown(f"w_{x.value}") for x in self.free}
        self.v = {x: ONE if x is self.first else work.unknown(f"v_{x.value}") for x in split.infected}

    def _disease_free(self) -> dict[Expr, Expr]:
        writer, work, forms = self.writer, self.work, self.work.split.disease_free
        if forms is None:
            forms = tuple(
                map(const, writer.compute("equilibria")["equilibrium"][0, : len(writer.system.states)])
            )
        found = {}
        for name, form in zip(writer.system.states, work.named(forms), strict=True):
            if symbol(name) in self.free:
                is_solved = form is ZERO or work.split.disease_free is not None
                form = writer.tidy(form)
                is_short = is_solved and written_size(form) <= 5
                found[symbol(name)] = form if is_short else work.define(f"{name}_0", form)
        return found

    def _resting(self, expressions: Sequence[Expr]) -> list[Expr]:
        return substitute(self.work.equations.without_infection(expressions), self.at_rest)

    def _candidates(self) -> list[Expr]:
        """The parameters of new infections that nothing else depends on. Those that scale all come first."""
        work, equations = self.work, self.work.equations
        others = [*entries(work.split.V), *equations.without_infection(equations.rates), *equations.start]
        elsewhere = {*symbols_in(work.named(others)), *equations.states}
        whole, order = total(entries(self.F)), list(self.writer.values)

        def rank(x: Expr) -> tuple[bool, int]:
            scales_all = Identities().vanishes(directional([whole], {x: x})[0] - whole)
            return not scales_all, order.index(x.value) if x.value in order else len(order)

        return sorted((x for x in symbols_in([whole]) if x not in elsewhere), key=rank)

    def _critical(self, algebra: Algebra, condition: Quotient) -> tuple[Expr, Quotient]:
        """The parameter of the bifurcation, and its value there."""
        for parameter in self._candidates():
            if len(coefficients := algebra.coefficients(condition, parameter)) == 2:
                value = -coefficients[0] / coefficients[1]
                if 0 < self.work.value(algebra.expression(value))[0] < np.inf:
                    return parameter, value
        raise Declined("No parameter of transmission alone can be solved for to give R0 = 1.")

    def _second_derivatives(self, rates: Sequence[Expr], parameter: Expr) -> list[Expr]:
        """The coefficients a and b, in terms of the states and the entries of w and v."""
        slope = directional([dot(self.v.values(), (rates[self.free.index(x)] for x in self.v))], self.w)
        return [*directional(slope, self.w), *directional(slope, {parameter: ONE})]

    def parts(self) -> Iterator[str]:
        work, style, w, v = self.work, self.writer.style, self.w, self.v
        J = dict(zip(self.free, map(self._resting, jacobian(self.rates, self.free)), strict=True))
        # Each system ends with its redundant equation, which holds only where R0 = 1.
        right = [dot(J[x], w.values()) for x in sorted(J, key=lambda x: x is self.first)]
        columns = sorted(v, key=lambda x: x is self.anchor)
        left = [total(v[x] * J[x][self.free.index(y)] for x in v) for y in columns]
        unknowns = [[x for x in vector.values() if x is not ONE] for vector in (w, v)]
        curvature = self._resting(self._second_derivatives(self.rates, ZERO)[:1])
        algebra = Algebra([*right, *left, *curvature], [*unknowns[0], *unknowns[1]])
        try:
            solved, (condition,) = algebra.solve(list(map(algebra.of, right)), unknowns[0])
        except TooHard:
            self._require_isolated(np.array([[work.value(x)[0] for x in row] for row in J.values()]))
            raise
        solved |= algebra.solve(list(map(algebra.of, left)), unknowns[1])[0]
        parameter, critical = self._critical(algebra, condition)
        if sum(value.size for value in (*solved.values(), critical)) > 2 * PAGE:
            raise TooHard

        def shortest(value: Quotient) -> Quotient:
            with contextlib.suppress(TooHard):
                return min(value, algebra.at(value, parameter, critical), key=lambda form: form.size)
            return value

        given = work.values[parameter.value][0]
        work.assign(parameter, algebra.expression(critical))
        for name in (*unknowns[0], *unknowns[1]):
            work.assign(name, algebra.expression(shortest(solved[name])))
        coefficients = []
        suffix = "_CS" * bool({"a", "b"} & set(style.declared))
        for letter, form in zip(
            "ab", self._resting(self._second_derivatives(self.rates, parameter)), strict=True
        ):
            with contextlib.suppress(TooHard):
                if (explicit := shortest(algebra.of(form, solved))).size < PAGE / 4:
                    tidied = self.writer.tidy(algebra.expression(explicit))
                    form = tidied if written_size(tidied) <= LINE else form
            coefficients.append(work.define(letter + suffix, form))
        require_short(work.definitions.values())
        verdict = self._checked(parameter, coefficients)
        yield style.note(
            f"These are the coefficients of Castillo-Chavez and Song. Here {parameter.value} has the value "
            f"at which R0 = 1, in place of {given:.10g}. The null vectors of the Jacobian at the "
            f"disease-free state are w on the right, which is 1 in {self.anchor.value}, and v on the left, "
            f"which is 1 in {self.first.value} and 0 in the uninfected states."
        )
        yield style.equations(list(work.rows([parameter, *w.values(), *v.values(), *coefficients])))
        yield style.note(verdict)

    def _require_isolated(self, J: Any) -> Any:
        """The eigenvalues of the uninfected states, none of which may be 0."""
        healthy = [at for at, state in enumerate(self.free) if state not in self.v]
        block = J[np.ix_(healthy, healthy)]
        if not np.isfinite(J).all() or (healthy and np.linalg.cond(block) > 1e14):
            raise Declined("The disease-free state is not isolated, so the theorem does not apply.")
        return np.linalg.eigvals(block)

    def _checked(self, parameter: Expr, coefficients: Sequence[Expr]) -> str:
        """What a and b say. Raises unless the model's own rates give the same numbers and null vectors."""
        work = self.work
        state = {x.value: work.value(form) for x, form in self.at_rest.items()}
        J = np.array(
            [[work.value(x, state)[0] for x in row] for row in jacobian(self.unshortened, self.free)]
        )
        eigenvalues = self._require_isolated(J)
        w, v = (np.array([work.value(side.get(x, ZERO))[0] for x in self.free]) for side in (self.w, self.v))
        second = self._second_derivatives(self.unshortened, parameter)
        # The terms of a, which is a quadratic form in w, measure how much cancels in it.
        weighted = dot(self.v.values(), (self.unshortened[self.free.index(x)] for x in self.v))
        hessian = jacobian(jacobian([weighted], self.free)[0], self.free)
        size = np.abs(w) @ np.abs([[work.value(x, state)[0] for x in row] for row in hessian]) @ np.abs(w)
        a, b = (work.value(name)[0] for name in coefficients)
        gaps = [*J @ w, *v @ J, a - work.value(second[0], state)[0], b - work.value(second[1], state)[0]]
        # On the diagonal, new infections may cancel the rate of leaving.
        leaving = {x: work.value(work.split.V[at][at], state)[0] for at, x in enumerate(self.v)}
        scale = np.abs(J) + np.abs(np.diag([leaving.get(x, 0) for x in self.free]))
        sizes = [*scale @ np.abs(w), *np.abs(v) @ scale, size, abs(b)]
        is_positive = all(min(w[at], v[at]) >= 0 for at in map(self.free.index, self.v))
        if not (is_positive and (np.abs(gaps) <= AGREEMENT * np.array(sizes)).all()):
            raise Declined("The formulas that were derived do not give the numbers.")
        if (eigenvalues.real > 0).any():
            return "The disease-free state is unstable even without infection, so the theorem does not apply."
        opening = f"At these values {coefficients[0].value}"
        if abs(a) <= _NOISE * size:
            return f"{opening} is 0, so terms of higher order decide the direction."
        if a < 0:
            return f"{opening} < 0, so the bifurcation is forward."
        return f"{opening} > 0, so the bifurcation is backward: endemic equilibria exist below R0 = 1."
