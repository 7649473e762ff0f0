"""How many points the stages see at once.

Tiles bound the stages' scratch memory and the wait after Ctrl-C. A point's values do not depend on its
neighbours, so a tile's size may follow the clock.
"""

from __future__ import annotations

import math
import threading

FIRST_TILE = 16  # it shows what a point costs
TILE_BYTES = 2**23
_LARGEST = 2**15
_SMALLEST_BYTES, _SMALLEST = 2**18, 2**10  # a small model's tile still fills vectors with points to rescue
_SECONDS, _GROWTH = 1.0, 64


def largest_tile(working_bytes: int) -> int:
    """The most points in a tile, if each takes this much memory."""
    return max(min(_LARGEST, TILE_BYTES // working_bytes), FIRST_TILE)


class TileSize:
    """The size that takes about a second, judged from the last tile."""

    def __init__(self, working_bytes: int, least: int = 0) -> None:
        self._largest = largest_tile(working_bytes)
        self._smallest = max(
            min(_SMALLEST, _power_of_two(_SMALLEST_BYTES / working_bytes)), FIRST_TILE, least
        )
        self.points = min(max(FIRST_TILE, least), self._largest)
        self.seconds_a_point = math.inf if least else 0.0  # such a stage is worth sharing from the start

    def adapt(self, count: int, seconds: float) -> None:
        self.seconds_a_point = max(seconds, 1e-6) / count
        affordable = _power_of_two(_SECONDS / self.seconds_a_point)
        self.points = min(max(min(affordable, _GROWTH * self.points), self._smallest), self._largest)


class PointsLeft:
    """The points of a chunk that no thread has taken yet."""

    def __init__(self, start: int, stop: int) -> None:
        self._at, self._stop, self._lock = start, stop, threading.Lock()

    @property
    def count(self) -> int:
        return self._stop - self._at

    def take(self, most: int, threads: int) -> range:
        """The next tile, which is no more than one thread's share of what is left."""
        with self._lock:
            share = math.ceil(self.count / (threads * FIRST_TILE)) * FIRST_TILE
            start, self._at = self._at, min(self._at + min(most, share), self._stop)
            return range(start, self._at)


def _power_of_two(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))
