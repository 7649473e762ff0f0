"""Tests whether a run has been captured by a stable equilibrium or cycle, long before it arrives.

Newton's method finds the equilibrium. For an orbit it is applied to the map over one period, which is single
shooting, and the eigenvalues of that map's Jacobian, the monodromy matrix, are the Floquet multipliers. The
run counts as captured if it is close, the orbit is stable, and the eigenvalues where the run is now agree
with the orbit's own, so that the linear theory reaches that far.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.long_run.runs import RunBatch
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.codegen import select

# How close a run must be, relative to each state, or to its swing in an autonomous cycle. A larger value
# captures runs sooner, but more often gives one to an orbit that it would have passed.
NEAR = 1e-2
# A state that is to vanish can never be relatively near. It must have fallen to this fraction of its peak.
FADED = 1e-3
_CONVERGED = 1e-6  # a Newton step this small ends the search: the next would be below the integration's error
_ITERATIONS = 9  # of Newton's method. More would seldom converge, and each integrates a whole period


class Linearisation(NamedTuple):
    """Newton's linear system for the change of the scaled states, and of an autonomous cycle's period."""

    matrix: Floats  # (point, equation, unknown)
    residual: Floats  # (point, equation)
    stability: Floats  # the matrix whose eigenvalues decide whether the solution is stable


@dataclass
class Captured:
    """The points that were captured, and the equilibria or orbits that captured them.

    Every array but `matrix` has the points along its last axis.
    """

    points: Indices
    states: Floats
    period: Floats  # NaN for an equilibrium
    exponent: Floats  # the largest Lyapunov exponent, apart from the 0 along an autonomous cycle
    exponent_error: Floats
    step: Floats  # the relative size of Newton's last step
    scale: Floats  # the unit of each state in `matrix`
    matrix: Floats  # of the last `Linearisation`


Linearise = Callable[[RunBatch, Indices, Floats, Floats, Floats], Linearisation]


def equilibrium_system(
    runs: RunBatch, points: Indices, states: Floats, period: Floats, scale: Floats
) -> Linearisation:
    """Newton's system for an equilibrium near `states`. `period` is not used."""
    inputs = select(runs.inputs, points)
    matrix = runs.dynamics.jacobians(inputs, states) * scale.T[:, None] / scale.T[..., None]
    # An absent state stays absent, so it is given a mode that dies faster than any other.
    is_present = runs.peaks[:, points].T > 0
    matrix = np.where(is_present[:, None] & is_present[..., None], matrix, 0)
    fastest = np.abs(matrix).max(axis=(1, 2), initial=1e-300)[:, None, None] * len(states)
    matrix -= np.eye(len(states)) * ~is_present[:, None] * fastest
    return Linearisation(matrix, (runs.dynamics.rates(inputs, states) / scale).T, matrix)


def orbit_system(
    runs: RunBatch, points: Indices, states: Floats, period: Floats, scale: Floats
) -> Linearisation:
    """Newton's system for an orbit through about `states`, with about this period.

    Each column of the monodromy matrix takes one run with a tangent, and those runs go side by side.
    """
    n, count = states.shape
    tangents = np.eye(n)[:, None] * (scale * (runs.peaks[:, points] > 0))[..., None]
    request = runs.request(
        points.repeat(n), states.repeat(n, 1), period.repeat(n), tangent=tangents.reshape(n, -1)
    )
    leg = runs.dynamics.propagator(request, 0)
    columns = (leg.tangent * np.exp(leg.log_factor)).reshape(n, count, n)
    monodromy, ends = (columns / scale[..., None]).swapaxes(0, 1), leg.states[:, ::n]
    residual = ((ends - states) / scale).T
    if runs.dynamics.is_forced:
        return Linearisation(monodromy - np.eye(n), residual, monodromy)
    inputs = select(runs.inputs, points)
    first, last = ((runs.dynamics.rates(inputs, x) * period / scale).T for x in (states, ends))
    matrix = np.zeros((count, n + 1, n + 1))
    matrix[:, :n, :n], matrix[:, :n, n], matrix[:, n, :n] = monodromy - np.eye(n), last, first
    # The map from the plane across the orbit back to itself has the multipliers, without the trivial 1.
    across, along = first[:, None], last[..., None]
    returning = monodromy - along * (across @ monodromy) / (across @ along)
    return Linearisation(matrix, np.pad(residual, ((0, 0), (0, 1))), returning)


def newton_steps(matrices: Floats, residuals: Floats) -> Floats:
    """The solutions of `matrix @ step = -residual`, as (unknown, point). A singular matrix gives NaN."""
    is_finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    matrices = np.where(is_finite[:, None, None], matrices, 0)
    is_regular = np.linalg.slogdet(matrices)[0] != 0
    matrices[~is_regular] = np.eye(matrices.shape[1])
    return np.where(is_regular, -np.linalg.solve(matrices, residuals[..., None])[..., 0].T, np.nan)


def capture(runs: RunBatch, points: Indices, start: Floats, period: Floats | None, reach: Floats) -> Captured:
    """Those of `points` that a stable equilibrium or orbit has captured.

    Args:
        runs: The batch.
        points: The rows of the batch to try.
        start: The states that Newton's method starts from, as (state, point).
        period: A guess at each period, or None to look for equilibria.
        reach: For each point, how far the solution may lie from `start`, relative to each state.
    """
    linearise: Linearise = equilibrium_system if period is None else orbit_system
    peaks, n = runs.peaks[:, points], len(start)
    # A state that has underflowed may still be able to invade, which only a positive value can show.
    has_underflowed = ((np.abs(start) < 1e-250) & (peaks > 0) & ~runs.is_signed[:, points]).any(axis=0)
    start = np.where(has_underflowed & (np.abs(start) < 1e-100 * peaks), 1e-100 * peaks, start)
    scale, may_vanish = runs.scale(start, points), np.abs(start) <= FADED * peaks
    states, lengths = start.copy(), np.full(len(points), np.nan) if period is None else period.copy()
    unknowns = n + (period is not None and not runs.dynamics.is_forced)
    matrices, sizes = np.zeros((len(points), unknowns, unknowns)), np.full(len(points), np.inf)
    first, before, last = np.full((3, len(points), n), complex(np.nan))
    live = np.arange(len(points))
    for iteration in range(_ITERATIONS):
        system = linearise(runs, points[live], states[:, live], lengths[live], scale[:, live])
        steps = newton_steps(system.matrix, system.residual)
        states[:, live] += steps[:n] * scale[:, live] * (peaks[:, live] > 0)
        lengths[live] *= 1 + steps[n:].sum(axis=0)
        offsets = ((states - start) / scale)[:, live]
        is_fading = may_vanish[:, live] & (np.abs(states) < 0.5 * np.abs(start))[:, live]
        is_near = (is_fading | (np.abs(offsets) <= reach[live])).all(axis=0)
        is_near &= (np.abs(steps[n:]) <= 0.1).all(axis=0)
        live, steps = live[is_near], steps[:, is_near]
        matrices[live], before[live] = system.matrix[is_near], last[live]
        last[live] = np.linalg.eigvals(np.nan_to_num(system.stability[is_near]))
        if not iteration:
            first[live] = before[live] = last[live]
        is_gone = may_vanish & (np.abs(states) < 1e-11 * np.abs(start)) & ~runs.is_signed[:, points]
        fractions = np.where(is_gone, 1, runs.scale(states, points) / scale)[:, live]
        sizes[live] = np.abs(np.vstack([steps[:n] / fractions, steps[n:]])).max(axis=0)
        live = live[(sizes[live] > _CONVERGED) & (_margins(last[live], period is None).min(axis=1) > 0)]
        if not live.size:
            break
    found = np.flatnonzero((sizes <= _CONVERGED) & _is_linear(first, last, period is None))
    exponent, earlier = (_exponent(x[found], lengths[found], period is None) for x in (last, before))
    # The eigenvalues are from just before the last step. They changed in proportion to the step before.
    error = np.abs(exponent - earlier) * 1e-2 + (1e-5 / lengths[found] if period is not None else 0)
    error += 1e-5 * np.abs(exponent)
    states = np.where(is_gone, 0, states)[:, found]
    return Captured(
        points[found], states, lengths[found], exponent, error, sizes[found], scale[:, found], matrices[found]
    )


def _margins(eigenvalues: NDArray[np.complex128], is_equilibrium: bool) -> Floats:
    """How far each eigenvalue is from instability, less what rounding and the integration can hide."""
    if is_equilibrium:
        return -eigenvalues.real - 1e-13 * np.abs(eigenvalues).max(axis=1, keepdims=True)
    return 1 - 1e-6 - np.abs(eigenvalues)


def _is_linear(first: NDArray[np.complex128], last: NDArray[np.complex128], is_equilibrium: bool) -> Flags:
    """Whether each eigenvalue at the solution has one at the start within half its margin of stability."""
    gaps = np.abs(last[..., None] - first[:, None]).min(axis=2)
    return (gaps < 0.5 * _margins(last, is_equilibrium)).all(axis=1)


def _exponent(eigenvalues: NDArray[np.complex128], period: Floats, is_equilibrium: bool) -> Floats:
    if is_equilibrium:
        return eigenvalues.real.max(axis=1)
    return np.log(np.abs(eigenvalues).max(axis=1)) / period
