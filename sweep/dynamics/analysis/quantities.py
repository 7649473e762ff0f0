"""The variables that each record of reproduction numbers, equilibria and stability stores."""

from __future__ import annotations

from typing import Any

from sweep.dynamics.equilibria.classes import EquilibriumKind, EquilibriumType, Stability
from sweep.records.stage import Quantity

_REPRODUCTION_NUMBER: dict[str, Any] = {
    "summary": "range",
    "critical_at_one": True,
    "advice": {
        "nan": "Look for a negative rate there, no single stable disease-free state, or no common period.",
        "infinite": "Look for an infected state that nobody leaves, as when a recovery rate is 0, or for "
        "incidence in a power of the infected below 1.",
    },
}
_R0 = Quantity(
    "R0", "basic reproduction number", label="basic reproduction number R\u2080", **_REPRODUCTION_NUMBER
)
_R0_ERROR = Quantity("R0_error", "bound on the relative error of R0")
RT = Quantity("Rt", "effective reproduction number", ("time",), checked=True)
_R0_PERIODIC = Quantity(
    "R0_periodic", "basic reproduction number under periodic rates", **_REPRODUCTION_NUMBER
)
_ELASTICITY = Quantity(
    "elasticity", "elasticity of R0", ("parameter",), label="elasticity of R\u2080 to {}", summary="values"
)
_THRESHOLD = Quantity("threshold", "value at which R0 = 1", summary="range")
STABILITY = Quantity.coded(
    "stability",
    "stability class",
    Stability,
    summary="counts",
    doubtful=("undetermined",),
    advice={
        "extinct": "The whole population dies out there.",
        "critical": "They lie on a bifurcation, to within rounding error.",
        "nonisolated": "The equilibria form a continuum, as in a closed population. R0, final and peak say "
        "more.",
        "undetermined": "The search for equilibria could not finish. Look for parameters that are zero or "
        "extreme there, or for growth without bound.",
    },
)
COMPLETE = Quantity("equilibria_complete", "whether every equilibrium is proven to be found", dtype="bool")
_EQUILIBRIA = [
    Quantity(
        "equilibrium", "value at equilibrium", ("branch", "state"), label="equilibrium {}", unit_of="label"
    ),
    Quantity("growth_rate", "largest real part of the eigenvalues", ("branch",)),
    Quantity.coded("equilibrium_kind", "kind of equilibrium", EquilibriumKind, ("branch",)),
    Quantity.coded("equilibrium_type", "type of equilibrium", EquilibriumType, ("branch",)),
]
_EIGENVALUE = Quantity("eigenvalue", "eigenvalue of the Jacobian", ("branch", "mode"), "complex128")
_EQUILIBRIUM_ELASTICITY = Quantity(
    "equilibrium_elasticity", "elasticity at equilibrium", ("branch", "state", "parameter")
)


_STRAINS = [
    Quantity("strain_R0", "R0 of the strain alone", ("strain",), label="R\u2080 of {}", summary="values"),
    Quantity(
        "invasion_number",
        "reproduction number of the strain at the equilibrium of the others",
        ("strain",),
        label="invasion number of {}",
        summary="values",
    ),
    Quantity(
        "persistence",
        "strains that persist",
        dtype="int8",
        flags=("not_computed", "undetermined", "depends_on_start", "none"),  # and then each combination
        summary="counts",
        advice={"undetermined": "No equilibrium is clearly stable there. Record 'attractor' or 'final'."},
    ),
]

QUANTITIES = {
    "R0": [_R0, _R0_ERROR],
    "elasticity": [_ELASTICITY],
    "stability": [STABILITY, COMPLETE],
    "equilibria": [*_EQUILIBRIA, COMPLETE],
    "eigenvalues": [_EIGENVALUE, COMPLETE],
    "threshold": [_THRESHOLD],
    "equilibrium_elasticity": [_EQUILIBRIUM_ELASTICITY, COMPLETE],
    "R0_periodic": [_R0_PERIODIC],
    "strains": [*_STRAINS, COMPLETE],
}
BRANCH_RECORDS = frozenset({"equilibria", "eigenvalues", "equilibrium_elasticity"})
EQUILIBRIUM_RECORDS = BRANCH_RECORDS | {"stability", "strains"}
