"""The two-strain tuberculosis problem by multiple shooting, with CasADi and IPOPT.

The controls are lines between equally spaced knots, with one RK4 step for each interval. The solver is built
once, with the varied values as parameters, and each point starts from the solution at the one before.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.peers.control_with_numba import END, HIGH, LOW, START, VARIED, rates

_SCALE = 1000.0  # of the states, for IPOPT


def solver(steps: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the objective, the cost and the cases at each row of its points."""
    ys, u = casadi.SX.sym("y", 6, steps + 1), casadi.SX.sym("u", 2, steps + 1)
    values, h, totals = casadi.SX.sym("p", len(VARIED)), END / steps, casadi.SX.zeros(3)
    gaps = [ys[:, 0] - np.array(START) / _SCALE]

    def slope(y: casadi.SX, control: casadi.SX) -> casadi.SX:
        return casadi.vertcat(*rates(y, control[0], control[1], casadi.vertsplit(values)))

    for n in range(steps):
        y, middle = _SCALE * ys[:, n], (u[:, n] + u[:, n + 1]) / 2
        a = slope(y, u[:, n])
        b = slope(y + h / 2 * a[:6], middle)
        c = slope(y + h / 2 * b[:6], middle)
        change = h / 6 * (a + 2 * b + 2 * c + slope(y + h * c[:6], u[:, n + 1]))
        gaps.append(ys[:, n] + change[:6] / _SCALE - ys[:, n + 1])
        totals += change[6:]
    unknowns, objective = casadi.vertcat(casadi.vec(ys), casadi.vec(u)), totals[0] + totals[1]
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    ipopt = casadi.nlpsol(
        "ipopt", "ipopt", {"x": unknowns, "p": values, "f": objective, "g": casadi.vertcat(*gaps)}, options
    )
    outcomes = casadi.Function("outcomes", [unknowns, values], [casadi.vertcat(objective, totals[1:])])
    low, high = (
        np.r_[np.full(6 * (steps + 1), x), np.full(2 * (steps + 1), y)]
        for x, y in ((-np.inf, LOW), (np.inf, HIGH))
    )

    def solve(points: np.ndarray) -> np.ndarray:
        guess, results = np.r_[np.tile(START, steps + 1) / _SCALE, np.full(2 * (steps + 1), 0.5)], []
        for point in points:
            guess = ipopt(x0=guess, p=point, lbx=low, ubx=high, lbg=0, ubg=0)["x"]
            results.append(outcomes(guess, point).full()[:, 0] + (0 if ipopt.stats()["success"] else np.nan))
        return np.array(results)

    return solve
