"""What the result of a fit says of itself, and its draws as ArviZ takes them."""

from __future__ import annotations

import dataclasses
import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.result.blocks import array_name, typed_name
from sweep.result.metadata import metadata
from sweep.result.selecting import Result, opened_sweep
from sweep.result.wording import aligned
from sweep.store.format.names import result_name

POSTERIOR, BEST_FIT = "fit", "best_fit"  # the two kinds of result
INTERVAL = 0.95
# The arrays along `observation`. The last two have a value for each of PREDICTIVE_QUANTILES.
DATA_SERIES, DATA_TIME, DATA_VALUE = "data_series", "data_time", "data_value"
DATA_MEAN, DATA_PREDICTED = "data_mean", "data_predicted"
DATA_RESIDUAL = "data_residual"  # along `observation`; the stores of 0.2.0 lack it
PROFILE_VALUE, PROFILE_LOG_LIKELIHOOD = "profile_value", "profile_log_likelihood"
PREDICTIVE_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_POINTWISE = "pointwise_log_likelihood"


@dataclass(frozen=True)
class ParameterEstimate:
    median: float
    low: float  # these two bound the central `INTERVAL`
    high: float
    best: float  # at the draw with the highest likelihood
    effective_size: float
    r_hat: float
    informed: bool  # whether the draws differ from the prior
    crowded_end: str  # of the prior, "lower" or "upper", if the draws press against it


@dataclass(frozen=True)
class FitReport:
    """The attribute `fit` of a result."""

    parameters: Mapping[str, ParameterEstimate]  # by their names as typed
    priors: Mapping[str, Mapping[str, Any]]  # as entries of [vary]
    observation_parameters: Sequence[str]  # those that only the data use
    log_evidence: float
    log_evidence_error: float
    best_log_likelihood: float
    runs: int
    particles: int
    temperatures: int
    evaluations: int
    flagged: Mapping[str, int]  # evaluations, by status
    doubts: Sequence[str]  # reasons not to use the draws
    cautions: Sequence[str]  # what else a reader must know

    def facts(self) -> list[tuple[str, str]]:
        """Lines of a summary, each with its label."""
        work = (
            f"{self.runs} runs of {self.particles:,} particles, "
            f"{self.temperatures} temperature{'s' * (self.temperatures != 1)}, "
            f"{self.evaluations:,} evaluations"
        )
        evidence = f"log evidence {self.log_evidence:.2f} +/- {self.log_evidence_error:.2f}"
        return [("sampler", work), ("fit", f"{evidence}; best log-likelihood {self.best_log_likelihood:.2f}")]

    def table(self) -> list[str]:
        """A row for each parameter, under a row of headings."""
        rows = [["parameter", "median", f"{INTERVAL:.0%} interval", "best", "effective", "R-hat"]]
        for name, one in self.parameters.items():
            digits = _digits(one.median, one.high - one.low)
            median, low, high, best = (f"{x:.{digits}g}" for x in (one.median, one.low, one.high, one.best))
            rows.append(
                [name, median, f"{low} to {high}", best, f"{one.effective_size:,.0f}", f"{one.r_hat:.3f}"]
            )
        return aligned(rows)


@dataclass(frozen=True)
class BestEstimate:
    best: float
    standard_error: float | None  # None at a bound, or where the data leave the value undetermined
    bound: str  # "lower" or "upper", if the value lies on it
    low: float | None  # these two end the profile's `INTERVAL`; None where it is open, or was not asked for
    high: float | None


@dataclass(frozen=True)
class BestFitReport:
    """The attribute `fit` of a best fit."""

    parameters: Mapping[str, BestEstimate]
    priors: Mapping[str, Mapping[str, Any]]
    observation_parameters: Sequence[str]
    best_log_likelihood: float
    starts: int
    reached: int  # the starts that ended at the best value
    start_log_likelihoods: Sequence[float]  # where each start ended, from the best down
    undetermined: Sequence[Mapping[str, float]]  # changes that leave the fit as good
    profiled: bool
    sum_of_squares: float | None  # if every series is fitted by least squares
    evaluations: int
    flagged: Mapping[str, int]
    doubts: Sequence[str]
    cautions: Sequence[str]

    def facts(self) -> list[tuple[str, str]]:
        """Lines of a summary, each with its label."""
        squares = "" if self.sum_of_squares is None else f"; sum of squares {self.sum_of_squares:.6g}"
        search = f"{self.reached} of {self.starts} starts reached the best value"
        return [
            ("search", f"{search}, {self.evaluations:,} evaluations"),
            ("fit", f"best log-likelihood {self.best_log_likelihood:.3f}{squares}"),
        ]

    def table(self) -> list[str]:
        """A row for each parameter, under a row of headings."""
        rows = [["parameter", "best", "standard error", f"{INTERVAL:.0%} interval, by profile"]]
        for name, one in self.parameters.items():
            digits = _digits(one.best, one.standard_error or abs(one.best))
            missing = f"at its {one.bound} bound" if one.bound else "undetermined"
            error = missing if one.standard_error is None else f"{one.standard_error:.3g}"
            ends = ("open" if end is None else f"{end:.{digits}g}" for end in (one.low, one.high))
            rows.append([name, f"{one.best:.{digits}g}", error, " to ".join(ends)])
        return aligned(rows if self.profiled else [row[:-1] for row in rows])


def any_fit_report(dataset: xr.Dataset) -> FitReport | BestFitReport | None:
    """The report in a posterior or a best fit. Any other result has none."""
    stored, kind = dataset.attrs.get("fit"), metadata(dataset).kind
    if kind not in (POSTERIOR, BEST_FIT) or not isinstance(stored, Mapping):
        return None
    report, estimate = (FitReport, ParameterEstimate) if kind == POSTERIOR else (BestFitReport, BestEstimate)
    fields = {field.name: stored[field.name] for field in dataclasses.fields(report)}
    fields["parameters"] = {name: estimate(**one) for name, one in stored["parameters"].items()}
    return report(**fields)


def fit_report(dataset: xr.Dataset) -> FitReport | BestFitReport:
    """The report in the result of a fit. Any other result is refused."""
    if not (report := any_fit_report(dataset)):
        raise InputError("This is not the result of a fit.", "Give a store that `sweep fit` finished.")
    return report


def posterior_report(dataset: xr.Dataset) -> FitReport:
    """The report in a result that has draws from a posterior. Any other result is refused."""
    if not isinstance(report := fit_report(dataset), FitReport):
        raise InputError("A best fit is one point, and has no posterior.", "Fit the study without --best.")
    return report


def _digits(value: float, width: float) -> int:
    """Enough significant digits to tell the ends of an interval of this width apart."""
    return next((digits for digits in range(4, 15) if width >= abs(value) * 10.0 ** (2 - digits)), 15)


def fitted_draws(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """The draws of each fitted name, as it was typed."""
    return {
        typed_name(dataset, name): np.atleast_1d(dataset[name].values) for name in metadata(dataset).varied
    }


def posterior(fit: Result) -> xr.Dataset:
    """The draws of a fit, or of its store, over `chain` and `draw`, as ArviZ's functions take them.

    Each chain is one of the independent runs.

    Args:
        fit: The result of `Study.fit`, or its store.
    """
    dataset = opened_sweep(fit)
    table = _rows_by_chain(dataset)
    variables = {name: (("chain", "draw"), values[table]) for name, values in fitted_draws(dataset).items()}
    coords = {"chain": np.arange(table.shape[0]), "draw": np.arange(table.shape[1])}
    return xr.Dataset({result_name(name, coords): one for name, one in variables.items()}, coords)


def inference_data(fit: Result) -> Any:
    """A fit with the groups `posterior` and `log_likelihood`, as `arviz.loo` and `arviz.compare` take it.

    It is an `xarray.DataTree`. ArviZ before version 1 takes none, so with that it is an `InferenceData`.

    Args:
        fit: The result of a fit, or its store. Its study must record "pointwise_log_likelihood".
    """
    dataset = opened_sweep(fit)
    draws, name = posterior(dataset), array_name(dataset, _POINTWISE)
    if name not in dataset:
        fix = f'Add "{_POINTWISE}" to `record`, and fit again.'
        raise InputError("This fit does not have the log-likelihood of each observation.", fix)
    pointwise, rows = dataset[name], _rows_by_chain(dataset)
    dim = pointwise.dims[-1]
    coords = {"chain": draws["chain"].values, "draw": draws["draw"].values, dim: pointwise[dim].values}
    each = xr.Dataset({"data": (tuple(coords), pointwise.values[rows])}, coords)
    if importlib.util.find_spec("arviz"):
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=draws, log_likelihood=each)
    return xr.DataTree.from_dict({"posterior": draws, "log_likelihood": each})


def _rows_by_chain(dataset: xr.Dataset) -> np.ndarray:
    """The position of each draw, over (chain, draw). Every chain is cut to the length of the shortest."""
    posterior_report(dataset)
    chains = np.atleast_1d(dataset[metadata(dataset).carried[0]].values)
    rows = [np.flatnonzero(chains == chain) for chain in np.unique(chains)]
    return np.stack([each[: min(map(len, rows))] for each in rows])
