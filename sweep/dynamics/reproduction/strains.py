"""Several strains or diseases: each one's R0, its invasion number, and which of them persist.

A strain's invasion number is the radius of its own F V⁻¹ at the equilibrium that the others reach without it.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.equilibria.batch import EquilibriumBatch, Verdict
from sweep.dynamics.equilibria.classes import Stability
from sweep.dynamics.reproduction.next_generation import linearised
from sweep.dynamics.structure.conservation import conservation_laws, reduced_jacobian
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.flow_terms import flow_terms_of
from sweep.dynamics.structure.new_infections import new_infections
from sweep.errors import InputError
from sweep_kernels import Flags, Floats, Values
from sweep_kernels.codegen import MatrixFormula, named, select
from sweep_kernels.numerics import inverses, irreducible_blocks, matrix_products, pattern, submatrix
from sweep_kernels.symbolic import ZERO, Expr, Identities, total

MOST_STRAINS = 6  # each combination has a code of one byte


class Persistence(enum.IntEnum):
    """The codes go on past NONE, with one binary digit for each strain that persists."""

    NOT_COMPUTED = 0
    UNDETERMINED = 1
    DEPENDS_ON_START = 2
    NONE = 3


class Strain(NamedTuple):
    """Infected states that lead to one another at the disease-free state, and that infection enters."""

    name: str  # of the first state that infection enters
    states: tuple[Expr, ...]
    carriers: tuple[Expr, ...]  # the infected states that are empty without it, such as the co-infected


@functools.lru_cache(maxsize=64)
def strains_of(plain: Equations) -> tuple[Strain, ...]:
    """The model's strains. Raises InputError if it has not several."""
    F, V = linearised(plain, new_infections(plain))
    is_entered = np.asarray(pattern(F).any(axis=1))
    blocks = [b for b in irreducible_blocks(pattern(F) | pattern(V)) if pattern(submatrix(F, b)).any()]
    if not 1 < len(blocks) <= MOST_STRAINS:
        cause = (
            f"'strains' needs 2 to {MOST_STRAINS} groups of infected states that spread apart from one "
            f"another, and this model has {len(blocks)}."
        )
        raise InputError(cause, "Record 'R0' and 'equilibria' instead.")
    groups = [tuple(plain.infected[i] for i in block) for block in blocks]
    return tuple(
        Strain(
            next(plain.infected[i].value for i in block if is_entered[i]), own, _carriers(plain, own, groups)
        )
        for block, own in zip(blocks, groups, strict=True)
    )


def _carriers(
    plain: Equations, own: tuple[Expr, ...], groups: Sequence[tuple[Expr, ...]]
) -> tuple[Expr, ...]:
    """The infected states that the other strains do not fill. One that mutates into this is left out too."""
    identities, present = Identities(), set(plain.uninfected)
    for group in groups:
        grown = {*present, *group}
        while absent := [state for state in plain.infected if state not in grown]:
            rates = plain.at_zero(plain.rates_of(absent), absent)
            if not (
                fed := [x for x, rate in zip(absent, rates, strict=True) if not identities.vanishes(rate)]
            ):
                break
            grown.update(fed)
        present = grown if grown.isdisjoint(own) else present
    return tuple(state for state in plain.infected if state not in present)


def persistence_flags(strains: Sequence[Strain]) -> tuple[str, ...]:
    """The meaning of each code, such as `I+J`."""
    names = [re.sub(r"\s", "_", strain.name) for strain in strains]
    combinations = ([x for i, x in enumerate(names) if bits >> i & 1] for bits in range(1, 2 ** len(names)))
    fixed = [code.name.lower() for code in Persistence]
    return (*fixed, *(x + "_alone" * (x in fixed) for x in map("+".join, combinations)))


class StrainNumbers:
    """The reproduction numbers of the strains in one regime."""

    def __init__(self, plain: Equations, strains: Sequence[Strain], *, is_inferred: bool) -> None:
        self._plain, self._strains = plain, strains
        new = new_infections(plain)
        F, V = linearised(plain, new)
        self._alone = []
        for strain in strains:
            rows = [plain.infected.index(state) for state in strain.states]
            self._alone.append(MatrixFormula(F=submatrix(F, rows), V=submatrix(V, rows)))
        by_state = dict(zip(plain.infected, new, strict=True))
        self._invading = [self._invasion(strain, by_state, is_inferred) for strain in strains]

    def _invasion(self, strain: Strain, new: dict[Expr, Expr], is_inferred: bool) -> MatrixFormula:
        """F and V of one strain among the others. To infect a host of another strain is to infect anew."""
        plain, terms, gains = self._plain, flow_terms_of(self._plain), dict(new)
        residents = set(plain.infected).difference(strain.carriers)
        for gain in terms.entries if is_inferred else ():
            if (
                gain.is_gain
                and gain.state in gains
                and any(x.state in residents for x in terms.origins(gain))
            ):
                gains[gain.state] = total([gains[gain.state], gain.term])
        invader = dataclasses.replace(plain, infected=strain.carriers)
        F, V = linearised(invader, tuple(gains.get(state, ZERO) for state in strain.carriers))
        return MatrixFormula(F=F, V=V)

    @functools.cached_property
    def _jacobian(self) -> tuple[MatrixFormula, list[Expr]]:
        fixed = {law.dependent for law in conservation_laws(self._plain)}
        free = [state for i, state in enumerate(self._plain.states) if i not in fixed]
        return MatrixFormula(J=reduced_jacobian(self._plain)), free

    def _at(self, formula: MatrixFormula, values: Values, states: Floats) -> dict[str, Floats]:
        return formula({**values, **named(self._plain.states, states)}, states.shape[1])

    def basic(self, values: Values, disease_free: Floats) -> Floats:
        """Each strain's R0, over (point, strain)."""
        numbers = np.transpose(
            [_radius(**self._at(formula, values, disease_free)) for formula in self._alone]
        )
        return np.where(np.isnan(disease_free).any(axis=0, keepdims=True).T, np.nan, numbers)

    def _holds(self, found: EquilibriumBatch, states: Sequence[Expr]) -> Flags:
        return np.asarray(found.states[list(map(self._plain.states.index, states))].any(axis=0))

    def invasion(self, values: Values, count: int, found: EquilibriumBatch) -> Floats:
        """Each strain's number where the others settle without it, over (point, strain).

        Of several such equilibria it takes the one with the most strains, and is NaN if that leaves a choice.
        """
        numbers = np.full((count, len(self._strains)), np.nan)
        for column, (strain, formula) in enumerate(zip(self._strains, self._invading, strict=True)):
            without = found.take(np.flatnonzero(~self._holds(found, strain.carriers)))
            without = without.take(np.flatnonzero(self._is_stable_without(strain, values, without)))
            present = np.sum([self._holds(without, other.states) for other in self._strains], axis=0)
            chosen = without.single_best(present, count)
            numbers[chosen.points, column] = _radius(
                **self._at(formula, select(values, chosen.points), chosen.states)
            )
        return numbers

    def _is_stable_without(self, strain: Strain, values: Values, found: EquilibriumBatch) -> Flags:
        formula, free = self._jacobian
        rows = [i for i, state in enumerate(free) if state not in strain.carriers]
        matrices = self._at(formula, select(values, found.points), found.states)["J"][:, rows][:, :, rows]
        is_stable = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
        is_stable[is_stable] = (np.linalg.eigvals(matrices[is_stable]).real < 0).all(axis=1)
        return is_stable

    def persistence(
        self, found: EquilibriumBatch, classes: NDArray[np.int8], invasion: Floats
    ) -> NDArray[np.int8]:
        """The strains at the stable equilibria. Where none is stable, all persist if each can invade."""
        count, digits = len(classes), 1 << np.arange(len(self._strains))
        stable = found.take(np.flatnonzero(found.verdicts == Verdict.STABLE))
        bits = digits @ np.array([self._holds(stable, strain.states) for strain in self._strains])
        anywhere, everywhere = np.zeros(count, np.intp), np.full(count, digits.sum())
        np.bitwise_or.at(anywhere, stable.points, bits)
        np.bitwise_and.at(everywhere, stable.points, bits)
        return np.select(
            [
                classes == Stability.EXTINCT,
                (classes == Stability.UNSTABLE) & (invasion > 1).all(axis=1),
                classes >= Stability.UNSTABLE,
                anywhere != everywhere,
            ],
            [
                Persistence.NONE,
                Persistence.NONE + digits.sum(),
                Persistence.UNDETERMINED,
                Persistence.DEPENDS_ON_START,
            ],
            Persistence.NONE + anywhere,
        ).astype(np.int8)


def _radius(F: Floats, V: Floats) -> Floats:
    """The spectral radius of each F V⁻¹, or NaN where a rate is negative or infection grows by itself."""
    stays, radii = inverses(V), np.full(len(F), np.nan)
    floors = (-1e-12 * np.abs(x).max(axis=(1, 2), keepdims=True) for x in (F, stays))
    is_sound = np.all(
        [(x >= floor).all(axis=(1, 2)) for x, floor in zip((F, stays), floors, strict=True)], axis=0
    )
    is_sound &= np.isfinite(F).all(axis=(1, 2))
    radii[is_sound] = np.abs(np.linalg.eigvals(matrix_products(F[is_sound], stays[is_sound]))).max(axis=1)
    return radii
