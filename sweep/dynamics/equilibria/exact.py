"""All equilibria of a rational model, from the positive roots of polynomials.

Elimination reduces the model's `rational_form`, for each set of states that may be nonzero, to one polynomial
in one unknown, with the other states as rational functions of its root. The Routh-Hurwitz criterion then
gives each root's stability without eigenvalues. Every sign is tested against a bound on its rounding error,
and a point where one is unsure is left to the numerical search.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from sweep.dynamics.equilibria.batch import EquilibriumBatch, Verdict, joined
from sweep.dynamics.equilibria.rational_form import RationalForm, rational_form
from sweep.dynamics.structure.conservation import reduced_jacobian
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.regimes import Regime
from sweep_kernels import Flags, Indices, Values, remembered
from sweep_kernels.codegen import Formula, select, unknowns
from sweep_kernels.numerics import positive_roots, stability_tests
from sweep_kernels.symbolic import (
    SAFETY,
    UNIT_ROUNDOFF,
    ZERO,
    Expr,
    Identities,
    Polynomial,
    Reduction,
    Rounding,
    SolutionFamily,
    Substitution,
    TooHard,
    all_of,
    any_of,
    as_expression,
    larger,
    reduce_system,
    substitute,
    symbol,
    total,
    variable,
    where,
)

_ROOT, _ROOT_ERROR = symbol("(root)"), symbol("(error of root)")


def exact_solver(equations: Equations, regime: Regime) -> ExactSolver | None:
    """The solver, or None if the model is not rational, or its algebra is too large."""
    for coarse in (False, True):
        try:
            form = rational_form(equations, regime, coarse=coarse)
        except TooHard:
            return None
        key = repr((vars(form.ring), form.equations, form.denominators, form.signed))
        stored = remembered(key, functools.partial(_reduced, form))
        if stored is not None and _is_generic(form, reduction := _restored(stored)):
            return ExactSolver(equations, form, reduction)
    return None


def _is_generic(form: RationalForm, reduction: Reduction) -> bool:
    """Whether no divisor or end coefficient of the reduction is identically 0.

    The elimination takes its symbols to be independent. They may stand for related expressions, such as
    gamma + mu and gamma, and then a polynomial that it took for nonzero can vanish at every point.
    """
    ends = [family.coefficients[i] for family in reduction.families if family.coefficients for i in (0, -1)]
    bottoms = [step.bottom for family in reduction.families for step in family.steps]
    algebra, sizes = _Algebra(form), unknowns("size", form.ring.unknowns)
    return not any(
        map(Identities().vanishes, (algebra.at(p, sizes) for p in [*reduction.nonzero, *ends, *bottoms]))
    )


def _reduced(form: RationalForm) -> dict[str, Any] | None:
    try:
        return dataclasses.asdict(reduce_system(form.ring, form.equations, form.denominators, form.signed))
    except TooHard:
        return None


def _restored(stored: dict[str, Any]) -> Reduction:
    def polynomials(items: list[dict[str, int]]) -> list[Polynomial]:
        return [{int(monomial): value for monomial, value in item.items()} for item in items]

    families = [
        SolutionFamily(
            tuple(family["signs"]),
            family["last"],
            polynomials(family["coefficients"]),
            [Substitution(unknown, *polynomials(fraction)) for unknown, *fraction in family["steps"]],
            family["most"],
        )
        for family in stored["families"]
    ]
    return Reduction(families, polynomials(stored["nonzero"]))


class ExactSolver:
    """Evaluates a reduction at many points. No point has more than `most` equilibria."""

    def __init__(self, equations: Equations, form: RationalForm, reduction: Reduction) -> None:
        self._equations = equations
        self._form = form
        self._reduction = reduction
        self.most = sum(family.most for family in reduction.families)

    @functools.cached_property
    def _assumptions(self) -> Formula:
        algebra = _Algebra(self._form)
        conditions = [algebra.of_parameters(p) for p in self._reduction.nonzero]
        rounding = algebra.rounding()
        atoms = [rounding.is_positive(atom) for atom in self._form.atoms]
        atoms += [fraction < 1 for fraction in self._form.fractions]
        return Formula(hold=[all_of([*atoms, *map(rounding.is_nonzero, conditions)])])

    @functools.cached_property
    def _families(self) -> list[tuple[Formula | None, Formula]]:
        return [(self._polynomial(family), self._judgement(family)) for family in self._reduction.families]

    def _polynomial(self, family: SolutionFamily) -> Formula | None:
        if family.last is None:
            return None
        algebra = _Algebra(self._form)
        coefficients = [algebra.of_parameters(p) for p in family.coefficients]
        return Formula(coefficients=coefficients, errors=list(map(algebra.rounding().error, coefficients)))

    def _judgement(self, family: SolutionFamily) -> Formula:
        """From one root of a family's polynomial: the states, their verdict and their accuracy."""
        algebra, sizes = _Algebra(self._form), [ZERO] * len(family.signs)
        if family.last is not None:
            sizes[family.last] = _ROOT
        for unknown, top, bottom in family.steps:
            sizes[unknown] = algebra.at(top, sizes) / algebra.at(bottom, sizes)
        rounding = algebra.rounding({_ROOT: _ROOT_ERROR})
        present = [size for sign, size in zip(family.signs, sizes, strict=True) if sign]
        states = [sign * size for sign, size in zip(family.signs, sizes, strict=True)][
            : len(self._equations.states)
        ]
        otherwise = where(any_of(map(rounding.is_negative, present)), Verdict.ABSENT, Verdict.DOUBTFUL)
        verdict = where(
            all_of(map(rounding.is_positive, present)), self._verdict(states, rounding), otherwise
        )
        accuracy = functools.reduce(larger, (rounding.error(size) / size for size in present), ZERO)
        return Formula(states=states, judged=[verdict, accuracy])

    def _verdict(self, states: list[Expr], of_states: Rounding) -> Expr:
        """The stability of a candidate, or DOUBTFUL if the rates do not vanish there.

        The states are put in last, since one that is a plain number would lose its error in constant folding.
        """
        values = dict(zip(self._equations.states, states, strict=True))
        zeros = {x: value for x, value in values.items() if value is ZERO}
        rounding = Rounding(
            {x: of_states.error(value) + UNIT_ROUNDOFF * abs(x) for x, value in values.items()}
        )
        matrix = [substitute(row, zeros) for row in reduced_jacobian(self._equations)]
        stable, unstable = stability_tests(matrix, rounding)
        verdict = where(stable, Verdict.STABLE, where(unstable, Verdict.UNSTABLE, Verdict.UNKNOWN))
        # Elimination loses no solution, but it can gain one.
        rests = (
            abs(rate) <= SAFETY * rounding.error(rate) for rate in substitute(self._equations.rates, zeros)
        )
        return substitute([where(all_of(rests), verdict, Verdict.DOUBTFUL)], values)[0]

    def solve(self, values: Values, count: int) -> tuple[EquilibriumBatch, Flags]:
        """The equilibria, and for each point whether they are certain to be all."""
        certain = self._assumptions(values, count)["hold"][0] != 0
        parts = []
        for polynomial, judgement in self._families:
            for points, candidates in _candidates(polynomial, values, certain):
                result = judgement(candidates, len(points))
                verdicts = result["judged"][0].astype(np.int8)
                part = EquilibriumBatch(points, result["states"], result["judged"][1], verdicts)
                if len(points) and verdicts.min() <= Verdict.DOUBTFUL:
                    certain[points[verdicts == Verdict.DOUBTFUL]] = False
                    part = part.take(np.flatnonzero(verdicts > Verdict.DOUBTFUL))
                parts.append(part)
        return joined(parts, len(self._equations.states)), certain


def _candidates(
    polynomial: Formula | None, values: Values, certain: Flags
) -> Iterator[tuple[Indices, Values]]:
    """Points, with their values and one root each. Clears `certain` where a root may be missing."""
    count = len(certain)
    if polynomial is None:
        yield np.arange(count), values
        return
    roots = positive_roots(**polynomial(values, count))
    certain &= roots.certain
    for root, error in zip(roots.values, roots.errors, strict=True):
        points = np.flatnonzero(root > 0)
        with_root = {**values, _ROOT.value: root, _ROOT_ERROR.value: error}
        if len(points):
            yield points, with_root if len(points) == count else select(with_root, points)


class _Algebra:
    """Turns polynomials into expressions, and keeps track of their rounding errors."""

    def __init__(self, form: RationalForm) -> None:
        self._form = form
        self._errors: dict[Expr, Expr] = {}
        relative = (Rounding().error(atom) / atom for atom in form.atoms)
        self._worst_atom = functools.reduce(larger, (error for error in relative if error is not ZERO), ZERO)

    def of_parameters(self, p: Polynomial) -> Expr:
        """A polynomial of parameters, as two sums of like sign, whose errors follow from their size."""
        count, atoms = self._form.ring.unknowns, self._form.atoms
        sums = []
        for sign in (1, -1):
            part = {monomial >> 8 * count: sign * value for monomial, value in p.items() if sign * value > 0}
            sums.append(as_expression(part, atoms))
            if sums[-1].args:
                depth = max(sum(monomial.to_bytes(len(atoms), "little")) for monomial in part)
                own = (depth + len(part).bit_length()) * UNIT_ROUNDOFF
                self._errors[sums[-1]] = sums[-1] * (own + depth * self._worst_atom)
        return sums[0] - sums[1]

    def at(self, p: Polynomial, sizes: list[Expr]) -> Expr:
        """The polynomial at these values of the unknowns."""
        mask = variable(len(sizes)) - 1
        groups: dict[int, Polynomial] = defaultdict(dict)
        for monomial, value in p.items():
            groups[monomial & mask][monomial & ~mask] = value
        return total(
            self.of_parameters(part) * as_expression({key: 1}, sizes) for key, part in groups.items()
        )

    def rounding(self, more: dict[Expr, Expr] | None = None) -> Rounding:
        plain = {node: error for node, error in self._errors.items() if node not in self._form.atoms}
        return Rounding(plain | (more or {}))
