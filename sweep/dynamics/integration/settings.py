"""The settings of a study's `[solver]` table that govern integration."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sweep_kernels.ode import METHODS as REGISTERED_METHODS

AUTO = "auto"
METHODS: Mapping[str, Any] = ChainMap[str, Any](REGISTERED_METHODS, {AUTO: None})  # its keys follow the table


@dataclass(frozen=True)
class Solver:
    t_end: float
    dt: float | None = None
    method: str = AUTO
    tolerance: float = 1e-4
    check: bool = True
    times: tuple[float, ...] = ()  # rising, within [0, t_end]
    floor: float | Mapping[str, float] | None = None  # by state or observed name
    max_steps: int = 200_000  # for one point in one pass of the adaptive solver
    keep: tuple[str, ...] | None = None  # the states and observed names that are stored; None for all
