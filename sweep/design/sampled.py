"""Designs that draw each factor from its distribution: random, Latin hypercube and Sobol."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sweep.design.compiled_streams import FEWEST_POINTS, compiled_column
from sweep.design.distributions import Distribution
from sweep.design.sobol_sequence import sobol
from sweep.design.streams import Cipher, Floats, Numbers, cipher, stream_key, uniform


@dataclass(frozen=True)
class Sampled(abc.ABC):
    factors: Mapping[str, Distribution]
    n: int
    seed: int

    kind: ClassVar[str]
    axes: ClassVar[None] = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.factors)

    @property
    def alignment(self) -> int:
        return 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n * self.alignment,)

    @property
    def log_scaled(self) -> frozenset[str]:
        return frozenset(name for name, factor in self.factors.items() if factor.is_log)

    @property
    def carried(self) -> Mapping[str, NDArray[Any]]:
        return {}

    def extent(self, name: str) -> tuple[float, float]:
        return self.factors[name].extent

    def describe(self) -> dict[str, Any]:
        vary = {name: factor.describe() for name, factor in self.factors.items()}
        return {"kind": self.kind, "names": list(self.names), "vary": vary, "n": self.n, "seed": self.seed}

    @abc.abstractmethod
    def points(self, start: int, stop: int) -> dict[str, Floats]: ...

    @abc.abstractmethod
    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]: ...


class Independent(Sampled):
    """Each point is a draw of its own."""

    @abc.abstractmethod
    def fractions(self, name: str, numbers: Numbers) -> Floats: ...

    def column(self, name: str, start: int, stop: int) -> Floats:
        return self.factors[name].quantile(self.fractions(name, range(start, stop)))

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        return {name: self.column(name, start, stop) for name in self.factors}

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        numbers = np.asarray(indices, np.int64)
        return {name: factor.quantile(self.fractions(name, numbers)) for name, factor in self.factors.items()}


class Random(Independent):
    kind = "random"

    def strata(self, name: str) -> Cipher | None:
        return None

    def fractions(self, name: str, numbers: Numbers) -> Floats:
        fractions = uniform(stream_key(self.seed, self.kind, name), numbers)
        if strata := self.strata(name):
            fractions += strata.permuted(numbers)
            fractions *= 1 / self.n
        return fractions

    def column(self, name: str, start: int, stop: int) -> Floats:
        if self.n < FEWEST_POINTS:
            return super().column(name, start, stop)
        key = stream_key(self.seed, self.kind, name)
        return compiled_column(self.factors[name], key, self.strata(name), start, stop)


class LatinHypercube(Random):
    """One random point in each of n equally likely strata of every factor."""

    kind = "lhs"

    def strata(self, name: str) -> Cipher:
        return cipher(stream_key(self.seed, "strata", name), self.n)


class Sobol(Independent):
    kind = "sobol"

    def fractions(self, name: str, numbers: Numbers) -> Floats:
        return sobol(self.seed, self.names.index(name), numbers)
