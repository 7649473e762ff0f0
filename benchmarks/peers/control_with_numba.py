"""The two-strain tuberculosis problem by the forward-backward sweep, written by hand for plain Numba.

It is the method of Lenhart and Workman, Optimal Control Applied to Biological Models: RK4 on equal steps each
way, with means at the midpoints, and controls that move part of the way to their formula.
"""

from __future__ import annotations

import numpy as np
from numba import njit

VARIED = ("beta1", "beta2", "k1", "r2", "p", "q", "B1", "B2")
START, END, LOW, HIGH = (19000.0, 9000.0, 1000.0, 500.0, 250.0, 250.0), 5.0, 0.05, 0.95
N, BETAS, MU, K2, R1 = 30000.0, 0.029, 0.0143, 1.0, 2.0
_jit = njit(fastmath=True, error_model="numpy", inline="always")


def rates(y, u1, u2, values):
    """The rates of the six states, and then those of the burden, the cost and the resistant cases."""
    beta1, beta2, k1, r2, p, q, B1, B2 = values
    S, L1, I1, L2, I2, T = y[0], y[1], y[2], y[3], y[4], y[5]
    first, again, second, failing = beta1 / N * I1, beta2 / N * I1, BETAS / N * I2, (1 - u2) * r2 * I1
    cases = q * failing + second * (S + L1 + T)
    return (
        MU * N - (first + second + MU) * S,
        first * S - (MU + k1 + u1 * R1 + second) * L1 + p * failing + again * T,
        k1 * L1 - (MU + r2) * I1,
        cases - (MU + K2) * L2,
        K2 * L2 - MU * I2,
        u1 * R1 * L1 + r2 * I1 - (p + q) * failing - (MU + again + second) * T,
        L2 + I2,
        0.5 * (B1 * u1 * u1 + B2 * u2 * u2),
        cases,
    )


_rates = _jit(rates)


@_jit
def _costate_rates(y, m, u1, u2, values):
    """Backwards in time."""
    beta1, beta2, k1, r2, p, q, _, _ = values
    S, L1, I1, _, I2, T = y
    second, failing = BETAS / N * I2, p * m[1] + q * m[3] - (p + q) * m[5]
    infecting = (beta1 * S * (m[1] - m[0]) + beta2 * T * (m[1] - m[5])) / N
    return (
        beta1 / N * I1 * (m[1] - m[0]) + second * (m[3] - m[0]) - MU * m[0],
        k1 * (m[2] - m[1]) + u1 * R1 * (m[5] - m[1]) + second * (m[3] - m[1]) - MU * m[1],
        infecting + (1 - u2) * r2 * failing + r2 * (m[5] - m[2]) - MU * m[2],
        1 + K2 * (m[4] - m[3]) - MU * m[3],
        1 + BETAS / N * (S * (m[3] - m[0]) + L1 * (m[3] - m[1]) + T * (m[3] - m[5])) - MU * m[4],
        beta2 / N * I1 * (m[1] - m[5]) + second * (m[3] - m[5]) - MU * m[5],
    )


@_jit
def _on(y, h, k):
    return (
        y[0] + h * k[0],
        y[1] + h * k[1],
        y[2] + h * k[2],
        y[3] + h * k[3],
        y[4] + h * k[4],
        y[5] + h * k[5],
    )


@_jit
def _row(ys, n):
    return ys[n, 0], ys[n, 1], ys[n, 2], ys[n, 3], ys[n, 4], ys[n, 5]


@_jit
def _forward(ys, u, h, values):
    y, burden, cost, cases = START, 0.0, 0.0, 0.0
    for n in range(len(u) - 1):
        v1, v2 = 0.5 * (u[n, 0] + u[n + 1, 0]), 0.5 * (u[n, 1] + u[n + 1, 1])
        a = _rates(y, u[n, 0], u[n, 1], values)
        b = _rates(_on(y, h / 2, a), v1, v2, values)
        c = _rates(_on(y, h / 2, b), v1, v2, values)
        d = _rates(_on(y, h, c), u[n + 1, 0], u[n + 1, 1], values)
        y = _on(_on(_on(_on(y, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
        burden += h / 6 * (a[6] + 2 * (b[6] + c[6]) + d[6])
        cost += h / 6 * (a[7] + 2 * (b[7] + c[7]) + d[7])
        cases += h / 6 * (a[8] + 2 * (b[8] + c[8]) + d[8])
        for i in range(6):
            ys[n + 1, i] = y[i]
    return burden + cost, cost, cases


@njit(fastmath=True, error_model="numpy")
def solve(points, steps, relaxation, threshold):
    """The objective, the cost and the cases at each row of `points`; NaN where the sweep did not converge."""
    results, h = np.full((len(points), 3), np.nan), END / steps
    ys, u = np.empty((steps + 1, 6)), np.empty((steps + 1, 2))
    ys[0] = START
    for row in range(len(points)):
        x = points[row]
        values = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]
        r2, p, q, B1, B2 = values[3:]
        u[:] = 0.5 * (LOW + HIGH)
        for _ in range(200):
            _forward(ys, u, h, values)
            m, later1, later2 = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), u[steps, 0], u[steps, 1]
            u[steps] += relaxation * (LOW - u[steps])
            change = 0.0
            for n in range(steps - 1, -1, -1):
                y, later, u1, u2 = _row(ys, n), _row(ys, n + 1), u[n, 0], u[n, 1]
                middle, v1, v2 = _on(_on(y, -0.5, y), 0.5, later), 0.5 * (u1 + later1), 0.5 * (u2 + later2)
                a = _costate_rates(later, m, later1, later2, values)
                b = _costate_rates(middle, _on(m, h / 2, a), v1, v2, values)
                c = _costate_rates(middle, _on(m, h / 2, b), v1, v2, values)
                d = _costate_rates(y, _on(m, h, c), u1, u2, values)
                m = _on(_on(_on(_on(m, h / 6, a), h / 3, b), h / 3, c), h / 6, d)
                to1 = min(max(R1 * y[1] * (m[1] - m[5]) / B1, LOW), HIGH) - u1
                to2 = min(max(r2 * y[2] * (p * m[1] + q * m[3] - (p + q) * m[5]) / B2, LOW), HIGH) - u2
                u[n, 0], u[n, 1], later1, later2 = u1 + relaxation * to1, u2 + relaxation * to2, u1, u2
                change += abs(to1) + abs(to2)
            if change <= threshold * steps:
                results[row] = _forward(ys, u, h, values)
                break
    return results
