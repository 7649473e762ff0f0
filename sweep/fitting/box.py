"""The coordinates of a search for the best fit: each range scaled to about 1, with its bounds folded away."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sweep.design.distributions import Factor
from sweep.fitting.optimiser import Objective
from sweep_kernels import Floats

_MARGIN = 0.05  # of a range, within which the fold bends
_FAR = 1e3  # ranges: it stands for no bound
_TYPICAL = (0.005, 0.995)  # the quantiles that give the scale of a prior that is not flat


class Box:
    """Each value, or its log where the prior is on a log scale, less an origin and over a scale.

    Points and values have the shape (names, count). `sample` has values from the priors.
    `low` and `high` are their bounds, as columns.
    """

    def __init__(self, priors: Mapping[str, Factor], sample: Floats) -> None:
        self.names = tuple(priors)
        self._is_log = np.array([[prior.is_log] for prior in priors.values()])
        self._extents = np.array([prior.extent for prior in priors.values()])
        typical = [
            prior.extent if prior.is_flat and not prior.parents else np.quantile(values, _TYPICAL)
            for prior, values in zip(priors.values(), sample, strict=True)
        ]
        self._origin, ends = np.hsplit(self._straightened(np.array(typical)), 2)
        self._scale = np.maximum(ends - self._origin, 1e-300)
        bounds = (self._straightened(self._extents) - self._origin) / self._scale
        self.low, self.high = np.hsplit(bounds.clip(-_FAR, _FAR), 2)
        self._margin = np.minimum(_MARGIN, (self.high - self.low) / 4)

    def _straightened(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(self._is_log, np.log(np.abs(values)), values)

    def points(self, values: Floats) -> Floats:
        return (self._straightened(values) - self._origin) / self._scale

    def values(self, points: Floats) -> Floats:
        """The values at these points, with a row for each name. At a bound they are exactly the bound."""
        values = self._origin + self._scale * points
        values = np.where(self._is_log, np.exp(values.clip(max=700)), values)
        low, high = np.hsplit(self._extents, 2)
        values = np.where((points <= self.low) & (self.low > -_FAR), low, values)
        return np.where((points >= self.high) & (self.high < _FAR), high, values).clip(low, high)

    def pull_back(self, points: Floats, values: Floats, gradient: Floats) -> Floats:
        """Derivatives by the values, as derivatives by the coordinates."""
        return gradient * self._scale * np.where(self._is_log, values, 1)

    def folded(self, unbounded: Floats) -> tuple[Floats, Floats]:
        """The points within the bounds that unbounded ones stand for, and the slopes of that map.

        It is the identity but near a bound, which a parabola touches before it turns back. So a maximum on a
        bound becomes an ordinary one, and a straight ridge stays straight.
        """
        margin = self._margin
        first, width = self.low - margin, self.high - self.low + 2 * margin
        turns = np.floor((unbounded - first) / width)
        sign = 1 - 2 * (turns % 2)
        inside = sign * (unbounded - turns * width) + (1 - sign) * (first + width / 2)
        below, above = (gap.clip(min=0) for gap in (self.low + margin - inside, inside - self.high + margin))
        points = inside + (below**2 - above**2) / (4 * margin)
        return points.clip(self.low, self.high), sign * (1 - (below + above) / (2 * margin))

    def unfolded(self, points: Floats, inset: float = 0.0) -> Floats:
        """The inverse of `folded`. On a bound the slope is 0, so a start needs an `inset` to leave it."""
        margin = self._margin
        points = points.clip(self.low + inset * margin, self.high - inset * margin)
        below, above = (np.sqrt(4 * margin * gap) for gap in (points - self.low, self.high - points))
        unbounded = np.where(below < 2 * margin, self.low - margin + below, points)
        return np.where(above < 2 * margin, self.high + margin - above, unbounded)

    def without_bounds(self, objective: Objective) -> Objective:
        """An objective of points in the box, as one of unbounded points."""

        def unbounded_objective(unbounded: Floats) -> tuple[Floats, Floats]:
            points, slopes = self.folded(unbounded)
            values, gradients = objective(points)
            return values, gradients * slopes

        return unbounded_objective
