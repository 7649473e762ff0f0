"""Spares a stochastic study from working out, for each replicate, what is the same in all of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.design.streams import as_array
from sweep.records.stage import Points, Quantity, Results, Stage


@dataclass(frozen=True)
class OncePerPoint:
    """A stage with no chance in it, such as R0's. It sees the first replicate of each point."""

    stage: Stage
    replicates: int

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.stage.quantities

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        return self.stage.coords

    @property
    def attrs(self) -> Mapping[str, Any]:
        return self.stage.attrs

    @property
    def notes(self) -> Sequence[str]:
        return self.stage.notes

    @property
    def least_points(self) -> int:
        """A tile with part of a point's replicates pays for the whole point."""
        return max(getattr(self.stage, "least_points", 0), 1) * self.replicates

    def following(self, attrs: Mapping[str, Any]) -> OncePerPoint:
        """This stage with the settings that a store records."""
        follow = getattr(self.stage, "following", None)
        return OncePerPoint(follow(attrs), self.replicates) if follow else self

    def compile(self) -> None:
        self.stage.compile()

    def compute(self, points: Points) -> Results:
        numbers = as_array(points.numbers)
        is_first = (numbers % self.replicates == 0) | (np.diff(numbers, prepend=-2) != 1)
        firsts = points.take(np.flatnonzero(is_first))
        firsts.numbers = numbers[is_first] // self.replicates * self.replicates
        rows = np.cumsum(is_first) - 1
        return {name: values[rows] for name, values in self.stage.compute(firsts).items()}
