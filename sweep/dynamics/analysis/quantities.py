"""The variables that each record of the analysis stores."""

from __future__ import annotations

from sweep.dynamics.analysis.records import RECORDS

QUANTITIES = {record.name: record.quantities for record in RECORDS}
BRANCH_RECORDS = frozenset({"equilibria", "eigenvalues", "equilibrium_elasticity"})
EQUILIBRIUM_RECORDS = BRANCH_RECORDS | {"stability", "strains"}
