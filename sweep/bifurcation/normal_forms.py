"""The coefficients that say what is born at a bifurcation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.field import Array, Face, Field
from sweep.bifurcation.problems import balanced_jacobian, damping


@dataclass(frozen=True)
class Exchange:
    """The normal form of a branch point, after Castillo-Chavez and Song (2004).

    On the centre manifold, c' = a c^2 / 2 + b (p - p*) c.
    """

    a: float
    b: float
    right: Array
    left: Array
    other_branch: Array  # its tangent
    invades: bool  # whether absent states grow, all with one sign, along `right`

    @property
    def direction(self) -> str:
        if not self.invades or self.a == 0:
            return ""
        return "backward" if self.a > 0 else "forward"


def null_vectors(field: Field, u: Array) -> tuple[Array, Array] | None:
    """The right and left null vectors, with product 1, or None unless the zero eigenvalue is simple."""
    matrix, scale = balanced_jacobian(field, u)
    if not np.isfinite(matrix).all():
        return None
    sizes = np.sort(np.abs(np.linalg.eigvals(matrix)))
    if sizes.size > 1 and sizes[1] <= max(100 * sizes[0], 1e-13 * sizes[-1]):
        return None
    columns, _, rows = np.linalg.svd(matrix)
    # Elimination, unlike the decomposition, keeps the digits of the small components.
    bordered = np.block([[matrix, columns[:, -1:]], [rows[-1:], np.zeros((1, 1))]])
    last = np.eye(field.states + 1)[-1]
    right, left = (_refined_solution(side, last)[:-1] for side in (bordered, bordered.T))
    for vector in (right, left):
        vector[np.abs(vector) < 1e-15 * np.abs(vector).max()] = 0
    return right * scale, left / scale / (left @ right)


def _refined_solution(matrix: Array, right: Array) -> Array:
    solution = np.linalg.solve(matrix, right)
    return solution + np.linalg.solve(matrix, right - matrix @ solution)


def exchange(field: Field, face: Face, u: Array, parameter: int, heading: Array) -> Exchange | None:
    """The normal form at a branch point, for the branch on `face` that runs roughly along `heading`."""
    if (vectors := null_vectors(field, u)) is None:
        return None
    size, invades = _size(field, face, u, vectors[0])
    right, left = vectors[0] / size, vectors[1] * size
    n, column = field.states, field.states + parameter
    slopes, hessian = field.linearise(u)[1], field.hessian(u, left)
    # Both branches are tangent to the plane spanned by `null` and `drift`.
    null, drift = np.zeros((2, field.size))
    null[:n], drift[column] = right, 1
    bordered = np.block([[slopes[:, :n], right[:, None]], [left[None], np.zeros((1, 1))]])
    drift[:n] = _refined_solution(bordered, np.append(-slopes[:, column], 0))[:n]
    a, mixed, c = (float(x @ hessian @ y) for x, y in ((null, null), (null, drift), (drift, drift)))
    a = _unless_noise(a, float(np.abs(null) @ np.abs(hessian) @ np.abs(null)))
    if not mixed**2 - a * c > 0:
        return None
    b = np.copysign(np.sqrt(mixed**2 - a * c), (null @ hessian @ heading[: field.size]) * heading[column])
    return Exchange(a, float(b), right, left, a * drift - (mixed + b) * null, invades)


def quadratic_coefficient(field: Field, face: Face, u: Array) -> float:
    """The coefficient a alone."""
    if (vectors := null_vectors(field, u)) is None:
        return np.nan
    right, left = vectors
    return float(left @ field.derivative(u, right, right) / _size(field, face, u, right)[0])


def fold_coefficient(field: Field, u: Array, left: Array) -> float:
    """A positive multiple of the quadratic coefficient, given a left null vector that never flips."""
    matrix, scale = balanced_jacobian(field, u)
    right = np.linalg.svd(matrix)[2][-1] * scale
    return float(left @ field.derivative(u, right, right))


def _size(field: Field, face: Face, u: Array, right: Array) -> tuple[float, bool]:
    """What to divide a null vector by: the sum over the invading states, or else its largest entry."""
    full = field.full_direction(u, right)
    states, infected = field.system.states, field.system.infected
    level = np.nan_to_num(np.abs(field.full(u)))
    moves = np.abs(full) > 1e-10 * np.abs(full).max()
    absent = [i for i, name in enumerate(states) if name in infected and level[i] <= 1e-10 * level.max()]
    if not moves[absent].any():  # a predator or an immune response may invade too
        absent = [field.kept[i] for i in face]
    growing = full[absent][moves[absent]]
    if growing.size and (np.all(growing > 0) or np.all(growing < 0)):
        return float(full[absent].sum()), True
    return float(full[np.argmax(np.abs(full))]), False


def hopf_coefficients(field: Field, u: Array) -> tuple[float, float]:
    """The frequency, and the first Lyapunov coefficient for an eigenvector of unit length in all states.

    Kuznetsov's projection formula, with its factor 1 / (2 omega).
    """
    matrix, scale = balanced_jacobian(field, u)
    values, vectors = np.linalg.eig(matrix)
    index = np.argmin(np.where(values.imag > 0, damping(values), np.inf))
    frequency = float(values[index].imag)
    if frequency <= 0:
        return 0.0, np.nan
    q = vectors[:, index] * scale
    q /= np.linalg.norm(field.full_direction(u, q))
    adjoint_values, adjoints = np.linalg.eig(matrix.T)
    p = adjoints[:, np.argmin(np.abs(adjoint_values - values[index]))] / scale

    def response(rate: complex, force: Array) -> Array:
        return np.linalg.solve(rate * np.eye(field.states) - matrix, force / scale) * scale

    try:
        mean = response(0, field.derivative(u, q, q.conj()))
        harmonic = response(2j * frequency, field.derivative(u, q, q))
    except np.linalg.LinAlgError:
        return frequency, np.nan
    cubic = field.derivative(u, q, q, q.conj())
    cubic = cubic + 2 * field.derivative(u, q, mean) + field.derivative(u, q.conj(), harmonic)
    terms = p * cubic / (p @ q) / (2 * frequency)
    return frequency, _unless_noise(terms.sum().real, np.abs(terms).sum())


def _unless_noise(value: float, terms: float) -> float:
    """Zero where terms of that size have cancelled, so that rounding decides no sign."""
    return 0.0 if abs(value) <= 1e-11 * terms else float(value)
