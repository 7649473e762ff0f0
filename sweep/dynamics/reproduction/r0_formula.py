"""R0 and its elasticities at many points, from the formulas of the next-generation matrix.

A block with no closed-form radius gets its Perron vectors numerically. Its radius is then written as
left·K·right / left·right, whose derivatives with the vectors held fixed are those of the eigenvalue.
"""

from __future__ import annotations

import functools

import numpy as np

from sweep.dynamics.equilibria.batch import Verdict
from sweep.dynamics.equilibria.finder import Finder
from sweep.dynamics.equilibria.local import Response
from sweep.dynamics.reproduction.disease_free import GIVE_IT, DiseaseFreeSubsystem, healthy_jacobian
from sweep.dynamics.reproduction.next_generation import (
    IrreducibleBlock,
    linearised,
    placed,
    transmission_blocks,
)
from sweep.dynamics.structure.conservation import conservation_laws
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.new_infections import new_infections
from sweep.dynamics.structure.regimes import Regime
from sweep.errors import InputError
from sweep_kernels import Floats, Values
from sweep_kernels.codegen import Formula, named, unknowns
from sweep_kernels.numerics import entries, pattern, perron_vectors, stability_tests
from sweep_kernels.symbolic import (
    INF,
    NAN,
    ONE,
    ZERO,
    Expr,
    Rounding,
    all_of,
    any_of,
    dot,
    equal,
    gradient,
    maximum,
    symbols_in,
    total,
    walk,
    where,
)


class DiseaseFree:
    """The equilibrium without infection that is stable as long as none is brought in."""

    def __init__(self, equations: Equations, subsystem: DiseaseFreeSubsystem, regime: Regime) -> None:
        self.subsystem = subsystem
        self._equations = equations
        self._regime = regime

    @functools.cached_property
    def is_invalid(self) -> Expr:
        """The condition that the closed-form solution is negative or unstable."""
        subsystem, rounding = self.subsystem, Rounding()
        states = zip(subsystem.plain.states, subsystem.scaled.unscaled(subsystem.solution or ()), strict=True)
        faults = [
            rounding.is_negative(value) for state, value in states if state not in subsystem.plain.signed
        ]
        if not self._equations.disease_free and not conservation_laws(subsystem.plain):
            faults.append(stability_tests(healthy_jacobian(subsystem), rounding)[1])
        return any_of(faults)

    @functools.cached_property
    def _formula(self) -> Formula:
        solution = self.subsystem.scaled.unscaled(self.subsystem.solution or ())
        return Formula(states=[where(self.is_invalid, NAN, value) for value in solution])

    @functools.cached_property
    def _finder(self) -> Finder:
        return Finder(self.subsystem.plain, self._regime)

    def uninfected(self, values: Values, count: int) -> Floats:
        """The uninfected states over (state, point): of several, the one with fewest zeros, or NaN."""
        if self.subsystem.solution is not None:
            return self._formula(values, count)["states"]
        found, _, nonisolated, _ = self._finder(values, count)
        found = found.take(np.flatnonzero((found.verdicts == Verdict.STABLE) & ~nonisolated[found.points]))
        chosen = found.single_best((found.states != 0).sum(axis=0), count)
        states = np.full((len(found.states), count), np.nan)
        states[:, chosen.points] = self._finder.near.polished(values, chosen).states
        return states

    def __call__(self, values: Values, count: int) -> Floats:
        """All the states, over (state, point)."""
        states = np.zeros((len(self._equations.states), count))
        rows = [state not in self._equations.infected for state in self._equations.states]
        states[rows] = self.uninfected(values, count)
        return np.where(np.isfinite(states).all(axis=0), states, np.nan)


class R0Formula:
    """R0 and its elasticities as formulas. Raises InputError if the model has no R0."""

    def __init__(self, scaled: Equations, disease_free: DiseaseFree) -> None:
        self._scaled = scaled
        self._disease_free = disease_free
        F, V = linearised(scaled, new_infections(scaled))
        solution = disease_free.subsystem.solution
        self._sought = scaled.uninfected if solution is None else ()
        if solution is not None:
            could_infect = pattern(F).any()
            F, V = placed(F, V, dict(zip(scaled.uninfected, solution, strict=True)))
            if could_infect and not pattern(F).any() and not scaled.disease_free:
                raise InputError(
                    "Without infection, the population comes to rest with no susceptibles.", GIVE_IT
                )
        self._blocks = transmission_blocks(F, V)
        self._numerical = [block for block in self._blocks if block.radius is None]
        leaks = [-entry for i, row in enumerate(V) for j, entry in enumerate(row) if i != j]
        self._signs = scaled.unscaled(dict.fromkeys([*entries(F), *leaks]))

    def _radius(self, block: IrreducibleBlock, for_derivatives: bool) -> Expr:
        """A block's radius. As a quotient with both eigenvectors, it has the right derivatives too."""
        if block.radius is not None:
            return block.radius
        number, size = self._numerical.index(block), len(block.K)
        right = unknowns(f"right {number}", size)
        left = unknowns(f"left {number}", size) if for_derivatives else [ONE] * size
        return dot(left, [dot(row, right) for row in block.K]) / dot(left, right)

    def _radii(self, for_derivatives: bool) -> list[Expr]:
        return list(dict.fromkeys(self._radius(block, for_derivatives) for block in self._blocks)) or [ZERO]

    @functools.cached_property
    def _number(self) -> Expr:
        """R0, or NaN for a negative rate or state, or for infection that grows by itself."""
        rounding, unscaled = Rounding(), self._scaled.unscaled
        pivots = unscaled(pivot for block in self._blocks for pivot in block.pivots)
        faults = [*map(rounding.is_negative, self._signs), *(pivot < 0 for pivot in pivots)]
        faults += (
            [~(abs(state) < INF) for state in self._sought]
            if self._sought
            else [self._disease_free.is_invalid]
        )
        return where(any_of(faults), NAN, functools.reduce(maximum, unscaled(self._radii(False))))

    @functools.cached_property
    def _plain(self) -> Formula:
        return Formula(R0=[self._number])

    @functools.cached_property
    def _with_elasticities(self) -> Formula:
        scaled, number = self._scaled, self._number
        radius = functools.reduce(maximum, self._radii(True))
        slopes = scaled.unscaled(gradient(radius, [*scaled.sensitivity_parameters, *self._sought]))
        factors = scaled.unscaled(scaled.sensitivity_parameters) + [ONE] * len(self._sought)
        # Where two strains share the lead, R0 has a corner.
        leaders = total(other >= number * (1 - 1e-12) for other in scaled.unscaled(self._radii(False)))
        per_R0 = where(all_of([number > 0, number < INF, leaders < 2]), 1 / number, NAN)
        changes = [slope * p for slope, p in zip(slopes, factors, strict=True)]
        if any(node.op == "where" for node in walk([radius])):  # by an empty group's size, the slope is 0/0
            changes = [where(equal(p, 0), 0, change) for change, p in zip(changes, factors, strict=True)]
        relative = [_times(change, per_R0) for change in changes]
        # At p = 1, incidence in I^p takes R0 from infinity to 0.
        for power in (node.args[1] for node in walk([radius]) if node.op == "pow" and node.args[0] is ZERO):
            for i, parameter in enumerate(scaled.sensitivity_parameters):
                if parameter in symbols_in([power]):
                    relative[i] = where(equal(scaled.unscaled([power])[0], 0), NAN, relative[i])
        count = len(scaled.sensitivity_parameters)
        return Formula(R0=[number], elasticity=relative[:count], by_state=relative[count:])

    @functools.cached_property
    def _matrices(self) -> Formula:
        return Formula(
            **{str(i): self._scaled.unscaled(entries(block.K)) for i, block in enumerate(self._numerical)}
        )

    @functools.cached_property
    def _response(self) -> Response:
        return Response(self._disease_free.subsystem.scaled, self._disease_free.subsystem.plain)

    def __call__(self, values: Values, count: int, *, elasticities: bool = False) -> dict[str, Floats]:
        """`R0` over points, and if asked `elasticity` over (parameter, point)."""
        states = self._disease_free.uninfected(values, count) if self._sought else np.empty((0, count))
        known = {**values, **named(self._sought, states)}
        for number, flat in self._matrices(known, count).items() if self._numerical else ():
            size = len(self._numerical[int(number)].K)
            K = flat.reshape(size, size, count)
            known |= named(unknowns(f"right {number}", size), perron_vectors(K))
            if elasticities:
                known |= named(unknowns(f"left {number}", size), perron_vectors(K.swapaxes(0, 1)))
        if not elasticities:
            return {"R0": self._plain(known, count)["R0"][0]}
        result = self._with_elasticities(known, count)
        if self._sought:
            moves = self._response(values, states)
            for i, slope in enumerate(result["by_state"]):
                result["elasticity"] += slope * moves[:, i].T
        return {"R0": result["R0"][0], "elasticity": result["elasticity"]}


def _times(value: Expr, factor: Expr) -> Expr:
    """A NaN factor gives NaN even for a value that is zero by structure."""
    return factor - factor if value is ZERO else value * factor
