"""The systems of equations whose solutions are equilibria, folds, Hopf points and branch points.

Their unknowns are a position and then any vectors that the condition needs. Each vector is kept in size by
asking that its change be orthogonal to it, so no problem remembers anything between calls.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sweep.bifurcation.field import Array, Face, Field


class EquilibriumProblem:
    """Equilibria on a face, as the parameters numbered in `varying` move and the others stay."""

    extras = 0

    def __init__(self, field: Field, face: Face, varying: Sequence[int]) -> None:
        self.field = field
        self.face = face
        self.varying = tuple(varying)
        self.present = [i for i in range(field.states) if i not in face]
        parameters = [field.states + i for i in varying]
        self.moving = np.array([*self.present, *parameters, *range(field.size, field.size + self.extras)])

    def scale(self, u: Array) -> Array:
        return self.field.scale(u)

    def linearise(self, u: Array) -> tuple[Array, Array]:
        """Residuals, and their derivatives by every unknown."""
        rates, slopes = self.field.linearise(u)
        return rates[self.present], slopes[self.present]

    def position(self, u: Array) -> Array:
        """The position nearest to `u` on this face."""
        position = u[: self.field.size].copy()
        position[list(self.face)] = 0
        return position


def balanced_jacobian(field: Field, u: Array) -> tuple[Array, Array]:
    """The Jacobian in states divided by their scale, and that scale."""
    scale = field.scale(u)[: field.states]
    return field.jacobian(u) * scale / scale[:, None], scale


class CriticalProblem(EquilibriumProblem):
    """Equilibria whose Jacobian J has `order` eigenvalues that sum to zero: W J = M W, with trace M = 0.

    With one row in W this is a fold, or an invasion of the face. With two it is a Hopf point of frequency
    sqrt(det M). That form, unlike J q = i omega q, stays regular at a Bogdanov-Takens point.
    """

    def __init__(self, field: Field, face: Face, varying: Sequence[int], order: int) -> None:
        self.order = order
        self.extras = order * field.states + order * order
        super().__init__(field, face, varying)

    def start(self, u: Array) -> Array:
        """The unknowns at a position where the condition nearly holds."""
        u = self.position(u)
        matrix, scale = balanced_jacobian(self.field, u)
        values, vectors = np.linalg.eig(matrix.T)
        if self.order == 1:
            nearest = vectors[:, np.argmin(np.abs(values))]
            rows = (nearest / nearest[np.argmax(np.abs(nearest))]).real[None]
            return np.concatenate([u, (rows / scale).ravel(), [0.0]])
        nearest = vectors[:, np.argmin(damping(values))]
        rows = np.linalg.qr(np.column_stack([nearest.real, nearest.imag]))[0].T
        return np.concatenate([u, (rows / scale).ravel(), (rows @ matrix @ rows.T).ravel()])

    def _parts(self, u: Array) -> tuple[Array, Array]:
        split = self.field.size + self.order * self.field.states
        return u[self.field.size : split].reshape(self.order, -1), u[split:].reshape(self.order, -1)

    def squared_frequency(self, u: Array) -> float:
        return float(np.linalg.det(self._parts(u)[1]))

    def scale(self, u: Array) -> Array:
        rows, block = self._parts(u)
        scale = self.field.scale(u)
        states = scale[: self.field.states]
        lengths = np.linalg.norm(rows * states, axis=1)
        rate = np.full(block.size, np.abs(block).max() if self.order > 1 else 1.0)
        return np.concatenate([scale, np.outer(lengths, 1 / states).ravel(), rate])

    def linearise(self, u: Array) -> tuple[Array, Array]:
        field, order, n = self.field, self.order, self.field.states
        rows, block = self._parts(u)
        rates, slopes = field.linearise(u)
        matrix = slopes[:, :n]
        weighted = rows * field.scale(u)[:n] ** 2
        count = len(self.present)
        derivatives = np.zeros((count + self.extras + 1, u.size))
        derivatives[:count, : field.size] = slopes[self.present]
        conditions, norms = derivatives[count : count + order * n], derivatives[count + order * n : -1]
        first_block = field.size + order * n
        for i in range(order):
            own, columns = (
                conditions[i * n : (i + 1) * n],
                slice(field.size + i * n, field.size + (i + 1) * n),
            )
            own[:, : field.size] = field.hessian(u, rows[i])[:n]
            own[:, columns] = matrix.T
            own[:, first_block + i * order : first_block + (i + 1) * order] = -rows.T
            for j in range(order):
                own[np.arange(n), field.size + j * n + np.arange(n)] -= block[i, j]
            norms[i * order : (i + 1) * order, columns] = weighted
        derivatives[-1, first_block:] = np.eye(order).ravel()
        mismatch = (rows @ matrix - block @ rows).ravel()
        return np.concatenate(
            [rates[self.present], mismatch, np.zeros(order**2), [block.trace()]]
        ), derivatives


class BranchCrossing(EquilibriumProblem):
    """Two branches that cross within one face (Moore's system): f + gap w = 0, w f_x = 0 and w f_p = 0.

    `across` numbers the parameter p. The branches truly cross where the gap is zero.
    """

    def __init__(self, field: Field, face: Face, varying: Sequence[int], across: int) -> None:
        self.extras = field.states - len(face) + 1
        super().__init__(field, face, varying)
        self._columns = [*self.present, field.states + across]

    def start(self, u: Array) -> Array:
        u = self.position(u)
        scale = self.field.scale(u)
        slopes = (self.field.linearise(u)[1] * scale)[np.ix_(self.present, self._columns)]
        left = np.linalg.svd(slopes / scale[self.present, None])[0][:, -1]
        return np.concatenate([u, left / scale[self.present], [0.0]])

    def _weights(self, u: Array) -> Array:
        weights = np.zeros(self.field.states)
        weights[self.present] = u[self.field.size : -1]
        return weights

    def _curvature(self, u: Array) -> float:
        scale = self.field.scale(u)
        return float(np.abs(self.field.hessian(u, self._weights(u)) * np.outer(scale, scale)).max())

    def is_closed(self, u: Array) -> bool:
        return abs(float(self._weights(u) @ self.field.linearise(u)[0])) <= 1e-10 * self._curvature(u)

    def scale(self, u: Array) -> Array:
        scale = self.field.scale(u)
        length = np.linalg.norm(u[self.field.size : -1] * scale[self.present])
        return np.concatenate([scale, length / scale[self.present], [self._curvature(u) / length**2]])

    def linearise(self, u: Array) -> tuple[Array, Array]:
        field, count = self.field, len(self.present)
        left, gap = u[field.size : -1], u[-1]
        rates, slopes = super().linearise(u)
        weighted = left * field.scale(u)[self.present] ** 2
        derivatives = np.zeros((2 * count + 2, u.size))
        derivatives[:count, : field.size] = slopes
        derivatives[:count, -1] = weighted
        derivatives[count:-1, : field.size] = field.hessian(u, self._weights(u))[self._columns]
        derivatives[count:-1, field.size : -1] = slopes[:, self._columns].T
        derivatives[-1, field.size : -1] = weighted
        return np.concatenate([rates + gap * weighted, left @ slopes[:, self._columns], [0.0]]), derivatives


def damping(eigenvalues: Array) -> Array:
    """|Re| / |eigenvalue|: 0 for a pair on the imaginary axis, 1 for a real eigenvalue."""
    return np.abs(np.cos(np.angle(eigenvalues)))
