"""Periodic orbits as piecewise polynomials through Radau points, and the meshes that suit them.

Radau's points, unlike Gauss's, damp the fast modes of a stiff model, so its multipliers come out right.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from sweep.bifurcation.field import Array

DEGREE = 6
# The start of an interval, and then its collocation points. The last of them is its end.
NODES = np.append(0, (1 + np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]))) / 2)
NODES[-1] = 1
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))
# From values at the nodes to slopes at the collocation points, and its inverse: the Runge-Kutta matrix.
SLOPES = 2 * legendre.legval(2 * NODES[1:] - 1, legendre.legder(_TO_LEGENDRE)).T
INTEGRALS = np.linalg.inv(SLOPES[:, 1:])


@dataclass(frozen=True, eq=False)
class Orbit:
    """A closed curve over the phases 0 to 1 and its parameter, or a change of these."""

    mesh: Array  # the phases at which intervals meet
    nodes: Array  # (interval, node, state). Where an event falls, an interval starts after it
    log_period: float
    value: float

    def moved(self, change: Orbit, share: float) -> Orbit:
        """This orbit plus a share of another on the same mesh."""
        return Orbit(
            self.mesh,
            self.nodes + share * change.nodes,
            self.log_period + share * change.log_period,
            self.value + share * change.value,
        )

    def times(self, factor: float) -> Orbit:
        return self.moved(self, factor - 1)

    @property
    def weights(self) -> Array:
        """Of the collocation points in a mean over the phases, with shape (interval, point, 1)."""
        return np.diff(self.mesh)[:, None, None] * INTEGRALS[-1][:, None]

    def at(self, phases: Array) -> Array:
        """The states at any phases, along a last axis."""
        phases = np.where((phases < 0) | (phases > 1), phases % 1, phases)
        intervals = np.clip(np.searchsorted(self.mesh, phases, "right") - 1, 0, len(self.nodes) - 1)
        shares = (phases - self.mesh[intervals]) / np.diff(self.mesh)[intervals]
        basis = legendre.legvander(2 * shares - 1, DEGREE) @ _TO_LEGENDRE
        return (basis[..., None, :] @ self.nodes[intervals])[..., 0, :]

    def on(self, mesh: Array) -> Orbit:
        """The same curve on another mesh."""
        if mesh is self.mesh:
            return self
        # A hair inside each interval, so that both sides of an event keep their values.
        phases = phases_of(mesh, NODES) + 4e-16 * np.sign(0.5 - NODES)
        return dataclasses.replace(self, mesh=mesh, nodes=self.at(phases))

    def twice(self, sign: int = 1) -> Orbit:
        """Two turns of this orbit as one orbit. The states of the second turn are multiplied by `sign`."""
        mesh = np.append(self.mesh[:-1], 1 + self.mesh) / 2
        return dataclasses.replace(self, mesh=mesh, nodes=np.concatenate([self.nodes, sign * self.nodes]))

    def first_half(self) -> Orbit:
        """The first half of the phases as a whole turn."""
        mesh = np.append(self.mesh[self.mesh < 0.5 - 1e-9], 0.5)
        return Orbit(2 * mesh, self.on(mesh).nodes, self.log_period - np.log(2), self.value)

    def asymmetry(self) -> Array:
        """Half the difference from the states half a turn on, at even phases.

        It vanishes where a cycle shrinks to an equilibrium, and where a doubled cycle meets its parent.
        """
        states = self.at((np.arange(512) + 0.5) / 512)
        return (states[:256] - states[256:]) / 2


def phases_of(mesh: Array, shares: Array) -> Array:
    """The phases at these shares of each interval."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * shares


def halved(mesh: Array) -> Array:
    return np.append(phases_of(mesh, np.array([0, 0.5])), 1)


def adapted(orbit: Orbit, scale: Array, tolerance: float, least: Array, segments: int) -> Array:
    """A mesh on which each polynomial's last term is near `tolerance`, relative to each state's `scale`.

    `least` is the fewest intervals that each present one may become. The mesh keeps the ends of `segments`
    equal parts, between which the forcing switches.
    """
    last = (np.abs(_TO_LEGENDRE[-1] @ orbit.nodes) / scale).max(axis=1)
    widths = np.diff(orbit.mesh)
    counts = np.maximum((last / tolerance) ** (1 / DEGREE), least)
    # A term that passes through zero must not open a gap in the mesh.
    density = counts / widths
    beside = np.minimum(np.roll(density, 1), np.roll(density, -1))
    counts = np.maximum(np.maximum(density, beside) * widths, 0.4)
    running = np.append(0, np.cumsum(counts))
    borders = np.arange(segments + 1) / segments
    marks = np.interp(borders, orbit.mesh, running)
    parts = []
    for border, first, final in zip(borders, marks, marks[1:], strict=False):
        inner = np.linspace(first, final, int(np.ceil(final - first)) + 1)[1:-1]
        parts += [border, *np.interp(inner, running, orbit.mesh)]
    return np.array([*parts, 1.0])
