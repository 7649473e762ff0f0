"""R0 as a function of the inputs: by formulas for a small model, and by applying F V⁻¹ for a large one."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sweep.dynamics.analysis.regime_solver import regime_solver
from sweep.dynamics.reproduction.r0_periodic import PeriodicOperator, periodic_operator
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.regimes import specialised, split_by_regime, typical_regime
from sweep.dynamics.structure.size import too_large_for_formulas
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep_kernels import Floats, Values

if TYPE_CHECKING:
    from sweep.dynamics.reproduction.matrix_free.r0 import MatrixFreeR0


@dataclass(frozen=True)
class R0ByFormula:
    """R0 from the formulas of each point's regime."""

    equations: Equations

    def __call__(self, values: Values, count: int) -> Floats:
        numbers = np.empty(count)
        for regime, rows, part, size in split_by_regime(self.equations, values, count):
            numbers[rows] = regime_solver(self.equations, regime).reproduction_numbers(part, size)["R0"]
        return numbers

    def elasticities(self, values: Values, count: int) -> Floats:
        """Over (parameter, point)."""
        found = np.empty((len(self.equations.sensitivity_parameters), count))
        for regime, rows, part, size in split_by_regime(self.equations, values, count):
            solver = regime_solver(self.equations, regime)
            found[:, rows] = solver.reproduction_numbers(part, size, elasticities=True)["elasticity"]
        return found


@dataclass(frozen=True)
class R0ByOperator:
    """R0 of a large model, as plain data: each process derives the operator once."""

    system: System
    varied: tuple[str, ...]

    @property
    def derived(self) -> MatrixFreeR0:
        from sweep.dynamics.reproduction.matrix_free.r0 import matrix_free_R0

        if isinstance(found := matrix_free_R0(self.system, self.varied), InputError):
            raise found
        return found

    def __call__(self, values: Values, count: int) -> Floats:
        return self.derived(values, count)["R0"]

    def elasticities(self, values: Values, count: int) -> Floats:
        """Over (parameter, point)."""
        return self.derived(values, count, elasticities=True)["elasticity"]


R0Function: TypeAlias = R0ByFormula | R0ByOperator


def r0_function(system: System, varied: Collection[str]) -> R0Function:
    """R0 under the rates at time 0, as a function of the inputs. Only the `varied` ones may change."""
    if too_large_for_formulas(system):
        return R0ByOperator(system, tuple(name for name in varied if name not in system.from_R0))
    return R0ByFormula(equations_of(system).replaced({TIME: 0}))


@dataclass(frozen=True)
class PeriodicR0:
    """R0 under periodic rates."""

    equations: Equations

    def __call__(self, values: Values, count: int) -> Floats:
        """The number at each point, or NaN if the frequencies share no period or it does not settle."""
        numbers = np.full(count, np.nan)
        for regime, points, part, size in split_by_regime(self.equations, values, count):
            if not specialised(self.equations, regime)[1].has_time:
                numbers[points] = regime_solver(self.equations, regime).reproduction_numbers(part, size)["R0"]
            elif isinstance(operator := periodic_operator(self.equations, regime), PeriodicOperator):
                numbers[points] = operator.radius(part, size)
        return numbers


def periodic_of(system: System, varied: Collection[str]) -> PeriodicR0:
    """The periodic R0 as a function of the inputs. Raises InputError if the model has none."""
    if system.indexed.events:
        raise InputError(
            "R0_periodic does not cover models with events.", "Record 'final' or 'peak' instead."
        )
    equations = equations_of(system)
    if isinstance(error := periodic_operator(equations, typical_regime(system, varied)), InputError):
        raise error
    return PeriodicR0(equations)
