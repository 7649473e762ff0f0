"""The state of one run of the sampler, between two temperatures."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

_Result = TypeVar("_Result")
# Work that yields points, with the shape (dimensions, count), and is sent their log-likelihoods.
# NaN stands for one that could not be computed.
Asking: TypeAlias = Generator[Floats, Floats, _Result]


@dataclass
class Population:
    """Equally weighted particles from the prior times the likelihood raised to `power`.

    They are normal scores: in these coordinates the prior is a standard normal.
    """

    scores: Floats  # (dimensions, particles)
    log_likelihood: Floats
    ancestors: NDArray[np.int64]  # (generations, particles): the latest few, oldest first
    log_evidence: float = 0.0
    power: float = 0.0
    level: int = 0  # the temperatures passed
    components: int = 1  # of the mixture that proposes
    stride: float = 1.0  # scales the steps of the random walk
    memory: float = 0.0  # the correlation with their starts that the latest moves left
    evaluations: int = 0
    failures: int = 0
    recent_evaluations: int = 0  # at the latest temperature
    recent_failures: int = 0

    @property
    def size(self) -> int:
        return len(self.log_likelihood)

    def count(self, log_likelihood: Floats) -> None:
        """Adds these evaluations, and those of them that failed, to the totals."""
        failures = int(np.count_nonzero(np.isnan(log_likelihood)))
        self.evaluations += len(log_likelihood)
        self.recent_evaluations += len(log_likelihood)
        self.failures += failures
        self.recent_failures += failures
