"""The seasonal map in plain Numba: RK4 with a tangent vector, one point at a time, with `fastmath` on.

It is given every saving that needs no vectors: a table of the forcing, no tangent during the transient, and
an end to the run as soon as the orbit repeats.
"""

from __future__ import annotations

import numba
import numpy as np

MU, A, G = 0.02, 35.84, 100.0
START = (0.0556, 0.0005, 0.0002)
SLACK = 300  # a spiral comes back closest after several of its periods
ROUND = 32  # years between two looks for a period, and the longest period

_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
_compiled = numba.njit(fastmath=True, error_model="numpy")


@_inlined
def _rates(beta, y):
    infection = beta * y[0] * y[2]
    return MU - MU * y[0] - infection, infection - (MU + A) * y[1], A * y[1] - (MU + G) * y[2]


@_inlined
def _slopes(beta, y, v):
    infection = beta * (v[0] * y[2] + y[0] * v[2])
    return -MU * v[0] - infection, infection - (MU + A) * v[1], A * v[1] - (MU + G) * v[2]


@_inlined
def _moved(y, h, k):
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2]


@_inlined
def _summed(y, h, k1, k2, k3, k4):
    return _moved(_moved(_moved(_moved(y, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)


@_compiled
def _year(y, betas):
    h = 2 / (len(betas) - 1)
    for i in range(0, len(betas) - 1, 2):
        k1 = _rates(betas[i], y)
        k2 = _rates(betas[i + 1], _moved(y, h / 2, k1))
        k3 = _rates(betas[i + 1], _moved(y, h / 2, k2))
        y = _summed(y, h, k1, k2, k3, _rates(betas[i + 2], _moved(y, h, k3)))
    return y


@_compiled
def _year_with_tangent(y, v, betas, extremes):
    h = 2 / (len(betas) - 1)
    for i in range(0, len(betas) - 1, 2):
        k1, l1 = _rates(betas[i], y), _slopes(betas[i], y, v)
        y2 = _moved(y, h / 2, k1)
        k2, l2 = _rates(betas[i + 1], y2), _slopes(betas[i + 1], y2, _moved(v, h / 2, l1))
        y3 = _moved(y, h / 2, k2)
        k3, l3 = _rates(betas[i + 1], y3), _slopes(betas[i + 1], y3, _moved(v, h / 2, l2))
        y4 = _moved(y, h, k3)
        v = _summed(v, h, l1, l2, l3, _slopes(betas[i + 2], y4, _moved(v, h, l3)))
        y = _summed(y, h, k1, k2, k3, _rates(betas[i + 2], y4))
        for j in range(3):
            extremes[0, j], extremes[1, j] = min(extremes[0, j], y[j]), max(extremes[1, j], y[j])
    return y, v


@_compiled
def _settled(y, betas, years, tolerance):
    """The state, and its period or 0."""
    seen = np.empty((ROUND, 3))
    for _ in range(years // ROUND):
        for year in range(ROUND):
            seen[ROUND - 1 - year] = y
            y = _year(y, betas)
        gaps = np.maximum(np.abs(seen[:, 0] / y[0] - 1), np.abs(seen[:, 2] / y[2] - 1))
        if gaps.min() < tolerance:
            return y, 1 + np.argmax(gaps < SLACK * tolerance)
    return y, 0


@_compiled
def solve(b0, b1, starts, steps, transient, window, tolerance):
    """Each point's period or 0, exponent and last state; and for a periodic orbit, its monodromy matrix."""
    results, monodromy = np.zeros((len(b0), 5)), np.zeros((len(b0), 3, 3))
    wave, extremes = np.cos(np.pi * np.arange(2 * steps + 1) / steps), np.empty((2, 3))
    for point in range(len(b0)):
        betas = b0[point] * (1 + b1[point] * wave)
        y, period = _settled(
            (starts[point, 0], starts[point, 1], starts[point, 2]), betas, transient, tolerance
        )
        extremes[0], extremes[1], v, growth = y, y, y, 0.0
        for column in range(3 if period else 0):
            z, v = y, (1.0 * (column == 0), 1.0 * (column == 1), 1.0 * (column == 2))
            for _ in range(period):
                z, v = _year_with_tangent(z, v, betas, extremes)
            monodromy[point, :, column] = v
        for _ in range(0 if period else window):
            y, v = _year_with_tangent(y, v, betas, extremes)
            size = max(abs(v[0] / y[0]), abs(v[2] / y[2]))
            v, growth = _moved((0.0, 0.0, 0.0), 1 / size, v), growth + np.log(size)
        results[point] = (float(period), growth / window, y[0], y[1], y[2])
    return results, monodromy
