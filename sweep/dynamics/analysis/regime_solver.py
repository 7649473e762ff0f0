"""Works out R0, equilibria and stability for points that share a regime."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.analysis.quantities import BRANCH_RECORDS, EQUILIBRIUM_RECORDS
from sweep.dynamics.equilibria.batch import EquilibriumBatch, SearchResult, Verdict
from sweep.dynamics.equilibria.classes import EquilibriumKind, Stability, equilibrium_types, stability_classes
from sweep.dynamics.equilibria.extinction import Extinction
from sweep.dynamics.equilibria.finder import Finder
from sweep.dynamics.equilibria.local import Neighbourhood, Response
from sweep.dynamics.reproduction.disease_free import disease_free_subsystem
from sweep.dynamics.reproduction.r0_formula import DiseaseFree, R0Formula
from sweep.dynamics.reproduction.strains import Persistence, Strain, StrainNumbers
from sweep.dynamics.structure.conservation import running_totals
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.regimes import Regime, specialised, typical_regime
from sweep.errors import InputError
from sweep.model.system import System
from sweep.records.stage import Results
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import select


class SolverRequest(NamedTuple):
    """What a stage asks of each regime's solver."""

    records: frozenset[str] = frozenset()
    branches: int = 0
    strains: tuple[Strain, ...] = ()
    infers_new_infections: bool = True


class RegimeSolver:
    """R0 and the equilibria in one regime. Each part is derived when first needed, or else is an error."""

    def __init__(self, scaled: Equations, plain: Equations, regime: Regime) -> None:
        self.scaled, self.plain = scaled, plain
        self._regime = regime
        self._infected = [self.plain.states.index(state) for state in self.plain.infected]

    @functools.cached_property
    def disease_free(self) -> DiseaseFree | InputError:
        try:
            if not self.plain.infected or self.plain.has_time:
                raise InputError("There is no disease-free state.")
            return DiseaseFree(self.plain, disease_free_subsystem(self.scaled, self.plain), self._regime)
        except InputError as error:
            return error

    @functools.cached_property
    def reproduction(self) -> R0Formula | InputError:
        if isinstance(self.disease_free, InputError):
            return self.disease_free
        try:
            return R0Formula(self.scaled, self.disease_free)
        except InputError as error:
            return error

    @property
    def is_closed(self) -> bool:
        return isinstance(self.disease_free, DiseaseFree) and self.disease_free.subsystem.is_closed

    @functools.cached_property
    def core(self) -> RegimeSolver:
        """The solver for the equilibria: that of the model without its running totals."""
        totals = running_totals(self.plain)
        if not totals:
            return self
        return RegimeSolver(self.scaled.without(totals), self.plain.without(totals), self._regime)

    @functools.cached_property
    def _extinction(self) -> Extinction:
        return Extinction(self.plain, self._regime)

    @functools.cached_property
    def finder(self) -> Finder:
        return Finder(self.plain, self._regime)

    @functools.cached_property
    def _near(self) -> Neighbourhood:
        return Neighbourhood(self.plain) if self.is_closed else self.finder.near

    @functools.cached_property
    def _response(self) -> Response:
        return Response(self.scaled, self.plain)

    def reproduction_numbers(self, values: Values, count: int, *, elasticities: bool = False) -> Results:
        if isinstance(self.reproduction, InputError):
            return {
                "R0": np.full(count, np.nan),
                "elasticity": np.full((len(self.scaled.sensitivity_parameters), count), np.nan),
            }
        return self.reproduction(values, count, elasticities=elasticities)

    def compute(self, values: Values, count: int, request: SolverRequest) -> Results:
        """Each quantity with the points along its first axis. One that is left out keeps its fill value."""
        records = request.records
        results = self.reproduction_numbers(values, count, elasticities="elasticity" in records)
        if "elasticity" in records:
            results["elasticity"] = results["elasticity"].T
        if EQUILIBRIUM_RECORDS.isdisjoint(records):
            return results
        if self.plain.has_time:
            return results | {"stability": np.full(count, Stability.UNDETERMINED)}
        results |= self.core._equilibria(values, results["R0"], request)
        if self.core is not self:
            totals = running_totals(self.plain)
            gaps = [self.plain.states.index(state) - i for i, state in enumerate(totals)]
            for name in results.keys() & {"equilibrium", "equilibrium_elasticity"}:
                results[name] = np.insert(results[name], gaps, np.nan, axis=2)
            if "eigenvalue" in results:
                results["eigenvalue"] = _with_zeros(results["eigenvalue"], len(self.plain.states))
        return results

    def _equilibria(self, values: Values, R0: Floats, request: SolverRequest) -> Results:
        count, records = len(R0), request.records
        if self.is_closed:
            results: Results = {"stability": np.full(count, Stability.NONISOLATED)}
            findings = self._one_of_many(values, count) if BRANCH_RECORDS.intersection(records) else None
        else:
            findings = self.finder(values, count)
            is_endemic = self.is_endemic(findings.equilibria) if self._infected else None
            classes = stability_classes(findings, is_endemic, self._extinction(values, findings), R0)
            results = {"stability": classes, "equilibria_complete": findings.complete}
        if findings and BRANCH_RECORDS.intersection(records):
            results |= self._branches(values, findings, records, request.branches)
        if request.strains:
            results |= self._strains(
                values, None if self.is_closed else findings, results["stability"], request
            )
        return results

    def _strains(
        self, values: Values, findings: SearchResult | None, classes: NDArray[np.int8], request: SolverRequest
    ) -> Results:
        count = len(classes)
        numbers = _strain_numbers(self.plain, request.strains, request.infers_new_infections)
        results: Results = {"strain_R0": numbers.basic(values, self.disease_free_state(values, count))}
        if findings is None:
            return results | {"persistence": np.full(count, Persistence.UNDETERMINED)}
        found = self._near.polished(values, findings.equilibria)
        results["invasion_number"] = invasion = numbers.invasion(values, count, found)
        return results | {"persistence": numbers.persistence(found, classes, invasion)}

    def is_endemic(self, found: EquilibriumBatch) -> Flags:
        is_endemic = np.zeros(len(found.points), dtype=bool)
        for row in self._infected:
            is_endemic |= found.states[row] != 0
        return is_endemic

    def disease_free_state(self, values: Values, count: int) -> Floats:
        """The disease-free state over (state, point), or NaN."""
        if isinstance(self.disease_free, InputError):
            return np.full((len(self.plain.states), count), np.nan)
        return self.disease_free(values, count)

    def _one_of_many(self, values: Values, count: int) -> SearchResult:
        """A closed model lists only the disease-free state that R0 uses."""
        states, never = self.disease_free_state(values, count), np.zeros(count, dtype=bool)
        found = EquilibriumBatch(
            np.arange(count), states, np.full(count, 1e-15), np.full(count, Verdict.UNKNOWN, np.int8)
        )
        return SearchResult(found.take(np.flatnonzero(np.isfinite(states).all(axis=0))), never, ~never, never)

    def _in_order(
        self, values: Values, count: int, found: EquilibriumBatch
    ) -> tuple[EquilibriumBatch, Indices]:
        """The equilibria sorted by point and branch, with the number of each one's branch."""
        resting = self.disease_free_state(values, count)[:, found.points]
        is_first = (np.abs(found.states - resting) <= 1e-7 * np.abs(resting).max(axis=0)).all(axis=0)
        burden = found.states[self._infected].sum(axis=0)
        found = found.take(np.lexsort((*found.states[::-1], ~is_first, burden, found.points)))
        return found, np.arange(len(found.points)) - np.searchsorted(found.points, found.points)

    def _branches(
        self, values: Values, findings: SearchResult, records: Collection[str], branches: int
    ) -> Results:
        count = len(findings.complete)
        found, numbers = self._in_order(values, count, self._near.polished(values, findings.equilibria))
        complete = findings.complete & (found.per_point(numbers >= branches, count) == 0)
        found, numbers = found.take(np.flatnonzero(numbers < branches)), numbers[numbers < branches]
        listed: Results = {"equilibrium": self._near.with_observed(values, found)}
        if "equilibria" in records or "eigenvalues" in records:
            listed |= self._described(values, found)
        if "equilibrium_elasticity" in records:
            listed["equilibrium_elasticity"] = self._elasticities(values, found, listed["equilibrium"])
        results: Results = {"equilibria_complete": complete}
        for name, rows in listed.items():
            blank = {"f": np.nan, "c": complex(np.nan, np.nan)}.get(rows.dtype.kind, 0)
            results[name] = np.full((count, branches, *rows.shape[1:]), blank, dtype=rows.dtype)
            results[name][found.points, numbers] = rows
        return results

    def _described(self, values: Values, found: EquilibriumBatch) -> Results:
        modes = self._near.modes(values, found)
        return {
            "eigenvalue": _with_zeros(modes.values, len(self.plain.states)),
            "growth_rate": np.where(
                np.isposinf(modes.values.real).any(axis=1),
                np.inf,
                modes.values.real.max(axis=1, initial=-np.inf),
            ),
            "equilibrium_kind": np.where(
                self.is_endemic(found), EquilibriumKind.ENDEMIC, EquilibriumKind.DISEASE_FREE
            ).astype(np.int8),
            "equilibrium_type": equilibrium_types(*modes),
        }

    def _elasticities(self, values: Values, found: EquilibriumBatch, levels: Floats) -> Floats:
        """The elasticities: NaN for a value that is 0, and for an equilibrium that is not isolated."""
        moves = self._response(select(values, found.points), found.states)
        undefined = (levels == 0) | (found.verdicts == Verdict.CRITICAL)[:, None] | self.is_closed
        return moves / np.where(undefined, np.nan, levels)[:, :, None]


@functools.lru_cache(maxsize=64)
def _strain_numbers(plain: Equations, strains: tuple[Strain, ...], is_inferred: bool) -> StrainNumbers:
    return StrainNumbers(plain, strains, is_inferred=is_inferred)


def _with_zeros(eigenvalues: NDArray[np.complex128], size: int) -> NDArray[np.complex128]:
    """The eigenvalues in order, with the 0 that each conserved or running total adds."""
    zeros = np.zeros((*eigenvalues.shape[:-1], size - eigenvalues.shape[-1]), dtype=complex)
    zeros[np.isnan(eigenvalues).any(axis=-1)] = complex(np.nan, np.nan)
    padded = np.concatenate([eigenvalues, zeros], axis=-1)
    return np.take_along_axis(padded, np.argsort(-padded.real, axis=-1, kind="stable"), axis=-1)


@functools.lru_cache(maxsize=256)
def regime_solver(equations: Equations, regime: Regime) -> RegimeSolver:
    return RegimeSolver(*specialised(equations, regime), regime)


def typical_solver(system: System, varied: Collection[str]) -> RegimeSolver:
    return regime_solver(equations_of(system), typical_regime(system, varied))
