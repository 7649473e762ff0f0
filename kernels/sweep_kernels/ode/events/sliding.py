"""Sliding: motion along a switching surface that the rates on both sides point towards.

The rates are then the mix of the two sides' that keeps the states on the surface (Filippov, Differential
Equations with Discontinuous Righthand Sides). That is the limit of ever faster switching, as when a lockdown
holds the infections at their cap. The slide ends when either side's rates turn away from the surface.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sweep_kernels.simulation.problem import TINY, Problem, SwitchingSurface
from sweep_kernels.simulation.state_space.base import Moment, StateSpace
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, symbol, walk, where
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import tabulate
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF, rounding_errors

# A state is on a surface within this many rounding errors of its switch value. A narrower band would let
# rounding end a slide, and a wider one would hold the state further from the surface.
_BAND = 64
_MOST_SLIDES = 4  # each adds two more copies of the rates


@dataclass(frozen=True)
class _Slide:
    surface: SwitchingSurface
    mode: Expr  # a symbol for whether the states slide along it during a step
    rates: list[Expr]  # while they do
    speeds: tuple[Expr, Expr]  # the speeds towards it from its two sides


def can_follow_slides(problem: Problem) -> bool:
    """False if something else reads a condition that can slide, which is then neither true nor false."""
    if not 0 < len(_jumps(problem)) <= _MOST_SLIDES:
        return False
    elsewhere = [*problem.surfaces(problem.observed), *problem.watched]
    read = set(walk([*problem.observed, *problem.conditions]))
    return not any(
        _is_same(one, other) and other.side in read for one in _jumps(problem) for other in elsewhere
    )


class Slides:
    """A problem in which the states may slide along one surface at a time, and the surfaces that it has."""

    def __init__(self, problem: Problem) -> None:
        self._plain = problem
        self._slides = [_slide(problem, one, number) for number, one in enumerate(_jumps(problem))]
        rates, self.surfaces = list(problem.rates), problem.surfaces(problem.rates)
        for slide in self._slides:
            rates = _elementwise(functools.partial(where, slide.mode), slide.rates, rates)
            self.surfaces = [
                SwitchingSurface(one.side, where(slide.mode, 1, one.switch_value))
                if _is_same(one, slide.surface)
                else one
                for one in self.surfaces
            ]
        ends = (where(slide.mode, speed, 1) for slide in self._slides for speed in slide.speeds)
        self.surfaces += [SwitchingSurface(switch_value < 0, switch_value) for switch_value in ends]
        self.problem = problem.replace(rates, problem.observed)
        self.modes = [slide.mode for slide in self._slides]

    def modes_at(self, space: StateSpace, moment: Moment, unit: Expr) -> dict[Expr, Expr]:
        """Whether the states slide along each surface from this moment, in a step of about `unit`."""
        problem, modes, is_free = self._plain, {}, ONE
        for slide in self._slides:
            switch_value, (rising, falling) = slide.surface.switch_value, slide.speeds
            (error,) = rounding_errors([switch_value], [problem.time, *problem.moving])
            band = _BAND * (error + UNIT_ROUNDOFF * unit * (rising + falling)) + TINY
            is_held = (abs(switch_value) <= band) & (rising > 0) & (falling > 0)
            modes[slide.mode] = is_free & space.at([is_held], moment)[0]
            is_free &= ~modes[slide.mode]
        return modes


@functools.lru_cache(maxsize=16)
def _jumps(problem: Problem) -> list[SwitchingSurface]:
    """One of each set of surfaces that compare the same two values. Kinks and arrays of them are left out."""
    nodes, found = set(walk(problem.rates)), list[SwitchingSurface]()
    for one in problem.surfaces(problem.rates):
        if (
            one.side.op in ("lt", "le")
            and one.side in nodes
            and not any(_is_same(one, other) for other in found)
        ):
            found.append(one)
    return found


def _elementwise(
    combine: Callable[[Expr, Expr], Expr], ones: Sequence[Expr], others: Sequence[Expr]
) -> list[Expr]:
    """Combines two versions of the rates, element by element where they are arrays."""
    return [
        tabulate(combine(a.args[0], b.args[0]), *a.args[1:]) if a.op == "tabulate" else combine(a, b)
        for a, b in zip(ones, others, strict=True)
    ]


def _is_same(one: SwitchingSurface, other: SwitchingSurface) -> bool:
    return one.side.op in ("lt", "le") and set(one.side.args) == set(other.side.args)


def _slide(problem: Problem, surface: SwitchingSurface, number: int) -> _Slide:
    alike = [one.side for one in problem.surfaces(problem.rates) if _is_same(one, surface)]
    below, above = (
        substitute(
            problem.rates, {side: float((side.args == surface.side.args) == is_below) for side in alike}
        )
        for is_below in (True, False)
    )
    rising, growth = (
        directional(
            [surface.switch_value], {problem.time: ONE, **dict(zip(problem.states, rates, strict=True))}
        )[0]
        for rates in (below, above)
    )
    fraction = growth / (growth - rising)  # of the time spent below
    rates = _elementwise(lambda a, b: a if a is b else a + fraction * (b - a), above, below)
    involved = [
        x
        for x in (problem.time, *problem.moving)
        if surface.switch_value in dependants([surface.switch_value], [x])
    ]
    if len(involved) == 1 and involved[0] is not problem.time and involved[0].op == "symbol":
        rates[problem.states.index(involved[0])] = ZERO  # exactly, so that it does not creep off
    return _Slide(surface, symbol(f"(slides {number})"), rates, (rising, -growth))
