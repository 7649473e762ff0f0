"""Every combination of the values along each axis."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats


def digest(values: Floats) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").data).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Axis:
    values: Floats
    is_log: bool
    description: Any  # plain JSON that, unlike the last bit of a power, is the same on every machine

    @classmethod
    def spanning(cls, low: float, high: float, points: int, is_log: bool) -> Axis:
        values = np.geomspace(low, high, points) if is_log else np.linspace(low, high, points)
        scale = "log" if is_log else "linear"
        return cls(values, is_log, {"from": low, "to": high, "points": points, "scale": scale})

    @classmethod
    def listing(cls, values: Floats) -> Axis:
        summary = {"points": len(values), "sha256": digest(values)}
        return cls(values, _is_geometric(values), values.tolist() if len(values) <= 100 else summary)


def _is_geometric(values: Floats) -> bool:
    if len(values) < 3 or values.min() <= 0 or values.max() < 2 * values.min():
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3, atol=0))


class Grid:
    """The design of every combination of values. Without axes it is a single point."""

    kind = "grid"
    alignment = 1

    def __init__(self, axes: Mapping[str, Axis]) -> None:
        self.names = tuple(axes)
        self.axes = {name: axis.values for name, axis in axes.items()}
        self.shape = tuple(len(values) for values in self.axes.values())
        self.log_scaled = frozenset(name for name, axis in axes.items() if axis.is_log)
        self.carried: dict[str, NDArray[Any]] = {}
        self._descriptions = {name: axis.description for name, axis in axes.items()}
        self._strides = {name: math.prod(self.shape[axis + 1 :]) for axis, name in enumerate(axes)}

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        return {name: _along(values, self._strides[name], start, stop) for name, values in self.axes.items()}

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        numbers = np.asarray(indices, np.int64)
        return {name: axis[numbers // self._strides[name] % len(axis)] for name, axis in self.axes.items()}

    def extent(self, name: str) -> tuple[float, float]:
        return float(self.axes[name].min()), float(self.axes[name].max())

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "names": list(self.names), "vary": self._descriptions}


def _along(values: Floats, stride: int, start: int, stop: int) -> Floats:
    """Each value `stride` times over and then round again, with no division for each point."""
    count, period = stop - start, stride * len(values)
    if count > period:
        return np.tile(_along(values, stride, start, start + period), -(-count // period))[:count]
    runs = np.arange(start // stride, -(-stop // stride) + 1)
    lengths = np.diff(np.clip(runs * stride, start, stop)).astype(np.int64)
    return np.repeat(values[runs[:-1] % len(values)], lengths)
