"""Rank correlations between factors: reading them, and giving them to independent draws.

Normal scores are mixed by a Cholesky factor (a Gaussian copula). A Latin hypercube then keeps its strata
by taking only the order of the mixed scores (Iman and Conover 1982).
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.design.ranges import Shapes, known_name
from sweep.errors import InputError
from sweep.text.document import Document
from sweep.text.numbers import number
from sweep_kernels import Floats

KEYS = ("design", "correlation")
_EXAMPLE = 'Write correlation = [["beta", "gamma", 0.6]], with a list for each pair.'
_LEAST_EIGENVALUE = 1e-10


@dataclass(frozen=True)
class Correlation:
    """Spearman's correlations. Those of the pairs that are not listed are zero."""

    names: tuple[str, ...]  # of the factors in any pair, in the model's order
    pairs: tuple[tuple[str, str, float], ...]

    @functools.cached_property
    def of_ranks(self) -> Floats:
        matrix = np.eye(len(self.names))
        for first, second, value in self.pairs:
            row, column = self.names.index(first), self.names.index(second)
            matrix[row, column] = matrix[column, row] = value
        return matrix

    @property
    def of_scores(self) -> Floats:
        """The correlations of normal variables whose ranks are correlated as asked."""
        return 2 * np.sin(np.pi / 6 * self.of_ranks)

    def fractions(self, independent: Floats) -> Floats:
        """Correlated fractions from independent ones, with a row for each of `names`."""
        from scipy.special import ndtr

        return ndtr(self._mixed(_scores(independent))).clip(2.0**-53, 1 - 2.0**-53)

    def ranks(self, independent: Floats) -> NDArray[np.uint32]:
        """The correlated rank, from 0, of each of a whole sample's points."""
        scores = _scores(independent)
        if scores.shape[1] > 2 * len(scores):  # take out the correlations that the sample has by chance
            with contextlib.suppress(np.linalg.LinAlgError):
                scores = _product(np.linalg.inv(np.linalg.cholesky(np.corrcoef(scores))), scores)
        ranks = np.empty(scores.shape, np.uint32)
        for row, mixed in zip(ranks, self._mixed(scores), strict=True):
            row[np.argsort(mixed)] = np.arange(len(row))
        return ranks

    def _mixed(self, scores: Floats) -> Floats:
        return _product(np.linalg.cholesky(self.of_scores), scores)


def _scores(fractions: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri(np.minimum(fractions, 1 - 2.0**-53))


def _product(matrix: NDArray[np.floating], rows: Floats) -> Floats:
    """Term by term: BLAS would round a point differently beside other points."""
    total = np.zeros_like(rows)
    for row, column in zip(*np.nonzero(matrix), strict=True):
        total[row] += matrix[row, column] * rows[column]
    return total


def read_correlation(study: Document, factors: Sequence[str], shapes: Shapes = None) -> Correlation | None:
    """The study's `correlation`, if it lists any pair."""
    values: dict[tuple[str, str], float] = {}
    for index, entry in enumerate(study.items(*KEYS)):
        place = study.place(*KEYS, index)
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise InputError("A correlation is two varied names and a number.", _EXAMPLE, place)
        names = (known_name(word, factors, "sampled under [vary]", place, shapes) for word in entry[:2])
        (first, second), value = sorted(names, key=factors.index), number(entry[2], place)
        if first == second:
            raise InputError(f"'{first}' is paired with itself.", "Name two different factors.", place)
        if (first, second) in values:
            raise InputError(f"'{first}' and '{second}' are paired twice.", "Keep one.", place)
        if not -1 < value < 1:
            cause = f"The correlation of '{first}' and '{second}' is {value:g}."
            raise InputError(cause, "Give a number above -1 and below 1.", place)
        values[first, second] = value
    if not values:
        return None
    paired = {name for pair in values for name in pair}
    correlation = Correlation(
        tuple(name for name in factors if name in paired),
        tuple((*pair, values[pair]) for pair in sorted(values)),
    )
    _check_possible(correlation, study)
    return correlation


def _check_possible(correlation: Correlation, study: Document) -> None:
    for matrix, verdict in (
        (correlation.of_ranks, "cannot all hold at once: their matrix is not positive definite"),
        (correlation.of_scores, "are too close to contradicting one another to be sampled"),
    ):
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues[0] < _LEAST_EIGENVALUE:
            weights = np.abs(vectors[:, 0])
            names = ", ".join(np.array(correlation.names)[weights > 0.1 * weights.max()][:12])
            fix = "A pair that is not listed has the correlation 0. List every pair of these, or weaken some."
            raise InputError(f"The correlations among {names} {verdict}.", fix, study.place(*KEYS))
