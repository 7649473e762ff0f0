"""States that only count, such as the deaths so far. They have no bearing on equilibria."""

from __future__ import annotations

import functools

from sweep.dynamics.structure.conservation import conservation_laws
from sweep.dynamics.structure.equations import Equations
from sweep_kernels.symbolic import Expr


@functools.lru_cache(maxsize=256)
def running_totals(equations: Equations) -> tuple[Expr, ...]:
    """The uninfected states that no other rate depends on, unless a conserved total fixes them."""
    core = equations
    while unread := [state for state in core.tallies if state not in core.infected]:
        core = core.without(unread)
    if core is equations or not core.states:
        return ()
    counts = [state for state in equations.states if state not in core.states]
    laws = len(conservation_laws(core))

    def is_fixed(state: Expr) -> bool:
        alone = equations.without([other for other in counts if other is not state])
        return len(conservation_laws(alone)) > laws

    fixed = [state for state in counts if state in equations.tallies and is_fixed(state)]
    return tuple(state for state in counts if state not in fixed)
