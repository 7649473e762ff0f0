"""Morris's mean and spread of elementary effects (1991), and the mean of their size (Campolongo 2007)."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sweep.design.grouped import Morris
from sweep.engine.pool import Pool
from sweep.sensitivity.estimates import FEWEST_TO_CONVERGE, BoundedIndex, IndexEstimates, student
from sweep.sensitivity.reduction import Moments, S, products, reduce_groups, standardised
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import OutputColumn, Runs
from sweep_kernels import Floats


def morris_indices(
    runs: Runs, columns: Sequence[OutputColumn], design: Morris, request: Request, pool: Pool
) -> IndexEstimates:
    moments, screens = reduce_groups(runs, columns, design.alignment, functools.partial(_sums, design), pool)
    reach = student(request.confidence, moments.count - 1)
    mu, mu_star = np.split(_means(moments, reach), 2, axis=-1)
    sigma, _ = np.split(_spreads(moments, reach), 2, axis=-1)
    # Factors that move together go different ways, so a group's effect has no sign.
    has_sign = np.array([len(members) == 1 for members in design.groups.values()])
    indices = {
        "morris_mu_star": mu_star,
        "morris_sigma": np.where(has_sign, sigma, np.nan),
        "morris_mu": np.where(has_sign, mu, np.nan),
    }
    largest = mu_star[0].max(axis=-1, keepdims=True)
    allowed = np.where(moments.count >= FEWEST_TO_CONVERGE, request.precision * largest, np.nan)
    estimates = {
        name: BoundedIndex(value, low, high, (high - low) / 2 <= allowed)
        for name, (value, low, high) in indices.items()
    }
    groups = ", ".join(label for label, members in design.groups.items() if len(members) > 1)
    note = f"A group has no mu or sigma, since its factors move in different directions: {groups}."
    return IndexEstimates(tuple(design.groups), screens, estimates, notes=(note,) * bool(groups))


def _sums(
    design: Morris, samples: NDArray[np.int64], values: Floats, _variances: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """A row of moments for each factor's effects, and then one for their sizes."""
    changes = np.take_along_axis(np.diff(values, axis=1), design.turns(samples), axis=1).T
    rises = [design.first_level(first, samples) < design.levels // 2 for first, *_ in design.groups.values()]
    effects = np.where(rises, changes, -changes) / design.step
    centre, scale, s = standardised(np.ascontiguousarray(np.concatenate([effects, np.abs(effects)])))
    terms = np.stack([np.ones_like(s), s, s * s], axis=1)
    return centre, scale, products(terms, terms)


def _means(moments: Moments, reach: Floats) -> Floats:
    mean = moments.centre + moments.scale * moments.mean(S)
    margin = reach * moments.scale * moments.standard_error({S: 1.0})
    return np.stack([mean, mean - margin, mean + margin])


def _spreads(moments: Moments, reach: Floats) -> Floats:
    """Bounds on the logarithm of the variance, whose error follows from the kurtosis."""
    count = moments.count
    sigma = moments.scale * np.sqrt(moments.variance * count / (count - 1))
    error = np.sqrt(np.nan_to_num(moments.variance_error) ** 2 + 2 / (count * (count - 1)))
    ratio = np.exp(reach * error / 2)
    return np.stack([sigma, sigma / ratio, sigma * ratio])
