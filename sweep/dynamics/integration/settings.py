"""The settings of a study's `[solver]` table that govern integration."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sweep_kernels.ode import METHODS as REGISTERED_METHODS

AUTO = "auto"
STEADY = "steady"
# The names that `method` may take. It is a view, so it includes a method that is registered later.
METHODS: Mapping[str, Any] = ChainMap[str, Any](REGISTERED_METHODS, {AUTO: None})


@dataclass(frozen=True)
class Solver:
    """A study's `[solver]` table, checked."""

    t_end: float
    dt: float | None = None  # the longest fixed step; None to have a pilot run choose it
    method: str = AUTO
    tolerance: float = 1e-4  # on the relative error of each recorded value
    check: bool = True  # whether that error is estimated
    times: tuple[float, ...] = ()  # rising, within [0, t_end]
    floor: float | Mapping[str, float] | None = None  # below this, errors are absolute; may be by name
    max_steps: int = 200_000  # for one point in one pass of the adaptive solver
    keep: tuple[str, ...] | None = None  # the states and observed names that are stored; None for all
    burn_in: float | str | None = None  # the time that is run before 0, or STEADY
    scenarios_from: float | None = None  # when listed scenarios take effect, within [0, t_end]

    def stops(self, *, has_trajectory: bool) -> tuple[float, ...]:
        """The times at which a kernel stores its values: those of a trajectory, and last `t_end`."""
        recorded = tuple(self.times) if has_trajectory else ()
        return recorded if recorded[-1:] == (self.t_end,) else (*recorded, self.t_end)
