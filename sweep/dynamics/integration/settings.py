"""The settings of a study's `[solver]` table that govern integration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

METHODS = ("auto", "rk4", "dop853", "rosenbrock")
INTEGRATED_RECORDS = ("final", "peak", "trajectory")


@dataclass(frozen=True)
class Solver:
    t_end: float
    dt: float | None = None
    method: str = "auto"
    tolerance: float = 1e-4
    check: bool = True
    times: tuple[float, ...] = ()  # rising, within [0, t_end]
    floor: float | Mapping[str, float] | None = None  # by state or observed name
    max_steps: int = 200_000  # for one point in one pass of the adaptive solver
