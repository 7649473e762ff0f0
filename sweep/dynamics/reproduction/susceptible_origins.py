"""In a closed model, the susceptible states that people came from before they were infected."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator

from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.flow_terms import FlowTerm, flow_terms_of
from sweep_kernels.symbolic import Expr


def susceptible_origins(equations: Equations) -> dict[Expr, list[Expr]]:
    """For each state that people reach through infection, the nearest ones upstream. The first is used."""
    origins = _traced(equations)
    if general := equations.general:
        # A rate of 0 may cut a state off, while people still start in it.
        upstream, infected = _flows_into(general), set(general.infected)
        susceptible = _susceptible(upstream, infected)
        for state, nearest in _traced(general).items():
            if any(infected.intersection(ring) for ring in _rings(state, upstream, susceptible)):
                origins.setdefault(state, nearest)
    return origins


def _traced(equations: Equations) -> dict[Expr, list[Expr]]:
    upstream, infected = _flows_into(equations), set(equations.infected)
    rings = {state: list(_rings(state, upstream)) for state in equations.states}
    exposed = {state for state in rings if any(map(infected.intersection, rings[state]))}
    susceptible = _susceptible(upstream, infected)
    origins: dict[Expr, list[Expr]] = {}
    for state in filter(exposed.__contains__, equations.states):
        # With waning immunity nobody is naive, and any susceptible state will do.
        for choices in (susceptible - exposed, susceptible):
            for ring in rings[state]:
                if nearest := [source for source in ring if source in choices]:
                    origins.setdefault(state, nearest)
    return origins


def _susceptible(upstream: dict[Expr, list[Expr]], infected: set[Expr]) -> set[Expr]:
    return {source for state in infected for source in upstream[state]} - infected


def _rings(
    state: Expr, upstream: dict[Expr, list[Expr]], ends: Collection[Expr] = ()
) -> Iterator[list[Expr]]:
    """The state itself, then those that feed it, and so on, but not beyond the `ends`."""
    ring, seen = [state], {state}
    while ring:
        yield ring
        sources = dict.fromkeys(source for known in ring if known not in ends for source in upstream[known])
        ring = [source for source in sources if source not in seen]
        seen.update(ring)


def _flows_into(equations: Equations) -> dict[Expr, list[Expr]]:
    flow_terms, tallies = flow_terms_of(equations), equations.tallies
    rank = {state: (state in tallies, i) for i, state in enumerate(equations.states)}

    def is_tally(gain: FlowTerm) -> bool:
        """A running count of cases repeats a gain that some real state has."""
        twins = (other for other in flow_terms.alike(gain) if other.is_gain and other.rate >= gain.rate)
        return gain.state in tallies and any(rank[twin.state] < rank[gain.state] for twin in twins)

    upstream: dict[Expr, list[Expr]] = defaultdict(list)
    for gain in flow_terms.entries:
        if gain.is_gain and not is_tally(gain):
            upstream[gain.state] += [loss.state for loss in flow_terms.origins(gain)]
    return defaultdict(
        list, {state: sorted(sources, key=rank.__getitem__) for state, sources in upstream.items()}
    )
