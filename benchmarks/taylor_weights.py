"""Derives the weights of the Taylor method's last terms, and those of its check, and prints their reach.

On `y' = a*y`, a step of length h multiplies y by the weighted series R(z) of exp(z), with z = a*h. The
weights solve a linear programme: the least relative error against exp(z) near 0, while |R| stays below 1 on a
region of decaying modes. That region is an interval of the real axis, for single stages that empty fast, and
a disc through 0, on which lie the modes of a chain of stages within a cycle.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

_NEAR, _DAMPING = 1.6, 0.9  # the radius within which accuracy counts, and the largest |R| on the region
_SIDES = 24  # of the polygon that stands for a bound on a modulus
_ERROR_UNIT = 1e-6  # keeps the programme's numbers near 1


def _terms(z: NDArray[Any], count: int) -> NDArray[Any]:
    return np.stack([z**k / math.factorial(k) for k in range(count)], axis=-1)


def optimal_weights(terms: int, order: int, interval: float, radius: float) -> list[float]:
    """The weights of the terms up to `terms`, of which those up to `order` are 1."""
    disc = radius * (np.exp(1j * np.linspace(0.7, np.pi, 80)) - 1)
    far = _terms(np.r_[disc, -np.linspace(2, interval, 80)], terms + 1)
    z = _NEAR * np.exp(1j * np.linspace(0, np.pi, 40))
    near = _terms(z, terms + 1) / (_ERROR_UNIT * np.exp(z)[:, None])
    rows, bounds = [], []
    for turn in np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES):
        for series, target, bound, on_error in ((far, 0, _DAMPING, 0), (near, 1 / _ERROR_UNIT, 0, -1)):
            rows.append(np.c_[(series[:, order + 1 :] * turn).real, np.full(len(series), on_error)])
            bounds.append(bound - ((series[:, : order + 1].sum(axis=1) - target) * turn).real)
    cost = np.r_[np.zeros(terms - order), 1]
    solution = linprog(cost, np.vstack(rows), np.concatenate(bounds), bounds=(None, None)).x
    return [1.0] * (order + 1) + solution[:-1].round(8).tolist()


def reach(weights: Sequence[float]) -> tuple[float, float]:
    """The length of the real interval, and the radius of the disc through 0, on which a step is stable."""

    def is_stable(z: NDArray[Any]) -> Any:
        return abs(_terms(z, len(weights)) @ weights) <= 1 + 1e-4

    lengths, circle = np.arange(0.02, 20, 0.02), np.exp(1j * np.linspace(0.3, np.pi, 200)) - 1
    discs = is_stable(lengths[:, None] * circle).all(axis=1)
    return lengths[is_stable(-lengths).argmin() - 1], lengths[discs.argmin() - 1]


def formulas() -> dict[str, tuple[list[float], list[float]]]:
    """The weights of each formula's step, and those of its check.

    A wider disc or interval for the step was measured to cost more steps through accuracy than it saves. The
    check's region holds the step's with room to spare, since steps swing about the edge of theirs. With 8
    terms a check loses the phase of an oscillation within a few hundred steps, and so its errors.
    """
    return {
        "TWELVE_TERMS": (optimal_weights(12, 8, 10, radius=3.9), optimal_weights(9, 4, 12, radius=4.7)),
        "SIXTEEN_TERMS": (optimal_weights(16, 12, 11, radius=4.4), optimal_weights(10, 5, 13, radius=5.2)),
    }


def main() -> None:
    for name, pair in formulas().items():
        for part, weights in zip(("step", "check"), pair, strict=True):
            interval, radius = reach(weights)
            print(
                f"{name}, {part}: {weights}, stable on [-{interval:.1f}, 0] and a disc of radius {radius:.1f}"
            )


if __name__ == "__main__":
    main()
