"""`sweep.discover`: the ranges of the factors that best confine the points where a condition holds."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.design.streams import random_bits, scatter
from sweep.errors import InputError, Place, SweepWarning
from sweep.policy.prim import Cases, best_box, inside, p_values
from sweep.policy.where import FLAGGED, MET, UNDEFINED, read_where
from sweep.result.blocks import point_dims, typed_name, varied_coordinates
from sweep.result.cells import cell_names, each_cell, is_constant, scenario_name
from sweep.result.derived import is_derived, with_derived
from sweep.result.metadata import metadata
from sweep.result.selecting import Result, Select, narrowed, opened_sweep
from sweep.result.values import selected_points
from sweep.text.numbers import number, whole_number
from sweep_kernels import Floats

MOST_SEARCHED = 2**17  # points in each scenario
_LEAST_COVERAGE = 0.05  # that a further box adds
_SIGNIFICANCE = 0.01  # of a box's density on points held out

_OF_BOXES = {
    "coverage": "share of all the cases that the box holds",
    "density": "share of the box's points that are cases",
    "mass": "share of all the points that the box holds",
    "holdout_coverage": "coverage, on points that the search did not see",
    "holdout_density": "density, on points that the search did not see",
}


@dataclass(frozen=True)
class CaseSample:
    """The points of one scenario that are searched."""

    factors: Floats  # with a row for each
    cases: Cases
    counts: dict[str, int]  # over all the points


@dataclass(frozen=True)
class _Box:
    limits: Floats
    shares: dict[str, float]
    p_values: Floats
    trajectory: Floats  # the coverage and the density at each step of the peeling


def discover(
    result: Result,
    where: str | xr.DataArray,
    *,
    density: float | None = None,
    boxes: int = 3,
    select: Select = None,
) -> xr.Dataset:
    """Boxes of the varied names that confine the points where a condition holds, for each scenario (PRIM).

    Args:
        result: A result, or its store.
        where: Text such as "outcome.worst > 1", or an array of truth values that was worked out from the
            result.
        density: The least share of a box's points at which the condition must hold. By default, a box
            balances `coverage` and `density`.
        boxes: The most boxes to seek, each among the points that the earlier ones leave.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
    """
    most = whole_number(boxes, Place(key="boxes"))
    least = None if density is None else number(density, Place(key="density"))
    if most < 1 or not (least is None or 0 < least <= 1):
        raise InputError(
            "'boxes' must be 1 or more, and 'density' above 0 and at most 1.", "Try density=0.8."
        )
    dataset, verdicts, text = judged(opened_sweep(result), where, select)
    names = factors_of(dataset)
    dims = [dim for dim in [scenario_name(dataset)] if dim in point_dims(dataset)]
    each = []
    for cell in each_cell(dataset, dims):
        sample = case_sample(dataset.isel(cell), verdicts.isel(cell), names)
        each.append(_as_dataset(sample, _search(sample, least, most), least, most))
    found = each[0]
    if dims:
        labels = xr.DataArray(dataset[dims[0]].values, dims=dims, name=dims[0])
        found = xr.concat(each, labels, data_vars="all", join="outer")
    if flagged := int(found["flagged"].sum()):
        warnings.warn(f"{flagged:,} flagged points are left out of the search.", SweepWarning, stacklevel=2)
    used = max(int(found["coverage"].count("box").max()), 1)
    factors = np.array([typed_name(dataset, name) for name in names], object)
    cut = {name: dataset.variables[name].compute() for name in cell_names(dataset) if not dataset[name].ndim}
    return (
        found.assign_coords(cut).isel(box=slice(used)).assign_coords(factor=factors).assign_attrs(where=text)
    )


def judged(dataset: xr.Dataset, where: Any, select: Select) -> tuple[xr.Dataset, xr.Variable, str]:
    """The selected points, the verdict on each, and the condition in words."""
    if is_derived(where):
        dataset, where = with_derived(dataset, where, select)
        return dataset, read_where(dataset, where).verdicts(dataset), "the condition holds"
    if not isinstance(where, str):
        raise InputError("'where' is a condition.", 'Write it like "peak.I > 1000".', Place(key="where"))
    dataset = narrowed(dataset, select)
    return dataset, read_where(dataset, where).verdicts(dataset), " ".join(where.split())


def factors_of(dataset: xr.Dataset) -> list[str]:
    """The stored names along which a box may have limits: the varied ones, crossed or drawn."""
    if names := varied_coordinates(dataset):
        return names
    fix = "Select less." if metadata(dataset).varied else "Add ranges under [vary]."
    raise InputError("A box is made of ranges of the varied names, and nothing varies here.", fix)


def case_sample(
    dataset: xr.Dataset, verdicts: xr.Variable, names: list[str], most: int | None = None
) -> CaseSample:
    """The selected points that are not flagged: all of them, or a fixed random sample."""
    codes = verdicts.values[..., None].ravel()
    selected = selected_points(dataset).set_dims(verdicts.sizes).values.ravel()
    usable = selected & (codes & FLAGGED == 0)
    counts = {
        "points": usable,
        "cases": usable & (codes & MET > 0),
        "flagged": selected & ~usable,
        "undefined": usable & (codes & UNDEFINED > 0),
    }
    totals = {name: int(np.count_nonzero(marks)) for name, marks in counts.items()}
    tried = math.ceil((most or MOST_SEARCHED) * len(codes) / max(totals["points"], 1))
    chosen = np.sort(scatter(tried, len(codes))) if tried < len(codes) else np.arange(len(codes))
    chosen = chosen[usable[chosen]]
    places = dict(zip(verdicts.dims, np.unravel_index(chosen, verdicts.shape), strict=True))
    factors = np.array([dataset[name].values[places[dataset[name].dims[0]]] for name in names])
    for row in (row for row in factors if len(chosen) and is_constant(row)):
        row[:] = row[0]
    return CaseSample(factors, codes[chosen] & MET > 0, totals)


def _search(sample: CaseSample, density: float | None, most: int) -> list[_Box]:
    """Boxes in turn, for as long as they hold good on points that their search did not see."""
    factors, cases, total = sample.factors, sample.cases, int(sample.cases.sum())
    found: list[_Box] = []
    while len(found) < most and cases.any() and not cases.all():
        limits, trajectory = best_box(factors, cases, density)
        within, held_out = inside(limits, factors), _held_out(factors, cases, density)
        coverage, reached = _shares(within, cases, total)
        is_slight = bool(found) and (coverage < _LEAST_COVERAGE or reached < (density or 0.5))
        if within.all() or is_slight or not _beats_chance(held_out, cases):
            break
        shares = (
            coverage,
            reached,
            np.count_nonzero(within) / len(sample.cases),
            *_shares(held_out, cases, total),
        )
        steps = np.array([_shares(inside(box, factors), cases, total) for box in trajectory])
        found.append(
            _Box(limits, dict(zip(_OF_BOXES, shares, strict=True)), p_values(limits, factors, cases), steps)
        )
        factors, cases = factors[:, ~within], cases[~within]
    return found


def _held_out(factors: Floats, cases: Cases, density: float | None) -> Cases:
    """Whether each point lies in the box that the other half of the points give."""
    within = np.zeros(len(cases), bool)
    half = random_bits(0, range(len(cases))) >> np.uint64(40) & np.uint64(1) == 1
    for seen in (half, ~half):
        if cases[seen].any():
            within[~seen] = inside(best_box(factors[:, seen], cases[seen], density)[0], factors[:, ~seen])
    return within


def _beats_chance(within: Cases, cases: Cases) -> bool:
    from scipy.special import bdtrc

    hits = int((within & cases).sum())
    return hits > 0 and bool(bdtrc(hits - 1, np.count_nonzero(within), cases.mean()) < _SIGNIFICANCE)


def _shares(within: Cases, cases: Cases, total: int) -> tuple[float, float]:
    """The coverage and the density of the marked points."""
    hits = int((within & cases).sum())
    return hits / total, hits / max(int(within.sum()), 1)


def _as_dataset(sample: CaseSample, found: list[_Box], density: float | None, most: int) -> xr.Dataset:
    """The boxes of one scenario, padded with NaN. An open side is given as the end of the factor's range."""
    limits, chances = np.full((2, most, len(sample.factors), 2), np.nan)
    steps = np.full((most, max((len(box.trajectory) for box in found), default=0), 2), np.nan)
    for number_, box in enumerate(found):
        limits[number_], chances[number_] = box.limits, box.p_values
        steps[number_, : len(box.trajectory)] = box.trajectory
    restricted = np.isfinite(limits)
    if found:
        _snap(limits[: len(found)], sample.factors)
        limits = limits.clip(sample.factors.min(axis=1)[:, None], sample.factors.max(axis=1)[:, None])
    padding = [np.nan] * (most - len(found))
    variables: dict[str, Any] = {
        "low": (("box", "factor"), limits[..., 0]),
        "high": (("box", "factor"), limits[..., 1]),
        "restricted": (("box", "factor", "side"), restricted),
        "p_value": (("box", "factor", "side"), np.where(restricted, chances, np.nan)),
        "peeling_coverage": (("box", "step"), steps[..., 0]),
        "peeling_density": (("box", "step"), steps[..., 1]),
        "note": ((), np.array(_note(sample, found, density), object)),
    }
    for name, about in _OF_BOXES.items():
        variables[name] = ("box", [box.shares[name] for box in found] + padding, {"long_name": about})
    sides: NDArray[Any] = np.array(["low", "high"], object)
    coords = {"box": np.arange(1, most + 1), "side": sides, "step": np.arange(steps.shape[1])}
    return xr.Dataset(variables | sample.counts, coords)


def _snap(limits: Floats, factors: Floats) -> None:
    """Moves the limits of a factor with few values, such as a crossed one, in to the nearest of those."""
    for factor, row in enumerate(factors):
        if (values := levels_of(row)) is not None:
            low, high = limits[:, factor].T
            limits[:, factor] = values[
                np.array([np.searchsorted(values, low), np.searchsorted(values, high, "right") - 1])
            ].T


def levels_of(values: Floats) -> Floats | None:
    """The different values of a factor, if each is taken many times."""
    distinct = np.unique(values)
    return distinct if 4 * len(distinct) <= len(values) else None


def _note(sample: CaseSample, found: list[_Box], density: float | None) -> str:
    counts, sentences = sample.counts, []
    if not found and counts["cases"] in (0, counts["points"]):
        sentences.append(f"The condition holds at {'every' if counts['cases'] else 'no'} point.")
    elif not found:
        sentences.append("No box confines them better than chance. More draws may show one.")
    elif density and found[0].shares["density"] < density:
        sentences.append(f"No box reaches a density of {density:g}.")
    if len(sample.cases) < counts["points"]:
        sentences.append(f"A random sample of {len(sample.cases):,} points was searched.")
    if counts["flagged"]:
        sentences.append(f"{counts['flagged']:,} flagged points are left out.")
    if counts["undefined"]:
        sentences.append(
            f"At {counts['undefined']:,} points a value is NaN, for which comparisons are false."
        )
    return " ".join(sentences)
