"""Designs that draw each factor from its distribution: random, Latin hypercube and Sobol."""

from __future__ import annotations

import abc
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sweep.design.correlation import Correlation
from sweep.design.distributions import Distribution, Factor
from sweep.design.sobol_sequence import sobol
from sweep.design.streams import Cipher, Numbers, as_array, cipher, stream_key, uniform
from sweep_kernels import Floats
from sweep_kernels.codegen import compiled

if TYPE_CHECKING:
    from sweep.design.joint import JointDistribution

MOST_REORDERED = 2**23  # values of a correlated hypercube's paired factors that are held, to keep its strata

Stream = tuple[Distribution, int, Cipher | None]  # a factor, its key, and its strata in a Latin hypercube

_FEWEST_COMPILED = 2**20  # a smaller design is drawn sooner than the loop is compiled
_ARGUMENTS = 16


@dataclass(frozen=True)
class Sampled(abc.ABC):
    """A design over `sample`, made from a seed and a distribution for each factor."""

    factors: Mapping[str, Factor]
    n: int
    seed: int

    kind: ClassVar[str]
    axes: ClassVar[None] = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.factors)

    @functools.cached_property
    def joint(self) -> JointDistribution:
        """The factors' joint density, and the map to their values from independent scores."""
        from sweep.design.joint import JointDistribution  # it loads SciPy, which most designs do without

        return JointDistribution(self.factors)

    @functools.cached_property
    def independent(self) -> Mapping[str, Distribution]:
        """The factors whose arguments are plain numbers."""
        return {name: one for name, one in self.factors.items() if isinstance(one, Distribution)}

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


@dataclass(frozen=True)
class Independent(Sampled):
    """A design in which each point is a draw of its own."""

    correlation: Correlation | None = None

    @abc.abstractmethod
    def fractions(self, name: str, numbers: Numbers) -> Floats:
        """Where these points lie in a factor's distribution, before any correlation."""

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        return self._values(range(start, stop))

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        return self._values(np.asarray(indices, np.int64))

    def describe(self) -> dict[str, Any]:
        pairs = self.correlation.pairs if self.correlation else ()
        return super().describe() | ({"correlation": [list(pair) for pair in pairs]} if pairs else {})

    def _values(self, numbers: Numbers) -> dict[str, Floats]:
        paired: dict[str, Floats] = {}
        if self.correlation:
            paired |= zip(self.correlation.names, self._correlated(self.correlation, numbers), strict=True)
        columns = {}
        for name, factor in self.factors.items():
            fractions = paired[name] if name in paired else self.fractions(name, numbers)
            columns[name] = factor.quantile(fractions) if isinstance(factor, Distribution) else fractions
        return self.joint.with_dependants(columns) if self._has_dependants else columns

    @property
    def _has_dependants(self) -> bool:
        return len(self.independent) < len(self.factors)

    def _correlated(self, correlation: Correlation, numbers: Numbers) -> Floats:
        return correlation.fractions(np.stack([self.fractions(name, numbers) for name in correlation.names]))


class Random(Independent):
    kind = "random"

    def strata(self, name: str) -> Cipher | None:
        return None

    def fractions(self, name: str, numbers: Numbers) -> Floats:
        fractions = uniform(self._key(name), numbers)
        if strata := self.strata(name):
            fractions += strata.permuted(numbers)
            fractions *= 1 / self.n
        return fractions

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        if self.n < _FEWEST_COMPILED or self.correlation or self._has_dependants:
            return super().points(start, stop)
        streams = [(factor, self._key(name), self.strata(name)) for name, factor in self.independent.items()]
        return dict(zip(self.factors, compiled_columns(streams, start, stop), strict=True))

    def _key(self, name: str) -> int:
        return stream_key(self.seed, self.kind, name)


class LatinHypercube(Random):
    """One random point in each of n equally likely strata of every factor."""

    kind = "lhs"

    def strata(self, name: str) -> Cipher:
        return cipher(stream_key(self.seed, "strata", name), self.n)

    def _correlated(self, correlation: Correlation, numbers: Numbers) -> Floats:
        if self.n * len(correlation.names) > MOST_REORDERED:
            return super()._correlated(correlation, numbers)
        within = np.stack([uniform(self._key(name), numbers) for name in correlation.names])
        return (_reordered_strata(correlation, self.n, self.seed)[:, as_array(numbers)] + within) / self.n


@functools.lru_cache(maxsize=2)
def _reordered_strata(correlation: Correlation, n: int, seed: int) -> NDArray[np.uint32]:
    """The stratum of every point of a correlated hypercube. Each process works them out once."""
    plain = LatinHypercube({}, n, seed)
    return correlation.ranks(np.stack([plain.fractions(name, range(n)) for name in correlation.names]))


class Sobol(Independent):
    kind = "sobol"

    def fractions(self, name: str, numbers: Numbers) -> Floats:
        return sobol(self.seed, self.names.index(name), numbers)


@functools.cache
def _source() -> str:
    return Path(__file__).with_name("stream_kernel.py").read_text(encoding="utf-8")


def compiled_columns(streams: Sequence[Stream], start: int, stop: int) -> list[Floats]:
    """Random or Latin hypercube columns from a compiled loop, which makes one pass and frees the GIL."""
    # As one block it is reused from call to call. Smaller ones go back to the system, and cost page faults.
    work = np.empty((len(streams), _ARGUMENTS + stop - start), np.int64)
    return [_column(row, start, *stream) for row, stream in zip(work, streams, strict=True)]


def _column(
    work: NDArray[np.int64], start: int, factor: Distribution, key: int, strata: Cipher | None
) -> Floats:
    is_plain = factor.family == "uniform" and factor.extent == factor.arguments
    low, high = factor.extent if is_plain else (0.0, 1.0)
    work.view(np.float64)[:4] = low, high - low, low, high
    cipher = (strata.count, strata.low_bits, strata.rows, *strata.keys) if strata else (0,) * 7
    work.view(np.uint64)[4:13] = start, key, *cipher
    values = work.view(np.float64)[_ARGUMENTS:]
    compiled(_source()).function(work, len(values))
    return values if is_plain else factor.quantile(values)
