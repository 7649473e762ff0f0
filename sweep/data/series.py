"""An observed series, as the integration needs it to sum a log-likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sweep_kernels.symbolic import Expr, symbol

# No name in a model can hold a bracket, so these symbols never meet a user's.
OBSERVED = symbol("(observed)")
TRIALS = symbol("(trials)")


@dataclass(frozen=True)
class ObservedSeries:
    """Numbers observed at some times, and their distribution about the model.

    The graphs are in the model's names, like those of `System.observed`, with `OBSERVED` and the keys of
    `columns` besides. They have no free index. An incidence in them runs from the series' previous time,
    observed or not, and at first from 0.

    Its log-likelihood is `constant` plus the sum of `log_density` over the times that are observed.
    """

    name: str
    times: tuple[float, ...]  # strictly rising, within the run
    values: tuple[float, ...]  # NaN where nothing was observed
    distribution: str
    arguments: Mapping[str, Expr]  # `mean`, and the distribution's other argument if it has one
    log_density: Expr  # minus infinity where the model rules the observation out
    valid: Expr  # false where the arguments are impossible, as a mean below zero is
    constant: float = 0.0  # the terms that depend on the data alone
    columns: Mapping[Expr, tuple[float, ...]] = field(default_factory=dict)  # other numbers at each time

    @property
    def count(self) -> int:
        """The number of observations."""
        return sum(not math.isnan(value) for value in self.values)
