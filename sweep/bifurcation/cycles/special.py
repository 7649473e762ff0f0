"""Finds the places on a branch of cycles where a multiplier crosses the unit circle, and names them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from sweep.bifurcation.cycles.following import between
from sweep.bifurcation.cycles.measuring import Cycle, checked, cycle_of
from sweep.bifurcation.cycles.mesh import Orbit
from sweep.bifurcation.special import SpecialKind

_NOISE = 1e-6  # in the modulus of a multiplier


@dataclass(frozen=True)
class SpecialCycle:
    """A bifurcation on a branch of cycles."""

    kind: SpecialKind
    cycle: Cycle
    heading: Orbit  # of its branch. At a branch point, the cycle's own tangent may be that of either


def with_special_cycles(cycles: list[Cycle]) -> tuple[list[Cycle], list[SpecialCycle]]:
    """The steps with the special ones put in their places, and the special ones."""
    merged, found = cycles[:1], []
    for a, b in itertools.pairwise(cycles):
        located = sorted(_crossings(a, b), key=lambda pair: pair[0])
        found += [special for _, special in located]
        merged += [*(special.cycle for _, special in located), b]
    return merged, found


def _crossings(a: Cycle, b: Cycle) -> Iterator[tuple[float, SpecialCycle]]:
    """Each crossing within one step, after its share of the step."""
    index, stop = sorted((a.unstable_modes, b.unstable_modes))
    while index < stop:
        if max(abs(_growth(a, index)), abs(_growth(b, index))) < _NOISE:
            return
        share, cycle = _locate(a, b, index)
        multiplier = cycle.multipliers[index]
        # Away from the circle it jumped across, as by rounding beside a homoclinic orbit.
        if abs(_growth(cycle, index)) < 0.1:
            cycle.is_critical = True
            yield share, SpecialCycle(_kind(a, b, multiplier), cycle, between(a, b, 0)[1])
        index += 2 if multiplier.imag else 1


def _growth(cycle: Cycle, index: int) -> float:
    return float(np.log(max(abs(cycle.multipliers[index]), 1e-300)))


def _locate(a: Cycle, b: Cycle, index: int) -> tuple[float, Cycle]:
    """The cycle whose multiplier of this rank is nearest to the circle, and its share of the step."""
    tried = {0.0: a, 1.0: b}

    def growth(share: float) -> float:
        if share not in tried:
            if (solution := a.problem.solve(*between(a, b, share), reach=1)) is None:
                return 0.0  # the equations are singular at a branch point, so this is as near as can be
            tried[share] = cycle_of(a.problem, solution)
        return _growth(tried[share], index)

    brentq(growth, 0, 1, xtol=1e-9, disp=False)
    share = min(tried, key=lambda share: abs(growth(share)))
    cycle = tried[share]
    cycle = checked(Cycle(cycle.problem, cycle.orbit, cycle.tangent, cycle.multipliers))
    return share, cycle


def _kind(a: Cycle, b: Cycle, multiplier: complex) -> SpecialKind:
    if multiplier.imag:
        return SpecialKind.TORUS
    if multiplier.real < 0:
        return SpecialKind.PERIOD_DOUBLING
    # Along a canard the parameter moves so little that its direction is rounding error.
    slopes = np.array([a.tangent.value, b.tangent.value]) / a.problem.model.extent.step(a.orbit.value)
    turns = slopes.prod() < 0 or np.abs(slopes).max() < 1e-5
    return SpecialKind.FOLD_OF_CYCLES if turns else SpecialKind.BRANCH_POINT_OF_CYCLES
