"""Where a quantity turns within a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.dense_output import Interpolant, cubic_maximum
from sweep_kernels.ode.state_space.base import Moment
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where

_MOST_REFINEMENTS = 40
_PRECISION = 1e-9  # as a share of the step; the error of the height follows its square


def maximum_within(
    build: Builder,
    step: Interpolant,
    ends: Sequence[Expr],
    value: Callable[[Moment], Expr],
    slope: Callable[[Moment, Moment], Expr],
) -> tuple[Expr, Expr]:
    """The share of the step at which a quantity that rises and then falls is highest, and its height there.

    `ends` holds its values and then its scaled slopes at the two ends. `slope` is given a moment, and the
    scaled slopes of the time and the states. Both solutions take the same Taylor steps, so an error made
    here would not show in their gap: on such a step the search goes on until it converges.
    """
    share, height = cubic_maximum(*ends)
    if step.is_cubic:
        return share, height
    # The rule of false position, which halves the slope at an end that stays (the Illinois method).
    search = build.variables(
        "turn", [ZERO, ends[2], ONE, ends[3], where((share > 0) & (share < 0.99), share, 0.5)]
    )
    with build.repeat_while(lambda: abs(search[4] - search[2]) > _PRECISION, _MOST_REFINEMENTS):
        far, far_slope, near, near_slope, trial = search.get()
        found = slope(step.at(trial), Moment(step.length, step.scaled_slopes_at(trial)))
        has_passed = where(found > 0, near_slope < 0, near_slope > 0)
        far, far_slope = where(has_passed, near, far), where(has_passed, near_slope, 0.5 * far_slope)
        search.set([far, far_slope, trial, found, trial + (far - trial) * (found / (found - far_slope))])
    share = where(search[4] >= 0, search[4], search[2])
    return share, value(step.at(share))
