"""How far two solutions part along the way. It tells when their gap at the end cannot be believed."""

from __future__ import annotations

from sweep_kernels.ode.observers.ranges import Ranges
from sweep_kernels.ode.problem import END, TOLERANCE
from sweep_kernels.ode.state_space.base import StateSpace, Vector, filled
from sweep_kernels.symbolic.expr import ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, floor, larger, maximum

# Richardson's rule holds only for solutions that stay close. Two that part by this share of a state's
# size may meet again by chance, or on the same wrong equilibrium.
LARGEST_DRIFT = 0.05
_QUARTER = 0.2499  # of the run; the last then ends within it
_GROWTH = 5  # of the drift within a quarter: in two of them, it marks errors that grow exponentially
_LATE_GROWTH = 25  # in the last quarter alone: the growing part of the gap may have been hidden until then


class Drift:
    """`furthest` holds the widest gap so far in each state."""

    def __init__(self, space: StateSpace, ranges: Ranges) -> None:
        self._space, self._ranges = space, ranges
        self.furthest = space.carried("drift", space.size, filled(ZERO))
        # The quarters that have passed, the largest drift at the end of the last, and those in which it grew.
        self._quarters = space.stored(3, filled(ZERO))

    def note(self, fine: Vector, coarse: Vector) -> None:
        for i in self._space.each(self._space.size):
            self.furthest[i] = larger(abs(fine[i] - coarse[i]), self.furthest[i])

    def note_growth(self, time: Expr) -> None:
        quarters, passed = self._quarters, floor(time * (1 / (_QUARTER * END)))
        with self._space.build.when(passed > quarters[0]):
            drift, last = self.largest(), quarters[1]
            is_sudden = (passed >= 4) & (drift > _LATE_GROWTH * last)
            quarters[2] = quarters[2] + where(last > 0, (drift > _GROWTH * last) + is_sudden, 0)
            quarters[0], quarters[1] = passed, drift

    def keeps_growing(self) -> Expr:
        return self._quarters[2] >= 2

    def largest(self) -> Expr:
        """The widest gap in any state, as a share of its largest magnitude."""
        space, ranges = self._space, self._ranges
        return space.reduce(maximum, ZERO, space.size, lambda i: share(self.furthest[i], ranges.magnitude(i)))


def drift_error(drift: Expr, allowance: float) -> Expr:
    """The error that a drift implies if it is wide, or more than `allowance` tolerances."""
    beyond_allowance = where(drift > allowance * TOLERANCE, drift * (1 / allowance), 0)
    return where(drift > LARGEST_DRIFT, drift, beyond_allowance)


def share(gap: Expr, size: Expr) -> Expr:
    return where(equal(gap, 0), 0, gap / size)
