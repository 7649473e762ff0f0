"""The best fit of a study to its data: by greatest likelihood, or by least squares."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import xarray as xr

from sweep.design.joint import JointDistribution
from sweep.design.table import TableDesign
from sweep.engine.pool import Pool
from sweep.fitting.best import BestPoint, find_best
from sweep.fitting.box import Box
from sweep.fitting.checkpoint import Checkpoint
from sweep.fitting.likelihood import Flagged, PooledLikelihood
from sweep.fitting.optimiser import promising_starts
from sweep.fitting.progress import shown_progress
from sweep.fitting.report import on_flagged
from sweep.fitting.tempering import possible_draws
from sweep.result.fits import BEST_FIT, PROFILE_LOG_LIKELIHOOD, PROFILE_VALUE, BestFitReport
from sweep.study.fitting import Found, PreparedFit, execute_fit, prepare_fit
from sweep.study.least_squares import with_shared_sd
from sweep.study.source import Source
from sweep_kernels.symbolic import symbol

_TOLERANCE = 1e-7  # of the integration, at most: a search compares values that are very close
_CANDIDATES = 16  # random points for each start


def prepare_best_fit(source: Source, *, profile: bool) -> PreparedFit:
    """Makes every check that a search for the best fit needs."""
    squared, name = with_shared_sd(source)
    fit = prepare_fit(squared)
    options: dict[str, object] = {**fit.settings.described("seed"), "profile": profile}
    if name:
        own = [series for series in fit.setup.data if series.arguments.get("sd") is symbol(name)]
        largest = max(float(np.nanmax(np.abs(series.values), initial=0)) for series in own)
        fit, options["least_squares"] = prepare_fit(with_shared_sd(source, largest or 1.0)[0]), name
    return dataclasses.replace(
        fit, setup=dataclasses.replace(fit.setup, size=1), kind=BEST_FIT, options=options
    )


def _search(fit: PreparedFit, pool: Pool, checkpoint: Checkpoint | None, show: bool | None) -> Found:
    evaluator = fit.likelihood(pool, tolerance=min(fit.setup.solver.tolerance, _TOLERANCE))
    joint, flagged, starts = fit.priors.joint, Flagged(), fit.settings.starts
    random = np.random.default_rng(fit.settings.seed)
    box = Box(fit.priors.factors, joint.values(random.standard_normal((len(joint.names), 1024))))
    with shown_progress(show, checkpoint.note if checkpoint else None) as progress:
        at_scores = PooledLikelihood(evaluator, joint, pool, flagged, progress)
        candidates = possible_draws(at_scores, len(joint.names), _CANDIDATES * starts, random)
        scores = promising_starts(candidates.scores, candidates.log_likelihood, starts)
        in_box = PooledLikelihood(evaluator, box, pool, flagged, progress)
        points = box.points(joint.values(scores))
        best = find_best(
            in_box.with_gradient, box, points, progress, profile=fit.options["profile"], effort=in_box.effort
        )
    return Found(TableDesign(best.values), _report(fit, best, flagged), _profile_arrays(best))


execute_best_fit = functools.partial(execute_fit, find=_search)


def _report(fit: PreparedFit, best: BestPoint, flagged: Flagged) -> BestFitReport:
    squares, inflation, name = None, 1.0, fit.options.get("least_squares")
    if name and all(series.arguments.get("sd") is symbol(name) for series in fit.setup.data):
        count = sum(series.count for series in fit.setup.data)
        sd = float(best.values[name][0])
        squares = max(0.0, -2 * sd**2 * (best.value + count * math.log(sd * math.sqrt(2 * math.pi))))
        # Least squares takes its variance from the residuals' degrees of freedom, and not from their number.
        inflation = math.sqrt(count / max(1, count - len(best.point) + 1))
    estimates, doubts = best.estimates(inflation), best.doubts()
    joint = fit.priors.joint
    if joint.dependent.any() and _breaks_a_range(joint, best):
        doubts.append(
            "The best point lies outside a range that depends on another name. The search knows only fixed "
            "bounds: fit a difference or a ratio instead, and work out the name under [set]."
        )
    flagged.counts.pop("inaccurate", None)  # by the search's own tolerance; the point has the study's status
    return BestFitReport(
        parameters=estimates,
        priors={name: prior.describe() for name, prior in fit.priors.factors.items()},
        observation_parameters=list(fit.observation_parameters),
        best_log_likelihood=best.value,
        starts=len(best.maxima.values),
        reached=best.reached,
        start_log_likelihoods=sorted(filter(math.isfinite, best.maxima.values.tolist()), reverse=True),
        undetermined=best.undetermined(),
        profiled=bool(best.profiles),
        sum_of_squares=squares,
        evaluations=flagged.among,
        flagged=dict(sorted(flagged.counts.items())),
        doubts=doubts,
        cautions=[*best.cautions(estimates), *on_flagged(flagged, fit.priors.factors)],
    )


def _breaks_a_range(joint: JointDistribution, best: BestPoint) -> bool:
    """Whether the priors rule out the best point, once it is moved just inside the fixed bounds."""
    inside = best.point[:, None].clip(best.box.low + 1e-9, best.box.high - 1e-9)
    return bool(joint.log_density(best.box.values(inside))[0][0] == -math.inf)


def _profile_arrays(best: BestPoint) -> xr.Dataset:
    """Each name's profile, in rising order of its values, and padded with NaN."""
    if not best.profiles:
        return xr.Dataset()
    longest = max(len(down.log_likelihood) + len(up.log_likelihood) - 1 for down, up in best.profiles)
    values, heights = np.full((2, len(best.profiles), longest), np.nan)
    for row, (down, up) in enumerate(best.profiles):
        points = np.hstack([down.points[:, :0:-1], up.points])
        values[row, : points.shape[1]] = best.box.values(points)[row]
        heights[row, : points.shape[1]] = np.concatenate([down.log_likelihood[:0:-1], up.log_likelihood])
    dims = ("profiled", "profile_step")
    return xr.Dataset(
        {
            PROFILE_VALUE: (dims, values, {"long_name": "value at which the name is held"}),
            PROFILE_LOG_LIKELIHOOD: (dims, heights, {"long_name": "best log-likelihood at that value"}),
        },
        {"profiled": np.array(best.box.names, object)},
    )
