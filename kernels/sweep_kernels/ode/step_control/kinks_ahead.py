"""Shortens a fixed stride that is about to cross a switching surface.

A kink inside a step lowers the order to two, and would otherwise set the step for the whole run. The error
estimate does not rely on this forecast: a crossing that it misses is still measured.
"""

from __future__ import annotations

from sweep_kernels.ode.problem import TAPER, TOLERANCE, Problem
from sweep_kernels.ode.run import Run
from sweep_kernels.symbolic.expr import INF, NAN, Expr, where
from sweep_kernels.symbolic.functions import larger, smaller, sqrt
from sweep_kernels.symbolic.indexing import size_of
from sweep_kernels.symbolic.operations import COMPARISONS

# The stride that steps across, as a share of a whole one. Its error follows the square of its length.
_CROSSING_SHARE = smaller(12.5 * sqrt(TOLERANCE), 1 / 8)
_APPROACH = 0.9  # of the time that is forecast, so that a stride ends just short of the surface


def heights_to_foresee(problem: Problem) -> list[Expr]:
    """Those that change sign at a surface of the rates. A small problem has the Taylor method instead."""
    surfaces = problem.surfaces(problem.rates) if problem.in_memory else []
    sides = (one.side.args[0] if one.side.op == "tabulate" else one.side for one in surfaces)
    return [one.height for one, side in zip(surfaces, sides, strict=True) if side.op in COMPARISONS]


class KinksAhead:
    """It acts only on a step that the pilot chose, which a taper shows. A step that a user gave is kept."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._heights = run, heights_to_foresee(problem)
        self._size = size_of(self._heights)
        if self._heights:
            self._before = run.build.scratch(self._size + 1)  # the heights at the last stride, and its time
            with run.build.subroutine("prepare") as start:
                self._before[self._size] = NAN
            start.call_at_start()

    def arrival(self, time: Expr, planned: Expr) -> Expr:
        """Where the stride from `time` should end, going by the secant of each height."""
        if not self._heights:
            return planned
        space, before = self._run.space, self._before
        heights, elapsed = space.at(self._heights, self._run.fine.at(time)), time - before[self._size]
        wait = space.build.variable("wait", INF)
        for k in space.each(self._size):
            own = elapsed * heights[k] / (before[k] - heights[k])
            wait.set(smaller(where(own > 0, own, INF), wait.get()))
            before[k] = heights[k]
        before[self._size] = time
        length = planned - time
        shorter = time + larger(_APPROACH * wait.get(), _CROSSING_SHARE * length)
        return where((TAPER > 0) & (_APPROACH * wait.get() < length) & (shorter > time), shorter, planned)
