"""Designs whose runs come in contiguous sample groups: Saltelli's scheme and Morris's trajectories."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.design.sampled import Sampled
from sweep.design.sobol_sequence import sobol
from sweep.design.streams import Numbers, random_bits, stream_key, uniform
from sweep_kernels import Floats

# A factor's two values in each sample group, and which runs of the group take the second.
Pair = tuple[str, Floats, Floats, NDArray[np.bool_]]


@dataclass(frozen=True)
class Grouped(Sampled):
    """`n` sample groups, in each of which a factor takes just two values."""

    groups: Mapping[str, tuple[str, ...]]  # the factors that move together; a lone one has its own name

    @abc.abstractmethod
    def _pairs(self, samples: Numbers) -> Iterator[Pair]: ...

    def _position(self, name: str) -> int:
        return next(place for place, members in enumerate(self.groups.values()) if name in members)

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        first, skipped = divmod(start, self.alignment)
        pairs = self._pairs(range(first, -(-stop // self.alignment)))
        return {
            name: self._runs(base, second, switched).ravel()[skipped:][: stop - start]
            for name, base, second, switched in pairs
        }

    def _runs(self, base: Floats, second: Floats, switched: NDArray[np.bool_]) -> Floats:
        if switched.ndim == 2:
            return np.where(switched, second[:, None], base[:, None])
        # The same runs switch in every group, and repeating is quicker than choosing.
        runs = np.repeat(base, self.alignment).reshape(-1, self.alignment)
        for column in np.flatnonzero(switched):
            runs[:, column] = second
        return runs

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        samples, runs = np.divmod(np.asarray(indices, np.int64), self.alignment)
        shape, rows = (len(samples), self.alignment), np.arange(len(samples))
        return {
            name: np.where(np.broadcast_to(switched, shape)[rows, runs], second, base)
            for name, base, second, switched in self._pairs(samples)
        }

    def describe(self) -> dict[str, Any]:
        named = {label: list(members) for label, members in self.groups.items() if members != (label,)}
        return super().describe() | {"groups": named}


@dataclass(frozen=True)
class Saltelli(Grouped):
    """The runs A, AB_1 .. AB_k, then BA_1 .. BA_k for the second order, then B (Saltelli 2002).

    AB_j is A with factor j taken from B. A and B are the two halves of one Sobol point.
    """

    second_order: bool = False

    kind = "saltelli"

    @property
    def alignment(self) -> int:
        return len(self.groups) * (2 if self.second_order else 1) + 2

    def _pairs(self, samples: Numbers) -> Iterator[Pair]:
        for dimension, (name, factor) in enumerate(self.independent.items()):
            own = np.arange(len(self.groups)) == self._position(name)
            from_b = np.array([False, *own, *(~own if self.second_order else ()), True])
            a = factor.quantile(sobol(self.seed, dimension, samples))
            b = factor.quantile(sobol(self.seed, len(self.factors) + dimension, samples))
            yield name, a, b, from_b

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"second_order": self.second_order}


@dataclass(frozen=True)
class Morris(Grouped):
    """Trajectories that move each factor once, by half its levels, in a random order (Morris 1991)."""

    levels: int = 4

    kind = "morris"

    @property
    def alignment(self) -> int:
        return len(self.groups) + 1

    @property
    def step(self) -> float:
        """The size of a move, as a share of the way from the first level to the last."""
        return self.levels / (2 * (self.levels - 1))

    def turns(self, samples: Numbers) -> NDArray[np.int64]:
        """The run after which each group moves, with shape (samples, groups)."""
        lots = [
            random_bits(stream_key(self.seed, "turn", first), samples) for first, *_ in self.groups.values()
        ]
        return np.argsort(np.argsort(np.stack(lots, axis=1), kind="stable"))

    def first_level(self, name: str, samples: Numbers) -> NDArray[np.int64]:
        """The level at which a factor starts. It moves up from the lower half, and down from the upper."""
        return (uniform(stream_key(self.seed, "level", name), samples) * self.levels).astype(np.int64)

    def _pairs(self, samples: Numbers) -> Iterator[Pair]:
        turns, levels = self.turns(samples), np.arange(self.levels)
        for name, factor in self.independent.items():
            # The ends of other distributions are infinite or never drawn.
            values = factor.quantile(levels / levels[-1] if factor.is_flat else (levels + 0.5) / self.levels)
            level = self.first_level(name, samples)
            moved = np.arange(self.alignment) > turns[:, self._position(name), None]
            yield name, values[level], np.roll(values, self.levels // 2)[level], moved

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"levels": self.levels}
