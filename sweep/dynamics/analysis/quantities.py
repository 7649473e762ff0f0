"""The variables that each analysed record stores."""

from __future__ import annotations

from sweep.dynamics.equilibria.classes import EquilibriumKind, EquilibriumType, Stability
from sweep.records.stage import Quantity

_COMPLETE = Quantity("equilibria_complete", "whether every equilibrium is proven to be found", dtype="bool")

QUANTITIES = {
    "R0": [Quantity("R0", "basic reproduction number")],
    "elasticity": [Quantity("elasticity", "elasticity of R0", ("parameter",))],
    "stability": [Quantity.coded("stability", "stability class", Stability), _COMPLETE],
    "equilibria": [
        Quantity("equilibrium", "value at equilibrium", ("branch", "state")),
        Quantity("growth_rate", "largest real part of the eigenvalues", ("branch",)),
        Quantity.coded("equilibrium_kind", "kind of equilibrium", EquilibriumKind, ("branch",)),
        Quantity.coded("equilibrium_type", "type of equilibrium", EquilibriumType, ("branch",)),
        _COMPLETE,
    ],
    "eigenvalues": [
        Quantity("eigenvalue", "eigenvalue of the Jacobian", ("branch", "mode"), "complex128"),
        _COMPLETE,
    ],
    "threshold": [Quantity("threshold", "value at which R0 = 1")],
    "equilibrium_elasticity": [
        Quantity("equilibrium_elasticity", "elasticity at equilibrium", ("branch", "state", "parameter")),
        _COMPLETE,
    ],
    "R0_periodic": [Quantity("R0_periodic", "basic reproduction number under periodic rates")],
}
BRANCH_RECORDS = frozenset({"equilibria", "eigenvalues", "equilibrium_elasticity"})
EQUILIBRIUM_RECORDS = BRANCH_RECORDS | {"stability"}
