"""Marks special points, such as folds, and writes each one's name where it covers least."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from numpy.typing import NDArray

from sweep.plot.style import HALO, SMALL

# A name, a marker and its size. Points often coincide, so the smaller markers come later and lie on top.
SPECIAL_STYLES = {
    "transcritical": ("transcritical", "s", 7),
    "direction_change": ("forward to backward", "s", 7),
    "branch_point_of_cycles": ("branch point of cycles", "s", 6),
    "corner": ("corner", "^", 7),
    "cusp": ("cusp", "^", 7),
    "homoclinic": ("homoclinic", "*", 9),
    "torus": ("torus", "h", 7),
    "hopf": ("Hopf", "D", 5.5),
    "bautin": ("Bautin", "D", 5.5),
    "period_doubling": ("period doubling", "v", 6),
    "fold_of_cycles": ("fold of cycles", "o", 5),
    "fold": ("fold", "o", 5),
    "bogdanov_takens": ("Bogdanov\u2013Takens", "o", 5),
}
_SIZE = SMALL - 1
_DISTANCES = (7, 18, 32, 50)  # points from a marker to its label
_DIRECTIONS = ((1, 1), (-1, 1), (0, 1), (1, -1), (-1, -1), (0, -1), (1, 0), (-1, 0))
_LEGEND_SHARE = 0.8  # of the axes' width, that is left once a legend stands beside them


def draw_special_points(
    ax: Axes, kinds: Sequence[str], places: NDArray[np.float64], values: Sequence[str] | None = None
) -> list[Artist]:
    """Marks `places`, of shape (point, 2). Gives legend entries for the kinds that found no room for a label.

    Call it last, when the limits and scales are set.
    """
    markers = {}
    for kind, (words, marker, size) in SPECIAL_STYLES.items():
        if chosen := [i for i, each in enumerate(kinds) if each == kind]:
            style: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "markersize": size}
            (markers[kind],) = ax.plot(*places[chosen].T, marker, zorder=5, label=words, **style)
    room, unnamed = _Room(ax), {}
    for index, kind in enumerate(kinds):
        text = SPECIAL_STYLES[kind][0] + (f"\n{values[index]}" if values else "")
        if not room.label(text, places[index]):
            unnamed[kind] = markers[kind]
    return list(unnamed.values())


class _Room:
    """The space that lines and labels have left on the axes, in points from their lower left corner."""

    def __init__(self, ax: Axes) -> None:
        ax.autoscale_view()
        self._ax = ax
        self._size = np.array([_LEGEND_SHARE * ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi
        self._labels: list[tuple[str, NDArray[np.float64], NDArray[np.float64]]] = []  # text, place and box
        traces = [np.zeros((0, 2))]
        for line in ax.lines:
            corners = self._in_points(np.asarray(line.get_xydata()))
            shares = np.linspace(0, 1, 8)[:, None, None]
            is_joined = line.get_linestyle() != "None"
            traces.append(
                (corners[:-1] + shares * np.diff(corners, axis=0)).reshape(-1, 2) if is_joined else corners
            )
        self._ink = np.concatenate(traces)

    def _in_points(self, places: NDArray[np.float64]) -> NDArray[np.float64]:
        return (self._ax.transData - self._ax.transAxes).transform(places) * self._size

    def label(self, text: str, place: NDArray[np.float64]) -> bool:
        """Writes `text` at the nearest free spot, if there is one."""
        centre = self._in_points(place[None])[0]
        if any(text == other and np.abs(centre - at).max() < 3 for other, at, _ in self._labels):
            return True  # its mirror image has the same place
        options = list(self._options(text, centre))
        if not options:
            return False
        _, offset, box, distance = min(options, key=lambda option: option[0])
        leader = {"arrowstyle": "-", "linewidth": 0.5, "color": "0.3", "shrinkA": 0, "shrinkB": 3}
        note = self._ax.annotate(
            text,
            tuple(place),
            tuple(offset),
            textcoords="offset points",
            fontsize=_SIZE,
            ha="center",
            va="center",
            linespacing=1.15,
            zorder=6,
            path_effects=HALO,
            arrowprops=leader if distance > _DISTANCES[0] else None,
        )
        note.set_in_layout(False)
        self._labels.append((text, centre, box))
        self._ink = np.concatenate([self._ink, centre + np.linspace(0, 1, 12)[:, None] * offset])
        return True

    def _options(self, text: str, centre: NDArray[np.float64]) -> Iterator[tuple[float, Any, Any, float]]:
        """Each spot within the axes and clear of other labels: its cost, offset, box and distance."""
        lines, font = text.split("\n"), FontProperties(size=_SIZE)
        width = max(TextPath((0, 0), line, prop=font).get_extents().width for line in lines)
        half = np.array([width, _SIZE * len(lines)]) / 2
        for distance, direction in itertools.product(_DISTANCES, np.array(_DIRECTIONS)):
            offset = direction * (half + distance / np.hypot(*direction))
            box = centre + offset + np.array([[-1], [1]]) * (half + 2)
            leader = centre + np.linspace(0.1, 1, 12)[:, None] * offset
            collides = any(
                ((box[0] < other[1]) & (other[0] < box[1])).all() or _within(leader, other).any()
                for _, _, other in self._labels
            )
            if (box[0] > 0).all() and (box[1] < self._size).all() and not collides:
                covered = np.count_nonzero(_within(self._ink, box))
                yield distance + 60 * bool(covered) + min(int(covered), 200) / 10, offset, box, distance


def _within(places: NDArray[np.float64], box: NDArray[np.float64]) -> NDArray[np.bool_]:
    return ((box[0] < places) & (places < box[1])).all(axis=1)
